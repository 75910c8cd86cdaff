"""Factor a curvature by the quickest method that its conditioning allows."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.linalg.cholesky import inverse_cholesky
from jaxsketch.linalg.curvature import Curvature
from jaxsketch.linalg.factor import Factor
from jaxsketch.linalg.numerics import divide, epsilon, in_any_lane, when

DENSE_LIMIT = 2**15
"""The largest `d` for which a `d × d` matrix is ever formed: 8 GiB in float64."""

# Multiply-adds above which a Gram matrix is first tried from rows in bfloat16. Below it the saving is a few
# milliseconds, which does not repay compiling a second Gram matrix.
HALF_PRECISION_WORK = 2**29


class _Attempt(NamedTuple):
    factor: Factor
    good: Array
    number: Array


def check_dense_size(width: int) -> None:
    if width > DENSE_LIMIT:
        raise ValueError(
            f"This needs a {width} × {width} matrix, and the limit is {DENSE_LIMIT} × {DENSE_LIMIT}. "
            "Use the default `sketch`, or one with fewer rows than there are parameters, and no `exact` term."
        )


def suits_half_precision(curvature: Curvature) -> bool:
    return sum(root.gram_work for root in curvature.roots) > HALF_PRECISION_WORK


def factorize(
    curvature: Curvature, fill: Array | float = 1.0, *, rough: bool = False, unsquared: bool = False
) -> Factor:
    """Factor `curvature`, made positive definite where it is not.

    A zero on the diagonal becomes `fill`, another null direction gets a small curvature, and a negative
    eigenvalue changes its sign. A solve therefore always gives a descent direction. `rough` allows
    an error of some percent, which a preconditioner can bear; `unsquared` rules out the Gram matrix.
    """
    if curvature.is_low_rank:
        return _by_inversion_lemma(curvature, fill)
    check_dense_size(curvature.width)
    if unsquared:
        return _by_orthogonal_factors(curvature, fill)
    factor, good = _by_cholesky(curvature, fill, rough and suits_half_precision(curvature))
    return when(~good, lambda: _by_orthogonal_factors(curvature, fill), factor)


def _by_cholesky(curvature: Curvature, fill: Array | float, half_first: bool) -> tuple[Factor, Array]:
    """The factor of the Gram matrix, and whether rounding has left it accurate."""
    dtype = curvature.diagonal.dtype
    if not half_first:
        return _factor_gram(curvature.to_matrix(), fill, False)

    # As a loop, the two attempts compile one factorization between them.
    def attempt(last: _Attempt) -> _Attempt:
        half = last.number == 0
        gram = lax.cond(half, lambda: curvature.to_matrix(jnp.bfloat16).astype(dtype), curvature.to_matrix)
        return _Attempt(*_factor_gram(gram, fill, half), last.number + 1)

    blank = Factor(curvature.diagonal, curvature.diagonal > 0, jnp.zeros((), dtype), jnp.diag(curvature.diagonal) * 0)
    first = _Attempt(blank, jnp.array(False), jnp.int32(0))
    return lax.while_loop(lambda last: in_any_lane(~last.good) & (last.number < 2), attempt, first)[:2]


def _factor_gram(gram: Array, fill: Array | float, half: Array | bool) -> tuple[Factor, Array]:
    """`half` says that the rows were rounded to bfloat16, and their products summed in float32."""
    diagonal = jnp.diag(gram)
    empty = diagonal == 0
    scale = jnp.sqrt(jnp.where(empty, fill, diagonal))
    on_diagonal, inverse = jnp.eye(len(gram), dtype=bool), 1 / scale
    whitener = inverse_cholesky(jnp.where(on_diagonal & empty[:, None], 1.0, gram * jnp.outer(inverse, inverse))).T
    norms = jnp.sum(whitener**2, axis=0)
    # Rounding perturbs the whitened curvature by about this much. That of the rows enters squared.
    rounding = jnp.where(half, float(jnp.finfo(jnp.bfloat16).eps) ** 2 / 400, epsilon(gram))
    single, full = (float(info.tiny / info.eps) for info in map(jnp.finfo, (jnp.float32, gram.dtype)))
    in_range = jnp.where(half, (diagonal > single) | (empty & (gram.dtype == jnp.float32)), (diagonal > full) | empty)
    good = (rounding * jnp.sqrt(norms.sum() * norms.max()) < 0.01) & in_range.all()
    return Factor(scale, empty, norms.sum(), whitener), good


def _by_orthogonal_factors(curvature: Curvature, fill: Array | float) -> Factor:
    """QR of the square root, and an SVD if it is singular. It bears the square of what Cholesky can."""
    eps = epsilon(curvature.diagonal)
    if curvature.matrices or curvature.downdates:
        exact = matrix_root(replace(curvature, roots=()).to_matrix())
    else:
        exact = jnp.diag(jnp.sqrt(curvature.diagonal))
    rows = jnp.concatenate([*(root.compressed() for root in curvature.roots), exact])
    norms = jnp.linalg.norm(rows, axis=0)
    scale = jnp.where(norms == 0, jnp.sqrt(fill), norms)
    triangle = jnp.linalg.qr(rows / scale[None, :], mode="r")
    whitener = lax.linalg.triangular_solve(triangle, jnp.eye(len(scale), dtype=rows.dtype), left_side=True)

    def lift_null_space() -> Factor:
        # LAPACK's SVD may not return on NaN. The scale keeps the NaN, and with it the evidence.
        _, values, directions = jnp.linalg.svd(jnp.nan_to_num(triangle, posinf=0, neginf=0))
        null = values <= 32 * eps * values[0]
        # Small enough to expose a real slope along a null direction, large enough not to magnify rounding.
        whitener = directions.T / jnp.where(null, eps**0.25, values)[None, :]
        # An empty column has its scale from `fill`, and needs no lift on top.
        whitener = jnp.where((norms == 0)[:, None], eps**0.25 * whitener, whitener)
        return Factor(scale, null, jnp.sum(whitener**2), whitener)

    factor = Factor(scale, norms == 0, jnp.sum(whitener**2), whitener)
    return when(~(factor.amplification * (32 * eps) ** 2 * len(scale) < 1), lift_null_space, factor)


def matrix_root(matrix: Array) -> Array:
    """Rows whose Gram matrix is `matrix` with its eigenvalues made non-negative."""
    scale = jnp.sqrt(jnp.abs(jnp.diag(matrix)))
    # An indefinite matrix can have a diagonal that says nothing of its rows.
    bounded = jnp.all(jnp.abs(matrix) <= 2 * jnp.outer(scale, scale))
    scale = jnp.where(bounded, scale, jnp.sqrt(jnp.abs(matrix).max(1)))
    inverse = divide(1.0, scale)
    values, vectors = jnp.linalg.eigh(matrix * inverse[:, None] * inverse[None, :])
    values = jnp.abs(values)
    values = jnp.where(values < 4 * epsilon(matrix) * values.max(), 0.0, values)
    return jnp.sqrt(values)[:, None] * vectors.T * scale[None, :]


def _by_inversion_lemma(curvature: Curvature, fill: Array | float) -> Factor:
    """A diagonal factor, corrected for the few rows: no `d × d` array."""
    rows = curvature.stacked_rows()
    eps = epsilon(rows)
    total = curvature.diagonal + jnp.sum(rows**2, axis=0)
    total = jnp.where(total == 0, fill, total)
    lifted = curvature.diagonal == 0
    base = jnp.where(lifted, jnp.where(jnp.any(rows != 0, axis=0), eps**0.5, 1.0) * total, curvature.diagonal)
    base = jnp.maximum(base, (1000 * eps) ** 2 * total)
    factor = Factor(jnp.sqrt(total), lifted, jnp.sum(total / base), jnp.sqrt(total / base))
    if len(rows):
        factor = factor.plus(rows)
    for downdate in curvature.downdates:
        factor = factor.minus(downdate)
    return factor
