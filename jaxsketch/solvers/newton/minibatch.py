"""The parts of a step for noisy data in changing batches, which never goes to one batch's own minimum.

The step is `φ ← (BᵀB + L)⁻¹ (g + β L φ)`, for a small sketch `B` and a diagonal damping `L`. That is SPRING's momentum
(Goldshlager, Abrahamsen and Lin, 2024): it keeps what earlier batches found in the directions that this one cannot see.
The damping is set so that a step changes the outputs of a batch that it has not seen by a small fraction of the loss.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsketch.base import divide, practical_infinity, select
from jaxsketch.linalg import Woodbury
from jaxsketch.solvers.common.problem import Point, Problem
from jaxsketch.solvers.newton.damping import Damping
from jaxsketch.solvers.newton.descent import Descent
from jaxsketch.solvers.newton.records import Direction, Move, Progress, Quadratic, Tolerance
from jaxsketch.solvers.newton.search import Search
from jaxsketch.solvers.newton.sketcher import Preconditioner
from jaxsketch.solvers.newton.step import Info
from jaxsketch.solvers.state import MinibatchState

ROWS = 32
"""The rows of a minibatch's sketch. More make each step dearer, and gain little from a batch of a few hundred."""
_DECAY = 0.95  # What a running mean keeps of its past. More is steadier, and slower to follow the loss.
_MOMENTUM = 0.9  # What a step keeps of the last one. More averages out more noise, and overshoots for longer.
# The fraction of the loss by which a step should change a new batch's outputs. More trains sooner, to a noisier end.
_NEW_BATCH_CHANGE = 0.03
_OWN_BATCH_CHANGE = 0.3  # The largest such fraction for a step's own batch, which the damping does not limit.
_LAG = 4  # How far the loss's running mean may exceed this batch's loss. More would let a fall in scale lengthen steps.
_FIRST_DAMPING = 1 / 30  # The first damping, over the count of parameters. It is high, as nothing has judged a step.
_RESPONSE = 0.1  # The power of a step's excess by which the damping changes. More adapts sooner, and follows noise.
_MOST_FALL, _MOST_RISE = 0.8, 1.3  # The limits on the factor by which the damping changes in one step.
_NEW_SCALE = 1e4  # A loss that differs from its running mean by this factor is taken for a new objective.


def _running_means(state: MinibatchState, diagonal: Array, loss: Array) -> tuple[Array, Array]:
    """The means of the curvature's diagonal and of the loss, with this batch included."""
    fraction = jnp.where(_continues(state, loss), 1 - _DECAY, jnp.ones_like(loss))
    return (1 - fraction) * state.diagonal + fraction * diagonal, (1 - fraction) * state.loss + fraction * loss


def _continues(state: MinibatchState, loss: Array) -> Array:
    """Whether a batch with this loss can belong to the run that `state` records."""
    return (state.loss > loss / _NEW_SCALE) & (state.loss < loss * _NEW_SCALE)


@dataclass(frozen=True)
class _Judged(Direction):
    """A direction, with what the new batch has shown of the step before it."""

    excess: Array
    """The change that the step before made to this batch's outputs, over the change that a step should make."""


class RunningDamping(Damping):
    """Add `state.damping` times the running mean of the curvature's diagonal, and of that diagonal's own mean."""

    def quadratic(self, problem: Problem, point: Point, state: Any, progress: Progress) -> Quadratic:
        def damping(diagonal: Array) -> Array:
            mean = _running_means(state, diagonal, point.magnitude)[0]
            return self._level(point, state) * (mean + mean.mean())

        return Quadratic(problem, point, problem.curvature(point.images), sketch_damping=damping)

    def _level(self, point: Point, state: MinibatchState) -> Array:
        known = _continues(state, point.magnitude) & (state.damping > 0)
        return jnp.where(known, state.damping, max(_FIRST_DAMPING * len(point.x), 1.0))

    def adapt(self, quadratic: Quadratic, direction: Direction, move: Move, state: Any) -> Array:
        assert isinstance(direction, _Judged)
        change = jnp.where(direction.excess > 0, jnp.clip(direction.excess**_RESPONSE, _MOST_FALL, _MOST_RISE), 1.0)
        level = self._level(quadratic.point, state) * change
        return jnp.clip(level, len(direction.vector) / practical_infinity(level), practical_infinity(level))


@dataclass(frozen=True)
class Momentum(Descent):
    """The damped step, plus what is left of the last one. A last step that was too long for this batch is cut first."""

    state: MinibatchState

    def direction(
        self, quadratic: Quadratic, sketch: Preconditioner, tolerance: Tolerance, memory: None, progress: Progress
    ) -> tuple[Direction, None]:
        point, factor = quadratic.point, sketch.factor
        if not isinstance(factor, Woodbury):
            raise ValueError("With `minibatch=True`, `value_fn` must not hold `quadratic_cost` or `penalties.lp_norm`.")
        last = jnp.where(_continues(self.state, point.magnitude), self.state.momentum, 0.0)
        loss = jnp.minimum(_running_means(self.state, sketch.scale**2, point.magnitude)[1], _LAG * point.magnitude)
        seen = factor.times_rows(last)
        excess = divide(seen @ seen, _NEW_BATCH_CHANGE * loss)
        kept = _MOMENTUM / jnp.sqrt(jnp.maximum(excess, 1.0))
        vector = kept * (last - factor.fit(seen)) - factor.solve(point.gradient)
        vector /= jnp.sqrt(jnp.maximum(divide(jnp.sum(factor.times_rows(vector) ** 2), _OWN_BATCH_CHANGE * loss), 1.0))
        slope = point.gradient @ vector
        return _Judged(vector, slope, jnp.abs(slope) / 2, jnp.array(False), jnp.inf, excess), None


class WholeStep(Search):
    """No search: a batch's own values would favour the steps that fit its noise."""

    def along(
        self, quadratic: Quadratic, sketch: Preconditioner, direction: Direction, tolerance: Tolerance, moves: Array
    ) -> tuple[Array, Move, None]:
        point = quadratic.point
        step = moves.astype(point.x.dtype)
        return direction.reach(point.x, step), Move(step, point.value, jnp.array(False)), None


def remembered(state: MinibatchState, info: Info) -> MinibatchState:
    """`state` with the step that has just been taken, and with its batch in the running means."""
    diagonal, loss = _running_means(state, info.sketch.scale**2, info.point.magnitude)
    return select(info.moved, state._replace(momentum=info.direction.vector, diagonal=diagonal, loss=loss), state)
