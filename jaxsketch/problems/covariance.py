"""The inverse of an unsketched curvature."""

import jax.numpy as jnp
from jax import Array

from jaxsketch.base import epsilon
from jaxsketch.linalg import Curvature, by_qr, by_qr_or_svd, check_dense_size

_UNDETERMINED = 0.25  # The power of ε at which a parameter's share in the null space is more than rounding.


def inverse_root(curvature: Curvature, careful: bool = True) -> tuple[Array, Array]:
    """Rows whose Gram matrix is the curvature's inverse, and which of them stand for its null space.

    Unless it is `careful`, a singular curvature counts as null in every direction.
    """
    check_dense_size(curvature.width)
    factor = by_qr_or_svd(curvature) if careful else by_qr(curvature)
    rows, null = factor.inverse_root()
    return jnp.where(factor.accurate, rows, 1.0), null | ~factor.accurate


def is_undetermined(rows: Array, null: Array) -> Array:
    """Which columns of an `inverse_root` reach into the null space."""
    inside, outside = (jnp.sum(rows**2, axis=0, where=chosen[:, None]) for chosen in (null, ~null))
    return inside > epsilon(rows) ** _UNDETERMINED * outside
