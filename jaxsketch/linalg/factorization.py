"""Factor a curvature by the quickest method that its conditioning allows."""

from dataclasses import replace

import chex
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxsketch.base import divide, epsilon, half_the_digits, rank_cutoff, when
from jaxsketch.linalg.cholesky import inverse_cholesky
from jaxsketch.linalg.curvature import Curvature
from jaxsketch.linalg.factor import Factor

DENSE_LIMIT = 2**15
"""The largest `d` for which a `d × d` matrix is ever formed: 8 GiB in float64."""

# Multiply-adds above which a Gram matrix is first tried from rows in bfloat16. Below it the saving is a few
# milliseconds, which does not repay compiling a second factorization.
HALF_PRECISION_WORK = 2**29
_ROW_ROUNDING = 400  # By how much averaging over many rows shrinks their squared rounding. Measured, with room.
_CHOLESKY_ERROR = 0.01  # What rounding may do to the whitened curvature. More would cost steps, and less more QRs.
_NULL_LIFT = 0.25  # The power of ε that a null direction gets: enough to expose a slope, and not to magnify rounding.
_EIGEN_ROUNDING = 4  # In ε of the largest eigenvalue: below this, one counts as zero.
_LEMMA_ROUNDING = 1000  # In ε: the least root of a diagonal, beside its column, that the inversion lemma resolves.


def check_dense_size(width: int) -> None:
    if width > DENSE_LIMIT:
        raise ValueError(
            f"This needs a {width} × {width} matrix, and the limit is {DENSE_LIMIT} × {DENSE_LIMIT}. "
            "Use the default `sketch`, or one with fewer rows than there are parameters, and no `exact` term."
        )


def suits_half_precision(curvature: Curvature) -> bool:
    return sum(root.gram_work for root in curvature.roots) > HALF_PRECISION_WORK


def factorize(
    curvature: Curvature,
    fill: Array | float = 1.0,
    *,
    rough: bool = False,
    unsquared: bool = False,
    dense: bool = False,
) -> Factor:
    """Factor `curvature`, made positive definite where it is not.

    A zero on the diagonal becomes `fill`, another null direction gets a small curvature, and a negative
    eigenvalue changes its sign. A solve therefore always gives a descent direction. `rough` allows
    an error of some percent, which a preconditioner can bear; `unsquared` rules out the Gram matrix, and `dense`
    the inversion lemma.
    """
    chex.assert_rank(curvature.diagonal, 1)
    if curvature.is_low_rank and not dense:
        return _by_inversion_lemma(curvature, fill)
    check_dense_size(curvature.width)
    if unsquared:
        return _by_orthogonal_factors(curvature, fill)
    dtype = curvature.diagonal.dtype
    if rough and suits_half_precision(curvature):
        factor, good = _by_cholesky(curvature, fill, jnp.bfloat16)
        factor, good = when(~good, lambda: _by_cholesky(curvature, fill, dtype), (factor, good))
    else:
        factor, good = _by_cholesky(curvature, fill, dtype)
    good &= ~when(factor.lifted.any(), lambda: _underflowed(curvature, factor.lifted), jnp.array(False))
    return when(~good, lambda: _by_orthogonal_factors(curvature, fill), factor)


def roughly_condensed(curvature: Curvature) -> Curvature:
    """`curvature.condensed()`, from rows in half precision if the conditioning allows."""
    if curvature.is_low_rank or not suits_half_precision(curvature):
        return curvature.condensed()
    gram, zeros = curvature.to_matrix(jnp.bfloat16), jnp.zeros_like(curvature.diagonal)
    _, good = _of_gram(gram, 1.0, jnp.bfloat16, zeros.dtype)
    return when(~good, curvature.condensed, Curvature(zeros, matrices=(gram.astype(zeros.dtype),)))


def _underflowed(curvature: Curvature, empty: Array) -> Array:
    """Whether any of these columns is not zero, but only too small to square."""
    dtype = curvature.diagonal.dtype
    probe = jnp.where(empty, jnp.linspace(1, 2, len(empty), dtype=dtype) / jnp.finfo(dtype).tiny ** 0.75, 0.0)
    return jnp.any(
        jnp.array([False, *(root.weighting.apply(root.design.matvec(probe)).any() for root in curvature.roots)])
    )


