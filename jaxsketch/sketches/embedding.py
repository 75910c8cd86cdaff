"""`Embedding`: the interface through which the solvers use a sketch."""

from dataclasses import dataclass, replace
from typing import Self

import chex
import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.base import platform
from jaxsketch.inputs import as_count
from jaxsketch.linalg import Root

UNKNOWN_DISTORTION = 1e10
"""The distortion of a sketch with no known bound: so large that only a nearly exact solve confirms convergence."""

DEFAULT_OVERSAMPLING = 8
"""Rows for each column in a sketch of no stated size. More rows save steps, and make the Gram matrix cost more."""


@dataclass(frozen=True)
class Embedding:
    """A random `size × n` matrix. A subclass defines `apply_block`, or `sketch_local` if it has a faster way."""

    size: int | None = None

    def __post_init__(self) -> None:
        if self.size is not None:
            object.__setattr__(self, "size", as_count(self.size, "size"))

    @property
    def name(self) -> str:
        """What users call this kind of sketch."""
        return type(self).__name__.lower()

    @property
    def rows(self) -> int:
        """The `size`, which must have been set by the user or by `sized`."""
        assert self.size is not None
        return self.size

    @property
    def fewest_rows(self) -> int:
        """The size at the first step, which is less than `size` for a sketch that grows."""
        return self.rows

    def sized(self, size: int) -> Self:
        """This sketch, with `size` rows unless the user chose a number."""
        return replace(self, size=size) if self.size is None else self

    def distortion(self, num_rows: int, width: int) -> float:
        """A factor by which the sketch of a `num_rows × width` root is very unlikely to overstate the curvature.

        The default is twice the upper edge of the Marchenko-Pastur law.
        """
        return 2 * (1 + (width / self.fewest_rows) ** 0.5) ** 2

    def apply_block(self, key: Array, block: Array, offset: Array, num_rows: int, step: Array) -> Array:
        """One block's contribution to the sketch. `Sketch.apply_block` describes the arguments."""
        raise NotImplementedError(f"{type(self).__name__} is not applied block by block.")

    def block_rows(self, num_rows: int, width: int) -> int:
        """The number of rows in each block that `apply_block` gets, for a `num_rows × width` root."""
        return platform.block_rows(num_rows, max(width, self.rows))

    def sketch_local(self, key: Array, root: Root, step: Array) -> Array:
        """The dense sketch of a root whose rows are all on one device."""

        def add(total: Array, block: Array, offset: Array) -> Array:
            piece = self.apply_block(key, block, offset, root.num_rows, step)
            if piece.shape != total.shape:
                raise ValueError(f"`sketch.apply_block` must return shape {total.shape}, got {piece.shape}.")
            return total + piece.astype(total.dtype)

        zeros = jnp.zeros((self.rows, root.width), root.dtype)
        return root.fold(add, zeros, self.block_rows(root.num_rows, root.width))

    def sketch_rows(self, key: Array, root: Root, step: Array) -> Array:
        """The dense sketch of any root. Each device sketches its rows with its own key, and the results are added."""
        if root.num_shards == 1:
            return self.sketch_local(key, root, step)

        def local(piece: Root, index: Array) -> Array:
            sketch_key, sign_key = jax.random.split(jax.random.fold_in(key, index))
            # Random signs give the cross terms between devices a mean of zero, which sampled rows would not have.
            signs = jax.random.rademacher(sign_key, (self.rows, 1), root.dtype)
            return signs * self.sketch_local(sketch_key, piece, step)

        return root.on_each_shard(local).sum(0)

    def sketch_root(self, key: Array, root: Root, step: Array) -> Root:
        """The sketch of `root` as another `Root`, which lets a subclass avoid storing the sketched rows."""
        rows = self.sketch_rows(key, root, step)
        chex.assert_shape(rows, (self.rows, root.width))
        return Root.of(rows)
