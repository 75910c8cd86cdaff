"""The quantiles of Student's t distribution."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import betainc, ndtri

# Degrees of freedom from which Fisher's expansion replaces bisection. From there the expansion is exact to 7 digits,
# and `betainc` loses float32's digits.
_EXPANSION_FREEDOM = 100
_LOG_LIMIT = 40.0  # The bisection seeks the quantile's logarithm within this distance of zero.
_HALVINGS = 60  # Steps of bisection: enough to narrow the bracket to float64's rounding.


def two_sided_quantile(level: Array, freedom: Array) -> Array:
    """The `t` for which `P(|T| ≤ t) = level`, with `freedom` degrees of freedom. Infinity gives the normal law."""
    capped = jnp.minimum(freedom, _EXPANSION_FREEDOM)

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        too_low = betainc(capped / 2, jnp.full_like(capped, 0.5), capped / (capped + jnp.exp(2 * middle))) > 1 - level
        return jnp.where(too_low, middle, bracket[0]), jnp.where(too_low, bracket[1], middle)

    logarithm, _ = lax.fori_loop(
        0, _HALVINGS, halve, (jnp.full_like(capped, -_LOG_LIMIT), jnp.full_like(capped, _LOG_LIMIT))
    )
    # Fisher's expansion in the inverse degrees of freedom (Abramowitz and Stegun, 26.7.5).
    z = -ndtri((1 - level) / 2)
    terms = [(3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384, (5 * z**5 + 16 * z**3 + 3 * z) / 96, (z**3 + z) / 4, z]
    return jnp.where(freedom < _EXPANSION_FREEDOM, jnp.exp(logarithm), jnp.polyval(jnp.stack(terms), 1 / freedom))
