"""Rows that are sums of another design's examples, and are added up only when they are read."""

import jax.numpy as jnp
from jax import Array

from jaxsketch.base import record, static
from jaxsketch.linalg.design import Design


@record
class Sums(Design):
    """The rows `source.combine(examples, coefficients)`, computed on demand.

    A Gram matrix can then read the rows a block at a time, while each block is in cache.
    """

    source: Design
    examples: Array
    coefficients: Array
    num_sources: int = static()
    """The number of examples in `source`."""

    def matvec(self, vector: Array) -> Array:
        return (self.source.matvec(vector)[self.examples] * self.coefficients).sum((0, 2))[:, None]

    def rmatvec(self, outputs: Array) -> Array:
        zeros = jnp.zeros((self.num_sources, self.coefficients.shape[2]), outputs.dtype)
        return self.source.rmatvec(zeros.at[self.examples].add(self.coefficients * outputs[None]))

    def combine(self, examples: Array, coefficients: Array) -> Array:
        sources, factors = (
            table.at[:, examples].get(mode="promise_in_bounds") for table in (self.examples, self.coefficients)
        )
        size = examples.shape[1]
        return self.source.combine(
            sources.reshape(-1, size), (factors * coefficients[None]).reshape(-1, size, factors.shape[3])
        )
