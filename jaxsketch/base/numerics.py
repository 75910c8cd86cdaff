"""Small numerical idioms."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxsketch.base.rounding import epsilon
from jaxsketch.base.tangents import with_derivative_of

T = TypeVar("T")


def divide(numerator: Array | float, denominator: Array, otherwise: Array | float = 0.0) -> Array:
    """A quotient that is `otherwise` where the denominator is zero, and has finite derivatives there."""
    zero = denominator == 0
    return jnp.where(zero, otherwise, numerator / jnp.where(zero, 1.0, denominator))


def safe_sqrt(value: Array) -> Array:
    """The square root, with value and derivative zero at and below zero."""
    low = value <= 0
    return jnp.where(low, 0.0, jnp.sqrt(jnp.where(low, 1.0, value)))


def diagonal_of(matrix: Array) -> Array:
    """`jnp.diag(matrix)` as a strided slice, which traces and compiles several times faster."""
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def real_parts(array: Array) -> Array:
    """A real array as it is; a complex one with a last axis for its real and imaginary parts."""
    return jnp.stack([array.real, array.imag], axis=-1) if jnp.iscomplexobj(array) else array


def every(flags: Array) -> Array:
    """`jnp.all(flags)`, computed as a sum. XLA hands a sum to a library, but needs several kernels for booleans."""
    return jnp.sum(~flags, dtype=jnp.float32) == 0


def inner(left: Array, right: Array, dtype: DTypeLike | None = None) -> Array:
    """`leftᵀ right` at full precision, with no transpose: given `left.T`, XLA would copy `left`."""
    return lax.dot_general(left, right, (((0,), (0,)), ((), ())), lax.Precision.HIGHEST, dtype)


def accurate_inner(left: Array, right: Array) -> Array:
    """`inner` for a vector `left`, as if computed in twice the precision and then rounded."""
    info = jnp.finfo(left.dtype)

    def halves(array: Array) -> tuple[Array, Array]:
        high = lax.reduce_precision(array, info.nexp, (info.nmant - 1) // 2)
        return high, array - high

    # Products of halves are exact, and so is a sum of multiples of `unit`. What remains is too small to matter.
    column = jnp.expand_dims(left, range(1, right.ndim))
    terms = jnp.concatenate([a * b for a in halves(column) for b in halves(right)])
    unit = 2 * epsilon(left) * lax.reduce_precision(jnp.abs(terms).sum(0, keepdims=True), info.nexp, 0)
    coarse = jnp.round(divide(terms, unit)) * unit
    parts = lax.optimization_barrier((coarse.sum(0), (terms - coarse).sum(0)))
    return with_derivative_of(inner(left, right), parts[0] + parts[1])


def transpose(operator: Callable[[Array], Array], vector: Array) -> Array:
    """The transpose of a square linear `operator`, times `vector`."""
    return jax.linear_transpose(operator, vector)(vector)[0]


def where_finite(decompose: Callable[[Array], T], matrix: Array) -> T:
    """`decompose(matrix)`, or NaN for a matrix that is not finite, on which cuSOLVER may raise and LAPACK may hang."""
    is_finite = every(jnp.isfinite(matrix))
    return jax.tree.map(lambda part: jnp.where(is_finite, part, jnp.nan), decompose(jnp.where(is_finite, matrix, 0.0)))


def scattered(like: Array) -> Array:
    """Numbers in `[−1, 1]` with no pattern that a function would share. Random ones would be slow to compile."""
    return jnp.sin(jnp.arange(1, len(like) + 1, dtype=like.dtype) ** 2)
