"""Designs that are stored: the part that dense and sparse matrices share."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxsketch.linalg.design import Design

EntryMap = Callable[[Array], Array]


class Matrix(Design):
    """An `n × p` matrix applied to `p × k` parameters. A column of ones may follow, without being stored."""

    values: Array
    intercept: bool
    sizes: Array | None

    @property
    @abc.abstractmethod
    def stored_shape(self) -> tuple[int, int]: ...

    @abc.abstractmethod
    def stored_times(self, columns: Array) -> Array: ...

    @abc.abstractmethod
    def stored_transpose_times(self, outputs: Array) -> Array: ...

    @abc.abstractmethod
    def measure_rows(self) -> Array: ...

    @abc.abstractmethod
    def transposed(self) -> "Matrix":
        """A copy of the stored entries, transposed."""

    @abc.abstractmethod
    def entries_times(self, function: EntryMap, vector: Array, transpose: bool = False) -> Array:
        """The product of `vector` with a function of the stored entries that keeps zeros zero."""

    @abc.abstractmethod
    def scaled(self, factors: Array, axis: int) -> Self:
        """A copy with each row (axis 0) or column multiplied by its factor."""

    @abc.abstractmethod
    def largest(self, axis: int) -> Array:
        """The largest magnitude in each row (axis 0) or column."""

    def term_sums(self, function: EntryMap, vector: Array, transpose: bool = False) -> Array:
        """The product with `vector`, with each of its terms passed through `jnp.abs` or `jnp.square`."""
        return self.entries_times(function, function(vector), transpose)

    def squares_times(self, vector: Array, transpose: bool = False) -> Array:
        return self.entries_times(jnp.square, vector, transpose)

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = self.stored_shape
        return rows, columns + self.intercept

    @property
    def dtype(self) -> jnp.dtype:
        return self.values.dtype

    def matvec(self, vector: Array) -> Array:
        columns = vector.reshape(self.shape[1], -1)
        return self.stored_times(columns[:-1]) + columns[-1:] if self.intercept else self.stored_times(columns)

    def rmatvec(self, outputs: Array) -> Array:
        product = self.stored_transpose_times(outputs).ravel()
        return jnp.concatenate([product, outputs.sum(0)]) if self.intercept else product

    def append_intercept(self, rows: Array, totals: Array) -> Array:
        """Append the intercept's columns, the `(m, k)` sums of the factors, to `(m, p·k)` sums of rows."""
        return jnp.concatenate([rows, totals], axis=1) if self.intercept else rows

    def row_sizes(self) -> Array:
        return self.measure_rows() + self.intercept / self.shape[0] if self.sizes is None else self.sizes

    def measured(self) -> Self:
        """The same matrix with its row sizes kept, so that a loop reads the data for them only once."""
        return dataclasses.replace(self, sizes=self.row_sizes())  # type: ignore[type-var]

    def to_dense(self) -> Array:
        rows = self.shape[0]
        return self.take(jnp.arange(rows), jnp.ones((rows, 1), self.dtype))
