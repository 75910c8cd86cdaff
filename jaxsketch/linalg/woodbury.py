"""A quick factor of a diagonal plus a few rows, for a diagonal that is well above the rows' rounding."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import epsilon, record, when
from jaxsketch.linalg.cholesky import inverse_cholesky
from jaxsketch.linalg.factor import Correction, Factor

# What is added to the Gram matrix's diagonal, in multiples of ε times its trace. Less lets Cholesky fail, and more acts
# as further damping.
_STABILIZER = 0.5
_ROWS_PER_SUM = 4  # Rows of a sketch that add up to one row of a coarse sketch. More are cheaper, and noisier.
_FEWEST_ROWS_TO_SUM = 384  # With fewer rows in a sketch, a coarse sketch does not repay compiling it.
# The most directions in which the curvature may exceed the damping, for each row of a coarse sketch. With more, the
# coarse sketch's steps would be mostly noise.
_MOST_DIRECTIONS = 0.25


@record
class Woodbury(Factor):
    """The factor of `P = D + BᵀB`, for a positive diagonal `D` and a few rows `B`, by the Woodbury identity.

    A solve reads the rows twice. Where `D` nears the rounding of `BᵀB`, a solve loses every digit, which
    `LowRankFactor` avoids at several times the cost.
    """

    column_scale: Array
    """The diagonal of `D^(−½)`."""
    rows: Array
    """`B D^(−½)`."""
    inverse: Array
    """`L⁻¹`, where `L Lᵀ = I + rows rowsᵀ`."""

    @classmethod
    def of(cls, diagonal: Array, rows: Array, total: Array) -> "Woodbury":
        """The factor of `P = diag(diagonal) + rowsᵀ rows`. `total` is the diagonal of `P`."""
        column_scale = lax.rsqrt(diagonal)
        rows = rows * column_scale[None, :]
        return cls(jnp.sqrt(total), jnp.sum(total / diagonal), jnp.array(True), column_scale, rows, _inverse_for(rows))

    @classmethod
    def of_sketch(cls, diagonal: Array, rows: Array, total: Array) -> "Woodbury":
        """As `of`, for the rows of a sketch, but from a coarser sketch where that is accurate enough.

        Sums of a few rows each are a smaller sketch, whose Gram matrix is far cheaper. The sums serve while the
        curvature exceeds the damping in only a few directions. `whiten` and `unwhiten` are then not valid.
        """
        if len(rows) < _FEWEST_ROWS_TO_SUM or len(rows) % _ROWS_PER_SUM:
            return cls.of(diagonal, rows, total)
        column_scale = lax.rsqrt(diagonal)
        rows = rows * column_scale[None, :]
        coarse = _inverse_for(
            sum((rows[offset::_ROWS_PER_SUM] for offset in range(1, _ROWS_PER_SUM)), rows[::_ROWS_PER_SUM])
        )
        # This is the trace of `rows P⁻¹ rowsᵀ`: the number of directions in which the curvature exceeds the damping.
        directions = len(coarse) - jnp.sum(coarse**2)
        padded_coarse = jnp.pad(jnp.repeat(coarse, _ROWS_PER_SUM, axis=1), ((0, len(rows) - len(coarse)), (0, 0)))
        inverse = when(directions > _MOST_DIRECTIONS * len(coarse), lambda: _inverse_for(rows), padded_coarse)
        return cls(jnp.sqrt(total), jnp.sum(total / diagonal), jnp.array(True), column_scale, rows, inverse)

    def solve(self, vector: Array) -> Array:
        scaled = self.column_scale * vector
        return self.column_scale * (scaled - (self.inverse @ (self.rows @ scaled)) @ self.inverse @ self.rows)

    def times_rows(self, vector: Array) -> Array:
        """`B vector`."""
        return self.rows @ (vector / self.column_scale)

    def fit(self, outputs: Array) -> Array:
        """`P⁻¹ Bᵀ outputs`. Nothing is subtracted, so it keeps its digits however small `D` is."""
        return self.column_scale * ((self.inverse @ outputs) @ self.inverse @ self.rows)

    def _core(self) -> Array:
        """With `C = L⁻ᵀ (L + I)⁻¹`, the matrix `I − rowsᵀ C rows` is a square root of `(I + rowsᵀ rows)⁻¹`."""
        shifted = self.inverse + jnp.eye(len(self.inverse), dtype=self.inverse.dtype)
        return self.inverse.T @ lax.linalg.triangular_solve(shifted, self.inverse, left_side=True, lower=True)

    def whiten(self, vector: Array) -> Array:
        return Correction(self.rows, -self._core().T).apply(self.column_scale * vector)

    def unwhiten(self, vector: Array) -> Array:
        return self.column_scale * Correction(self.rows, -self._core()).apply(vector)


def _inverse_for(rows: Array) -> Array:
    """`L⁻¹`, where `L Lᵀ` is `I + rows rowsᵀ`, with a little added to the diagonal against rounding."""
    gram = lax.dot_general(rows, rows, (((1,), (1,)), ((), ())))
    shift = 1 + _STABILIZER * epsilon(gram) * jnp.trace(gram)
    return inverse_cholesky(gram + shift * jnp.eye(len(gram), dtype=gram.dtype))
