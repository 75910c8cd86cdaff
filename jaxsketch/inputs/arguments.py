"""Check users' arguments, and convert them to arrays, counts, flags, keys and masks."""

import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxsketch.base import is_traced, working_dtype
from jaxsketch.inputs.cells import Cells
from jaxsketch.inputs.frames import as_numbers, is_frame, is_series

_SHARED_ALIGNMENT = 64  # In bytes. `device_put` may share the memory of an array so aligned, and not copy it.


def _from_host(value: Any, name: str) -> Array:
    """A JAX array that holds a copy of a value on the host."""
    host = np.asarray(value)
    if host.dtype == object and value is not None:
        host = Cells(host.ravel(), name).numbers(may_be_nan=True).reshape(host.shape)
    dtype = jax.dtypes.canonicalize_dtype(host.dtype.newbyteorder("="))
    if dtype.itemsize < host.itemsize and dtype.kind in "iu" and np.any(host.astype(dtype) != host):
        dtype = jnp.result_type(float)  # These integers would wrap around in 32 bits.
    # `device_put` is several times faster than `jnp.asarray`, but would share the memory of an aligned array, which
    # the user may later overwrite. So an aligned array is copied first.
    return jax.device_put(host.astype(dtype, copy=host.ctypes.data % _SHARED_ALIGNMENT == 0))


def as_array(value: Any, name: str, *, may_be_complex: bool = False) -> Array:
    """A JAX array from an array, a number, a list or a data frame, in the dtype that it came with."""
    if isinstance(value, list | tuple) and is_traced(value):
        value = jnp.asarray(value)
    if hasattr(type(value), "todense"):
        value = value.todense()
    if is_frame(value):
        value = as_numbers(value, name)
    if is_series(value) and np.asarray(value).dtype == object:
        value = as_numbers(value, name)[:, 0]
    if np.ma.isMaskedArray(value) and np.ma.is_masked(value):
        raise ValueError(f"`{name}` has masked entries. Fill them, or drop their rows.")
    if not isinstance(value, jax.Array):
        try:
            value = _from_host(value, name)
        except (TypeError, ValueError) as error:
            kind = type(value).__name__ + (f" of {value.dtype}" if hasattr(value, "dtype") else "")
            raise TypeError(f"`{name}` must be an array of numbers, got {kind}.") from error
    if jnp.iscomplexobj(value) and not may_be_complex:
        raise TypeError(f"`{name}` must be real, got {value.dtype}.")
    return value


def as_floats(value: Any, name: str, dtype: DTypeLike | None = None) -> Array:
    """`as_array`, converted to `dtype`, or by default to the `working_dtype` of the value."""
    array = as_array(value, name)
    return array.astype(dtype or working_dtype(array.dtype))


def as_scalar(value: Any, name: str, dtype: DTypeLike | None = None) -> Array:
    array = as_floats(value, name, dtype)
    if array.ndim:
        raise ValueError(f"`{name}` must be a scalar, got shape {array.shape}.")
    return array


def as_vector(value: Any, name: str, length: int, dtype: DTypeLike | None = None) -> Array:
    """A vector of this length, from a vector or a single column."""
    array = as_floats(value, name, dtype)
    if array.shape not in ((length,), (length, 1)):
        raise ValueError(f"`{name}` must have shape ({length},), got {array.shape}.")
    return array.reshape(length)


def as_flag(value: Any, name: str) -> bool:
    if value not in (True, False):
        raise TypeError(f"`{name}` must be True or False, got {value!r}.")
    return bool(value)


def as_count(value: Any, name: str, least: int = 1) -> int:
    """A Python integer of at least `least`. A traced value or a boolean is an error."""
    try:
        count = operator.index(value)
    except TypeError as error:
        raise TypeError(f"`{name}` must be an integer known before tracing, got {value!r}.") from error
    if count < least or isinstance(value, bool):
        raise ValueError(f"`{name}` must be an integer of at least {least}, got {value}.")
    return count


def as_key(key: Any) -> Array:
    """A typed random key, from an integer seed, a typed key or a legacy key."""
    try:
        key = key if isinstance(key, jax.Array | int) else jnp.asarray(key)
        if isinstance(key, int) or (key.ndim == 0 and jnp.issubdtype(key.dtype, jnp.integer)):
            return jax.random.key(key)
        key = key if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else jax.random.wrap_key_data(key)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`key` must be an integer or a JAX random key, got {key!r}.") from error
    if key.ndim:
        raise ValueError(f"`key` must be a single key, got shape {key.shape}.")
    return key


def as_mask(value: Any, name: str, shape: tuple[int, ...]) -> Any:
    """Booleans of this shape on the host, from one boolean or an array of them."""
    mask = np.asarray(value)
    if mask.dtype != bool or mask.shape not in ((), shape):
        raise ValueError(
            f"`{name}` must hold a boolean, or booleans of shape {shape}; got {mask.dtype} of {mask.shape}."
        )
    return np.broadcast_to(mask, shape)


def unmasked_runs(masks: Sequence[Any]) -> tuple[tuple[int, int], ...]:
    """The start and the stop of each run of False, in the masks laid end to end."""
    edges = np.flatnonzero(np.diff(np.concatenate([[True], *(mask.ravel() for mask in masks), [True]])))
    return tuple(zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True))


def no_entries(like: Any) -> Any:
    """An empty NumPy array with the dtype and leading axes of `like`, or None if `like` is no array with an axis."""
    is_array = isinstance(like, jax.Array | np.ndarray) and like.ndim
    return np.empty((*like.shape[:-1], 0), like.dtype) if is_array else None
