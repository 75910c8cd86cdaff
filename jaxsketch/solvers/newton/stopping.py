"""Stopping rules: what each step aims for, and whether steps still gain. They claim nothing of the answer."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxsketch.base import epsilon
from jaxsketch.solvers.common.problem import Point
from jaxsketch.solvers.newton.records import Direction, Move, Progress, Tolerance
from jaxsketch.solvers.newton.sketcher import Preconditioner
from jaxsketch.solvers.newton.tolerances import Accuracy, squared_size

SETTLED, STALLED = 2, 8
"""Idle steps before the loose tolerance will do, and before giving up. Fewer would trust bad luck."""
_PRODUCTIVE = 100  # The multiple of the gap that rounding `x` leaves which a step has to gain, or else count as idle.
_MOST_MARGIN = 100  # By how much to beat the tolerance at most, so that a certificate needs no conjugate gradients.


@dataclass(frozen=True)
class Stopping:
    """The paper's rule: stay at the first point whose decrement is within the tolerance."""

    accuracy: Accuracy
    convex: bool

    def tolerance(self, point: Point, sketch: Preconditioner, progress: Progress) -> Tolerance:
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
        gap, gain = direction.gap + tolerance.floor, -move.step_size * direction.slope / 2
        productive = gain > epsilon(gain) * point.magnitude + _PRODUCTIVE * tolerance.floor
        productive |= gap < past.least_gap / 2
        # Once settled, only a gain that the value itself shows starts the count again. Any gain puts off the end.
        busy = (productive & (past.idle < SETTLED)) | (gain > tolerance.noise)
        idle = jnp.where(busy, 0, jnp.minimum(past.idle + 1, STALLED - productive.astype(jnp.int32)))
        return Progress(gap, jnp.minimum(gap, past.least_gap), gap / past.gap, tolerance.gap, idle)


class Predicting(Stopping):
    """Take every step that has been paid for, and expect it to cut the gap as much as the last one did."""

    def goes_on(self, direction: Direction, tolerance: Tolerance) -> bool:
        return True

    def expects_end(self, direction: Direction, tolerance: Tolerance, distortion: Array, progress: Progress) -> Array:
        expected = direction.gap * jnp.where(progress.contraction > 0, jnp.minimum(progress.contraction, 1.0), 1.0)
        return direction.near | (expected * jnp.minimum(distortion, _MOST_MARGIN) <= tolerance.above_floor)
