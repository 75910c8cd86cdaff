"""What the solvers ask of data: a linear map from `d` parameters to `k` outputs for each of `n` examples."""

import abc
from dataclasses import replace
from typing import Any, Self

import jax
from jax import Array

from jaxsketch.base import Shards


class Design(abc.ABC):
    """The matrix or Jacobian whose rows a `Root` weights, seen through its products and sums of its rows.

    `Dense`, `Sparse` and `Jacobian` are the main designs of data. These methods work for any design, but some callers
    test for `Matrix`, `Dense` or `Sparse`, to estimate a cost or to use a method that only stored data allows.
    """

    shards: Shards | None = None
    """How the examples are split over devices, or None if they are not split."""

    @abc.abstractmethod
    def matvec(self, vector: Array) -> Array:
        """The product with a vector of parameters: map `(d,)` to `(n, k)`."""

    @abc.abstractmethod
    def rmatvec(self, outputs: Array) -> Array:
        """The product with the design's transpose: map `(n, k)` to `(d,)`."""

    @abc.abstractmethod
    def combine(self, examples: Array, coefficients: Array) -> Array:
        """An `(m, d)` array, each of whose rows is a weighted sum of the design's rows for `g` examples.

        `examples` holds `(g, m)` indices, and `coefficients` the `(g, m, k)` weights of those examples' outputs. An
        example may appear at most once with nonzero coefficients.
        """

    def take(self, examples: Array, coefficients: Array) -> Array:
        """An `(m, d)` array with a row for each of `m` examples, which may repeat.

        Each row is the sum of its example's `k` rows, weighted by the `(m, k)` coefficients.
        """
        return self.combine(examples[None], coefficients[None])

    def for_sketch(self) -> "Design":
        """A design that is quicker to sketch, and is believed to be equal. Nothing but a sketch may rely on it."""
        return self

    def second_derivative(self, vector: Array) -> Array | None:
        """The second derivative of the `(n, k)` outputs along `vector`, or None if the design is not a Jacobian."""
        return None

    def all_columns(self) -> Array | None:
        """All `d` columns, each of shape `(n, k)`, if they are quicker to compute than the rows; otherwise None."""
        return None

    def row_sizes(self) -> Array | None:
        """The squared row norms once every column is scaled to norm 1, or None if the design cannot give them.

        They are a cheap stand-in for leverage scores, and may be estimates.
        """
        return None

    def entries_read(self, dense_entries: int) -> int:
        """The time of one product, in reads of a dense entry, given the entries of a dense matrix of this shape."""
        return dense_entries

    def work(self, otherwise: int) -> int:
        """The multiply-adds in one product. `otherwise` is the count for a dense matrix of this shape."""
        return otherwise

    def sketch_passes(self, size: int) -> int:
        """The cost of summing the examples into `size` rows, as a number of products with the design."""
        return 1

    def unsharded(self) -> Self:
        """The design with no `shards`, for use on one device's own rows."""
        return replace(self, shards=None)  # type: ignore[type-var]

    def partition(self, by_rows: Any, whole: Any) -> Self:
        """The design's pytree with `by_rows` for each leaf that has a row per example, and `whole` for the rest."""
        return jax.tree.map(lambda _: whole, self)
