"""A design of one column, through which a sketch can be applied to a model's outputs."""

from dataclasses import replace
from typing import Any, Self

from jax import Array

from jaxsketch.base import Shards, record, static
from jaxsketch.linalg.design import Design


@record
class Outputs(Design):
    """The design whose only column is `values`."""

    values: Array
    """The `k` outputs of each of `n` examples, of shape `(n, k)`."""
    shards: Shards | None = static(default=None)

    def matvec(self, vector: Array) -> Array:
        return self.values * vector[0]

    def rmatvec(self, outputs: Array) -> Array:
        return (self.values * outputs).sum()[None]

    def combine(self, examples: Array, coefficients: Array) -> Array:
        return (self.values.at[examples].get(mode="promise_in_bounds") * coefficients).sum((0, 2))[:, None]

    def partition(self, by_rows: Any, whole: Any) -> Self:
        return replace(self, values=by_rows)
