"""What the true Hessian shows at a point: Newton's step, the gap, and where the curvature is not positive."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import clear_of_rounding, divide, epsilon, half_the_digits, scattered
from jaxsketch.linalg import MOST_ITERATIONS, Operator, conjugate_gradients
from jaxsketch.objectives.function_terms import hessian_matrix, product_rounding
from jaxsketch.solvers.newton.recipes.quasi_newton.moves import Metric
from jaxsketch.solvers.newton.recipes.quasi_newton.sites import Site

_EQUILIBRATIONS = 8  # Each halves the logarithm of the imbalance between rows.
_DISTORTION = 1e4  # How far the learned diagonal is taken to overstate the curvature, until a long step shows more.
_SEEKING_ITERATIONS = 100  # Those that seek negative curvature from another vector. More would find a fainter one.
_FORCING = 1e-4  # The fraction of its decrease that a Newton step may leave. It is low, as moves have already stalled.


class Survey(NamedTuple):
    """The quadratic approximation among the free variables."""

    newton: Array
    """A step downhill: Newton's, with any negative curvature taken as positive."""
    gap: Array
    """An upper bound on what that step gains. It is infinite if the Hessian is not finite."""
    flat: Array
    """A direction of negative curvature near −1 if there is one, or else of none; or else zeros."""
    influence: Array
    """For each variable, about its square times its curvature."""
    is_curved: Array
    """Whether the Hessian is anything but zero."""
    amplification: Array
    """By how much a solve magnifies rounding."""
    metric: Metric
    products: Array
    """The Hessian-vector products that were needed."""


def by_matrix(times: Operator, is_exact: bool, site: Site, free: Array, metric: Metric) -> Survey:
    """From the eigenvectors of the whole matrix. `is_exact` says that `times` takes no differences."""
    hessian, identity = hessian_matrix(times, is_exact, site.x), jnp.eye(len(free), dtype=site.x.dtype)
    hessian = jnp.where(is_finite := jnp.isfinite(hessian).all(), hessian, 0.0)

    def equilibrated(_: int, inverse: Array) -> Array:
        largest = jnp.abs(hessian * inverse[None, :]).max(1) * inverse
        return inverse * jnp.where(largest > 0, lax.rsqrt(largest), 1.0)

    # Scaling by the diagonal alone would fail for an indefinite matrix (Ruiz, 2001).
    inverse, gradient = (
        lax.fori_loop(0, _EQUILIBRATIONS, equilibrated, jnp.sqrt(metric.diagonal)),
        jnp.where(free, site.gradient, 0.0),
    )
    unit = hessian * inverse[:, None] * inverse[None, :] + jnp.where(free[:, None], 0.0, identity)
    values, vectors = lax.linalg.eigh(unit, symmetrize_input=False)[::-1]
    slopes, influence = (inverse * gradient) @ vectors, jnp.abs(jnp.diag(hessian)) * site.x**2
    rounding = jnp.maximum(jnp.abs(values).max(), 1.0) * product_rounding(is_exact, unit)
    sizes, is_weak = jnp.maximum(jnp.abs(values), rounding), values < half_the_digits(unit)
    gap = jnp.where(is_finite, jnp.sum(slopes**2 / sizes) / 2, jnp.inf)

    # Where the curvature is weak it says little of how far to go, so a step there changes `x` by at most its own size.
    reach = jnp.sqrt(influence.sum() + site.magnitude)
    assumed = jnp.where(is_weak, jnp.maximum(sizes, divide(jnp.abs(slopes), reach, 1.0)), sizes)
    whitener = inverse[:, None] * vectors * lax.rsqrt(assumed)[None, :]
    is_negative = values < -clear_of_rounding(unit) / epsilon(unit) * rounding
    mixture = divide(slopes, jnp.abs(jnp.where(is_weak, slopes, 0.0)).max(), scattered(site.x))
    flat = inverse * (vectors @ jnp.where(jnp.where(is_negative.any(), is_negative, is_weak), mixture, 0.0))
    learned = Metric(inverse**2, whitener, is_finite.astype(gap.dtype))
    newton = -whitener @ (gradient @ whitener)
    return Survey(
        newton, gap, flat, influence, unit.any(), jnp.sum(1 / sizes, where=~is_weak), learned, jnp.int32(len(free))
    )


def by_products(times: Operator, site: Site, free: Array, metric: Metric, wanted: Operator) -> Survey:
    """From conjugate gradients, which end at any direction without positive curvature.

    `wanted` maps the total influence to the gap below which no closer bound is needed.
    """
    influence = jnp.abs(site.x * times((signs := jnp.sign(scattered(site.x))) * site.x))
    gradient, threshold = jnp.where(free, site.gradient, 0.0), 2 * wanted(influence.sum())

    def solve(limit: Array, task: tuple[Array, Array]) -> tuple[Array, tuple[Array, ...]]:
        found = conjugate_gradients(
            times,
            task[0],
            lambda vector: metric.diagonal * vector,
            accuracy=_FORCING,
            max_iterations=limit,
            threshold=task[1],
            distortion=_DISTORTION,
        )
        # At a saddle the gradient may have no part along the negative curvature, so another vector goes next.
        following = jnp.where(found.energy > threshold / half_the_digits(threshold), 0, _SEEKING_ITERATIONS).astype(
            limit.dtype
        )
        return following, (found.x, found.bound, found.flat, found.iterations)

    other = jnp.where(free, signs, 0.0) * lax.rsqrt(metric.diagonal)
    tasks = jnp.stack([gradient, other]), jnp.stack([threshold, 0 * threshold])
    solved, bounds, flats, iterations = lax.scan(solve, jnp.int32(MOST_ITERATIONS), tasks)[1]
    gap = jnp.where(jnp.isfinite(bounds[0] + influence.sum()), bounds[0] / 2, jnp.inf)
    flat = jnp.where(flats[0].any(), flats[0], flats[1])
    is_curved, products = influence.any() | (iterations[1] > 1) | ~flats[1].any(), iterations.sum(dtype=jnp.int32)
    return Survey(-solved[0], gap, flat, influence, is_curved, jnp.array(len(free), gap.dtype), metric, products)
