"""Added curvature, which makes robust and non-convex problems descend."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsketch.base import divide, epsilon, half_the_digits
from jaxsketch.linalg import Curvature, Factor
from jaxsketch.sketches.embedding import UNKNOWN_DISTORTION
from jaxsketch.sketching.plan import Plan
from jaxsketch.solvers.common.problem import Point, Problem
from jaxsketch.solvers.newton.preconditioner import Preconditioner, assumed_curvature
from jaxsketch.solvers.newton.records import Direction, Move, Progress
from jaxsketch.solvers.state import NewtonSketchState

NEGLIGIBLE_REWEIGHTING = 1e-3
"""The fraction of reweighted least squares' curvature below which the decrement still measures the gap."""
MOST_CHANGE = 3
"""The factor by which Marquardt's damping usually changes in a step. A larger one overshoots."""
MOST_RISE = 10
"""The factor by which Marquardt's damping changes after a step that shows it to be far off."""
_MOST_ONLINE_DAMPING = 100.0  # With more damping a step follows the gradient anyway, and a search can shorten it.


def reweighted(problem: Problem, point: Point, progress: Progress, first_fraction: float) -> tuple[Problem, Any]:
    """The problem with some curvature in any linear tails, and whether that is enough to hide the gap.

    The curvature is a fraction of reweighted least squares', which starts at `first_fraction` and fades with the gap.
    """
    if not problem.traits.has_linear_tails:
        return problem, False
    size = point.magnitude + 2 * progress.tolerance / NEGLIGIBLE_REWEIGHTING  # An exact fit has no magnitude.
    fraction = jnp.where(jnp.isfinite(progress.gap), jnp.minimum(divide(progress.gap, size), 1.0), first_fraction)
    return problem.reweighted(fraction), fraction >= NEGLIGIBLE_REWEIGHTING


class Marquardt(NamedTuple):
    """A damping of `state.damping` times a diagonal that has the units of the loss and of each parameter.

    The curvature's own diagonal would let a parameter with little influence leap to where it has none. So each
    entry also has a guard: what would make a change of that parameter's own size matter as much as the average one's.
    """

    guard: float
    """The weight of the guard. More is safer, and slower."""
    reach: float
    """The most that the guard may be, over the curvature. A small parameter has to be able to pass through zero."""
    online: bool
    """Whether the damping keeps within close limits, so that it soon follows a new objective."""

    def added(self, curvature: Curvature, diagonal: Array, point: Point, state: NewtonSketchState) -> Array:
        """What to add to a `curvature` that has this `diagonal`."""
        squares = point.x**2
        influence = self.guard * jnp.mean(diagonal * squares)
        most = jnp.maximum(self.reach * diagonal, divide(influence, squares.mean()))
        influence += self.guard * point.magnitude / len(squares)
        guarded = (diagonal + jnp.minimum(divide(influence, squares, jnp.inf), most)) / max(self.guard, 1.0)
        added = self._level(state) * guarded
        return jnp.where(added + curvature.diagonal > 0, added, assumed_curvature(point))

    def adapted(self, state: NewtonSketchState, change: Array, point: Point, direction: Direction, move: Move) -> Array:
        """The next `state.damping`, which an ordinary step multiplies by `change`."""
        # A step too small for values to judge may yet raise the loss: undamped steps overshoot if residuals are large.
        change = jnp.where(move.value > point.value, MOST_RISE, change)
        # A gap that looks closed may only be hidden by the damping.
        return self._limited(self._level(state) * jnp.where(direction.near, 1 / MOST_RISE, change))

    def _level(self, state: NewtonSketchState) -> Array:
        """The stored damping, within its limits. A fresh state holds zero."""
        return self._limited(jnp.where(state.damping > 0, state.damping, 1.0))

    def _limited(self, level: Array) -> Array:
        eps = epsilon(level)
        return jnp.clip(level, *((eps, _MOST_ONLINE_DAMPING) if self.online else (eps**2, 1 / half_the_digits(level))))


def damped_preconditioner(plan: Plan, factor: Factor, diagonal: Array, careful: bool, sketched: Any) -> Preconditioner:
    """The preconditioner of a damped factor, which may overstate the least curvature by any amount.

    `diagonal` is that of the curvature before damping, and over a set, `sketched` is the curvature after it.
    """
    distortion = jnp.array(UNKNOWN_DISTORTION, diagonal.dtype)
    return Preconditioner(factor, jnp.sqrt(diagonal), distortion, plan, careful, sketched)
