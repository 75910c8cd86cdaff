"""The quick factor of a diagonal plus a few rows, for a diagonal that is large enough to damp them."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import epsilon, record
from jaxsketch.linalg.cholesky import inverse_cholesky
from jaxsketch.linalg.factor import Correction, Factor

_STABILIZER = 0.5  # In ε of the Gram matrix's trace. Less lets Cholesky fail, and more acts as further damping.


@record
class Woodbury(Factor):
    """`P = D + BᵀB`. `units` is `D^(−½)`, `rows` is `B D^(−½)`, and `L Lᵀ = I + rows rowsᵀ`.

    A solve reads the rows twice. Where `D` nears the rounding of `BᵀB` it loses every digit, which `LowRankFactor`
    avoids at several times the cost.
    """

    units: Array
    rows: Array
    inverse: Array
    """`L⁻¹`."""

    @classmethod
    def of(cls, diagonal: Array, rows: Array, total: Array) -> "Woodbury":
        """`total` is the diagonal of `P`."""
        units = lax.rsqrt(diagonal)
        rows = rows * units[None, :]
        gram = lax.dot_general(rows, rows, (((1,), (1,)), ((), ())))
        shift = 1 + _STABILIZER * epsilon(gram) * jnp.trace(gram)
        inverse = inverse_cholesky(gram + shift * jnp.eye(len(gram), dtype=gram.dtype))
        return cls(jnp.sqrt(total), jnp.sum(total / diagonal), jnp.array(True), units, rows, inverse)

    def solve(self, vector: Array) -> Array:
        scaled = self.units * vector
        return self.units * (scaled - (self.inverse @ (self.rows @ scaled)) @ self.inverse @ self.rows)

    def _core(self) -> Array:
        """With `C = L⁻ᵀ (L + I)⁻¹`, the matrix `I − rowsᵀ C rows` is a square root of `(I + rowsᵀ rows)⁻¹`."""
        shifted = self.inverse + jnp.eye(len(self.inverse), dtype=self.inverse.dtype)
        return self.inverse.T @ lax.linalg.triangular_solve(shifted, self.inverse, left_side=True, lower=True)

    def whiten(self, vector: Array) -> Array:
        return Correction(self.rows, -self._core().T).apply(self.units * vector)

    def unwhiten(self, vector: Array) -> Array:
        return self.units * Correction(self.rows, -self._core()).apply(vector)
