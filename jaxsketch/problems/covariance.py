"""The inverse of an unsketched curvature."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.base import epsilon
from jaxsketch.linalg import Curvature, check_dense_size, factorize

_UNDETERMINED = 0.25  # The power of ε at which a parameter's share in the null space is more than rounding.


def inverse_root(curvature: Curvature) -> tuple[Array, Array]:
    """Rows whose Gram matrix is the curvature's inverse, and which of them stand for its null space."""
    check_dense_size(width := curvature.width)
    identity = jnp.eye(width, dtype=curvature.diagonal.dtype)
    factor = factorize(curvature, unsquared=True, dense=True)
    return jax.vmap(factor.unwhiten)(identity), factor.lifted


def is_undetermined(rows: Array, lifted: Array) -> Array:
    """Which columns of an `inverse_root` reach into the null space."""
    null, rest = (jnp.sum(rows**2, axis=0, where=chosen[:, None]) for chosen in (lifted, ~lifted))
    return null > epsilon(rows) ** _UNDETERMINED * rest
