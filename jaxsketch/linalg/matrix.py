"""Designs that are stored: the part that dense and sparse matrices share."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxsketch.linalg.design import Design

EntryMap = Callable[[Array], Array]
"""A function that acts on each entry of an array, such as `jnp.abs`."""


class Matrix(Design):
    """An `n × p` matrix applied to `p × k` parameters. A column of ones may follow, without being stored."""

    values: Array
    intercept: bool
    """Whether a column of ones follows the stored columns."""
    sizes: Array | None
    """The `row_sizes` that `with_row_sizes` has stored, or None."""

    @property
    @abc.abstractmethod
    def stored_shape(self) -> tuple[int, int]:
        """`(n, p)`: the shape without the intercept's column."""

    @abc.abstractmethod
    def stored_times(self, columns: Array) -> Array:
        """The matrix without its intercept, times a `(p, k)` array."""

    @abc.abstractmethod
    def stored_transpose_times(self, outputs: Array) -> Array:
        """The transpose of the matrix without its intercept, times an `(n, k)` array."""

    @abc.abstractmethod
    def measure_rows(self) -> Array:
        """Compute the `row_sizes` of the stored columns, or an estimate of them."""

    @abc.abstractmethod
    def transposed(self) -> "Matrix":
        """A copy of the stored entries, transposed."""

    @abc.abstractmethod
    def entries_times(self, function: EntryMap, vector: Array, transpose: bool = False) -> Array:
        """`function(A) vector`, or `function(A)ᵀ vector` if `transpose`, where `A` omits the intercept.

        `function` acts on each entry, and must map zero to zero.
        """

    @abc.abstractmethod
    def scaled(self, factors: Array, axis: int) -> Self:
        """A copy with each row (axis 0) or column multiplied by its factor."""

    @abc.abstractmethod
    def largest(self, axis: int) -> Array:
        """The largest magnitude in each row (axis 0) or column."""

    def term_sums(self, function: EntryMap, vector: Array, transpose: bool = False) -> Array:
        """`Σⱼ function(Aᵢⱼ vectorⱼ)` for each row `i`, or the like sum down each column if `transpose`.

        `function` is `jnp.abs` or `jnp.square`, and `A` omits the intercept.
        """
        return self.entries_times(function, function(vector), transpose)

    def squares_times(self, vector: Array, transpose: bool = False) -> Array:
        """`entries_times` with each entry squared."""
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
        """The `(m, p·k)` sums of `rows`, followed by their coefficients' `(m, k)` totals if there is an intercept."""
        return jnp.concatenate([rows, totals], axis=1) if self.intercept else rows

    def row_sizes(self) -> Array:
        return self.measure_rows() + self.intercept / self.shape[0] if self.sizes is None else self.sizes

    def with_row_sizes(self) -> Self:
        """The matrix with its `row_sizes` stored, so that a loop does not read the data for them at each step."""
        return dataclasses.replace(self, sizes=self.row_sizes())  # type: ignore[type-var]

    def to_dense(self) -> Array:
        rows = self.shape[0]
        return self.take(jnp.arange(rows), jnp.ones((rows, 1), self.dtype))
