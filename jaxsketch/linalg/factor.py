"""A factored curvature `P`, held as a whitener `W` with `P⁻¹ = W Wᵀ`."""

from dataclasses import replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.base import divide, epsilon, half_the_digits, inner, rank_cutoff, record, when
from jaxsketch.linalg.curvature import Operator

_SQUARING_ERROR = 1e-3  # The error that a Gram matrix may put into a factor before the slower QR takes over.


class Correction(NamedTuple):
    """The symmetric matrix `I + basisᵀ core basis`."""

    basis: Array
    core: Array

    def apply(self, vector: Array) -> Array:
        return vector + inner(self.core @ (self.basis @ vector), self.basis)


def row_space(rows: Array) -> Correction:
    """The projector that removes the span of `rows`, some of which may be redundant."""
    unit = rows * divide(1.0, jnp.linalg.norm(rows, axis=1, keepdims=True))
    _, values, basis = jnp.linalg.svd(unit, full_matrices=False)
    return Correction(basis, -jnp.diag((values > rank_cutoff(rows) * values[0]).astype(rows.dtype)))


@record
class Factor:
    """`W = outer · diag(1 / scale) · whitener · corrections`."""

    scale: Array
    """The square root of `P`'s diagonal: the units of each parameter."""
    lifted: Array
    """Which columns of `W` stand for directions in which `P` was singular."""
    amplification: Array
    """About the trace of `P⁻¹` in those units: how much a solve magnifies rounding."""
    whitener: Array
    """A `d × d` matrix, or the diagonal of one."""
    corrections: tuple[Correction, ...] = ()
    outer: Correction | None = None

    def whiten(self, vector: Array) -> Array:
        """`Wᵀ vector`."""
        vector = (vector if self.outer is None else self.outer.apply(vector)) / self.scale
        vector = vector * self.whitener if self.whitener.ndim == 1 else inner(vector, self.whitener)
        for correction in self.corrections:
            vector = correction.apply(vector)
        return vector

    def unwhiten(self, vector: Array) -> Array:
        """`W vector`."""
        for correction in reversed(self.corrections):
            vector = correction.apply(vector)
        vector = (self.whitener * vector if self.whitener.ndim == 1 else self.whitener @ vector) / self.scale
        return vector if self.outer is None else self.outer.apply(vector)

    def solve(self, vector: Array) -> Array:
        return self.unwhiten(self.whiten(vector))

    def solver_above(self, rounding: Array) -> Operator:
        """`solve`, blind to a part within `rounding` along any direction that a dense factor found singular."""
        if self.whitener.ndim == 1:
            return self.solve
        least = jnp.where(self.lifted, rounding * jnp.linalg.norm(self.whitener, axis=0), 0.0)

        def solve(vector: Array) -> Array:
            white = self.whiten(vector)
            return self.unwhiten(jnp.where(jnp.abs(white) < least, 0.0, white))

        return solve

    def null_part(self, vector: Array, rounding: Array) -> Array:
        """The largest part beyond `rounding` along any such direction, with the columns scaled to unit length."""
        if self.whitener.ndim == 1:
            return jnp.zeros_like(rounding)
        parts = divide(jnp.abs(self.whiten(vector)), jnp.linalg.norm(self.whitener, axis=0))
        return jnp.where(self.lifted & (parts > rounding), parts, 0.0).max()

    def _corrected(self, correction: Correction) -> Self:
        return replace(self, corrections=(*self.corrections, correction))

    def plus(self, rows: Array) -> Self:
        """The factor of `P + rowsᵀ rows`, by the matrix inversion lemma."""
        white = jax.vmap(self.whiten)(rows)
        gram = white @ white.T
        values, vectors = jnp.linalg.eigh(gram)
        roots = jnp.sqrt(1 + jnp.abs(values))
        quick = Correction(white, (vectors * (-1 / (roots * (1 + roots)))[None, :]) @ vectors.T)

        def unsquared() -> Correction:
            basis, triangle = jnp.linalg.qr(white.T)
            left, singular, _ = jnp.linalg.svd(triangle)
            return Correction(basis.T, (left * (1 / jnp.hypot(1.0, singular) - 1)[None, :]) @ left.T)

        return self._corrected(when(epsilon(rows) * jnp.trace(gram) > _SQUARING_ERROR, unsquared, quick))

    def minus(self, vector: Array) -> Self:
        """The factor of `P − vector vectorᵀ`, kept just short of singular."""
        white = self.whiten(vector)
        root = jnp.sqrt(jnp.maximum(1 - white @ white, half_the_digits(vector)))
        return self._corrected(Correction(white[None, :], divide(1 / root - 1, white @ white)[None, None]))

    def restricted(self, projector: Correction) -> Self:
        """The factor of `P` on the subspace that `projector`, from `row_space`, keeps."""
        normals = projector.core @ projector.basis
        # The projection in whitened units gives the right solve; the plain one keeps rounding from drifting.
        return replace(self._corrected(row_space(jax.vmap(self.whiten)(normals))), outer=projector)
