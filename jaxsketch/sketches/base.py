"""`Sketch`, the class that users hold and subclass, and its conversion to the solvers' `Embedding`."""

import copy
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.inputs import as_count, as_key
from jaxsketch.linalg import Root, Weighting, as_matrix
from jaxsketch.sketches.embedding import DEFAULT_OVERSAMPLING, UNKNOWN_DISTORTION, Embedding
from jaxsketch.tracing import compiled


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
        """Sketch one block of a matrix's rows. The sketch of the matrix is the sum of the results over all blocks.

        Args:
            key: A JAX key, which is the same for every block. Fold `offset` into it for randomness that differs by
                block.
            block: Consecutive rows of the matrix. All blocks have one length, a power of two, and rows of zeros pad the
                last block.
            offset: The index in the matrix of the block's first row.
            num_rows: The number of rows in the matrix, without the padding.
            step: The number of the solver's step, counted from 0.

        Returns:
            `S[:, offset : offset + len(block)] @ block`, which has `size` rows.
        """
        raise NotImplementedError(f"{type(self).__name__} must define `apply_block`.")

    def apply(self, key: Any, M: Any, step: int | Array = 0) -> Array:
        """Draw the sketch `S`, and apply it to a matrix.

        Args:
            key: An integer seed or a JAX key.
            M: A dense or sparse `(n, d)` matrix.
            step: The number of the solver's step, counted from 0, for a sketch that depends on it, as `growing` does.

        Returns:
            The dense matrix `S @ M`, of shape `(size, d)`. A random sketch whose `size` is None gets `8 d` rows.
        """
        matrix = as_matrix(M, "M")
        rows, width = matrix.shape
        root = Root(matrix, Weighting(jnp.ones((rows, 1), matrix.dtype)), width)
        return _apply(as_key(key), root, jnp.asarray(step, jnp.int32), sketch=embedding_of(self))


class BuiltIn(Sketch):
    """A built-in sketch as users hold it. It shows its embedding's settings, and is compared by its embedding."""

    def __init__(self, embedding: Embedding) -> None:
        vars(self).update(vars(embedding), _embedding=embedding)

    def apply_block(self, key: Array, block: Array, offset: Array, num_rows: int, step: Array) -> Array:
        return embedding_of(self).apply_block(key, block, offset, num_rows, step)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BuiltIn) and embedding_of(self) == embedding_of(other)

    def __hash__(self) -> int:
        return hash(embedding_of(self))

    def __repr__(self) -> str:
        return repr(embedding_of(self))


@dataclass(frozen=True)
class UserEmbedding(Embedding):
    """The embedding that calls `apply_block` on a user's subclass of `Sketch`."""

    sketch: Any = None

    @property
    def name(self) -> str:
        return type(self.sketch).__name__

    def distortion(self, num_rows: int, width: int) -> float:
        return UNKNOWN_DISTORTION

    def apply_block(self, key: Array, block: Array, offset: Array, num_rows: int, step: Array) -> Array:
        resized = copy.copy(self.sketch)
        object.__setattr__(resized, "size", self.size)
        return resized.apply_block(key, block, offset, num_rows, step)


def embedding_of(sketch: Any) -> Embedding:
    """The solvers' `Embedding` for a built-in sketch or a user's sketch."""
    if not isinstance(sketch, Sketch):
        hint = " Call it to make one." if callable(sketch) else ""
        raise TypeError(f"`sketch` must be a sketch such as `js.sketches.hadamard()`, got {sketch!r}.{hint}")
    return vars(sketch)["_embedding"] if isinstance(sketch, BuiltIn) else UserEmbedding(sketch.size, sketch)


@compiled
def _apply(key: Array, root: Root, step: Array, *, sketch: Embedding) -> Array:
    return sketch.sized(DEFAULT_OVERSAMPLING * root.width).sketch_rows(key, root, step)
