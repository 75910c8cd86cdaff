"""Factor a curvature without squaring its root. This bears the square of the conditioning that Cholesky can."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import divide, epsilon, half_the_digits, rank_cutoff, when
from jaxsketch.linalg.curvature import Curvature
from jaxsketch.linalg.dense_factor import DenseFactor, RankRevealingFactor

_NULL_LIFT = 0.25  # The power of ε that a null direction gets: enough to expose a slope, and not to magnify rounding.
_EIGEN_ROUNDING = 4  # In ε of the largest eigenvalue: below this, one counts as zero.


class _Triangle(NamedTuple):
    """The `R` of a QR factorization, of rows whose columns were first divided by their `norms`."""

    upper: Array
    norms: Array

    @classmethod
    def of(cls, curvature: Curvature) -> "_Triangle":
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
        return cls(jnp.linalg.qr(divide(rows, norms[None, :]), mode="r"), norms)

    def inverted(self) -> DenseFactor:
        identity = jnp.eye(len(self.norms), dtype=self.upper.dtype)
        whitener = lax.linalg.triangular_solve(self.upper, identity, left_side=True)
        amplification = jnp.sum(whitener**2)
        full_rank = amplification * rank_cutoff(whitener) ** 2 * len(identity) < 1
        return DenseFactor(self.norms, amplification, full_rank, whitener / self.norms[:, None])


def by_qr(curvature: Curvature) -> DenseFactor:
    """It is `accurate` unless the curvature is singular."""
    return _Triangle.of(curvature).inverted()


def by_qr_or_svd(curvature: Curvature, fill: Array | float = 1.0) -> RankRevealingFactor:
    """An empty column gets the curvature `fill`, and any other null direction a small one."""
    triangle, lift = _Triangle.of(curvature), epsilon(curvature.diagonal) ** _NULL_LIFT
    factor, empty = triangle.inverted(), triangle.norms == 0
    scale, yes = jnp.where(empty, jnp.sqrt(fill), triangle.norms), jnp.array(True)

    def by_svd() -> RankRevealingFactor:
        # LAPACK's SVD may not return on NaN. The scale keeps the NaN, and with it the evidence.
        _, values, directions = jnp.linalg.svd(jnp.nan_to_num(triangle.upper, posinf=0, neginf=0))
        null = values <= rank_cutoff(values) * values[0]
        whitener = directions.T / jnp.where(null, lift, values)[None, :]
        whitener = jnp.where(empty[:, None], lift * whitener, whitener)  # `fill` needs no lift on top.
        dependent = null.sum() > empty.sum()
        return RankRevealingFactor(scale, jnp.sum(whitener**2), yes, whitener / scale[:, None], null, dependent)

    definite = RankRevealingFactor(scale, factor.amplification, yes, factor.whitener, empty, ~yes)
    return when(~factor.accurate, by_svd, definite)


def matrix_root(matrix: Array) -> Array:
    """Rows whose Gram matrix is `matrix` with its eigenvalues made non-negative."""
    scale = jnp.sqrt(jnp.abs(jnp.diag(matrix)))
    # An indefinite matrix can have a diagonal that says nothing of its rows.
    bounded = jnp.all(jnp.abs(matrix) <= 2 * jnp.outer(scale, scale))
    scale = jnp.where(bounded, scale, jnp.sqrt(jnp.abs(matrix).max(1)))
    inverse = divide(1.0, scale)
    values, vectors = jnp.linalg.eigh(matrix * inverse[:, None] * inverse[None, :])
    values = jnp.abs(values)
    values = jnp.where(values < _EIGEN_ROUNDING * epsilon(matrix) * values.max(), 0.0, values)
    return jnp.sqrt(values)[:, None] * vectors.T * scale[None, :]
