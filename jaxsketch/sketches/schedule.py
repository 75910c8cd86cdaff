"""A sketch that grows with the step number."""

import dataclasses
import functools
from dataclasses import dataclass, replace
from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import as_count
from jaxsketch.linalg import Root
from jaxsketch.sketches.base import BuiltIn, Sketch, embedding_of
from jaxsketch.sketches.embedding import Embedding
from jaxsketch.sketches.unsketched import Identity

# Each size compiles its own copy of the sketch; more of them follow the schedule more closely.
_MOST_SIZES = 5


@dataclass(frozen=True)
class Growing(Embedding):
    sketch: Embedding = dataclasses.field(kw_only=True)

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
    """`sketch` with at least `sketch.size · log²(1 + t)` rows at step `t`, up to `max_size`.

    This is the schedule of the paper's Corollary 1, which converges superlinearly. The size moves over five
    static values inside one compiled loop, and zero rows pad the result to `max_size`.
    """
    first = embedding_of(sketch)
    if isinstance(first, Identity | Growing):
        raise TypeError(f"`sketch` must be a random sketch of fixed size, got {sketch!r}.")
    return BuiltIn(Growing(as_count(max_size, "max_size", least=sketch.size or 1), sketch=first))
