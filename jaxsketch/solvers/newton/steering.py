"""The gradient that chooses a direction, where that is not the objective's own: at a kink, or in an optax chain."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.base import PyTree, divide, platform, scattered, select, when
from jaxsketch.objectives.objective import KinkedTerm
from jaxsketch.solvers.common.problem import Point, Problem

_PARALLEL = 1e-3  # The angle within which two gradients differ only by rounding. More would drop a weak weight decay.
_ROUNDING_MARGIN = 8  # A caller's rounding may exceed its estimate by this factor. More would drop a faint steer.
_DECAY_CLARITY = 2  # Weight decay must exceed the rounding beside it by this factor. Less would find it in rounding.


def kinks(problem: Problem) -> list[tuple[KinkedTerm, Array]]:
    """The terms that are not smooth at zero, each with its factor in the sum."""
    pairs = zip(problem.objective.terms, problem.objective.scales, strict=True)
    return [(term, scale) for term, scale in pairs if isinstance(term, KinkedTerm)]


def steered(problem: Problem, point: Point) -> Point:
    """`point` with the gradient to follow. At a kink that is the subgradient nearest to zero."""
    if problem.steer is not None:
        given = problem.steer(problem, point)
        point = point._replace(gradient=given, steering=None if kinks(problem) else given - point.gradient)
    for term, scale in kinks(problem):
        least = term.least_subgradient(point.gradient, scale)
        point = point._replace(gradient=jnp.where(point.x.any(), point.gradient, least))
    return point


def way_down(problem: Problem, point: Point, vector: Array) -> Array:
    """`vector`; or at a kink, where `vector` may climb, the steepest way down, scaled to the same slope."""
    for term, _ in kinks(problem)[:1]:
        steepest = term.steepest(point.gradient)
        steepest *= divide(point.gradient @ vector, point.gradient @ steepest)
        vector = jnp.where(point.x.any(), vector, steepest)
    return vector


def steering_function(point: Point) -> Callable[[Array], Array]:
    """A function whose gradient is what an optax chain adds. Its part along `x` is weight decay, and follows `x`."""
    if point.steering is None:
        return lambda x: jnp.zeros_like(point.value)
    added = jnp.nan_to_num(point.steering, posinf=0.0, neginf=0.0)
    decay = jnp.maximum(divide(added @ point.x, point.x @ point.x), 0.0)
    return lambda x: jnp.sum((added + decay / 2 * (x - point.x)) * (x - point.x))


def own_gradient(point: Point) -> Array:
    """The objective's own gradient, at a `steered` point."""
    return point.gradient if point.steering is None else point.gradient - point.steering


def as_meant(given: Array, reported: Array, rounding: float, problem: Problem, point: Point) -> Array:
    """The `given` gradient, without the caller's rounding, and at the scale of the objective's own.

    `reported` is the caller's gradient before an optax chain changed it, and `rounding` is the relative error that its
    products' operands may have. That error does not shrink with the gradient, and would come to steer the step.
    """
    own = point.gradient
    ratio, is_rescaled = _as_multiple(reported, own, 0.0)
    found = select(is_rescaled, (own, ratio), (reported, jnp.ones_like(ratio)))
    if rounding:
        found = when(~is_rescaled, lambda: _without_rounding(reported, rounding, problem, point), found, is_cheap=True)
    is_unchanged = (given == reported) | _as_multiple(given, reported, 0.0)[1]
    return found[0] + jnp.where(is_unchanged, 0.0, (given - reported) / found[1])


def caller_rounding(params: PyTree, dtype: jnp.dtype) -> float:
    """The relative error of an operand in a product of JAX's default precision, or zero for float64."""
    bits = min(platform.tuning().product_bits, *(jnp.finfo(leaf.dtype).nmant for leaf in jax.tree.leaves(params)))
    return 0.0 if dtype == jnp.float64 else 2.0 ** -(bits + 1)


def _as_multiple(vector: Array, own: Array, error: Array | float) -> tuple[Array, Array]:
    """The multiple of `own` nearest to `vector`, and whether it is positive and equal but for an `error` in `own`."""
    sizes = jnp.abs(vector).max(), jnp.abs(own).max()
    vector, own = divide(vector, sizes[0]), divide(own, sizes[1])
    ratio = divide(vector @ own, own @ own)
    allowed = _PARALLEL * jnp.linalg.norm(vector) + ratio * divide(error, sizes[1])
    return ratio * divide(*sizes), (ratio > 0) & (jnp.linalg.norm(vector - ratio * own) <= allowed)


def _without_rounding(reported: Array, rounding: float, problem: Problem, point: Point) -> tuple[Array, Array]:
    """What `reported` would be with exact products, and the factor by which it was rescaled.

    Its error is about as large as the gradient's change when the parameters are rounded. A difference from the
    objective's own gradient is kept if it is larger than that, or if it is clearly weight decay.
    """
    x, own, tiling = point.x, point.gradient, problem.tiling
    rounded = x + rounding * x * scattered(x)
    change = problem.point(rounded, problem.images(rounded)).gradient - own
    error = _ROUNDING_MARGIN * jnp.nan_to_num(_length(change), posinf=0.0)

    pairs = zip(tiling.split(reported - own), tiling.split(x), strict=True)
    decay = tiling.join(tuple(jnp.maximum(divide(jnp.vdot(a, w), jnp.vdot(w, w)), 0.0) * w for a, w in pairs))
    is_decay = _length(decay) > _DECAY_CLARITY * _length(reported - own - decay)
    exact = own + jnp.where(is_decay, decay, 0.0)
    is_explained, (ratio, is_rescaled) = _length(reported - exact) <= error, _as_multiple(reported, own, error)
    is_rescaled &= ~is_explained & ~is_decay
    return select(is_rescaled, (own, ratio), (jnp.where(is_explained, exact, reported), jnp.ones_like(ratio)))


def _length(vector: Array) -> Array:
    largest = jnp.abs(vector).max()
    return largest * jnp.linalg.norm(divide(vector, largest))


def start_below_kinks(problem: Problem, x: Array, origin: Array) -> Array:
    """`x`, or the `origin` if a kink there is lower: descent from below a kink's value can never be trapped by it."""
    if not kinks(problem):
        return x
    return jnp.where(problem.value(problem.images(origin)) <= problem.value(problem.images(x)), origin, x)
