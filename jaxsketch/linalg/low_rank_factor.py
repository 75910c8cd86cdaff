"""The factor of a diagonal and a few rows, by the matrix inversion lemma. It holds no `d × d` array."""

from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.base import divide, epsilon, half_the_digits, record, when, where_finite
from jaxsketch.linalg.curvature import Curvature
from jaxsketch.linalg.factor import Correction, Factor, Unresolved

# The largest error that forming a Gram matrix may put into the factor. A larger value would cost more steps, and a
# smaller one more QR factorizations.
_SQUARING_ERROR = 1e-3
_LEMMA_ROUNDING = 1000  # The smallest fraction of a column, or of the data, that the lemma resolves, in multiples of ε.


@record
class LowRankFactor(Factor):
    """A factor whose `W` is `diag(whitener / scale)` times the product of the `corrections`."""

    whitener: Array
    """The diagonal part of `W`, as a vector in the units of `scale`."""
    zero_diagonal: Array
    """Which entries had no diagonal of their own, and were given a small one. Any null space lies among them."""
    corrections: tuple[Correction, ...] = ()
    """One correction for the roots' rows, if there are any, and then one for each downdate."""

    @classmethod
    def of(cls, curvature: Curvature, fill: Array | float, careful: bool) -> "LowRankFactor":
        """Factor the diagonal, roots and downdates of `curvature`. `fill` and `careful` are as in `factorize`."""
        rows = curvature.stacked_rows()
        total = curvature.diagonal + jnp.sum(rows**2, axis=0)
        total, zero_diagonal = jnp.where(total == 0, fill, total), curvature.diagonal == 0
        small = jnp.where(jnp.any(rows != 0, axis=0), half_the_digits(rows), 1.0) * total
        base = jnp.maximum(
            jnp.where(zero_diagonal, small, curvature.diagonal), (_LEMMA_ROUNDING * epsilon(rows)) ** 2 * total
        )
        factor = cls(jnp.sqrt(total), jnp.sum(total / base), jnp.array(True), jnp.sqrt(total / base), zero_diagonal)
        if len(rows):
            factor = factor._plus(rows, careful)
        for downdate in curvature.downdates:
            factor = factor._minus(downdate)
        return factor

    def whiten(self, vector: Array) -> Array:
        vector = vector / self.scale * self.whitener
        for correction in self.corrections:
            vector = correction.apply(vector)
        return vector

    def unwhiten(self, vector: Array) -> Array:
        for correction in reversed(self.corrections):
            vector = correction.apply(vector)
        return self.whitener * vector / self.scale

    @property
    def singular(self) -> Array:
        return self.zero_diagonal.any()

    def null_solve(self, vector: Array) -> Array:
        return self.unwhiten(jnp.where(self.zero_diagonal, self.whiten(vector), 0.0))

    def unresolved(self, size: Array, magnitude: Array) -> Unresolved:
        # With fewer rows than columns, a fit that is exact to the lemma's rounding may well become exact.
        nearly_exact = self.singular & (magnitude <= (_LEMMA_ROUNDING * epsilon(size)) ** 2 * size)
        residual = jnp.sqrt(super().unresolved(size, magnitude).gap) + jnp.where(nearly_exact, jnp.sqrt(magnitude), 0.0)
        return Unresolved(residual**2)

    def _plus(self, rows: Array, careful: bool) -> Self:
        """The factor of `P + rowsᵀ rows`, from the rows' Gram matrix, or by QR if `careful` and that is inaccurate."""
        white = jax.vmap(self.whiten)(rows)
        gram = white @ white.T
        values, vectors = where_finite(jnp.linalg.eigh, gram)
        roots = jnp.sqrt(1 + jnp.abs(values))
        correction = Correction(white, (vectors * (-1 / (roots * (1 + roots)))[None, :]) @ vectors.T)

        def by_qr() -> Correction:
            basis, triangle = jnp.linalg.qr(white.T)
            left, singular, _ = where_finite(jnp.linalg.svd, triangle)
            return Correction(basis.T, (left * (1 / jnp.hypot(1.0, singular) - 1)[None, :]) @ left.T)

        gram_is_inaccurate = epsilon(rows) * jnp.trace(gram) > _SQUARING_ERROR
        correction = when(gram_is_inaccurate, by_qr, correction) if careful else correction
        return replace(self, corrections=(*self.corrections, correction), accurate=careful | ~gram_is_inaccurate)

    def _minus(self, vector: Array) -> Self:
        """The factor of `P − vector vectorᵀ`, kept just short of singular."""
        white = self.whiten(vector)
        root = jnp.sqrt(jnp.maximum(1 - white @ white, half_the_digits(vector)))
        correction = Correction(white[None, :], divide(1 / root - 1, white @ white)[None, None])
        return replace(self, corrections=(*self.corrections, correction))
