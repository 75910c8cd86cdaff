"""Damping: the added curvature that makes singular and non-convex problems descend."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxsketch.base import divide, epsilon, half_the_digits
from jaxsketch.solvers.common.problem import Point, Problem
from jaxsketch.solvers.newton.records import Direction, Move, Progress, Quadratic
from jaxsketch.solvers.state import NewtonSketchState

_FIRST_SHARE = 0.01  # Of the curvature along the gradient. Undamped, a first step can saturate a network for good.
_SHORT_STEP, _LONG_STEP = 0.4, 0.7  # Below the first the damping rises, and above the second it falls.
_RISE, _FALL = 3, 4  # By these factors. Larger ones adapt sooner, and overshoot.
_LACKING_SHARE, _SHORTEST_STEP = 0.1, 0.01  # How far one short step may raise it beyond that.
NEGLIGIBLE_REWEIGHTING = 1e-3
"""The share of reweighted least squares' curvature below which the decrement still measures the gap."""
# Marquardt's damping starts as large as the curvature, and changes by at most these factors in a step.
_MOST_CHANGE, _MOST_RISE = 3, 10
# Once a step could have been this long, the quadratic is to be trusted, and an exact one's damping falls by this much.
_TRUSTED_STEP, _QUICK_FALL = 0.9, 30
_RESPONSE = 1.5  # The power of the aim over the ideal step by which a sketch's damping changes. More would oscillate.
_MOST_ONLINE_DAMPING = 100.0  # Beyond this a step follows the gradient anyway, and a search can shorten it.


class Damping:
    """Add `state.damping` times the identity, and leave it as it is: zero, or what the user named."""

    def quadratic(self, problem: Problem, point: Point, state: NewtonSketchState, progress: Progress) -> Quadratic:
        curvature = problem.curvature(point.images).shifted(state.damping)
        return Quadratic(problem, point, curvature, state.damping, inflated=state.damping > 0)

    def adapt(self, quadratic: Quadratic, direction: Direction, move: Move, state: NewtonSketchState) -> Array:
        return state.damping


class Levenberg(Damping):
    """A short step shows how much curvature the quadratic lacked along the direction."""

    def quadratic(self, problem: Problem, point: Point, state: NewtonSketchState, progress: Progress) -> Quadratic:
        if not problem.traits.convex:
            first = _FIRST_SHARE * divide(point.gradient @ point.gradient, point.magnitude)
            state = state._replace(damping=jnp.where(state.count == 0, first, state.damping))
        return super().quadratic(problem, point, state, progress)

    def adapt(self, quadratic: Quadratic, direction: Direction, move: Move, state: NewtonSketchState) -> Array:
        assumed = divide(jnp.abs(direction.slope), direction.vector @ direction.vector)
        lacking = assumed * (1 / jnp.maximum(move.step_size, _SHORTEST_STEP) - 1)
        raised = jnp.maximum(_RISE * quadratic.shift, _LACKING_SHARE * lacking)
        lowered = jnp.where(move.step_size > _LONG_STEP, quadratic.shift / _FALL, quadratic.shift)
        adapted = jnp.where(move.step_size < _SHORT_STEP, raised, lowered)
        # Damping shrinks the decrement, which then bounds nothing, so the last step has to go without.
        return jnp.where(direction.near, 0.0, adapted)


