"""A flat vector of parameters as a tuple of matrices, one for each layer."""

import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.base import Layout, ravel, record
from jaxsketch.linalg.columns import Selection

_LONGEST_BLOCK = 192  # A longer axis is cut into blocks. Longer blocks see more of the curvature, and cost more.

Matrices = tuple[Array, ...]
"""For each layer, a matrix, or a stack of them."""


def blocks_of(length: int) -> tuple[int, int]:
    """How many equal blocks cover an axis, and their length."""
    count = -(-length // _LONGEST_BLOCK)
    return count, -(-length // count)


def _as_matrix(shape: tuple[int, ...]) -> tuple[int, int]:
    """The squarest matrix that splits the axes in two. For a convolution, that parts its outputs from the rest."""
    if len(shape) == 2:
        return shape[0], shape[1]
    return min(((math.prod(shape[:k]), math.prod(shape[k:])) for k in range(len(shape) + 1)), key=sum)


class _Tile(NamedTuple):
    """One matrix: an array of parameters, and perhaps its bias as a further row or column."""

    array: int
    """The array's index among the leaves."""
    shape: tuple[int, int]
    bias: int | None = None
    axis: int = 0
    """The axis that the bias lengthens."""

    @property
    def whole_shape(self) -> tuple[int, ...]:
        return tuple(length + (self.bias is not None and axis == self.axis) for axis, length in enumerate(self.shape))


@record
class Tiling:
    """How a flat vector of free parameters is cut into matrices, whose sides are padded to whole blocks.

    A vector that stands beside a matrix in the pytree, and is as long as one of its sides, is taken for its bias and
    joins it. A bias and its weights move the same outputs, so their curvature is closely coupled.
    """

    layout: Layout
    free: Selection | None

    @property
    def _tiles(self) -> list[_Tile]:
        edges = [0, *itertools.accumulate(map(math.prod, self.layout.shapes))]
        runs = self.free.runs if self.free else [(0, edges[-1])]
        is_free = [any(max(a, start) < min(b, stop) for start, stop in runs) for a, b in itertools.pairwise(edges)]
        tiles = {i: _Tile(i, _as_matrix(shape)) for i, shape in enumerate(self.layout.shapes) if is_free[i]}
        paths = [path for path, _ in jax.tree.leaves_with_path(jax.tree.unflatten(self.layout.structure, is_free))]
        for i in [i for i, tile in tiles.items() if tile.shape[0] == 1 and len(self.layout.shapes[i]) != 2]:
            length = tiles[i].shape[1]
            for j in (i - 1, i + 1):
                is_layer = j in tiles and len(self.layout.shapes[j]) > 1 and paths[j][:-1] == paths[i][:-1]
                if is_layer and tiles[j].bias is None and length in tiles[j].shape:
                    # Flax puts a layer's outputs last, and Equinox, whose field is called `weight`, puts them first.
                    is_first = tiles[j].shape[0] == length and (
                        tiles[j].shape[1] != length or str(paths[j][-1]) == ".weight"
                    )
                    tiles[j] = tiles[j]._replace(bias=tiles.pop(i).array, axis=int(is_first))
                    break
        return list(tiles.values())

    def split(self, vector: Array) -> Matrices:
        leaves = jax.tree.leaves(self.layout.unravel(self.free.place(vector) if self.free else vector))

        def matrix(tile: _Tile) -> Array:
            bias = [] if tile.bias is None else [jnp.expand_dims(leaves[tile.bias].ravel(), tile.axis)]
            whole = jnp.concatenate([leaves[tile.array].reshape(tile.shape), *bias], tile.axis)
            return jnp.pad(whole, [(0, math.prod(blocks_of(length)) - length) for length in tile.whole_shape])

        return tuple(map(matrix, self._tiles))

    def join(self, matrices: Matrices) -> Array:
        leaves = [jnp.zeros(shape, matrices[0].dtype) for shape in self.layout.shapes]
        for tile, matrix in zip(self._tiles, matrices, strict=True):
            whole = matrix[: tile.whole_shape[0], : tile.whole_shape[1]]
            if tile.bias is not None:
                whole, leaves[tile.bias] = jnp.split(whole, [tile.shape[tile.axis]], tile.axis)
            leaves[tile.array] = whole
        return self.free.take(ravel(leaves)) if self.free else ravel(leaves)
