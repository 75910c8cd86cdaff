"""A sketch that grows with the step number."""

import functools
from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.linalg.inputs import as_count
from jaxsketch.linalg.root import Root
from jaxsketch.sketches.base import BuiltIn, Sketch
from jaxsketch.sketches.unsketched import Identity

# Each size compiles its own copy of the sketch; more of them follow the schedule more closely.
_MOST_SIZES = 5


class Growing(BuiltIn):
    def __init__(self, sketch: Sketch, max_size: int) -> None:
        super().__init__(max_size)
        self.sketch = sketch

    @property
    def _fewest_rows(self) -> int:
        return self.sketch._rows

    def _sized(self, size: int) -> Self:
        return type(self)(self.sketch._sized(min(size, self._rows)), self._rows)

    def _distortion(self, num_rows: int, width: int) -> float:
        return self.sketch._distortion(num_rows, width)

    def _sketch_local(self, key: Array, root: Root, step: Array) -> Array:
        first, last = self._fewest_rows, self._rows
        sizes = sorted({round(first * (last / first) ** (i / (_MOST_SIZES - 1))) for i in range(_MOST_SIZES)})

        def padded(size: int) -> Array:
            return jnp.pad(self.sketch._resized(size)._sketch_local(key, root, step), ((0, last - size), (0, 0)))

        wanted = first * jnp.log1p(step.astype(root.dtype)) ** 2
        level = jnp.sum(jnp.array(sizes[:-1], root.dtype) < wanted)
        return lax.switch(level, [functools.partial(padded, size) for size in sizes])


def growing(sketch: Sketch, max_size: int) -> Sketch:
    """`sketch` with at least `sketch.size · log²(1 + t)` rows at step `t`, up to `max_size`.

    This is the schedule of the paper's Corollary 1, which converges superlinearly. The size moves over five
    static values inside one compiled loop, and zero rows pad the result to `max_size`.
    """
    if not isinstance(sketch, Sketch) or isinstance(sketch, Identity | Growing):
        raise TypeError(f"`sketch` must be a random sketch of fixed size, got {sketch!r}.")
    return Growing(sketch, as_count(max_size, "max_size", least=sketch.size or 1))
