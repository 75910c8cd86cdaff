"""The QR factorization of a tall matrix."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import divide, platform, safe_sqrt

_FEW_COLUMNS = 32  # With more columns, a library's blocked factorization is worth launching for each matrix of a batch.


def qr(matrix: Array) -> tuple[Array, Array]:
    """An orthonormal basis of the columns, and the triangle that holds them in it.

    Under `vmap`, a GPU's library factors tall matrices one by one. So there a narrow one gets Householder's reflections
    as plain array operations, which serve the whole batch at once.
    """
    rows, columns = matrix.shape
    if not platform.tuning().is_remote or columns > min(rows, _FEW_COLUMNS):
        return tuple(jnp.linalg.qr(matrix))  # type: ignore[return-value]
    sizes, index = lax.stop_gradient(jnp.abs(matrix).max(0, keepdims=True)), jnp.arange(rows, dtype=jnp.int32)

    def reflected(block: Array, normal: Array) -> Array:
        return block - jnp.outer(divide(2 * normal, normal @ normal), normal @ block)

    def eliminate(rest: Array, column: Array) -> tuple[Array, Array]:
        below = jnp.where(index >= column, rest[:, column], 0.0)
        length = safe_sqrt(below @ below)
        normal = below + jnp.where(index == column, jnp.where(below < 0, -length, length), 0.0)
        return reflected(rest, normal), normal

    upper, normals = lax.scan(eliminate, divide(matrix, sizes), index[:columns])
    first = jnp.eye(rows, columns, dtype=matrix.dtype)
    basis, _ = lax.scan(lambda basis, normal: (reflected(basis, normal), None), first, normals, reverse=True)
    return basis, jnp.triu(upper[:columns]) * sizes
