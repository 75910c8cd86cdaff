"""The design of a sparse matrix, whose products take time and memory in proportion to its nonzeros."""

from collections.abc import Callable
from dataclasses import replace
from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import divide, record, repeat, static, when
from jaxsketch.linalg.matrix import EntryMap, Matrix

# A scattered update takes about as long as this many dense reads.
_SCATTER_COST = 8
_USUAL_ROW = 16  # The entries that few rows of a sparse table exceed.


def _gather(array: Array, index: Array) -> Array:
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _scatter_into(total: Array, index: Array, updates: Array) -> Array:
    return total.at[index].add(updates, mode="promise_in_bounds", wrap_negative_indices=False)


def _scatter(shape: tuple[int, ...], index: Array, updates: Array) -> Array:
    """An array of zeros of this shape, with `updates` added at `index`."""
    return _scatter_into(jnp.zeros(shape, updates.dtype), index, updates)


def _along_rows(first: int, longest: Array, add: Callable[[Array, Array], Array], total: Array) -> Array:
    """`total` after `add(position, total)` for each position in a row, from the `first` to the `longest` row's last."""

    def advance(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return carry[0] + 1, add(*carry)

    return repeat(lambda carry: carry[0] < longest, advance, (jnp.int32(first), total), _USUAL_ROW)[1]


@record
class Sparse(Matrix):
    """A matrix stored as the value, row and column of each entry.

    The entries are sorted by row, and every index is in range. Entries at one position add up.
    """

    values: Array
    rows: Array
    columns: Array
    extent: tuple[int, int] = static()
    """The shape without the intercept's column."""
    sizes: Array | None = None
    intercept: bool = static(default=False)

    @classmethod
    def from_unsorted(cls, values: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> "Sparse":
        def sort() -> tuple[Array, Array, Array]:
            order = jnp.argsort(rows)
            return values[order], rows[order], columns[order]

        return cls(*when(jnp.any(rows[1:] < rows[:-1]), sort, (values, rows, columns)), shape)

    @property
    def stored_shape(self) -> tuple[int, int]:
        return self.extent

    def _product(self, factors: Array, source: Array, target: Array, length: int) -> Array:
        """Multiply each entry by the row of `factors` at its `source` index, and add it up at its `target` index."""
        if factors.shape[1] == 1:  # XLA scatters scalars faster than rows of length 1.
            return _scatter((length,), target, self.values * _gather(factors[:, 0], source))[:, None]
        return _scatter((length, factors.shape[1]), target, self.values[:, None] * _gather(factors, source))

    def stored_times(self, columns: Array) -> Array:
        return self._product(columns, self.columns, self.rows, self.extent[0])

    def stored_transpose_times(self, outputs: Array) -> Array:
        return self._product(outputs, self.rows, self.columns, self.extent[1])

    def entries_times(self, function: EntryMap, vector: Array, transpose: bool = False) -> Array:
        entries = replace(self, values=function(self.values))
        return (entries.stored_transpose_times if transpose else entries.stored_times)(vector[:, None])[:, 0]

    def scaled(self, factors: Array, axis: int) -> Self:
        return replace(self, values=self.values * _gather(factors, (self.rows, self.columns)[axis]))

    def largest(self, axis: int) -> Array:
        return jnp.zeros(self.extent[axis], self.dtype).at[(self.rows, self.columns)[axis]].max(jnp.abs(self.values))

    def measure_rows(self) -> Array:
        norms = self.squares_times(jnp.ones(self.extent[0], self.dtype), transpose=True)
        return self.squares_times(divide(1.0, norms))

    def combine(self, examples: Array, coefficients: Array) -> Array:
        _, size, outputs = coefficients.shape
        slots = jnp.where(jnp.any(coefficients != 0, axis=2), jnp.arange(size, dtype=jnp.int32)[None, :], 0)
        buckets = _gather(_scatter(self.extent[:1], examples, slots), self.rows)
        factors = _gather(_scatter((self.extent[0], outputs), examples, coefficients), self.rows)
        sums = jnp.zeros((size, self.extent[1], outputs), self.dtype)
        sums = sums.at[buckets, self.columns].add(self.values[:, None] * factors, mode="promise_in_bounds")
        return self.append_intercept(sums.reshape(size, -1), coefficients.sum(0))

    def take(self, examples: Array, coefficients: Array) -> Array:
        wanted = examples.astype(self.rows.dtype)
        starts, ends = jnp.searchsorted(self.rows, jnp.stack([wanted, wanted + 1]))

        def add_entry(position: Array, dense: Array) -> Array:
            entry = jnp.minimum(starts + position, len(self.values) - 1)
            values = jnp.where(starts + position < ends, self.values[entry], 0.0)
            return dense.at[jnp.arange(len(wanted)), self.columns[entry]].add(values)

        zeros = jnp.zeros((len(wanted), self.extent[1]), self.dtype)
        dense = _along_rows(0, jnp.max(ends - starts), add_entry, zeros)
        return self.append_intercept(
            (dense[:, :, None] * coefficients[:, None, :]).reshape(len(dense), -1), coefficients
        )

    def gram(self, weights: Array) -> Array:
        """`Aᵀ diag(weights) A`, from each entry's products with those that follow it in its row."""
        count, width = len(self.values), self.extent[1]
        weighted = self.values * _gather(weights, self.rows)
        padded = [jnp.pad(array, (0, count), constant_values=-1) for array in (self.rows, self.columns, self.values)]

        def add_pairs(shift: Array, half: Array) -> Array:
            rows, columns, values = (lax.dynamic_slice_in_dim(array, shift, count) for array in padded)
            products = jnp.where(rows == self.rows, weighted * values, 0.0)
            return _scatter_into(half, self.columns * width + jnp.maximum(columns, 0), products)

        longest = jnp.max(_scatter(self.extent[:1], self.rows, jnp.ones(count, jnp.int32)))
        half = jnp.diag(self.squares_times(weights, transpose=True) / 2)
        half = _along_rows(1, longest, add_pairs, half.ravel()).reshape(width, width)
        if self.intercept:
            sums = self.rmatvec(weights[:, None]).at[width].divide(2)
            half = jnp.pad(half, (0, 1)).at[width].set(sums)
        return half + half.T

    def entries_read(self, dense_entries: int) -> int:
        return _SCATTER_COST * len(self.values)

    def transposed(self) -> "Sparse":
        return Sparse.from_unsorted(self.values, self.columns, self.rows, self.extent[::-1])
