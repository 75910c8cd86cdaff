"""A sketch that grows with the step number."""

import dataclasses
import functools
from dataclasses import dataclass, replace
from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.inputs import as_count
from jaxsketch.linalg import Root
from jaxsketch.sketches.base import BuiltIn, Sketch, embedding_of
from jaxsketch.sketches.embedding import Embedding
from jaxsketch.sketches.unsketched import Identity

# The most sizes that a growing sketch takes. More sizes follow the schedule more closely, and each is compiled apart.
_MOST_SIZES = 5


@dataclass(frozen=True)
class Growing(Embedding):
    """A sketch that grows from `sketch.size` rows to `size` rows, and is always padded with zeros to `size` rows."""

    sketch: Embedding = dataclasses.field(kw_only=True)
    """The sketch at the first step. Later steps use it with a larger size."""

    @property
    def fewest_rows(self) -> int:
        return self.sketch.rows

    def sized(self, size: int) -> Self:
        return replace(self, sketch=self.sketch.sized(min(size, self.rows)))

    def distortion(self, num_rows: int, width: int) -> float:
        return self.sketch.distortion(num_rows, width)

    def sketch_local(self, key: Array, root: Root, step: Array) -> Array:
        first, last = self.fewest_rows, self.rows
        sizes = sorted({round(first * (last / first) ** (i / (_MOST_SIZES - 1))) for i in range(_MOST_SIZES)})

        def padded(size: int) -> Array:
            return jnp.pad(replace(self.sketch, size=size).sketch_local(key, root, step), ((0, last - size), (0, 0)))

        wanted = first * jnp.log1p(step.astype(root.dtype)) ** 2
        level = jnp.sum(jnp.array(sizes[:-1], root.dtype) < wanted)
        return lax.switch(level, [functools.partial(padded, size) for size in sizes])


def growing(sketch: Sketch, max_size: int) -> Sketch:
    """A sketch that has at least `sketch.size · log²(1 + t)` rows at step `t`, up to `max_size`.

    This is the schedule of the paper's Corollary 1, which converges superlinearly. The size takes up to five static
    values inside one compiled loop, and rows of zeros pad the result to `max_size`.

    Args:
        sketch: The sketch to start with: any but `identity` or another `growing` sketch.
        max_size: The most rows that the sketch may have, which must be at least `sketch.size`.

    Returns:
        A sketch, for the `sketch` option of a solver.
    """
    first = embedding_of(sketch)
    if isinstance(first, Identity | Growing):
        raise TypeError(f"`sketch` must be a random sketch of fixed size, got {sketch!r}.")
    return BuiltIn(Growing(as_count(max_size, "max_size", least=sketch.size or 1), sketch=first))