@dataclass(frozen=True)
class Marquardt(Damping):
    """Add `state.damping` times a diagonal that has the units of the loss and of each parameter.

    The curvature's own diagonal would let a parameter with little influence leap to where it has none. So each
    also gets what would make a change of its own size matter as much as the average parameter's does.
    """

    aim: float
    """The step size at which the damping is right."""
    guard: float
    """The weight of that second part. More is safer, and slower."""
    reach: float
    """How far it may exceed the curvature of a small parameter, which has to be able to pass through zero."""

    def quadratic(self, problem: Problem, point: Point, state: NewtonSketchState, progress: Progress) -> Quadratic:
        level, squares = self._level(state), point.x**2

        def damping(diagonal: Array) -> Array:
            influence = self.guard * jnp.mean(diagonal * squares)
            most = jnp.maximum(self.reach * diagonal, divide(influence, squares.mean()))
            influence += self.guard * point.magnitude / len(squares)
            return level * (diagonal + jnp.minimum(divide(influence, squares, jnp.inf), most)) / max(self.guard, 1.0)

        return Quadratic(problem, point, problem.curvature(point.images), sketch_damping=damping)

    def _level(self, state: NewtonSketchState) -> Array:
        """The stored damping, within its limits. A fresh state holds zero."""
        return jnp.clip(jnp.where(state.damping > 0, state.damping, 1.0), *self.limits(state.damping))

    def limits(self, level: Array) -> tuple[float, float]:
        return epsilon(level) ** 2, 1 / half_the_digits(level)

    def adapt(self, quadratic: Quadratic, direction: Direction, move: Move, state: NewtonSketchState) -> Array:
        # A gap that looks closed may be the damping's doing.
        level = self._level(state) * jnp.where(direction.near, 1 / _MOST_RISE, self.change(move))
        return jnp.clip(level, *self.limits(level))

    def change(self, move: Move) -> Array:
        shortfall = self.aim / move.step_size
        assert move.ideal_step is not None
        fall = jnp.where(move.ideal_step > _TRUSTED_STEP, jnp.full_like(shortfall, _QUICK_FALL), _MOST_CHANGE)
        return jnp.where(shortfall <= 1, 1 / fall, jnp.minimum(jnp.sqrt(shortfall), _MOST_RISE))


class OnlineMarquardt(Marquardt):
    """For a training loop. Its limits are close and it rises quickly, so that no objective holds a later one back."""

    def limits(self, level: Array) -> tuple[float, float]:
        return epsilon(level), _MOST_ONLINE_DAMPING

    def change(self, move: Move) -> Array:
        shortfall = jnp.where(move.step_size > 0, self.aim / move.step_size, _MOST_RISE**2)
        return jnp.where(
            shortfall <= 1,
            1 / _MOST_CHANGE,
            jnp.maximum(jnp.sqrt(shortfall), jnp.minimum(shortfall, _MOST_RISE**2) / _MOST_CHANGE),
        )


class SketchedMarquardt(OnlineMarquardt):
    """A small sketch misses curvature, which damping has to stand in for: it settles where steps meet the aim."""

    def change(self, move: Move) -> Array:
        assert move.ideal_step is not None
        shortfall = jnp.where(move.step_size > 0, self.aim / move.ideal_step, _MOST_RISE**2)
        return jnp.clip(shortfall**_RESPONSE, 1 / _MOST_CHANGE, jnp.maximum(_MOST_CHANGE, jnp.sqrt(shortfall)))


@dataclass(frozen=True)
class Reweighting(Damping):
    """Give losses with linear tails a share of reweighted least squares' curvature, which fades with the gap."""

    inner: Damping
    first_share: float

    def quadratic(self, problem: Problem, point: Point, state: NewtonSketchState, progress: Progress) -> Quadratic:
        size = point.magnitude + 2 * progress.tolerance / NEGLIGIBLE_REWEIGHTING  # An exact fit has no magnitude.
        share = jnp.where(jnp.isfinite(progress.gap), jnp.minimum(divide(progress.gap, size), 1.0), self.first_share)
        quadratic = self.inner.quadratic(problem.reweighted(share), point, state, progress)
        return quadratic._replace(inflated=quadratic.inflated | (share >= NEGLIGIBLE_REWEIGHTING))

    def adapt(self, quadratic: Quadratic, direction: Direction, move: Move, state: NewtonSketchState) -> Array:
        return self.inner.adapt(quadratic, direction, move, state)
