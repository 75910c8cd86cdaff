"""Factor a curvature by QR or SVD of its root, which bears the square of the condition number that Cholesky can."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import divide, epsilon, half_the_digits, rank_cutoff, when, where_finite
from jaxsketch.linalg.curvature import Curvature
from jaxsketch.linalg.dense_factor import DenseFactor, RankRevealingFactor
from jaxsketch.linalg.householder import qr

# A null direction gets the singular value ε to this power: small enough to expose a slope along the direction, and
# large enough not to magnify rounding.
_NULL_POWER = 0.25
_EIGEN_ROUNDING = 4  # An eigenvalue below this many ε times the largest one counts as zero.


class _Triangle(NamedTuple):
    """The `R` of a QR factorization, of rows whose columns were first divided by their `norms`."""

    upper: Array
    norms: Array

    @classmethod
    def of(cls, curvature: Curvature) -> "_Triangle":
        """The triangle of the roots' rows, stacked on a square root of the rest of the curvature."""
        if curvature.matrices or curvature.downdates:
            matrix = replace(curvature, roots=()).to_matrix()
            upper = lax.linalg.cholesky(matrix).T
            clear = jnp.all(jnp.diag(upper) ** 2 > half_the_digits(matrix) * jnp.diag(matrix))
            exact = when(~clear, lambda: matrix_root(matrix), upper)
        else:
            exact = jnp.diag(jnp.sqrt(curvature.diagonal))
        rows = jnp.concatenate([*(root.compressed() for root in curvature.roots), exact])
        largest = lax.stop_gradient(jnp.abs(rows).max(0))  # Squares of the entries themselves may be out of range.
        norms = largest * jnp.linalg.norm(divide(rows, largest[None, :]), axis=0)
        return cls(qr(divide(rows, norms[None, :]))[1], norms)

    def inverted(self) -> DenseFactor:
        """The factor whose whitener inverts the triangle. It is `accurate` only if the triangle has full rank."""
        identity = jnp.eye(len(self.norms), dtype=self.upper.dtype)
        whitener = lax.linalg.triangular_solve(self.upper, identity, left_side=True)
        amplification = jnp.sum(whitener**2)
        full_rank = amplification * rank_cutoff(whitener) ** 2 * len(identity) < 1
        return DenseFactor(self.norms, amplification, full_rank, whitener / self.norms[:, None])


def by_qr(curvature: Curvature) -> DenseFactor:
    """The factor of `curvature` by QR, which is `accurate` unless the curvature is singular to within rounding."""
    return _Triangle.of(curvature).inverted()


def by_qr_or_svd(curvature: Curvature, fill: Array | float = 1.0) -> RankRevealingFactor:
    """The factor of `curvature` by QR, or by an SVD if the curvature is singular.

    A column of zeros gets the curvature `fill`, and any other null direction gets a small curvature.
    """
    triangle, null_value = _Triangle.of(curvature), epsilon(curvature.diagonal) ** _NULL_POWER
    factor, empty = triangle.inverted(), triangle.norms == 0
    scale, true = jnp.where(empty, jnp.sqrt(fill), triangle.norms), jnp.array(True)

    def by_svd() -> RankRevealingFactor:
        _, values, directions = where_finite(jnp.linalg.svd, triangle.upper)
        null = values <= rank_cutoff(values) * values[0]
        whitener = directions.T / jnp.where(null, null_value, values)[None, :]
        # An empty column already has the curvature `fill` through `scale`, so its division is undone.
        whitener = jnp.where(empty[:, None], null_value * whitener, whitener)
        dependent = null.sum() > empty.sum()
        return RankRevealingFactor(scale, jnp.sum(whitener**2), true, whitener / scale[:, None], null, dependent)

    definite = RankRevealingFactor(scale, factor.amplification, true, factor.whitener, empty, ~true)
    return when(~factor.accurate, by_svd, definite)


def matrix_root(matrix: Array) -> Array:
    """Rows whose Gram matrix is the symmetric `matrix`, if that is positive semidefinite.

    Otherwise the negative eigenvalues, taken after a diagonal scaling, have their signs changed.
    """
    scale = jnp.sqrt(jnp.abs(jnp.diag(matrix)))
    # An indefinite matrix can have a diagonal that says nothing of its rows.
    bounded = jnp.all(jnp.abs(matrix) <= 2 * jnp.outer(scale, scale))
    scale = jnp.where(bounded, scale, jnp.sqrt(jnp.abs(matrix).max(1)))
    inverse = divide(1.0, scale)
    values, vectors = where_finite(jnp.linalg.eigh, matrix * inverse[:, None] * inverse[None, :])
    values = jnp.abs(values)
    values = jnp.where(values < _EIGEN_ROUNDING * epsilon(matrix) * values.max(), 0.0, values)
    return jnp.sqrt(values)[:, None] * vectors.T * scale[None, :]
