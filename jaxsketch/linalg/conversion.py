"""Convert the matrices that users hold to `Dense` and `Sparse`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxsketch.base import Entries, as_floats, shards_of
from jaxsketch.linalg.dense import Dense
from jaxsketch.linalg.matrix import Matrix
from jaxsketch.linalg.sparse import Sparse


def as_matrix(value: Any, name: str, dtype: DTypeLike | None = None, *, may_be_empty: bool = False) -> Matrix:
    """A dense or sparse matrix, from anything that `as_array` takes, BCOO, BCSR or SciPy's sparse types."""
    if isinstance(value, Matrix):
        return value
    if isinstance(value, Entries):
        rows, columns = jax.device_put((value.rows, value.columns))
        return Sparse(as_floats(value.values, name, dtype), rows, columns, value.shape)
    # The type is tested, not the value, because a frame exposes its columns as attributes of any name.
    sparse = hasattr(type(value), "tocsr") or hasattr(type(value), "nse")
    value = value if sparse else as_floats(value, name, dtype)
    if len(value.shape) != 2 or value.shape[1] == 0 or (value.shape[0] == 0 and not may_be_empty):
        raise ValueError(f"`{name}` must be a matrix with rows and columns, got shape {value.shape}.")
    if not sparse:
        return Dense(value, shards=shards_of(value))
    if value.shape[0] == 0:
        return Dense(as_floats(np.zeros(value.shape, value.dtype), name, dtype))
    return _as_sparse(value, name, dtype)


def _as_sparse(matrix: Any, name: str, dtype: DTypeLike | None) -> Sparse:
    """A `Sparse` from a SciPy sparse matrix, a BCOO or a BCSR."""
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
    """A `Sparse` from values and their `(row, column)` indices, in any order.

    JAX pads its sparse arrays with indices out of range. Such entries become zeros, with their indices clipped.
    """
    if len(values) == 0:
        values, indices = jnp.zeros(1, values.dtype), jnp.zeros((1, 2), indices.dtype)
    rows, columns = indices.astype(jnp.int32).T
    values = jnp.where((rows < shape[0]) & (columns < shape[1]), values, 0.0)
    rows, columns = jnp.minimum(rows, shape[0] - 1), jnp.minimum(columns, shape[1] - 1)
    return Sparse.from_unsorted(values, rows, columns, shape)
