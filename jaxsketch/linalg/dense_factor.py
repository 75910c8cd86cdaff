"""Factors that hold a `d × d` whitener: one for a definite curvature, and one that also knows a null space."""

from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.base import divide, epsilon, rank_cutoff, record
from jaxsketch.linalg.curvature import Operator
from jaxsketch.linalg.factor import Correction, Factor, Unresolved, row_space

_NULL_SLOPE = 4  # The relative slope, in multiples of ε, that rounding may leave along dependent columns.
# With dependent columns, a kept singular value below about this many ε of the largest shows that the rank cutoff was
# arbitrary. A higher value would doubt more answers.
_UNCLEAR_RANK = 300


@record
class DenseFactor(Factor):
    """A factor of a positive definite curvature `P`, with its whitener stored as a matrix."""

    whitener: Array
    """The `d × d` matrix `W`, with `P⁻¹ = W Wᵀ`."""

    def whiten(self, vector: Array) -> Array:
        return vector @ self.whitener

    def unwhiten(self, vector: Array) -> Array:
        return self.whitener @ vector

    def unresolved(self, size: Array, magnitude: Array) -> Unresolved:
        return Unresolved(super().unresolved(size, magnitude).gap + epsilon(size) ** 2 * self.amplification * magnitude)

    def inverse_root(self) -> tuple[Array, Array]:
        """Rows whose Gram matrix is `P⁻¹`, and which of them stand for null directions."""
        return self.whitener.T, jnp.zeros(len(self.scale), bool)


@record
class RankRevealingFactor(DenseFactor):
    """A dense factor of a curvature `P` that may be singular. Each null direction is given some curvature."""

    null: Array
    """Which columns of `W` stand for directions in which `P` was singular."""
    dependent: Array
    """Whether any null direction comes from dependent columns. A column of zeros is null too, but has no rounding."""

    @classmethod
    def of(cls, factor: DenseFactor, empty: Array) -> "RankRevealingFactor":
        """`factor`, for a curvature whose only null directions are these `empty` columns."""
        return cls(**vars(factor), null=empty, dependent=jnp.array(False))

    @property
    def _unit_whitener(self) -> Array:
        """The whitener of `P` with its diagonal scaled to ones."""
        return self.scale[:, None] * self.whitener

    @property
    def singular(self) -> Array:
        return self.null.any()

    def solver_above(self, rounding: Array) -> Operator:
        least = jnp.where(self.null, rounding * jnp.linalg.norm(self._unit_whitener, axis=0), 0.0)

        def solve(vector: Array) -> Array:
            white = self.whiten(vector)
            return self.unwhiten(jnp.where(jnp.abs(white) < least, 0.0, white))

        return solve

    def null_slope(self, vector: Array, rounding: Array) -> Array:
        parts = divide(jnp.abs(self.whiten(vector)), jnp.linalg.norm(self._unit_whitener, axis=0))
        return jnp.where(self.null & (parts > rounding), parts, 0.0).max()

    def null_solve(self, vector: Array) -> Array:
        return self.unwhiten(jnp.where(self.null, self.whiten(vector), 0.0))

    def unresolved(self, size: Array, magnitude: Array) -> Unresolved:
        eps, inverses = epsilon(size), jnp.sum(self._unit_whitener**2, axis=0)
        amplification, least = inverses.sum(where=~self.null), inverses.min(where=~self.null, initial=jnp.inf)
        unclear = self.dependent & (amplification * (_UNCLEAR_RANK * eps) ** 2 > least)
        gap = DenseFactor.unresolved(replace(self, amplification=amplification), size, magnitude).gap
        gap += jnp.where(self.dependent, _NULL_SLOPE * eps * jnp.sqrt(size) * jnp.sqrt(magnitude), 0.0)
        return Unresolved(jnp.where(unclear, jnp.maximum(magnitude, gap), gap), unclear)

    def inverse_root(self) -> tuple[Array, Array]:
        return super().inverse_root()[0], self.null

    def null_projector(self) -> Correction:
        """The Euclidean projector that removes the null space."""
        null = jnp.where(self.null[None, :], self._unit_whitener, 0.0)
        # Rounding gives every column a part in the null space, which small units would magnify into a long move.
        parts = jnp.abs(null).max(1, keepdims=True)
        return row_space(jnp.where(parts > rank_cutoff(null) * parts.max(), null / self.scale[:, None], 0.0).T)

    def pseudo_inverse(self) -> Self:
        """The factor whose solves have no part in the null space, and so have the least norm."""
        directions = jnp.where(self.null[None, :], 0.0, self.whitener)
        whitener = jax.vmap(self.null_projector().apply, 1, 1)(directions)
        return replace(self, whitener=whitener, amplification=jnp.sum((self.scale[:, None] * whitener) ** 2))