def _by_cholesky(curvature: Curvature, fill: Array | float, row_dtype: DTypeLike) -> tuple[Factor, Array]:
    return _of_gram(curvature.to_matrix(row_dtype), fill, row_dtype, curvature.diagonal.dtype)


def _of_gram(gram: Array, fill: Array | float, row_dtype: DTypeLike, working: jnp.dtype) -> tuple[Factor, Array]:
    """The factor of a Gram matrix, and whether rounding the rows to `row_dtype` has left it accurate."""
    gram, dtype = gram.T, gram.dtype  # LAPACK's layout
    empty = jnp.diag(gram) == 0
    scale = jnp.sqrt(jnp.where(empty, fill, jnp.diag(gram).astype(working)))
    inverse, on_diagonal = (1 / scale).astype(dtype), jnp.eye(len(gram), dtype=bool)
    unit = jnp.where(on_diagonal & empty[:, None], 1.0, gram * inverse[:, None] * inverse[None, :])
    rows = inverse_cholesky(unit)
    whitener, norms = rows.T, jnp.sum(rows**2, axis=1)
    # Rounding perturbs the whitened curvature by about this much. That of the rows enters squared.
    rounding = max(epsilon(gram), float(jnp.finfo(row_dtype).eps) ** 2 / _ROW_ROUNDING)
    good = rounding * jnp.sqrt(norms.sum() * norms.max()) < _CHOLESKY_ERROR
    good &= jnp.all(jnp.where(empty, dtype == working, jnp.diag(gram) > jnp.finfo(dtype).tiny / epsilon(gram)))
    return Factor(scale, empty, norms.sum().astype(working), whitener.astype(working)), good


def _by_orthogonal_factors(curvature: Curvature, fill: Array | float) -> Factor:
    """QR of the square root, and an SVD if it is singular. It bears the square of what Cholesky can."""
    cutoff, lift = rank_cutoff(curvature.diagonal), epsilon(curvature.diagonal) ** _NULL_LIFT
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
    scale = jnp.where(norms == 0, jnp.sqrt(fill), norms)
    triangle = jnp.linalg.qr(rows / scale[None, :], mode="r")
    whitener = lax.linalg.triangular_solve(triangle, jnp.eye(len(scale), dtype=rows.dtype), left_side=True)

    def lift_null_space() -> Factor:
        # LAPACK's SVD may not return on NaN. The scale keeps the NaN, and with it the evidence.
        _, values, directions = jnp.linalg.svd(jnp.nan_to_num(triangle, posinf=0, neginf=0))
        null = values <= cutoff * values[0]
        whitener = directions.T / jnp.where(null, lift, values)[None, :]
        # An empty column has its scale from `fill`, and needs no lift on top.
        whitener = jnp.where((norms == 0)[:, None], lift * whitener, whitener)
        return Factor(scale, null, jnp.sum(whitener**2), whitener)

    factor = Factor(scale, norms == 0, jnp.sum(whitener**2), whitener)
    return when(~(factor.amplification * cutoff**2 * len(scale) < 1), lift_null_space, factor)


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


def _by_inversion_lemma(curvature: Curvature, fill: Array | float) -> Factor:
    """A diagonal factor, corrected for the few rows: no `d × d` array."""
    rows = curvature.stacked_rows()
    total = curvature.diagonal + jnp.sum(rows**2, axis=0)
    total = jnp.where(total == 0, fill, total)
    lifted = curvature.diagonal == 0
    base = jnp.where(
        lifted, jnp.where(jnp.any(rows != 0, axis=0), half_the_digits(rows), 1.0) * total, curvature.diagonal
    )
    base = jnp.maximum(base, (_LEMMA_ROUNDING * epsilon(rows)) ** 2 * total)
    factor = Factor(jnp.sqrt(total), lifted, jnp.sum(total / base), jnp.sqrt(total / base))
    if len(rows):
        factor = factor.plus(rows)
    for downdate in curvature.downdates:
        factor = factor.minus(downdate)
    return factor
