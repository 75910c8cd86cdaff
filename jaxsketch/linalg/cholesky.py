"""Compute the inverse of a Cholesky factor, in blocks where the platform is faster that way."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import inner, platform

# The largest triangle that OpenBLAS inverts without waking its threads.
_LARGEST_BLOCK = 31
# A matrix of higher order than this is halved first, because eliminating each block rewrites the whole matrix.
_LARGEST_UNHALVED = 400


def inverse_cholesky(matrix: Array) -> Array:
    """`L⁻¹`, where `L Lᵀ = matrix`. The result holds NaN if `matrix` is not positive definite."""
    order = len(matrix)
    if order not in platform.tuning().factored_in_blocks:
        return _factor_and_invert(matrix)[1]
    if order > _LARGEST_UNHALVED:
        return _by_halves(matrix)
    blocks = -(-order // _LARGEST_BLOCK)
    size = -(-order // blocks)
    index = jnp.arange(blocks * size, dtype=jnp.int32)

    def eliminate(block: Array, work: Array) -> Array:
        """Left of the block, `work` holds the inverse so far; from the block on, the Schur complement."""
        start = jnp.int32(block * size)
        own, later = (index >= start) & (index < start + size), index >= start + size
        rows = lax.dynamic_slice_in_dim(work, start, size, allow_negative_indices=False)
        lower, inverse = _factor_and_invert(
            lax.dynamic_slice_in_dim(rows, start, size, 1, allow_negative_indices=False)
        )
        rows = jnp.where(own[None, :], (index[None, :] - start == index[:size, None]).astype(rows.dtype), rows)
        solved = inverse @ rows
        # Refined once, a product with the inverse is as accurate as substitution.
        solved += inverse @ (rows - lower @ solved)
        update = jnp.where(later[None, :], solved, 0.0).T @ solved
        work = jnp.where(own[None, :], 0.0, work) - update
        return lax.dynamic_update_slice_in_dim(
            work, jnp.where(later[None, :], 0.0, solved), start, 0, allow_negative_indices=False
        )

    padded = jnp.pad(matrix, (0, len(index) - order)) + jnp.diag((index >= order).astype(matrix.dtype))
    return lax.fori_loop(0, blocks, eliminate, padded)[:order, :order]


def _by_halves(matrix: Array) -> Array:
    """`inverse_cholesky` by 2 × 2 block elimination. Both halves go through one loop, which compiles once."""
    order, half = len(matrix), -(-len(matrix) // 2)
    padded = jnp.pad(matrix, (0, order % 2)).at[order:, order:].set(1)

    def eliminate(corner: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        inverse = inverse_cholesky(corner)
        solved = inverse @ padded[:half, half:]
        return padded[half:, half:] - inner(solved, solved), (inverse, solved)

    _, ((first, second), (solved, _)) = lax.scan(eliminate, padded[:half, :half], length=2)
    return jnp.block([[first, jnp.zeros_like(first)], [-second @ inner(solved, first), second]])[:order, :order]


def _factor_and_invert(matrix: Array) -> tuple[Array, Array]:
    """The Cholesky factor `L` of `matrix`, and `L⁻¹`."""
    lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
    return lower, lax.linalg.triangular_solve(lower, jnp.eye(len(lower), dtype=lower.dtype), left_side=True, lower=True)
