"""Linear constraints as one stack of rows `G x ≤ h`."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsketch.base import Shards
from jaxsketch.linalg import Curvature, EntryMap, Matrix, Root, Weighting
from jaxsketch.objectives.constraints import Bounds, Linear
from jaxsketch.solvers.common.program import Program


class Block(NamedTuple):
    matrix: Matrix | None
    """None stands for the identity."""
    limits: tuple[Array, ...]
    """The upper limits, and then the negated lower ones if there are any."""
    exact: bool
    equality: bool = False


def _shards(blocks: Sequence[Block]) -> Shards | None:
    return next((b.matrix.shards for b in blocks if b.matrix is not None and b.matrix.shards), None)


def _join(blocks: Sequence[Block], sides: Sequence[Sequence[Array]]) -> Array:
    """One vector from one for each side of each block, padded and interleaved so that no row changes device."""
    shards, vectors = _shards(blocks), [side for pair in sides for side in pair]
    if shards is None:
        return jnp.concatenate(vectors)
    pieces = [jnp.pad(vector, (0, -len(vector) % shards.size)).reshape(shards.size, -1) for vector in vectors]
    return shards.place(jnp.concatenate(list(map(shards.place, pieces)), axis=1).ravel())


class Polyhedron(NamedTuple):
    blocks: tuple[Block, ...]
    limits: Array
    """`h`, with zero for the rows that have no finite limit."""
    inequality: Array
    equality: Array

    @classmethod
    def of(cls, program: Program) -> "Polyhedron":
        blocks = []
        for c in program.inequalities:
            assert isinstance(c, Linear | Bounds)
            limits = (c.upper,) if c.lower is None else (c.upper, -c.lower)
            blocks.append(Block(c.matrix.measured() if isinstance(c, Linear) else None, limits, c.exact))
        return cls.stacking(*blocks, *(Block(c.matrix, (c.rhs,), True, equality=True) for c in program.equalities))

    @classmethod
    def stacking(cls, *blocks: Block) -> "Polyhedron":
        limits = _join(blocks, [block.limits for block in blocks])
        used = _join(blocks, [[limit < jnp.inf for limit in block.limits] for block in blocks])
        equality = _join(blocks, [[jnp.full(len(limit), b.equality) for limit in b.limits] for b in blocks])
        return cls(blocks, jnp.where(used, limits, 0.0), used & ~equality, equality)

    def split(self, rows: Array) -> list[Array]:
        """A `(sides, n)` array for each block: the inverse of `_join`."""
        placement, pieces = _shards(self.blocks), []
        shards = placement.size if placement else 1
        rest = (placement.place(rows) if placement else rows).reshape(shards, -1)
        for block in self.blocks:
            sides, length = len(block.limits), len(block.limits[0])
            piece, rest = jnp.split(rest, [sides * -(-length // shards)], axis=1)
            pieces.append(piece.reshape(shards, sides, -1).swapaxes(0, 1).reshape(sides, -1)[:, :length])
        return pieces

    def times(self, x: Array) -> Array:
        products = [x if block.matrix is None else block.matrix.matvec(x)[:, 0] for block in self.blocks]
        return _join(self.blocks, [(p, -p)[: len(b.limits)] for p, b in zip(products, self.blocks, strict=True)])

    def transpose_times(self, rows: Array) -> Array:
        nets = [piece[0] - piece[1:].sum(0) for piece in self.split(rows)]
        pairs = zip(nets, self.blocks, strict=True)
        return jnp.stack([net if b.matrix is None else b.matrix.rmatvec(net[:, None]) for net, b in pairs]).sum(0)

    def curvature(self, weights: Array, objective: Curvature) -> Curvature:
        """`objective + Gᵀ diag(weights) G`. The two sides of a row share one row of the square root."""
        for block, piece in zip(self.blocks, self.split(weights), strict=True):
            if block.matrix is None:
                objective = objective.shifted(piece.sum(0))
            else:
                weighting = Weighting(jnp.sqrt(piece.sum(0))[:, None])
                objective += Curvature.of(Root(block.matrix, weighting, objective.width, block.exact))
        return objective

    def entries_times(self, function: EntryMap, vector: Array, transpose: bool = False) -> Array:
        """As `Matrix.entries_times`, for a `function` that ignores signs."""

        def product(block: Block, vector: Array) -> Array:
            if block.matrix is None:
                return function(jnp.ones_like(vector)) * vector
            return block.matrix.entries_times(function, vector, transpose)

        if transpose:
            pairs = zip(self.blocks, self.split(vector), strict=True)
            return jnp.stack([product(block, piece.sum(0)) for block, piece in pairs]).sum(0)
        return _join(self.blocks, [[product(block, vector)] * len(block.limits) for block in self.blocks])
