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
    """The factor on each output of each example, of shape `(n, k)`."""
    center: Array | None = None
    """The weights of a mean that is subtracted from the outputs, such as softmax's probabilities; or None."""
    basis: Array | None = None
    """For each example, a matrix that mixes the outputs before they are scaled. None stands for the identity."""
    positions: int = static(default=1)
    """The `k` outputs fall into this many equal runs, which `basis` and `center` act on separately."""

    def _by_position(self, outputs: Array) -> Array:
        """`outputs` with its last axis split into `positions` equal runs."""
        return outputs.reshape(*outputs.shape[:-1], self.positions, -1)

    def _blocks(self, basis: Array) -> Array:
        """`basis` with its rows split into one block for each position."""
        return basis.reshape(*basis.shape[:-2], self.positions, -1, basis.shape[-1])

    def apply(self, outputs: Array) -> Array:
        """Each example's square root times that example's `k` outputs."""
        if self.basis is None and self.center is None:
            return self.scale * outputs
        runs = self._by_position(outputs)
        mixed = runs if self.basis is None else (self._blocks(self.basis) * runs[..., None, :]).sum(-1)
        if self.center is not None:
            mixed -= (self._by_position(self.center) * runs).sum(-1, keepdims=True)
        return self.scale * lax.collapse(mixed, mixed.ndim - 2)

    def transpose(self, outputs: Array) -> Array:
        """The transpose of each example's square root, times that example's `k` outputs."""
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
        """The weighting of the examples at these indices."""
        return jax.tree.map(lambda leaf: leaf.at[examples].get(mode="promise_in_bounds"), self)

    def grouped(self, count: int) -> Self:
        """The weighting with each `count` consecutive examples joined into one example of more positions."""
        joined = jax.tree.map(lambda leaf: leaf.reshape(len(leaf) // count, -1, *leaf.shape[2:]), self)
        return replace(joined, positions=count * self.positions)
