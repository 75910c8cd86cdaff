"""The inverse of a Cholesky factor."""

import jax.numpy as jnp
from jax import Array, lax


def inverse_cholesky(matrix: Array) -> Array:
    """`L⁻¹`, where `L Lᵀ = matrix`. The result holds NaN if `matrix` is not positive definite."""
    lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
    return lax.linalg.triangular_solve(lower, jnp.eye(len(lower), dtype=lower.dtype), left_side=True, lower=True)
