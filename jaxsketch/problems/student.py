"""The quantiles of Student's t distribution."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import betainc, ndtri

_MANY = 100  # Degrees of freedom from which the series is exact to 7 digits. `betainc` loses float32's digits beyond.
_WIDEST, _HALVINGS = 40.0, 60  # The bracket around the quantile's logarithm, and the steps that close it.


def two_sided_quantile(level: Array, freedom: Array) -> Array:
    """The `t` for which `P(|T| ≤ t) = level`. With infinite `freedom` it is the normal law's."""
    few = jnp.minimum(freedom, _MANY)

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        too_low = betainc(few / 2, jnp.full_like(few, 0.5), few / (few + jnp.exp(2 * middle))) > 1 - level
        return jnp.where(too_low, middle, bracket[0]), jnp.where(too_low, bracket[1], middle)

    logarithm, _ = lax.fori_loop(0, _HALVINGS, halve, (jnp.full_like(few, -_WIDEST), jnp.full_like(few, _WIDEST)))
    # Fisher's expansion in the inverse degrees of freedom (Abramowitz and Stegun, 26.7.5).
    z = -ndtri((1 - level) / 2)
    terms = [(3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384, (5 * z**5 + 16 * z**3 + 3 * z) / 96, (z**3 + z) / 4, z]
    return jnp.where(freedom < _MANY, jnp.exp(logarithm), jnp.polyval(jnp.stack(terms), 1 / freedom))
