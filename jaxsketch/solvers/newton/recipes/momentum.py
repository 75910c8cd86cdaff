"""For noisy data in changing batches: a step that never goes to one batch's own minimum.

The step is `φ ← (BᵀB + L)⁻¹ (g + β L φ)`, for a small sketch `B` and a diagonal damping `L`. That is SPRING's momentum
(Goldshlager, Abrahamsen and Lin, 2024): it keeps what earlier batches found in the directions that this one cannot see.
The damping is set so that a step changes the outputs of a batch that it has not seen by a small fraction of the loss.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsketch.base import divide, practical_infinity, select
from jaxsketch.linalg import Curvature, Woodbury
from jaxsketch.solvers.common.problem import Point, Problem
from jaxsketch.solvers.newton.preconditioner import assumed_curvature
from jaxsketch.solvers.newton.recipe import Carry, Step, is_usable
from jaxsketch.solvers.newton.recipes.sketched_marquardt import SketchedMarquardt
from jaxsketch.solvers.newton.records import Direction, Move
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


def _level(point: Point, state: MinibatchState) -> Array:
    known = _continues(state, point.magnitude) & (state.damping > 0)
    return jnp.where(known, state.damping, max(_FIRST_DAMPING * len(point.x), 1.0))


class Momentum(SketchedMarquardt):
    """The damped step, plus what is left of the last one, with no search: that would favour a batch's own noise."""

    name = "momentum"

    def step(self, problem: Problem, state: MinibatchState, carry: Carry, may_move: Array) -> Step:
        point = carry.point(problem)
        quadratic = self.quadratic(replace(problem, proximal=None), point, state, carry.progress)
        sketch = self.draw(quadratic, state)
        if not isinstance(factor := sketch.factor, Woodbury):
            raise ValueError("With `minibatch=True`, `value_fn` must not hold `quadratic_cost` or `penalties.lp_norm`.")
        last = jnp.where(_continues(state, point.magnitude), state.momentum, 0.0)
        diagonal, mean_loss = _running_means(state, sketch.scale**2, point.magnitude)
        loss, seen = jnp.minimum(mean_loss, _LAG * point.magnitude), factor.times_rows(last)
        # The change that the last step makes to this batch's outputs, over the change that a step should make.
        excess = divide(seen @ seen, _NEW_BATCH_CHANGE * loss)
        kept = _MOMENTUM / jnp.sqrt(jnp.maximum(excess, 1.0))
        vector = kept * (last - factor.fit(seen)) - factor.solve(point.gradient)
        vector /= jnp.sqrt(jnp.maximum(divide(jnp.sum(factor.times_rows(vector) ** 2), _OWN_BATCH_CHANGE * loss), 1.0))
        direction = Direction(
            vector, point.gradient @ vector, jnp.abs(point.gradient @ vector) / 2, jnp.array(False), jnp.inf
        )

        moves, most = may_move & is_usable(point, sketch, direction), practical_infinity(loss)
        move = Move(moves.astype(loss.dtype), point.value, jnp.array(False))
        change = jnp.where(excess > 0, jnp.clip(excess**_RESPONSE, _MOST_FALL, _MOST_RISE), 1.0)
        damping = jnp.clip(_level(point, state) * change, len(vector) / most, most)
        tolerance, x = self.tolerance(quadratic, sketch, carry.progress), direction.reach(point.x, move.step_size)
        return Step(point, sketch, tolerance, direction, moves, x, move, damping=damping, memory=(diagonal, mean_loss))

    def added(self, sketched: Curvature, diagonal: Array, point: Point, state: MinibatchState) -> Array:
        mean = _running_means(state, diagonal, point.magnitude)[0]
        added = _level(point, state) * (mean + mean.mean())
        return jnp.where(added + sketched.diagonal > 0, added, assumed_curvature(point))

    def advance(self, problem: Problem, state: Any, carry: Carry, may_move: Array) -> tuple[Any, Carry, Step]:
        state, carry, step = super().advance(problem, state, carry, may_move)
        remembered = state._replace(momentum=step.direction.vector, diagonal=step.memory[0], loss=step.memory[1])
        return select(step.moved, remembered, state), carry, step
