"""Invert an unsketched curvature, for the covariance of a fit's parameters."""

import jax.numpy as jnp
from jax import Array

from jaxsketch.base import epsilon
from jaxsketch.linalg import Curvature, by_qr, by_qr_or_svd, check_dense_size

# A parameter is undetermined if its squared part in the null space, over its squared part outside, exceeds ε to this
# power. A higher power flags fainter dependence, and risks mistaking rounding for it.
_UNDETERMINED_POWER = 0.25


def inverse_root(curvature: Curvature, careful: bool = True) -> tuple[Array, Array]:
    """Rows whose Gram matrix is the curvature's inverse, and a mask of the rows that stand for its null space.

    With `careful=False` there is no SVD to find the null space, so every row of a singular curvature is marked null.
    """
    check_dense_size(curvature.width)
    factor = by_qr_or_svd(curvature) if careful else by_qr(curvature)
    rows, null = factor.inverse_root()
    return jnp.where(factor.accurate, rows, 1.0), null | ~factor.accurate


def is_undetermined(rows: Array, null: Array) -> Array:
    """For each column of the `rows` from `inverse_root`, whether its part in the `null` rows exceeds rounding."""
    inside, outside = (jnp.sum(rows**2, axis=0, where=chosen[:, None]) for chosen in (null, ~null))
    return inside > epsilon(rows) ** _UNDETERMINED_POWER * outside
