"""The one place where what users pass becomes arrays, and where bad values are reported."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxsketch.linalg.dense import Dense
from jaxsketch.linalg.matrix import Matrix
from jaxsketch.linalg.sharding import shards_of
from jaxsketch.linalg.sparse import Sparse
from jaxsketch.linalg.trees import is_float, working_dtype

Flaws = dict[str, Array]
"""Error messages, each with a flag that is set if the message applies."""


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def raise_flaws(flaws: Flaws) -> None:
    """Raise the first flaw that is known now. One that is traced is left to the solver's status."""
    for message, flag in flaws.items():
        if not is_traced(flag) and flag:
            raise ValueError(message)


def merge_flaws(*groups: Flaws) -> Flaws:
    merged: Flaws = {}
    for flaws in groups:
        merged |= {message: flag | merged.get(message, False) for message, flag in flaws.items()}
    return merged


def any_flaw(flaws: Flaws) -> Array:
    return jnp.any(jnp.array([False, *flaws.values()]))


def finite(**arrays: Any) -> Flaws:
    """The flaws of arrays or matrices that hold NaN or infinity."""

    def flawed(value: Any) -> Array:
        # A sum of zeros is NaN exactly when an entry is not finite, and needs no mask of the data's size.
        leaves = [value.values] if isinstance(value, Matrix) else jax.tree.leaves(value)
        return jnp.any(jnp.array([jnp.isnan(jnp.sum(leaf - leaf)) for leaf in leaves if is_float(leaf)], bool))

    return {f"`{name}` holds NaN or infinity.": flawed(a) for name, a in arrays.items() if a is not None}


def non_negative(**arrays: Any) -> Flaws:
    return {
        f"`{name}` must be finite and not negative.": ~jnp.all(jnp.isfinite(array) & (array >= 0))
        for name, array in arrays.items()
        if array is not None
    }


def _from_host(value: Any) -> Array:
    host = np.asarray(value)
    # A data frame whose columns differ in type comes out as objects.
    if host.dtype == object and value is not None:
        host = (np.where(value.isna(), np.nan, host) if hasattr(value, "isna") else host).astype(float)
    dtype = jax.dtypes.canonicalize_dtype(host.dtype)
    if dtype != host.dtype and dtype.kind in "iu" and np.any(host.astype(dtype) != host):
        dtype = jnp.result_type(float)  # These integers would wrap around in 32 bits.
    # This copies several times faster than `jnp.asarray`.
    return jax.device_put(host.astype(dtype, copy=False))


def _describe(value: Any) -> str:
    """The type, and what in it is not a number."""
    kind = type(value).__name__
    if hasattr(value, "columns") and hasattr(value, "select_dtypes"):
        others = value.select_dtypes(exclude=["number", "bool"]).dtypes
        return (
            f"a {kind} with columns to encode: {', '.join(f'{label!r} ({dtype})' for label, dtype in others.items())}"
        )
    return f"{kind} of {value.dtype}" if hasattr(value, "dtype") else kind


def as_array(value: Any, name: str) -> Array:
    """A real JAX array from an array, a number, a list or a data frame, in the dtype that it came with."""
    if isinstance(value, list | tuple) and is_traced(value):
        value = jnp.asarray(value)
    if hasattr(value, "todense"):
        value = value.todense()
    if np.ma.isMaskedArray(value) and np.ma.is_masked(value):
        raise ValueError(f"`{name}` has masked entries. Fill them, or drop their rows.")
    if not isinstance(value, jax.Array):
        try:
            value = _from_host(value)
        except (TypeError, ValueError) as error:
            raise TypeError(f"`{name}` must be an array of numbers, got {_describe(value)}.") from error
    if jnp.iscomplexobj(value):
        raise TypeError(f"`{name}` must be real, got {value.dtype}.")
    return value


def as_floats(value: Any, name: str, dtype: DTypeLike | None = None) -> Array:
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
    try:
        count = operator.index(value)
    except TypeError as error:
        raise TypeError(f"`{name}` must be an integer known before tracing, got {value!r}.") from error
    if count < least or isinstance(value, bool):
        raise ValueError(f"`{name}` must be an integer of at least {least}, got {value}.")
    return count


def as_key(key: Any) -> Array:
    """A typed key, from an integer, a typed key or a legacy one."""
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


def as_matrix(value: Any, name: str, dtype: DTypeLike | None = None, *, may_be_empty: bool = False) -> Matrix:
    """A dense or sparse matrix, from anything that `as_array` takes, BCOO, BCSR or SciPy's sparse types."""
    if isinstance(value, Matrix):
        return value
    sparse = hasattr(value, "tocsr") or hasattr(value, "nse")
    value = value if sparse else as_floats(value, name, dtype)
    if len(value.shape) != 2 or value.shape[1] == 0 or (value.shape[0] == 0 and not may_be_empty):
        raise ValueError(f"`{name}` must be a matrix with rows and columns, got shape {value.shape}.")
    if not sparse:
        return Dense(value, shards=shards_of(value))
    if value.shape[0] == 0:
        return Dense(as_floats(np.zeros(value.shape, value.dtype), name, dtype))
    return _as_sparse(value, name, dtype)


def _as_sparse(matrix: Any, name: str, dtype: DTypeLike | None) -> Sparse:
    shape = (int(matrix.shape[0]), int(matrix.shape[1]))
    if hasattr(matrix, "tocsr"):
        entries = matrix.tocsr().tocoo()
        values, rows, columns = entries.data, entries.row.astype("int32"), entries.col.astype("int32")
        if entries.nnz:
            return Sparse(as_floats(values, name, dtype), jax.device_put(rows), jax.device_put(columns), shape)
        return _from_entries(as_floats(values, name, dtype), jnp.zeros((0, 2), jnp.int32), shape)
    if matrix.n_batch or matrix.n_dense:
        raise ValueError(f"`{name}` must be sparse in both dimensions, with no batch or dense dimension.")
    entries = matrix.to_bcoo() if hasattr(matrix, "indptr") else matrix
    return _from_entries(as_floats(entries.data, name, dtype), entries.indices, shape)


@jax.jit(static_argnums=2)
def _from_entries(values: Array, indices: Array, shape: tuple[int, int]) -> Sparse:
    """JAX pads its sparse arrays with indices out of range; these become zeros in the last row."""
    if len(values) == 0:
        values, indices = jnp.zeros(1, values.dtype), jnp.zeros((1, 2), indices.dtype)
    rows, columns = indices.astype(jnp.int32).T
    values = jnp.where((rows < shape[0]) & (columns < shape[1]), values, 0.0)
    rows, columns = jnp.minimum(rows, shape[0] - 1), jnp.minimum(columns, shape[1] - 1)
    return Sparse.from_unsorted(values, rows, columns, shape)
