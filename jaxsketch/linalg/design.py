"""What the solvers ask of data: a linear map from `d` parameters to `k` outputs for each of `n` examples."""

import abc
from dataclasses import replace
from typing import Any, Self

import jax
from jax import Array

from jaxsketch.base import Shards


class Design(abc.ABC):
    """Dense, sparse and autodiff data implement this, and nothing above them tells the three apart."""

    shards: Shards | None = None

    @abc.abstractmethod
    def matvec(self, vector: Array) -> Array:
        """Map `(d,)` to `(n, k)`."""

    @abc.abstractmethod
    def rmatvec(self, outputs: Array) -> Array:
        """The transpose: map `(n, k)` to `(d,)`."""

    @abc.abstractmethod
    def combine(self, examples: Array, coefficients: Array) -> Array:
        """Sum `g` examples into each of `m` rows: map `(g, m)` indices and `(g, m, k)` factors to `(m, d)`.

        An example appears at most once with nonzero factors.
        """

    def take(self, examples: Array, coefficients: Array) -> Array:
        """As `combine` for one example a row, with repeats allowed."""
        return self.combine(examples[None], coefficients[None])

    def second_derivative(self, vector: Array) -> Array | None:
        """Of the `(n, k)` outputs along `vector`, if this is the Jacobian of a function that is not linear."""
        return None

    def all_columns(self) -> Array | None:
        """All `d` columns, each of shape `(n, k)`, if they are quicker to compute than the rows."""
        return None

    def row_sizes(self) -> Array | None:
        """Squared row norms with every column scaled to norm 1, a cheap stand-in for leverage; or None."""
        return None

    def entries_read(self, dense_entries: int) -> int:
        """The time of one product, in reads of a dense entry."""
        return dense_entries

    def work(self, otherwise: int) -> int:
        """The multiply-adds in one product, given those of a dense matrix of this shape."""
        return otherwise

    def sketch_passes(self, size: int) -> int:
        """The products that summing the examples into `size` rows costs."""
        return 1

    def unsharded(self) -> Self:
        """The same design, for one device's own rows."""
        return replace(self, shards=None)  # type: ignore[type-var]

    def partition(self, by_rows: Any, whole: Any) -> Self:
        """This tree, with `by_rows` for each leaf that has one row an example, and `whole` for the rest."""
        return jax.tree.map(lambda _: whole, self)
