"""The gap to aim for, the one to accept once rounding allows no better, and whether steps still gain."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsketch.base import by_precision, clear_of_rounding, epsilon
from jaxsketch.solvers.common.problem import Point
from jaxsketch.solvers.newton.records import Direction, Move, Progress, Tolerance

# The default gap over the objective, in float64 and float32, and what will do once rounding has stopped progress.
# The gap goes as the square of the error in `x`, so the first is about ε.
_TIGHT, _LOOSE = (1e-15, 1e-9), (1e-12, 1e-6)
_VALUE_ROUNDING = 32  # A value's rounding error, in ε. A search ignores smaller differences in value.
# The floor is the gap that rounding `x` to its dtype leaves.
_REACHABLE = 8  # The least multiple of the floor that a solve aims for.
SURELY_REACHABLE = 1e4
"""The multiple of the floor that any solve can reach. A fit whose value is below it counts as exact."""
_MOST_GRADIENT_NOISE = 1e-4  # The most that ill conditioning may add to the loose tolerance.
_ZERO_ANSWER = 1.5  # The power of the tight tolerance that ends a solve whose answer is zero.

SETTLED = 2
"""Steps in a row without progress, after which the loose tolerance is accepted. Fewer would trust bad luck."""
STALLED = 8
"""Steps in a row without progress, after which a solve gives up."""
SLOW_CONTRACTION = 0.5
"""A step that leaves this fraction of the gap calls for more work: a new sketch, or conjugate gradients."""
_PRODUCTIVE = 100  # To count as progress, a step has to gain this many times the gap that rounding `x` leaves.


class Accuracy(NamedTuple):
    """What the caller asks of an answer.

    Below, `size` is the squared norm of the parameters in the units of the curvature, and `magnitude` is the sum of
    the terms' absolute values.
    """

    tol: Any
    """The user's own tolerance, or None for the default."""
    to_rounding: bool
    """Whether the default is to go on until only rounding is left."""

    def aim(self, magnitude: Array, size: Array, convex: bool) -> Tolerance:
        """The tight tolerance."""
        eps = epsilon(size)
        floor = eps**2 * size / 4
        # A convex function may hide large terms that cancel; its slope keeps a generous allowance safe.
        noise = _VALUE_ROUNDING * eps * (magnitude + (size if convex else jnp.sqrt(size * magnitude)))
        if self.tol is not None:
            return Tolerance(jnp.asarray(self.tol, size.dtype), floor, noise)
        tight = by_precision(size, *_TIGHT)
        wanted = 0.0 if self.to_rounding else tight * jnp.minimum(size, magnitude)
        wanted += tight**_ZERO_ANSWER * magnitude * (eps**2 if self.to_rounding else 1.0)
        return Tolerance(wanted + _REACHABLE * floor, floor, noise)

    def acceptable(self, aim: Tolerance, magnitude: Array, size: Array, amplification: Array) -> Array:
        """The loose tolerance, for when rounding has stopped progress. The user's own is never loosened."""
        if self.tol is not None:
            return aim.gap
        loose = by_precision(size, *_LOOSE)
        gradient_noise = jnp.minimum(clear_of_rounding(size) * epsilon(size) * amplification, _MOST_GRADIENT_NOISE)
        relative = (loose + gradient_noise) * magnitude + loose * jnp.sqrt(size) * jnp.sqrt(magnitude)
        return aim.gap + relative + SURELY_REACHABLE * aim.floor


def squared_size(scale: Array, x: Array) -> Array:
    return (scale * x) @ (scale * x)


def progress_after(point: Point, direction: Direction, tolerance: Tolerance, move: Move, past: Progress) -> Progress:
    """The record of progress, with the step that has just been taken from `point`."""
    gap, gain = direction.gap + tolerance.floor, -move.step_size * direction.slope / 2
    productive = gain > epsilon(gain) * point.magnitude + _PRODUCTIVE * tolerance.floor
    productive |= gap < past.least_gap / 2
    # Once settled, only a gain that the value itself shows starts the count again. Any gain puts off the end.
    busy = (productive & (past.idle < SETTLED)) | (gain > tolerance.noise)
    idle = jnp.where(busy, 0, jnp.minimum(past.idle + 1, STALLED - productive.astype(jnp.int32)))
    return Progress(gap, jnp.minimum(gap, past.least_gap), gap / past.gap, tolerance.gap, idle)
