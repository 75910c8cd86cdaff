"""The default tolerance, and what rounding allows. Both follow the problem's own scale."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsketch.linalg.factor import Factor
from jaxsketch.linalg.numerics import epsilon
from jaxsketch.solvers.problem import Point
from jaxsketch.solvers.settings import Settings


class Tolerance(NamedTuple):
    gap: Array
    floor: Array
    """The gap that rounding `x` to its dtype leaves. Every reported gap includes it."""
    noise: Array
    """The rounding error of the objective's value."""


def tolerance_at(
    point: Point, start: Array, factor: Factor, settings: Settings, convex: bool, settled: Array
) -> Tolerance:
    """The gap goes as the square of the error in `x`, so the default is about `ε` in float64.

    Once steps have `settled` into rounding, it loosens to a level that ill-conditioned problems can reach.
    """
    eps, magnitude = epsilon(point.x), point.magnitude
    size = jnp.sum((factor.scale * point.x) ** 2)
    floor = eps**2 * size / 4
    # A convex function may hide large terms that cancel; its slope keeps a generous allowance safe.
    noise = 32 * eps * (magnitude + (size if convex else jnp.sqrt(size * magnitude)))
    if settings.tol is not None:
        return Tolerance(jnp.asarray(settings.tol, size.dtype), floor, noise)
    tight, loose = (1e-15, 1e-12) if eps < 1e-10 else (1e-9, 1e-6)
    wanted = 0.0 if settings.to_rounding else tight * jnp.minimum(size, magnitude)
    # These end a solve whose answer is zero, and one whose value is too. The start says little of the
    # answer's size, so its share is far below anything that a distant start could make matter.
    wanted += tight**1.5 * magnitude * (eps**2 if settings.to_rounding else 1.0)
    wanted += eps**2 * jnp.sum((eps * factor.scale * start) ** 2)
    gradient_noise = jnp.minimum(100 * eps**2 * factor.amplification, 1e-4)
    reachable = (loose + gradient_noise) * magnitude + loose * jnp.sqrt(size * magnitude) + 1e4 * floor
    return Tolerance(wanted + 8 * floor + jnp.where(settled, reachable, 0.0), floor, noise)
