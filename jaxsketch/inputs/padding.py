"""Pad NumPy data with rows on its way to the device, so that a few compiled sizes serve every number of rows.

NumPy data has to be copied anyway. A JAX array is never padded: that would be a copy, and `jit` has fixed its shape.
"""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsketch.base import working_dtype
from jaxsketch.inputs.arguments import as_array
from jaxsketch.tracing import is_outermost

# Padded sizes from one power of two to the next. More waste fewer rows, and compile more often.
_SIZES_PER_DOUBLING = 8
_LEAST_STEP = 64  # The fewest rows between one padded size and the next. So few extra rows cost next to nothing.
_ALIGNMENT = 64  # In bytes. JAX takes over an array so aligned without copying it again.


def _padded_length(matrix: Any) -> int | None:
    """The number of rows to pad `matrix` to, or None unless it is a NumPy matrix of floats that is not wide."""
    if (
        type(matrix) is not np.ndarray
        or matrix.ndim != 2
        or matrix.dtype.kind != "f"
        or not 0 < matrix.shape[1] <= len(matrix)
    ):
        return None
    step = max(_LEAST_STEP, (1 << (len(matrix).bit_length() - 1)) // _SIZES_PER_DOUBLING)
    return (len(matrix) // step + 1) * step


def _padded_matrix(matrix: Any, length: int, repeat: bool) -> Array:
    """`matrix` on the device, padded to `length` rows with zeros, or if `repeat`, with its own first rows."""
    dtype = working_dtype(jax.dtypes.canonicalize_dtype(matrix.dtype.newbyteorder("=")))
    memory = np.empty(length * matrix.shape[1] * dtype.itemsize + _ALIGNMENT, np.uint8)
    rows = np.ndarray((length, matrix.shape[1]), dtype, memory, -memory.ctypes.data % _ALIGNMENT)
    rows[: len(matrix)] = matrix
    rows[len(matrix) :] = rows[np.arange(length - len(matrix)) % len(matrix)] if repeat else 0
    return jax.device_put(rows)


def _padded_rows(value: Any, name: str, count: int, length: int, fill: float | None = None) -> Any:
    """An array with an entry for each of `count` rows, padded to `length` with `fill` or else its own first entries.

    None and scalars are returned as they are.
    """
    if value is None or np.ndim(value) == 0:
        return value
    host = np.asarray(as_array(value, name))
    if len(host) != count:
        raise ValueError(f"`{name}` must have one row for each of the {count} examples, got shape {host.shape}.")
    extra = host[np.arange(length - count) % count]
    return np.concatenate([host, extra if fill is None else np.full(extra.shape, fill, working_dtype(host.dtype))])


def _may_pad(*values: Any) -> bool:
    """Whether the call is not traced and all `values` are on the host, where padding them compiles nothing."""
    return is_outermost() and not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values))


def with_zero_weights(matrix: Any, weights: Any, **columns: Any) -> tuple[Any, ...]:
    """`(matrix, weights, *columns)`, padded if possible with repeated rows of weight zero."""
    length = _padded_length(matrix)
    if length is None or not _may_pad(weights, columns) or (weights is not None and np.ndim(weights) != 1):
        return matrix, weights, *columns.values()
    weights = _padded_rows(
        np.ones(len(matrix), bool) if weights is None else weights, "weights", len(matrix), length, 0
    )
    others = (_padded_rows(value, name, len(matrix), length) for name, value in columns.items())
    return _padded_matrix(matrix, length, repeat=True), weights, *others


def with_zero_rows(matrix: Any, limits: Any, name: str, fill: float) -> tuple[Any, Any]:
    """The matrix and its right-hand side `limits`, padded if possible with rows of zeros and entries of `fill`."""
    length = _padded_length(matrix)
    if length is None or not _may_pad(limits) or np.ndim(limits) == 0:
        return matrix, limits
    return _padded_matrix(matrix, length, repeat=False), _padded_rows(limits, name, len(matrix), length, fill)
