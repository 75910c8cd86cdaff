"""Tell a model's minimum from a plateau, where a parameter has run off to a value at which nothing depends on it."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import clear_of_rounding, divide, epsilon, rank_cutoff, when, where_finite
from jaxsketch.linalg import RankRevealingFactor
from jaxsketch.solvers.common.problem import Point, Problem
from jaxsketch.solvers.newton.preconditioner import Preconditioner
from jaxsketch.solvers.newton.stopping import squared_size

# The most by which the parameters' squared contributions to the outputs may cancel. More shows a run to infinity.
_MOST_CANCELLATION = 1e6
# To look for lost rank, the parameters are rescaled in several ways. Each costs a Jacobian, if that is singular.
_SHRINK, _SHRINKS = 0.01, 8  # All parameters are multiplied by `_SHRINK`, up to `_SHRINKS` times.
_STRETCH, _GROUPS = 8.0, 8  # Each of `_GROUPS` groups of them is multiplied by `_STRETCH`, and divided by it.
# Multiples of the rank's cutoff, so far apart that rounding cannot lift a singular value from one to the other.
_NEAR_CUTOFF, _CLEAR_OF_CUTOFF = 4, 32


def size_in_the_data(size: Array, value: Array, rise: Array) -> Array:
    """The parameters' squared `size`, held near that of the outputs, so that running off earns no wider tolerance.

    `rise` is what doubling the parameters adds to the `value`. For a model that is linear in them, it is half the
    outputs' squared size. A model that depends only on their ratios has no rise, and cannot run off in that way.
    """
    ignores_scale = jnp.abs(rise) <= clear_of_rounding(size) * jnp.abs(value)
    return jnp.where(ignores_scale, size, jnp.fmin(size, _MOST_CANCELLATION * jnp.abs(rise)))


def coordinate_gain(gradient: Array, scale: Array) -> Array:
    """The most that a step in one parameter would gain, however faint that parameter's influence.

    Over the loss, it is the squared cosine between the residual and a column of the Jacobian: MINPACK's test.
    """
    return jnp.max(divide(gradient, scale) ** 2) / 2


def is_on_plateau(problem: Problem, point: Point, sketch: Preconditioner) -> Array:
    """Whether some parameter, or some combination of them, has lost an influence that it has at other sizes."""
    lost, factor = _has_lost_a_parameter(problem, point, sketch.scale), sketch.factor
    if not isinstance(factor, RankRevealingFactor):
        return lost
    return lost | when(factor.dependent, lambda: _has_lost_rank(problem, point.x, sketch.scale > 0), jnp.array(False))


def _has_lost_rank(problem: Problem, x: Array, live: Array) -> Array:
    """Whether the Jacobian's `live` columns, which are dependent at `x`, are less so once `x` is rescaled.

    They are for a peak that has grown far wider than its data, or narrower than the spacing. They are not for
    parameters that only ever appear as a product, whose fit is a minimum like any other.
    """
    index = jnp.arange(len(x), dtype=jnp.int32) % _GROUPS
    groups = index[None, :] == jnp.arange(min(len(x), _GROUPS), dtype=jnp.int32)[:, None]
    of_all = jnp.array([_SHRINK**power for power in range(_SHRINKS + 1)], x.dtype)[:, None] * jnp.ones_like(x)[None, :]
    factors = jnp.concatenate(
        [of_all, *(jnp.where(groups, factor, jnp.ones_like(x)[None, :]) for factor in (_STRETCH, 1 / _STRETCH))]
    )

    def singular_values(factor: Array) -> Array:
        rows = problem.curvature(problem.images(factor * x)).compressed().stacked_rows()
        rows = jnp.where(live[None, :], divide(rows, jnp.abs(rows).max(0, keepdims=True)), 0.0)
        values = jnp.nan_to_num(where_finite(jnp.linalg.svdvals, rows))
        return divide(values, values[0])

    values = lax.map(singular_values, factors)
    return jnp.any((values[:1] <= _NEAR_CUTOFF * rank_cutoff(x)) & (values[1:] > _CLEAR_OF_CUTOFF * rank_cutoff(x)))


def _has_lost_a_parameter(problem: Problem, point: Point, scale: Array) -> Array:
    """Whether the parameters whose influence is below rounding have lost it by their own size.

    Zeroing them then changes the gradient, or makes it NaN. It changes nothing if they are unused, or belong to a
    network's dead unit.
    """
    idle = (point.x != 0) & ~(scale * jnp.abs(point.x) > epsilon(scale) * jnp.sqrt(squared_size(scale, point.x)))

    def wakes_at_zero() -> Array:
        x = jnp.where(idle, 0.0, point.x)
        change = problem.point(x, problem.images(x)).gradient - point.gradient
        rounding = clear_of_rounding(x) * jnp.sqrt(point.magnitude + squared_size(scale, x))
        return ~jnp.all(jnp.abs(change) <= rounding * scale)

    return ~(scale > 0).any() | when(idle.any(), wakes_at_zero, jnp.array(False))
