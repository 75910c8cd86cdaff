"""The quick factor of a diagonal plus a few rows, for a diagonal that is large enough to damp them."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import epsilon, record, when
from jaxsketch.linalg.cholesky import inverse_cholesky
from jaxsketch.linalg.factor import Correction, Factor

_STABILIZER = 0.5  # In ε of the Gram matrix's trace. Less lets Cholesky fail, and more acts as further damping.
_ADDED, _FEWEST_TO_ADD = 4, 384  # Rows in each sum, and the size from which a coarser sketch repays compiling it.
_MOST_DIRECTIONS = 0.25  # For each row of the coarse sketch. With more, its steps would be mostly noise.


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
        return cls(jnp.sqrt(total), jnp.sum(total / diagonal), jnp.array(True), units, rows, _inverse_for(rows))

    @classmethod
    def of_sketch(cls, diagonal: Array, rows: Array, total: Array) -> "Woodbury":
        """As `of`, but from sums of a few rows each, while the damping leaves so few directions that those will do.

        Sums of a sketch's rows are a smaller sketch, whose Gram matrix is far cheaper. The factor then has no whitener.
        """
        if len(rows) < _FEWEST_TO_ADD or len(rows) % _ADDED:
            return cls.of(diagonal, rows, total)
        units = lax.rsqrt(diagonal)
        rows = rows * units[None, :]
        coarse = _inverse_for(sum((rows[offset::_ADDED] for offset in range(1, _ADDED)), rows[::_ADDED]))
        # This is the trace of `rows P⁻¹ rowsᵀ`: the number of directions in which the curvature exceeds the damping.
        directions = len(coarse) - jnp.sum(coarse**2)
        spread = jnp.pad(jnp.repeat(coarse, _ADDED, axis=1), ((0, len(rows) - len(coarse)), (0, 0)))
        inverse = when(directions > _MOST_DIRECTIONS * len(coarse), lambda: _inverse_for(rows), spread)
        return cls(jnp.sqrt(total), jnp.sum(total / diagonal), jnp.array(True), units, rows, inverse)

    def solve(self, vector: Array) -> Array:
        scaled = self.units * vector
        return self.units * (scaled - (self.inverse @ (self.rows @ scaled)) @ self.inverse @ self.rows)

    def times_rows(self, vector: Array) -> Array:
        """`B vector`."""
        return self.rows @ (vector / self.units)

    def fit(self, outputs: Array) -> Array:
        """`P⁻¹ Bᵀ outputs`. Nothing is subtracted, so it keeps its digits however small `D` is."""
        return self.units * ((self.inverse @ outputs) @ self.inverse @ self.rows)

    def _core(self) -> Array:
        """With `C = L⁻ᵀ (L + I)⁻¹`, the matrix `I − rowsᵀ C rows` is a square root of `(I + rowsᵀ rows)⁻¹`."""
        shifted = self.inverse + jnp.eye(len(self.inverse), dtype=self.inverse.dtype)
        return self.inverse.T @ lax.linalg.triangular_solve(shifted, self.inverse, left_side=True, lower=True)

    def whiten(self, vector: Array) -> Array:
        return Correction(self.rows, -self._core().T).apply(self.units * vector)

    def unwhiten(self, vector: Array) -> Array:
        return self.units * Correction(self.rows, -self._core()).apply(vector)


def _inverse_for(rows: Array) -> Array:
    gram = lax.dot_general(rows, rows, (((1,), (1,)), ((), ())))
    shift = 1 + _STABILIZER * epsilon(gram) * jnp.trace(gram)
    return inverse_cholesky(gram + shift * jnp.eye(len(gram), dtype=gram.dtype))
