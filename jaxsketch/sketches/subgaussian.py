"""Sketches with independent entries. They are the best behaved, and cost `size · n · d`."""

import math

import jax
from jax import Array

from jaxsketch.sketches.base import BuiltIn, Sketch
from jaxsketch.sketches.embedding import Embedding


class Gaussian(Embedding):
    draw = staticmethod(jax.random.normal)

    def apply_block(self, key: Array, block: Array, offset: Array, num_rows: int, step: Array) -> Array:
        entries = self.draw(jax.random.fold_in(key, offset), (self.rows, len(block)), block.dtype)
        return entries @ block / math.sqrt(self.rows)


class Rademacher(Gaussian):
    draw = staticmethod(jax.random.rademacher)  # type: ignore[assignment]


def gaussian(size: int | None = None) -> Sketch:
    """Independent `N(0, 1/size)` entries, drawn a block at a time.

    >>> js.sketches.gaussian(20).apply(0, jnp.ones((500, 3))).shape
    (20, 3)
    """
    return BuiltIn(Gaussian(size))


def rademacher(size: int | None = None) -> Sketch:
    """Independent `±1/√size` entries, drawn a block at a time."""
    return BuiltIn(Rademacher(size))
