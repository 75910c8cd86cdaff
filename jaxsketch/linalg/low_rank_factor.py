"""The factor of a diagonal and a few rows, by the matrix inversion lemma. It holds no `d × d` array."""

from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.base import divide, epsilon, half_the_digits, record, when
from jaxsketch.linalg.curvature import Curvature
from jaxsketch.linalg.factor import Correction, Factor, Unresolved

_SQUARING_ERROR = 1e-3  # The error that a Gram matrix may put into the factor. More would cost steps, and less QRs.
_LEMMA_ROUNDING = 1000  # In ε: the least share of a column, or of the data, that the lemma resolves.


@record
class LowRankFactor(Factor):
    """`W = diag(whitener / scale) · corrections`."""

    whitener: Array
    bare: Array
    """Which entries had no diagonal of their own, and were given a small one. Any null space lies among them."""
    corrections: tuple[Correction, ...] = ()

    @classmethod
    def of(cls, curvature: Curvature, fill: Array | float, careful: bool) -> "LowRankFactor":
        rows = curvature.stacked_rows()
        total = curvature.diagonal + jnp.sum(rows**2, axis=0)
        total, bare = jnp.where(total == 0, fill, total), curvature.diagonal == 0
        small = jnp.where(jnp.any(rows != 0, axis=0), half_the_digits(rows), 1.0) * total
        base = jnp.maximum(jnp.where(bare, small, curvature.diagonal), (_LEMMA_ROUNDING * epsilon(rows)) ** 2 * total)
        factor = cls(jnp.sqrt(total), jnp.sum(total / base), jnp.array(True), jnp.sqrt(total / base), bare)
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
        return self.bare.any()

    def null_solve(self, vector: Array) -> Array:
        return self.unwhiten(jnp.where(self.bare, self.whiten(vector), 0.0))

    def unresolved(self, size: Array, magnitude: Array) -> Unresolved:
        # With fewer rows than columns, a fit that is exact to the lemma's rounding may well become exact.
        nearly_exact = self.singular & (magnitude <= (_LEMMA_ROUNDING * epsilon(size)) ** 2 * size)
        residual = jnp.sqrt(super().unresolved(size, magnitude).gap) + jnp.where(nearly_exact, jnp.sqrt(magnitude), 0.0)
        return Unresolved(residual**2)

    def _plus(self, rows: Array, careful: bool) -> Self:
        """The factor of `P + rowsᵀ rows`: from their Gram matrix, or where that is too coarse, from their QR."""
        white = jax.vmap(self.whiten)(rows)
        gram = white @ white.T
        values, vectors = jnp.linalg.eigh(gram)
        roots = jnp.sqrt(1 + jnp.abs(values))
        correction = Correction(white, (vectors * (-1 / (roots * (1 + roots)))[None, :]) @ vectors.T)

        def unsquared() -> Correction:
            basis, triangle = jnp.linalg.qr(white.T)
            left, singular, _ = jnp.linalg.svd(triangle)
            return Correction(basis.T, (left * (1 / jnp.hypot(1.0, singular) - 1)[None, :]) @ left.T)

        coarse = epsilon(rows) * jnp.trace(gram) > _SQUARING_ERROR
        correction = when(coarse, unsquared, correction) if careful else correction
        return replace(self, corrections=(*self.corrections, correction), accurate=careful | ~coarse)

    def _minus(self, vector: Array) -> Self:
        """The factor of `P − vector vectorᵀ`, kept just short of singular."""
        white = self.whiten(vector)
        root = jnp.sqrt(jnp.maximum(1 - white @ white, half_the_digits(vector)))
        correction = Correction(white[None, :], divide(1 / root - 1, white @ white)[None, None])
        return replace(self, corrections=(*self.corrections, correction))
