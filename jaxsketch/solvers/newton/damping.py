"""Damping: the added curvature that makes singular and non-convex problems descend."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxsketch.base import divide, epsilon, half_the_digits
from jaxsketch.solvers.common.problem import Point, Problem
from jaxsketch.solvers.newton.records import Direction, Move, Progress, Quadratic
from jaxsketch.solvers.state import NewtonSketchState

# Levenberg's first damping, as a fraction of the curvature along the gradient. Undamped, a first step can saturate a
# network for good.
_FIRST_FRACTION = 0.01
_SHORT_STEP, _LONG_STEP = 0.4, 0.7  # Levenberg's damping rises after a shorter step, and falls after a longer one.
_RISE, _FALL = 3, 4  # The factors by which it rises and falls. Larger ones adapt sooner, and overshoot.
_LACKING_FRACTION = 0.1  # It rises to at least this fraction of the curvature that a short step shows to be lacking.
_SHORTEST_STEP = 0.01  # Shorter steps count as this long, so that one failed search cannot raise it without limit.

NEGLIGIBLE_REWEIGHTING = 1e-3
"""The fraction of reweighted least squares' curvature below which the decrement still measures the gap."""

_MOST_CHANGE = 3  # The factor by which Marquardt's damping usually changes in a step. A larger one overshoots.
_MOST_RISE = 10  # The factor by which it changes after a step that shows it to be far off.
_TRUSTED_STEP = 0.9  # If the best step is at least this long, the exact Gauss-Newton quadratic can be trusted.
_QUICK_FALL = 30  # The factor by which the damping falls then. A smaller one costs an easy fit more steps.
_RESPONSE = 1.5  # A sketch's damping changes by this power of the aim over the best step. More would oscillate.
_MOST_ONLINE_DAMPING = 100.0  # With more damping a step follows the gradient anyway, and a search can shorten it.


class Damping:
    """Add `state.damping` times the identity, and leave it as it is: zero, or what the user named."""

    def quadratic(self, problem: Problem, point: Point, state: NewtonSketchState, progress: Progress) -> Quadratic:
        """The quadratic approximation of the problem at `point`, with this damping in it."""
        curvature = problem.curvature(point.images).shifted(state.damping)
        return Quadratic(problem, point, curvature, state.damping, inflated=state.damping > 0)

    def adapt(self, quadratic: Quadratic, direction: Direction, move: Move, state: NewtonSketchState) -> Array:
        """The next value of `state.damping`, given how the search along `direction` went."""
        return state.damping


class Levenberg(Damping):
    """Add a multiple of the identity, which a short step raises to the curvature that the quadratic lacked."""

    def quadratic(self, problem: Problem, point: Point, state: NewtonSketchState, progress: Progress) -> Quadratic:
        if not problem.traits.convex:
            first = _FIRST_FRACTION * divide(point.gradient @ point.gradient, point.magnitude)
            state = state._replace(damping=jnp.where(state.count == 0, first, state.damping))
        return super().quadratic(problem, point, state, progress)

    def adapt(self, quadratic: Quadratic, direction: Direction, move: Move, state: NewtonSketchState) -> Array:
        assumed = divide(jnp.abs(direction.slope), direction.vector @ direction.vector)
        lacking = assumed * (1 / jnp.maximum(move.step_size, _SHORTEST_STEP) - 1)
        raised = jnp.maximum(_RISE * quadratic.shift, _LACKING_FRACTION * lacking)
        lowered = jnp.where(move.step_size > _LONG_STEP, quadratic.shift / _FALL, quadratic.shift)
        adapted = jnp.where(move.step_size < _SHORT_STEP, raised, lowered)
        # Damping shrinks the decrement, which then bounds nothing, so the last step has to go without.
        return jnp.where(direction.near, 0.0, adapted)


@dataclass(frozen=True)
class Marquardt(Damping):
    """Add `state.damping` times a diagonal that has the units of the loss and of each parameter.

    The curvature's own diagonal would let a parameter with little influence leap to where it has none. So each
    entry also has a guard: what would make a change of that parameter's own size matter as much as the average one's.
    """

    aim: float
    """The step size at which the damping is right."""
    guard: float
    """The weight of the guard. More is safer, and slower."""
    reach: float
    """The most that the guard may be, over the curvature. A small parameter has to be able to pass through zero."""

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
        # A step too small for values to judge may yet raise the loss: undamped steps overshoot if residuals are large.
        change = jnp.where(move.value > quadratic.point.value, _MOST_RISE, self.change(move))
        # A gap that looks closed may only be hidden by the damping.
        level = self._level(state) * jnp.where(direction.near, 1 / _MOST_RISE, change)
        return jnp.clip(level, *self.limits(level))

    def change(self, move: Move) -> Array:
        """The factor by which this move multiplies the damping."""
        shortfall = self.aim / move.step_size
        assert move.ideal_step is not None
        fall = jnp.where(move.ideal_step > _TRUSTED_STEP, jnp.full_like(shortfall, _QUICK_FALL), _MOST_CHANGE)
        return jnp.where(shortfall <= 1, 1 / fall, jnp.minimum(jnp.sqrt(shortfall), _MOST_RISE))


class OnlineMarquardt(Marquardt):
    """Marquardt's damping for a training loop. It has close limits and rises quickly, to follow a new objective."""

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
    """Marquardt's damping for a small sketch, where it stands in for missed curvature. It settles at steps of `aim`."""

    def change(self, move: Move) -> Array:
        assert move.ideal_step is not None
        shortfall = jnp.where(move.step_size > 0, self.aim / move.ideal_step, _MOST_RISE**2)
        return jnp.clip(shortfall**_RESPONSE, 1 / _MOST_CHANGE, jnp.maximum(_MOST_CHANGE, jnp.sqrt(shortfall)))


@dataclass(frozen=True)
class Reweighting(Damping):
    """Give losses with linear tails a fraction of reweighted least squares' curvature, which fades with the gap."""

    inner: Damping
    """The damping that is added on top."""
    first_fraction: float
    """The fraction at the first step, when no gap is known."""

    def quadratic(self, problem: Problem, point: Point, state: NewtonSketchState, progress: Progress) -> Quadratic:
        size = point.magnitude + 2 * progress.tolerance / NEGLIGIBLE_REWEIGHTING  # An exact fit has no magnitude.
        fraction = jnp.where(
            jnp.isfinite(progress.gap), jnp.minimum(divide(progress.gap, size), 1.0), self.first_fraction
        )
        quadratic = self.inner.quadratic(problem.reweighted(fraction), point, state, progress)
        return quadratic._replace(inflated=quadratic.inflated | (fraction >= NEGLIGIBLE_REWEIGHTING))

    def adapt(self, quadratic: Quadratic, direction: Direction, move: Move, state: NewtonSketchState) -> Array:
        return self.inner.adapt(quadratic, direction, move, state)
