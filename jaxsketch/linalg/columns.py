"""Restrict a vector to some of its entries, and a design to the matching columns."""

from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxsketch.base import Shards, record, static
from jaxsketch.linalg.design import Design


@record
class Selection:
    """Some entries of a vector, as runs. Runs are taken by slicing, so the compiler can skip computing the rest."""

    runs: tuple[tuple[int, int], ...] = static()
    """The start and the stop of each run, in increasing order."""
    length: int = static()
    """The length of the whole vector."""

    @property
    def size(self) -> int:
        """The number of selected entries."""
        return sum(stop - start for start, stop in self.runs)

    def take(self, array: Array) -> Array:
        """The selected entries along the last axis of `array`."""
        return jnp.concatenate([array[..., start:stop] for start, stop in self.runs], axis=-1)

    def place(self, chosen: Array, rest: Array | None = None) -> Array:
        """The whole vector, with `chosen` in the runs, and zeros or the entries of `rest` between them."""
        rest = jnp.zeros(self.length, chosen.dtype) if rest is None else rest
        pieces, taken, end = [], 0, 0
        for start, stop in self.runs:
            pieces += [rest[end:start], chosen[taken : taken + stop - start]]
            taken, end = taken + stop - start, stop
        return jnp.concatenate([*pieces, rest[end:]])


@record
class Columns(Design):
    """The design made of the columns of `source` that `part` selects."""

    source: Design
    part: Selection

    @property
    def shards(self) -> Shards | None:  # type: ignore[override]
        return self.source.shards

    def matvec(self, vector: Array) -> Array:
        return self.source.matvec(self.part.place(vector))

    def rmatvec(self, outputs: Array) -> Array:
        return self.part.take(self.source.rmatvec(outputs))

    def combine(self, examples: Array, coefficients: Array) -> Array:
        return self.part.take(self.source.combine(examples, coefficients))

    def take(self, examples: Array, coefficients: Array) -> Array:
        return self.part.take(self.source.take(examples, coefficients))

    def for_sketch(self) -> Self:
        return replace(self, source=self.source.for_sketch())

    def second_derivative(self, vector: Array) -> Array | None:
        return self.source.second_derivative(self.part.place(vector))

    def work(self, otherwise: int) -> int:
        return self.source.work(otherwise)

    def sketch_passes(self, size: int) -> int:
        return self.source.sketch_passes(size)

    def unsharded(self) -> Self:
        return replace(self, source=self.source.unsharded())

    def partition(self, by_rows: Any, whole: Any) -> Self:
        return replace(self, source=self.source.partition(by_rows, whole))
