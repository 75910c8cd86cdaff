"""Sparse signs: each row of the data is added, with a random sign, to a few rows of the sketch."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.inputs import as_count
from jaxsketch.linalg import Root
from jaxsketch.sketches.base import BuiltIn, Sketch
from jaxsketch.sketches.embedding import Embedding

# The largest `a` in a permutation `i → (a i + b) mod size`. A larger limit mixes better, and needs a larger table.
_LARGEST_MULTIPLIER = 2048


@dataclass(frozen=True)
class SparseSigns(Embedding):
    """The sum of `nonzeros` independent sketches of the CountSketch kind, divided by `√nonzeros`."""

    nonzeros: int = 1

    name = "sparse"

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
        """A sketch that adds each example, with random signs, to one row.

        A random affine permutation assigns each group of `size` examples to the sketch's rows. The sums are then
        gathers, which XLA runs several times faster than scatters.
        """
        size = self.rows
        groups = -(-root.num_examples // size)
        # One draw serves both the permutations and the signs: each call to the generator is slow to compile.
        signs_per_group = size * root.num_outputs
        # For each group, word 0 picks the multiplier, word 1 the shift, and each bit of the other words a sign.
        bits = jax.random.bits(key, (groups, 2 + -(-signs_per_group // 32)), jnp.uint32)
        coprimes = [a for a in range(1, min(size, 2**31 // size, _LARGEST_MULTIPLIER) + 1) if math.gcd(a, size) == 1]
        multipliers = jnp.array(coprimes, jnp.uint32)[bits[:, :1] % len(coprimes)]
        slots = (multipliers * jnp.arange(size, dtype=jnp.uint32)[None, :] + bits[:, 1:2] % size) % size
        examples = size * jnp.arange(groups, dtype=jnp.int32)[:, None] + slots.astype(jnp.int32)
        flips = (bits[:, 2:, None] >> jnp.arange(32, dtype=jnp.uint32)[None, None, :]) & 1
        flips = flips.reshape(groups, -1)[:, :signs_per_group].reshape(groups, size, root.num_outputs)
        return root.sums(examples, 1 - 2 * flips.astype(root.dtype))


def sparse(size: int | None = None, *, nonzeros: int = 4) -> Sketch:
    """A sparse sketch of random signs, which takes time linear in the size of the input.

    Args:
        size: The number of rows in the sketch. If None, it is chosen from the problem's shape.
        nonzeros: How many times each row of the input is added to a row of the sketch. Each time costs a pass over the
            data. With 1, two rows of high leverage can cancel; with 4 that is very unlikely.

    Returns:
        A sketch, for the `sketch` option of a solver.
    """
    return BuiltIn(SparseSigns(size, as_count(nonzeros, "nonzeros")))
