"""Linear constraints as one stack of rows `G x ≤ h`, equalities last, and the Newton system that they give."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.linalg.conjugate_gradients import conjugate_gradients
from jaxsketch.linalg.curvature import Curvature
from jaxsketch.linalg.factor import Factor
from jaxsketch.linalg.matrix import Entrywise, Matrix
from jaxsketch.linalg.root import Root, Weighting
from jaxsketch.objectives.constraints import Bounds, Linear
from jaxsketch.solvers.program import Program


class Block(NamedTuple):
    matrix: Matrix | None
    """None stands for the identity."""
    limits: tuple[Array, ...]
    """The upper limits, and then the negated lower ones if there are any."""
    exact: bool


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
        blocks += [Block(c.matrix, (c.rhs,), True) for c in program.equalities]
        stacked = jnp.concatenate([limit for block in blocks for limit in block.limits])
        equality = jnp.arange(len(stacked)) >= len(stacked) - sum(len(c.rhs) for c in program.equalities)
        finite = stacked < jnp.inf
        return cls(tuple(blocks), jnp.where(finite, stacked, 0.0), finite & ~equality, equality)

    def split(self, rows: Array) -> list[Array]:
        """A `(sides, n)` array for each block."""
        ends = list(itertools.accumulate(len(block.limits) * len(block.limits[0]) for block in self.blocks))
        pieces = jnp.split(rows, ends[:-1])
        return [piece.reshape(len(block.limits), -1) for piece, block in zip(pieces, self.blocks, strict=True)]

    def times(self, x: Array) -> Array:
        products = [x if block.matrix is None else block.matrix.matvec(x)[:, 0] for block in self.blocks]
        sides = [(p, -p)[: len(block.limits)] for p, block in zip(products, self.blocks, strict=True)]
        return jnp.concatenate([side for pair in sides for side in pair])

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

    def entries_times(self, function: Entrywise, vector: Array, transpose: bool = False) -> Array:
        """As `Matrix.entries_times`, for a `function` that ignores signs."""

        def product(block: Block, vector: Array) -> Array:
            if block.matrix is None:
                return function(jnp.ones_like(vector)) * vector
            return block.matrix.entries_times(function, vector, transpose)

        if transpose:
            pairs = zip(self.blocks, self.split(vector), strict=True)
            return jnp.stack([product(block, piece.sum(0)) for block, piece in pairs]).sum(0)
        return jnp.concatenate([jnp.tile(product(block, vector), len(block.limits)) for block in self.blocks])


class Step(NamedTuple):
    x: Array
    dual: Array
    rows: Array
    """`G x`."""


class NewtonSystem(NamedTuple):
    """`P x + Gᵀ z = top` and `G x − compliance z = bottom`, where an equality's compliance is zero.

    Eliminating `z` leaves `P + Gᵀ diag(weights) G`, which has a tall square root. The weights are the inverse
    compliances, capped so that the matrix can be factored; refinement removes what the cap leaves.
    """

    polyhedron: Polyhedron
    objective: Curvature
    compliance: Array
    weights: Array
    reduced: Curvature
    factor: Factor

    def solve(self, top: Array, bottom: Array, rounds: Array | int, accuracy: float, max_iterations: int) -> Step:
        polyhedron = self.polyhedron

        def refine(_: Array, step: Step) -> Step:
            lacking = self.weights * (bottom - step.rows + self.compliance * step.dual)
            rhs = top - self.objective.times(step.x) + polyhedron.transpose_times(lacking - step.dual)
            solve = conjugate_gradients(
                self.reduced.times, rhs, self.factor.solve, accuracy=accuracy, max_iterations=max_iterations
            )
            rows = polyhedron.times(solve.x)
            return Step(step.x + solve.x, step.dual + (self.weights * rows - lacking), step.rows + rows)

        return lax.fori_loop(jnp.int32(0), jnp.int32(rounds), refine, Step(*map(jnp.zeros_like, (top, bottom, bottom))))
