"""Factor a curvature: by Cholesky alone, or carefully, by the quickest method that its conditioning allows."""

from collections.abc import Callable
from typing import TypeVar

import chex
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxsketch.base import diagonal_of, epsilon, platform, when
from jaxsketch.linalg.cholesky import inverse_cholesky
from jaxsketch.linalg.curvature import Curvature
from jaxsketch.linalg.dense_factor import DenseFactor, RankRevealingFactor
from jaxsketch.linalg.factor import Factor
from jaxsketch.linalg.low_rank_factor import LowRankFactor
from jaxsketch.linalg.orthogonal import by_qr_or_svd

F = TypeVar("F", bound=Factor)

DENSE_LIMIT = 2**15
"""The largest `d` for which a `d × d` matrix is ever formed: 8 GiB in float64."""

# Multiply-adds above which a Gram matrix is first tried from rows in bfloat16. Below it the saving is a few
# milliseconds, which does not repay compiling a second factorization.
_HALF_PRECISION_WORK = 2**29
# The factor by which averaging over many rows shrinks their squared rounding error. Measured, with a margin.
_ROW_ROUNDING = 400
# The largest error that rounding may put into the whitened curvature of an `accurate` factor. A larger value would cost
# more steps, and a smaller one more QR factorizations.
_CHOLESKY_ERROR = 0.01


def check_dense_size(width: int) -> None:
    """Raise `ValueError` if a `width × width` matrix would exceed `DENSE_LIMIT`."""
    if width > DENSE_LIMIT:
        raise ValueError(
            f"This needs a {width} × {width} matrix, and the limit is {DENSE_LIMIT} × {DENSE_LIMIT}. "
            "Use the default `sketch`, or one with fewer rows than there are parameters, and no `exact` term."
        )


def half_precision_gain(work: int) -> float:
    """How many times faster a Gram matrix of this many multiply-adds is formed, by trying rows in bfloat16 first."""
    return platform.tuning().bfloat16_gain if work > _HALF_PRECISION_WORK else 1.0


def suits_half_precision(curvature: Curvature) -> bool:
    return half_precision_gain(sum(root.gram_work for root in curvature.roots)) > 1


def factorize(
    curvature: Curvature,
    fill: Array | float = 1.0,
    *,
    careful: bool = True,
    relative_shift: float = 0.0,
    rough: bool = False,
    dense: bool = False,
) -> Factor:
    """Factor `curvature`.

    A `careful` factor is positive definite even where the curvature is not, so a solve always gives a descent
    direction: a zero on the diagonal becomes `fill`, another null direction gets a small curvature, and a negative
    eigenvalue changes its sign. Without `careful`, the factor only reports whether it is `accurate`, and a `d × d`
    factorization first adds `relative_shift` times the diagonal. `rough` allows an error of some percent, which a
    preconditioner can bear, and `dense` rules out the matrix inversion lemma.
    """
    chex.assert_rank(curvature.diagonal, 1)
    if curvature.is_low_rank and not dense:
        return LowRankFactor.of(curvature, fill, careful)
    check_dense_size(curvature.width)
    working = curvature.diagonal.dtype
    if not careful:
        return _in_least_precision(
            lambda rows: by_cholesky(curvature.to_matrix(rows), rows, working, relative_shift), curvature, rough
        )
    factor = _in_least_precision(lambda rows: _with_empty_columns(curvature, fill, rows), curvature, rough)
    no = jnp.array(False)
    underflowed = when(factor.singular, lambda: _underflowed(curvature, factor.null), no, is_cheap=True)
    return when(~factor.accurate | underflowed, lambda: by_qr_or_svd(curvature, fill), factor)


def roughly_condensed(curvature: Curvature) -> Curvature:
    """`curvature.condensed()`, from rows in half precision if the conditioning allows."""
    if curvature.is_low_rank or not suits_half_precision(curvature):
        return curvature.condensed()
    gram, zeros = curvature.to_matrix(jnp.bfloat16), jnp.zeros_like(curvature.diagonal)
    accurate = by_cholesky(gram, jnp.bfloat16, zeros.dtype).accurate
    return when(~accurate, curvature.condensed, Curvature(zeros, matrices=(gram.astype(zeros.dtype),)))


def by_cholesky(gram: Array, row_dtype: DTypeLike, working: DTypeLike, relative_shift: float = 0.0) -> DenseFactor:
    """The factor, in the `working` dtype, of a Gram matrix whose rows were rounded to `row_dtype`.

    `relative_shift` times the diagonal is added to the matrix first.
    """
    gram, diagonal = gram.T, diagonal_of(gram)  # The transpose has the memory layout that LAPACK wants.
    # A column whose squares have lost digits to underflow spoils the factor, as one of zeros does.
    inverse = jnp.where(diagonal > jnp.finfo(gram.dtype).tiny / epsilon(gram), lax.rsqrt(diagonal), jnp.nan)
    unit = gram * inverse[:, None] * inverse[None, :]
    rows = inverse_cholesky(unit + relative_shift * jnp.eye(len(unit), dtype=unit.dtype) if relative_shift else unit)
    norms = jnp.sum(rows**2, axis=1)
    # The relative rounding error of the Gram matrix, in which the rows' own rounding enters squared.
    rounding = max(epsilon(gram), float(jnp.finfo(row_dtype).eps) ** 2 / _ROW_ROUNDING)
    accurate = rounding * jnp.sqrt(norms.sum() * norms.max()) < _CHOLESKY_ERROR
    scale, whitener = (diagonal * inverse).astype(working), (inverse[:, None] * rows.T).astype(working)
    return DenseFactor(scale, norms.sum().astype(working), accurate, whitener)


def _in_least_precision(attempt: Callable[[DTypeLike], F], curvature: Curvature, rough: bool) -> F:
    """`attempt(row_dtype)`, with the rows in bfloat16 if `rough` allows it, it pays, and the factor proves accurate.

    Otherwise the rows keep the curvature's own dtype.
    """
    if not (rough and suits_half_precision(curvature)):
        return attempt(curvature.diagonal.dtype)
    factor = attempt(jnp.bfloat16)
    return when(~factor.accurate, lambda: attempt(curvature.diagonal.dtype), factor)


def _with_empty_columns(curvature: Curvature, fill: Array | float, row_dtype: DTypeLike) -> RankRevealingFactor:
    """Cholesky's factor, with `fill` on the diagonal for each column of zeros, and no other null direction.

    Columns of zeros are too common to send to QR.
    """
    gram, working = curvature.to_matrix(row_dtype), curvature.diagonal.dtype
    empty = (diagonal_of(gram) == 0) & (gram.dtype == working)
    # In an indefinite matrix, a zero on the diagonal need not mean a column of zeros.
    empty &= ~gram.any(0)
    factor = by_cholesky(gram + jnp.diag(jnp.where(empty, fill, 0.0).astype(gram.dtype)), row_dtype, working)
    return RankRevealingFactor.of(factor, empty)


def _underflowed(curvature: Curvature, empty: Array) -> Array:
    """Whether any column flagged as `empty` is not really zero, but only too small to square."""
    dtype = curvature.diagonal.dtype
    probe = jnp.where(empty, jnp.linspace(1, 2, len(empty), dtype=dtype) / jnp.finfo(dtype).tiny ** 0.75, 0.0)
    is_nonzero = [root.weighting.apply(root.design.matvec(probe)).any() for root in curvature.roots]
    return jnp.any(jnp.array([False, *is_nonzero]))
