"""The fast Walsh-Hadamard transform."""

import math

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxsketch.base import platform


def hadamard_entries(rows: Array, columns: Array, dtype: DTypeLike) -> Array:
    """Entries of Sylvester's Hadamard matrix: −1 where row and column share an odd number of set bits, else 1."""
    return (1 - 2 * (lax.population_count(rows & columns) & 1)).astype(dtype)


def hadamard_product(matrix: Array) -> Array:
    """Sylvester's ±1 matrix times `matrix`, one Kronecker factor at a time: XLA's butterflies are slower."""
    length, width = matrix.shape
    done = 1
    while done < length:
        radix = min(platform.tuning().radix, length // done)
        index = jnp.arange(radix)
        factor = hadamard_entries(index[:, None], index[None, :], matrix.dtype)
        factors = jnp.broadcast_to(factor, (done, radix, radix))
        matrix = jnp.matmul(factors, matrix.reshape(done, radix, -1), precision=lax.Precision.HIGHEST)
        done *= radix
    return matrix.reshape(length, width)


def fwht(x: ArrayLike, axis: int = 0) -> Array:
    """The orthonormal Walsh-Hadamard transform along `axis`, in Sylvester order.

    The transform is its own inverse.

    Args:
        x: The array to transform. Integers and booleans are converted to floats.
        axis: The axis to transform along. Its length must be a power of two.

    Returns:
        The transformed array, with the shape of `x`.

    >>> js.fwht(jnp.ones(4)).tolist()
    [2.0, 0.0, 0.0, 0.0]
    """
    array = jnp.asarray(x)
    if not -array.ndim <= axis < array.ndim:
        raise ValueError(f"`axis` is {axis}, but `x` has shape {array.shape}.")
    if not jnp.issubdtype(array.dtype, jnp.inexact):
        array = array.astype(float)
    array = jnp.moveaxis(array, axis, 0)
    length = array.shape[0]
    if length == 0 or length & (length - 1):
        raise ValueError(f"The length of `x` along `axis` must be a power of two, got {length}.")
    product = hadamard_product(array.reshape(length, -1)) / math.sqrt(length)
    return jnp.moveaxis(product.reshape(array.shape), 0, axis)
