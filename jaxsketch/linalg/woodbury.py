"""The quick factor of a diagonal plus a few rows, for a diagonal that is large enough to damp them."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import epsilon, record
from jaxsketch.linalg.cholesky import inverse_cholesky
from jaxsketch.linalg.factor import Correction, Factor

_STABILIZER = 0.5  # In ε of the Gram matrix's trace. Less lets Cholesky fail, and more acts as further damping.


@record
class Woodbury(Factor):
    """`P = D + BᵀB`. `whitener` is `D^(−½)` in the units of `scale`, `rows` is `B D^(−½)`, and `L Lᵀ = I + rows rowsᵀ`.

    A solve reads the rows twice. Where `D` nears the rounding of `BᵀB` it loses every digit, which `Factor.plus`
    avoids at several times the cost.
    """

    rows: Array = dataclasses.field(kw_only=True)
    inverse: Array = dataclasses.field(kw_only=True)
    """`L⁻¹`."""

    @classmethod
    def of(cls, diagonal: Array, rows: Array, total: Array) -> "Woodbury":
        """`total` is the diagonal of `P`."""
        rows = rows * lax.rsqrt(diagonal)[None, :]
        gram = lax.dot_general(rows, rows, (((1,), (1,)), ((), ())))
        shift = 1 + _STABILIZER * epsilon(gram) * jnp.trace(gram)
        inverse = inverse_cholesky(gram + shift * jnp.eye(len(gram), dtype=gram.dtype))
        ratios = total / diagonal
        return cls(jnp.sqrt(total), diagonal == 0, ratios.sum(), jnp.sqrt(ratios), rows=rows, inverse=inverse)

    def solve(self, vector: Array) -> Array:
        units = self.whitener / self.scale
        return units * (units * vector - (self.inverse @ (self.rows @ (units * vector))) @ self.inverse @ self.rows)

    def _core(self) -> Array:
        """With `C = L⁻ᵀ (L + I)⁻¹`, the matrix `I − rowsᵀ C rows` is a square root of `(I + rowsᵀ rows)⁻¹`."""
        shifted = self.inverse + jnp.eye(len(self.inverse), dtype=self.inverse.dtype)
        return self.inverse.T @ lax.linalg.triangular_solve(shifted, self.inverse, left_side=True, lower=True)

    def whiten(self, vector: Array) -> Array:
        return Correction(self.rows, -self._core().T).apply(super().whiten(vector))

    def unwhiten(self, vector: Array) -> Array:
        return super().unwhiten(Correction(self.rows, -self._core()).apply(vector))
