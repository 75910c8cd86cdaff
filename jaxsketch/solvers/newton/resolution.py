"""What rounding hides from a solve. It is added to the gap that is reported, and can take away `CONVERGED`."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import epsilon, half_the_digits
from jaxsketch.linalg import Factor
from jaxsketch.solvers.common.solution import Solution, limited_by

_ROUNDED_X = 16  # In ε² of the parameters' squared size: their own rounding, that of their images, and the last step's.
_NULL_SLOPE = 4  # In ε: the slope along dependent columns that their rounding may leave.
_UNCLEAR_RANK = 300  # In ε: beside a null direction, a singular value this small shows that the cutoff was arbitrary.
_NEARLY_EXACT = 1000  # In ε: such residuals are what the inversion lemma can leave.


def _hidden_gap(factor: Factor, x: Array, magnitude: Array) -> tuple[Array, Array]:
    """What the decrement cannot see, given the data's `magnitude`; and whether that may be nearly all of it."""
    eps, size = epsilon(x), jnp.sum((factor.scale * x) ** 2)
    if factor.whitener.ndim == 1:
        # With fewer rows than columns, a fit that is so nearly exact may well become so.
        nearly_exact = factor.lifted.any() & (magnitude <= (_NEARLY_EXACT * eps) ** 2 * size)
        residual = jnp.sqrt(_ROUNDED_X * size) * eps + jnp.where(nearly_exact, jnp.sqrt(magnitude), 0.0)
        return residual**2, jnp.array(False)
    inverses = jnp.sum(factor.whitener**2, axis=0)
    dependent = jnp.any(factor.lifted & (inverses > 2))  # An empty column is lifted to 1, and has no rounding.
    amplification, least = inverses.sum(where=~factor.lifted), inverses.min(where=~factor.lifted, initial=jnp.inf)
    unclear = dependent & (amplification * (_UNCLEAR_RANK * eps) ** 2 > least)
    along_null = jnp.where(dependent, _NULL_SLOPE * eps * jnp.sqrt(size) * jnp.sqrt(magnitude), 0.0)
    hidden = eps**2 * (_ROUNDED_X * size + amplification * magnitude) + along_null
    return jnp.where(unclear, jnp.maximum(magnitude, hidden), hidden), unclear


def within_resolution(solution: Solution, factor: Factor, x: Array, magnitude: Array, tol: Any) -> Solution:
    hidden, unclear = _hidden_gap(*lax.stop_gradient((factor, x, magnitude)))
    # With an unclear rank the default tolerance is out of reach too, unless the fit is exact.
    limit = (
        jnp.where(unclear, half_the_digits(x) ** 3 * jnp.sum((factor.scale * x) ** 2), jnp.inf) if tol is None else tol
    )
    return limited_by(solution, hidden, limit)
