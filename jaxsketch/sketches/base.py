"""The protocol that every sketch follows."""

import copy
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.linalg import platform
from jaxsketch.linalg.inputs import as_count, as_key, as_matrix
from jaxsketch.linalg.root import Root, Weighting
from jaxsketch.linalg.sharding import compiled


class Sketch:
    """A random `size × n` matrix `S` with `E[SᵀS] = I`, applied to one block of rows at a time.

    To write your own, subclass this and define `apply_block`. A sketch is static under `jit`: it is compared
    with `==`, so make it a frozen dataclass or reuse one instance.

    >>> class CountSketch(js.sketches.Sketch):
    ...     def apply_block(self, key, block, offset, num_rows, step):
    ...         bucket_key, sign_key = jax.random.split(jax.random.fold_in(key, offset))
    ...         buckets = jax.random.randint(bucket_key, (len(block),), 0, self.size)
    ...         signs = jax.random.rademacher(sign_key, (len(block), 1), block.dtype)
    ...         return jax.ops.segment_sum(signs * block, buckets, self.size)
    >>> CountSketch(32).apply(0, jnp.ones((1000, 3))).shape
    (32, 3)
    """

    size: int | None = None
    """The number of rows. If None, it is set from the problem's shape before the sketch is used."""

    def __init__(self, size: int | None = None) -> None:
        self.size = None if size is None else as_count(size, "size")

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)

    def apply_block(self, key: Array, block: Array, offset: Array, num_rows: int, step: Array) -> Array:
        """`S[:, offset : offset + len(block)] @ block`. The sketch is the sum of these over all blocks.

        Every block gets the same `key` and has the same length, a power of two; zeros follow the last of the
        `num_rows` rows. `step` counts the solver's steps from 0.
        """
        raise NotImplementedError(f"{type(self).__name__} must define `apply_block`.")

    def apply(self, key: Any, M: Any, step: int | Array = 0) -> Array:
        """`S @ M` for a dense or sparse `(n, d)` matrix. `key` is an integer or a JAX key."""
        matrix = as_matrix(M, "M")
        rows, width = matrix.shape
        root = Root(matrix, Weighting(jnp.ones((rows, 1), matrix.dtype)), width)
        return _apply(self._sized(8 * width), as_key(key), root, jnp.asarray(step, jnp.int32))

    @property
    def _rows(self) -> int:
        assert self.size is not None
        return self.size

    @property
    def _fewest_rows(self) -> int:
        """The size at the first step, which is less than `size` for a sketch that grows."""
        return self._rows

    def _sized(self, size: int) -> Self:
        """This sketch, with `size` rows unless the user chose a number."""
        return self._resized(size) if self.size is None else self

    def _resized(self, size: int) -> Self:
        resized = copy.copy(self)
        object.__setattr__(resized, "size", size)
        return resized

    def _distortion(self, num_rows: int, width: int) -> float:
        """A factor by which the sketch is very unlikely to overstate the curvature in any direction.

        Of an unknown sketch nothing is assumed, so convergence takes a nearly exact solve to confirm.
        """
        return 1e10

    def _block_rows(self, num_rows: int, width: int) -> int:
        return platform.block_rows(num_rows, max(width, self._rows))

    def _sketch_local(self, key: Array, root: Root, step: Array) -> Array:
        """Sketch rows that are all on one device."""

        def add(total: Array, block: Array, offset: Array) -> Array:
            piece = self.apply_block(key, block, offset, root.num_rows, step)
            if piece.shape != total.shape:
                raise ValueError(f"`sketch.apply_block` must return shape {total.shape}, got {piece.shape}.")
            return total + piece.astype(total.dtype)

        zeros = jnp.zeros((self._rows, root.width), root.dtype)
        return root.fold(add, zeros, self._block_rows(root.num_rows, root.width))

    def _sketch(self, key: Array, root: Root, step: Array) -> Array:
        """Sketch each device's rows with its own randomness, and add the results."""
        if root.num_shards == 1:
            return self._sketch_local(key, root, step)

        def local(piece: Root, index: Array) -> Array:
            sketch_key, sign_key = jax.random.split(jax.random.fold_in(key, index))
            # Signs cancel the products between devices, which a sampler's rows would otherwise leave.
            signs = jax.random.rademacher(sign_key, (self._rows, 1), root.dtype)
            return signs * self._sketch_local(sketch_key, piece, step)

        return root.on_each_shard(local).sum(0)

    def _sketch_root(self, key: Array, root: Root, step: Array) -> Root:
        """The same rows, in a form that need not store them."""
        return Root.of(self._sketch(key, root, step))


class BuiltIn(Sketch):
    """A sketch that equals another of its type with the same settings, and that embeds subspaces."""

    def __eq__(self, other: object) -> bool:
        return type(self) is type(other) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash((type(self), *vars(self).values()))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={value}' for name, value in vars(self).items())})"

    def _distortion(self, num_rows: int, width: int) -> float:
        # Twice the edge of the Marchenko-Pastur law.
        return 2 * (1 + (width / self._fewest_rows) ** 0.5) ** 2


@compiled
def _apply(sketch: Sketch, key: Array, root: Root, step: Array) -> Array:
    return sketch._sketch(key, root, step)
