"""Linear constraints as one stack of rows `G x ≤ h`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxsketch.base import PyTree, Shards, divide, epsilon, half_the_digits, ravel, record, static, with_derivative_of
from jaxsketch.linalg import Curvature, Dense, EntryMap, Matrix, Root, Weighting
from jaxsketch.objectives.constraints import Bounds, Linear, TwoSided
from jaxsketch.solvers.common.program import Program
from jaxsketch.solvers.primal_dual.cone import Cone, Iterate, Scaling, Units
from jaxsketch.solvers.primal_dual.units import (
    balanced_columns,
    overall_size,
    rough_size,
    rough_units_of,
    roughly_balanced,
    units_of,
)

# Powers of ε. Higher ones change the Newton step less, and spread the curvatures further than a factor can bear.
_REGULARIZATION, _EQUALITY_REGULARIZATION = 0.7, 0.15
_NOTICEABLE_CAP = 0.45  # The power of ε by which a weight must change before refinement has to undo it.
_LEAST_ROOM = 0.4  # A power of ε. With a higher one, the multipliers of limits with no room between them lose digits.
_BALANCED_ROWS, _BALANCED_ROWS_PER_COLUMN = 1024, 4  # More would measure the units no better.


@record
class Block:
    matrix: Matrix | None
    """None stands for the identity."""
    limits: tuple[Array, ...]
    """The upper limits, and then the negated lower ones if there are any."""
    exact: bool = static()
    equality: bool = static(default=False)


def _shards(blocks: Sequence[Block]) -> Shards | None:
    return next((b.matrix.shards for b in blocks if b.matrix is not None and b.matrix.shards), None)


def _join(blocks: Sequence[Block], sides: Sequence[Sequence[Array]]) -> Array:
    """One vector from one for each side of each block, padded and interleaved so that no row changes device."""
    shards, vectors = _shards(blocks), [side for pair in sides for side in pair]
    if shards is None:
        return jnp.concatenate(vectors)
    pieces = [jnp.pad(vector, (0, -len(vector) % shards.size)).reshape(shards.size, -1) for vector in vectors]
    return shards.place(jnp.concatenate(list(map(shards.place, pieces)), axis=1).ravel())


@record
class Polyhedron(Cone):
    blocks: tuple[Block, ...]
    limits: Array
    """`h`, with zero for the rows that have no finite limit."""
    inequality: Array
    equality: Array
    scales: Array
    """What each row has been multiplied by: zero if it has no finite limit, and less than 1 if it has a distant one."""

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
        return cls(blocks, jnp.where(used, limits, 0.0), used & ~equality, equality, used.astype(limits.dtype))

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
        return self.scales * _join(
            self.blocks, [(p, -p)[: len(b.limits)] for p, b in zip(products, self.blocks, strict=True)]
        )

    def transpose_times(self, rows: Array) -> Array:
        nets = [piece[0] - piece[1:].sum(0) for piece in self.split(self.scales * rows)]
        pairs = zip(nets, self.blocks, strict=True)
        return jnp.stack([net if b.matrix is None else b.matrix.rmatvec(net[:, None]) for net, b in pairs]).sum(0)

    def curvature(self, weights: Array, objective: Curvature) -> Curvature:
        """`objective + Gᵀ diag(weights) G`. The two sides of a row share one row of the square root."""
        for block, piece in zip(self.blocks, self.split(self.scales**2 * weights), strict=True):
            if block.matrix is None:
                objective = objective.shifted(piece.sum(0))
            else:
                weighting = Weighting(jnp.sqrt(piece.sum(0))[:, None])
                objective += Curvature.of(Root(block.matrix, weighting, objective.width, block.exact))
        return objective

    def term_sums(self, function: EntryMap, vector: Array, transpose: bool = False) -> Array:
        def product(block: Block, vector: Array) -> Array:
            if block.matrix is None:
                return function(vector)
            return block.matrix.term_sums(function, vector, transpose)

        if transpose:
            pairs = zip(self.blocks, self.split(jnp.abs(self.scales * vector)), strict=True)
            return jnp.stack([product(block, piece.sum(0)) for block, piece in pairs]).sum(0)
        return function(self.scales) * _join(
            self.blocks, [[product(block, vector)] * len(block.limits) for block in self.blocks]
        )

    @property
    def degree(self) -> Array:
        return self.inequality.sum(dtype=self.limits.dtype)

    @property
    def has_equalities(self) -> bool:  # type: ignore[override]
        return any(block.equality for block in self.blocks)

    def _needed(self, limits: Array) -> Array:
        """Given each limit over its row's norm, how far from zero `x` has to be to meet them all."""
        return jnp.where(self.equality, jnp.abs(limits), -limits).max()

    def _row_units(self, norms: Array) -> Array:
        return jnp.where(norms > 0, norms, jnp.where(self.limits == 0, 1.0, jnp.abs(self.limits)))

    def units(self, objective: Curvature, cost: Array) -> Units:
        diagonal = jnp.abs(objective.full_diagonal())
        balanced = balanced_columns([_thinned(b.matrix) for b in self.blocks if b.matrix is not None], cost, diagonal)
        limits = divide(self.limits, jnp.sqrt(self.term_sums(jnp.square, balanced)))
        size = overall_size(balanced, limits, self._needed(limits), cost, diagonal)
        columns = size * balanced
        for block in self.blocks:
            if block.matrix is None:  # A variable is never larger than its bounds, if they are not both near zero.
                widest = jnp.abs(jnp.stack(block.limits)).max(0)
                columns = jnp.where(
                    widest > half_the_digits(size) * jnp.minimum(columns, 1.0), jnp.minimum(columns, widest), columns
                )
        rows = self._row_units(jnp.sqrt(self.term_sums(jnp.square, columns / size)) * size)
        return units_of(rows, columns, cost, diagonal)

    def rough_units(self, objective: Curvature, cost: Array) -> Units:
        diagonal = jnp.abs(objective.full_diagonal())
        balanced = roughly_balanced([_thinned(b.matrix) for b in self.blocks if b.matrix is not None], cost, diagonal)
        norms = jnp.sqrt(self.term_sums(jnp.square, balanced))
        limits = divide(self.limits, norms)
        size, trust = rough_size(balanced, limits, self._needed(limits), cost, diagonal)
        return rough_units_of(self._row_units(size * norms), size * balanced, cost, diagonal, trust)

    def scaled(self, units: Units) -> Self:
        """A distant limit's slack and multiplier would leave the dtype's range, so its row is scaled down instead."""
        distant = self.inequality & (self.limits > units.rows)
        scales = jnp.where(distant, divide(units.rows, self.limits), self.scales)
        return replace(self, limits=jnp.where(distant, units.rows, self.limits), scales=scales)

    def center(self, units: Units) -> tuple[Array, Array]:
        return jnp.where(self.inequality, units.rows, 0.0), jnp.where(self.inequality, units.value / units.rows, 0.0)

    def scaling(self, iterate: Iterate, units: Units) -> Scaling:
        mean, eps = self.mean_product(iterate), epsilon(iterate.x)
        price = jnp.maximum(units.value, jnp.abs(iterate.dual * units.rows).max())
        size = jnp.maximum(1.0, jnp.abs(iterate.x / units.columns).max())
        # An equality weighs as an active inequality with the largest multiplier would, and then some.
        regularization = eps**_REGULARIZATION * size / price
        regularization += jnp.where(self.equality, eps**_EQUALITY_REGULARIZATION * mean / price / price, 0.0)
        regularization *= (self.scales * units.rows) ** 2
        compliance = divide(iterate.slack, iterate.dual)
        weights = jnp.where(self.inequality | self.equality, 1 / (compliance + regularization), 0.0)
        return _Diagonal(self, iterate, mean, weights, weights * regularization)

    def violation(self, excess: Array, slack: Array) -> Array:
        return jnp.where(self.equality, jnp.abs(excess), jnp.maximum(excess, 0.0))

    def complementarity(self, x: Array, dual: Array, held: Iterate, scaling: Scaling) -> Array:
        return self.times(x) - self.limits + divide(scaling.products, jnp.where(self.inequality, dual, 0.0))

    def multipliers(self, dual: Array, program: Program, x: PyTree) -> tuple[Any, ...]:
        pieces = self.split(self.scales * dual)
        duals = [c.split(piece.ravel(), x) for c, piece in zip(program.inequalities, pieces, strict=False)]  # type: ignore[attr-defined]
        return program.in_order(duals, jnp.concatenate([dual[:0], *(piece[0] for piece in pieces[len(duals) :])]))

    def clipped(self, x: Array, program: Program) -> Array:
        for constraint in program.inequalities:
            if isinstance(constraint, Bounds):
                x = with_derivative_of(x, jnp.clip(x, constraint.lower, constraint.upper))
        return x

    def centered(self, iterate: Iterate, units: Units, product: Array) -> Iterate:
        # In their units, the difference of a slack and its multiplier is kept.
        difference, level = iterate.slack / units.rows - iterate.dual * units.rows / units.value, product / units.value
        larger = (jnp.abs(difference) + jnp.sqrt(difference**2 + 4 * level)) / 2
        slack = units.rows * jnp.where(difference > 0, larger, level / larger)
        dual = jnp.where(self.inequality, product / slack, jnp.where(self.equality, iterate.dual, 0.0))
        return Iterate(iterate.x, jnp.where(self.inequality, slack, 0.0), dual, product)

    def removable(self, residual: Array, iterate: Iterate, units: Units) -> Array:
        """Limits that leave no room between them, as a fixed variable's do, have a centre only once they are eased."""
        tight = self.inequality & (iterate.slack < epsilon(residual) ** _LEAST_ROOM * units.rows)
        return jnp.where(tight, jnp.minimum(residual, 0.0), residual)

    def guessed(self, x: Array, duals: Sequence[Any], program: Program) -> Iterate:
        """The inverse of `multipliers`, with the slacks that `x` leaves. They may be negative."""
        used = {id(constraint): dual for constraint, dual in zip(program.constraints, duals, strict=True)}
        given = [used[id(constraint)] for constraint in (*program.inequalities, *program.equalities)]
        sides = [[ravel(dual.upper), ravel(dual.lower)] if isinstance(dual, TwoSided) else [dual] for dual in given]
        return Iterate(x, self.limits - self.times(x), divide(_join(self.blocks, sides), self.scales), 0 * x[0])

    def through_origin(self, flag: Array) -> Self:
        return replace(
            self, limits=jnp.where(flag, 0.0, self.limits), scales=jnp.where(flag & self.inequality, 1.0, self.scales)
        )

    def restated(self, program: Program) -> Self:
        fresh = self.of(program)
        return replace(self, blocks=fresh.blocks, limits=with_derivative_of(self.scales * fresh.limits, self.limits))


