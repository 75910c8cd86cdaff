"""Sparse signs: each row of the data is added, with a random sign, to a few rows of the sketch."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.base import as_count
from jaxsketch.linalg import Root
from jaxsketch.sketches.base import BuiltIn, Sketch
from jaxsketch.sketches.embedding import Embedding

_MULTIPLIERS = 2048  # The largest multiplier of a permutation. More mix better, and make a larger table.


@dataclass(frozen=True)
class SparseSigns(Embedding):
    nonzeros: int = 1

    def sketch_root(self, key: Array, root: Root, step: Array) -> Root:
        if self.nonzeros == 1 and root.num_shards == 1 and self.rows >= root.width:
            return self._hash(key, root)
        return super().sketch_root(key, root, step)

    def sketch_local(self, key: Array, root: Root, step: Array) -> Array:
        if self.nonzeros == 1:
            return self._hash(key, root).to_dense()
        zeros = jnp.zeros((self.rows, root.width), root.dtype)
        keys = jax.random.split(key, self.nonzeros)
        total, _ = jax.lax.scan(lambda total, key: (total + self._hash(key, root).to_dense(), None), zeros, keys)
        return total / math.sqrt(self.nonzeros)

    def _hash(self, key: Array, root: Root) -> Root:
        """Deal each group of `size` examples out to the sketch's rows, by a random affine permutation.

        The sums are then gathers, which XLA runs several times faster than scatters.
        """
        size = self.rows
        groups = -(-root.num_examples // size)
        # One draw serves both the permutations and the signs: each call to the generator is slow to compile.
        signs_per_group = size * root.num_outputs
        bits = jax.random.bits(key, (groups, 2 + -(-signs_per_group // 32)), jnp.uint32)
        units = [a for a in range(1, min(size, 2**31 // size, _MULTIPLIERS) + 1) if math.gcd(a, size) == 1]
        multipliers = jnp.array(units, jnp.uint32)[bits[:, :1] % len(units)]
        slots = (multipliers * jnp.arange(size, dtype=jnp.uint32)[None, :] + bits[:, 1:2] % size) % size
        examples = size * jnp.arange(groups, dtype=jnp.int32)[:, None] + slots.astype(jnp.int32)
        flips = (bits[:, 2:, None] >> jnp.arange(32, dtype=jnp.uint32)[None, None, :]) & 1
        flips = flips.reshape(groups, -1)[:, :signs_per_group].reshape(groups, size, root.num_outputs)
        return root.sums(examples, 1 - 2 * flips.astype(root.dtype))


def sparse(size: int | None = None, *, nonzeros: int = 4) -> Sketch:
    """Sparse signs, in time linear in the input.

    Each row goes to `nonzeros` rows of the sketch, for as many passes over the data. With one, two rows of
    high leverage can cancel; with four that is very unlikely.
    """
    return BuiltIn(SparseSigns(size, as_count(nonzeros, "nonzeros")))
