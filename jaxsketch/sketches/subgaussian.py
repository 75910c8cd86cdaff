"""Sketches with independent entries. They have the strongest guarantees, and cost `size · n · d` operations."""

import math

import jax
from jax import Array

from jaxsketch.sketches.base import BuiltIn, Sketch
from jaxsketch.sketches.embedding import Embedding


class Gaussian(Embedding):
    """A sketch with independent `N(0, 1/size)` entries."""

    draw = staticmethod(jax.random.normal)

    def apply_block(self, key: Array, block: Array, offset: Array, num_rows: int, step: Array) -> Array:
        entries = self.draw(jax.random.fold_in(key, offset), (self.rows, len(block)), block.dtype)
        return entries @ block / math.sqrt(self.rows)


class Rademacher(Gaussian):
    """A sketch with independent `±1/√size` entries."""

    draw = staticmethod(jax.random.rademacher)  # type: ignore[assignment]


def gaussian(size: int | None = None) -> Sketch:
    """A sketch with independent `N(0, 1/size)` entries, which are drawn a block at a time.

    Args:
        size: The number of rows in the sketch. If None, it is chosen from the problem's shape.

    Returns:
        A sketch, for the `sketch` option of a solver.

    >>> js.sketches.gaussian(20).apply(0, jnp.ones((500, 3))).shape
    (20, 3)
    """
    return BuiltIn(Gaussian(size))


def rademacher(size: int | None = None) -> Sketch:
    """A sketch with independent `±1/√size` entries, which are drawn a block at a time.

    Args:
        size: The number of rows in the sketch. If None, it is chosen from the problem's shape.

    Returns:
        A sketch, for the `sketch` option of a solver.
    """
    return BuiltIn(Rademacher(size))