def _thinned(matrix: Matrix) -> Matrix:
    """Some rows of a tall dense block tell the sizes of its columns, without a logarithm of every entry."""
    count = max(_BALANCED_ROWS, _BALANCED_ROWS_PER_COLUMN * matrix.shape[1])
    return (
        Dense(matrix.thinned(matrix.values, count))
        if isinstance(matrix, Dense) and matrix.shape[0] > 2 * count
        else matrix
    )


class _Diagonal(Scaling):
    """The weights are `dual / slack`, capped so that the system can be factored. Refinement undoes the cap."""

    def __init__(self, polyhedron: Polyhedron, iterate: Iterate, mean: Array, weights: Array, capped: Array) -> None:
        self.polyhedron, self.iterate, self.mean, self.weights = polyhedron, iterate, mean, weights
        self.capped = capped
        """The share of each weight that the cap has taken."""
        duals = jnp.where(polyhedron.inequality, iterate.dual, 0.0)
        self.products, self.identity = iterate.slack * duals, polyhedron.inequality.astype(weights.dtype)
        self.per_slack, self.per_dual = divide(1.0, iterate.slack), divide(1.0, duals)
        self.regularized = jnp.any(capped > epsilon(weights) ** _NOTICEABLE_CAP)

    def curvature(self, objective: Curvature) -> Curvature:
        return self.polyhedron.curvature(self.weights, objective)

    def weigh(self, rows: Array) -> Array:
        return self.weights * rows

    def unmet(self, dual: Array) -> Array:
        return -self.capped * dual

    def as_slack(self, change: Array) -> Array:
        return change * self.per_dual

    def slack_step(self, change: Array, dual: Array, feasible: Array) -> Array:
        return self.as_slack(change - self.iterate.slack * dual)

    def second_order(self, direction: Iterate) -> Array:
        return direction.slack * direction.dual

    def fastest_fall(self, direction: Iterate) -> Array:
        return jnp.minimum(direction.slack * self.per_slack, direction.dual * self.per_dual).min(initial=0.0)
