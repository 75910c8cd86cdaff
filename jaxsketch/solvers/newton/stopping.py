"""Stopping rules: what each step aims for, and whether steps still gain. They claim nothing of the answer."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxsketch.base import epsilon
from jaxsketch.solvers.common.problem import Point
from jaxsketch.solvers.newton.records import Direction, Move, Progress, Tolerance
from jaxsketch.solvers.newton.sketcher import Preconditioner
from jaxsketch.solvers.newton.tolerances import Accuracy, squared_size

SETTLED = 2
"""Steps in a row without progress, after which the loose tolerance is accepted. Fewer would trust bad luck."""
STALLED = 8
"""Steps in a row without progress, after which a solve gives up."""
_PRODUCTIVE = 100  # To count as progress, a step has to gain this many times the gap that rounding `x` leaves.
_MOST_MARGIN = 100  # By how much to beat the tolerance at most, so that a certificate needs no conjugate gradients.


@dataclass(frozen=True)
class Stopping:
    """The paper's rule: stay at the first point whose decrement is within the tolerance."""

    accuracy: Accuracy
    convex: bool

    def tolerance(self, point: Point, sketch: Preconditioner, progress: Progress) -> Tolerance:
        """The gap for this step to aim for: the tight one, or the loose one once progress has ended."""
        size = squared_size(sketch.scale, point.x)
        aim = self.accuracy.aim(point.magnitude, size, sketch.scale, self.convex)
        acceptable = self.accuracy.acceptable(aim, point.magnitude, size, sketch.factor.amplification)
        return aim._replace(gap=jnp.where(progress.idle >= SETTLED, acceptable, aim.gap))

    def goes_on(self, direction: Direction, tolerance: Tolerance) -> Array | bool:
        """Whether to move along a direction that has been found."""
        return direction.bound > tolerance.above_floor

    def expects_end(self, direction: Direction, tolerance: Tolerance, distortion: Array, progress: Progress) -> Array:
        """Whether the step that `progress` has just recorded should have ended within the tolerance."""
        return jnp.logical_not(self.goes_on(direction, tolerance))

    def after(self, point: Point, direction: Direction, tolerance: Tolerance, move: Move, past: Progress) -> Progress:
        """The record of progress, with the step that has just been taken."""
        gap, gain = direction.gap + tolerance.floor, -move.step_size * direction.slope / 2
        productive = gain > epsilon(gain) * point.magnitude + _PRODUCTIVE * tolerance.floor
        productive |= gap < past.least_gap / 2
        # Once settled, only a gain that the value itself shows starts the count again. Any gain puts off the end.
        busy = (productive & (past.idle < SETTLED)) | (gain > tolerance.noise)
        idle = jnp.where(busy, 0, jnp.minimum(past.idle + 1, STALLED - productive.astype(jnp.int32)))
        return Progress(gap, jnp.minimum(gap, past.least_gap), gap / past.gap, tolerance.gap, idle)


class Predicting(Stopping):
    """Move along every direction that has been found, and expect it to cut the gap as much as the last step did."""

    def goes_on(self, direction: Direction, tolerance: Tolerance) -> bool:
        return True

    def expects_end(self, direction: Direction, tolerance: Tolerance, distortion: Array, progress: Progress) -> Array:
        expected = direction.gap * jnp.where(progress.contraction > 0, jnp.minimum(progress.contraction, 1.0), 1.0)
        return direction.near | (expected * jnp.minimum(distortion, _MOST_MARGIN) <= tolerance.above_floor)
