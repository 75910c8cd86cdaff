"""Convert the matrices that users hold to `Dense` and `Sparse`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.dtypes import canonicalize_dtype
from jax.typing import DTypeLike

from jaxsketch.base import shards_of, working_dtype
from jaxsketch.inputs import Entries, as_entries, as_floats
from jaxsketch.linalg.dense import Dense
from jaxsketch.linalg.matrix import Matrix
from jaxsketch.linalg.sparse import Sparse


def as_matrix(value: Any, name: str, dtype: DTypeLike | None = None, *, may_be_empty: bool = False) -> Matrix:
    """A dense or sparse matrix, from anything that `as_array` takes, BCOO, BCSR or SciPy's sparse types."""
    if isinstance(value, Matrix):
        return value
    # The type is tested, not the value, because a frame exposes its columns as attributes of any name.
    sparse = isinstance(value := as_entries(value), Entries) or hasattr(type(value), "nse")
    value = value if sparse else as_floats(value, name, dtype)
    if len(value.shape) != 2 or value.shape[1] == 0 or (value.shape[0] == 0 and not may_be_empty):
        raise ValueError(f"`{name}` must be a matrix with rows and columns, got shape {value.shape}.")
    if not sparse:
        return Dense(value, shards=shards_of(value))
    shape = int(value.shape[0]), int(value.shape[1])
    if shape[0] == 0:
        return Dense(as_floats(jnp.zeros(shape), name, dtype or working_dtype(canonicalize_dtype(value.dtype))))
    if isinstance(value, Entries):
        values, (rows, columns) = as_floats(value.values, name, dtype), jax.device_put((value.rows, value.columns))
        return Sparse(values, rows, columns, shape) if len(values) else _from_entries(values, rows[:, None], shape)
    if value.n_batch or value.n_dense:
        raise ValueError(f"`{name}` must be sparse in both dimensions, with no batch or dense dimension.")
    entries = value.to_bcoo() if hasattr(value, "indptr") else value
    return _from_entries(as_floats(entries.data, name, dtype), entries.indices, shape)


@jax.jit(static_argnums=2)
def _from_entries(values: Array, indices: Array, shape: tuple[int, int]) -> Sparse:
    """A `Sparse` from values and their `(row, column)` indices, in any order.

    JAX pads its sparse arrays with indices out of range. Such entries become zeros, with their indices clipped.
    """
    if len(values) == 0:
        values, indices = jnp.zeros(1, values.dtype), jnp.zeros((1, 2), indices.dtype)
    rows, columns = indices.astype(jnp.int32).T
    values = jnp.where((rows < shape[0]) & (columns < shape[1]), values, 0.0)
    rows, columns = jnp.minimum(rows, shape[0] - 1), jnp.minimum(columns, shape[1] - 1)
    return Sparse.from_unsorted(values, rows, columns, shape)
