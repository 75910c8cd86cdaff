"""The part of a Hessian square root that comes from the loss."""

from dataclasses import replace
from typing import Self

import jax
from jax import Array, lax

from jaxsketch.base import record, static


@record
class Weighting:
    """For each example, a `k × k` square root of its loss's Hessian: `v ↦ scale ⊙ (basis v − center·v)`."""

    scale: Array
    center: Array | None = None
    basis: Array | None = None
    positions: int = static(default=1)
    """The `k` outputs fall into this many equal runs, which `basis` and `center` act on separately."""

    def _by_position(self, outputs: Array) -> Array:
        return outputs.reshape(*outputs.shape[:-1], self.positions, -1)

    def _blocks(self, basis: Array) -> Array:
        return basis.reshape(*basis.shape[:-2], self.positions, -1, basis.shape[-1])

    def apply(self, outputs: Array) -> Array:
        if self.basis is None and self.center is None:
            return self.scale * outputs
        runs = self._by_position(outputs)
        mixed = runs if self.basis is None else (self._blocks(self.basis) * runs[..., None, :]).sum(-1)
        if self.center is not None:
            mixed -= (self._by_position(self.center) * runs).sum(-1, keepdims=True)
        return self.scale * lax.collapse(mixed, mixed.ndim - 2)

    def transpose(self, outputs: Array) -> Array:
        if self.basis is None and self.center is None:
            return self.scale * outputs
        runs = self._by_position(self.scale * outputs)
        mixed = runs if self.basis is None else (self._blocks(self.basis) * runs[..., None]).sum(-2)
        if self.center is not None:
            mixed -= self._by_position(self.center) * runs.sum(-1, keepdims=True)
        return lax.collapse(mixed, mixed.ndim - 2)

    def strengths(self) -> Array:
        """How much curvature each output of each example carries."""
        return self.scale**2 if self.center is None else self.scale**2 * (1 - self.center)

    def take(self, examples: Array) -> Self:
        return jax.tree.map(lambda leaf: leaf.at[examples].get(mode="promise_in_bounds"), self)

    def grouped(self, count: int) -> Self:
        """With each `count` consecutive examples taken as the positions of one."""
        joined = jax.tree.map(lambda leaf: leaf.reshape(len(leaf) // count, -1, *leaf.shape[2:]), self)
        return replace(joined, positions=count * self.positions)
