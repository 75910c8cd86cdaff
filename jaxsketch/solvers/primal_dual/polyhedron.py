"""Linear constraints as a cone: one stack of rows `G x ≤ h`, of which some may be equalities."""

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

# The powers of ε in what is added to `slack / dual` before it is inverted: for every row, and further for an equality.
# Higher powers change the Newton step less, and make the system harder to factor.
_REGULARIZATION, _EQUALITY_REGULARIZATION = 0.7, 0.15
_NOTICEABLE_LOSS = 0.45  # A weight counts as regularized once it has lost a fraction of ε to this power.
# A slack below ε to this power, in its unit, lets a search for a central point relax its limit. With a higher power,
# the multipliers of limits with no room between them lose digits.
_TIGHT_SLACK = 0.4
# The subsample from which a tall block's units are estimated has this many rows, or this many for each column if that
# is more. A larger subsample would give units that are no better.
_BALANCED_ROWS, _BALANCED_ROWS_PER_COLUMN = 1024, 4


@record
class Block:
    """The rows of one constraint. It has one side, `A x ≤ upper` or `A x = rhs`, or a second, `−A x ≤ −lower`."""

    matrix: Matrix | None
    """`A`. None stands for the identity, as for bounds on the variables."""
    limits: tuple[Array, ...]
    """The upper limits, and then the negated lower ones if there are any."""
    exact: bool = static()
    """Whether the rows are to be kept out of the sketch."""
    equality: bool = static(default=False)


def _shards(blocks: Sequence[Block]) -> Shards | None:
    return next((b.matrix.shards for b in blocks if b.matrix is not None and b.matrix.shards), None)


def _join(blocks: Sequence[Block], sides: Sequence[Sequence[Array]]) -> Array:
    """One vector of all rows, from a vector for each side of each block.

    If the rows are sharded, the vectors are padded and interleaved so that no row changes device.
    """
    shards, vectors = _shards(blocks), [side for pair in sides for side in pair]
    if shards is None:
        return jnp.concatenate(vectors)
    pieces = [jnp.pad(vector, (0, -len(vector) % shards.size)).reshape(shards.size, -1) for vector in vectors]
    return shards.place(jnp.concatenate(list(map(shards.place, pieces)), axis=1).ravel())


@record
class Polyhedron(Cone):
    """Linear inequalities, whose slacks are non-negative, and equalities, whose slacks are zero."""

    blocks: tuple[Block, ...]
    limits: Array
    """`h`, with zero for the rows that have no finite limit."""
    inequality: Array
    """For each row, whether it is an inequality with a finite limit."""
    equality: Array
    """For each row, whether it is an equality."""
    scales: Array
    """What each row has been multiplied by: zero if it has no finite limit, and less than 1 if it has a distant one."""

    @classmethod
    def of(cls, program: Program) -> "Polyhedron":
        blocks = []
        for c in program.inequalities:
            assert isinstance(c, Linear | Bounds)
            limits = (c.upper,) if c.lower is None else (c.upper, -c.lower)
            blocks.append(Block(c.matrix.with_row_sizes() if isinstance(c, Linear) else None, limits, c.exact))
        return cls.stacking(*blocks, *(Block(c.matrix, (c.rhs,), True, equality=True) for c in program.equalities))

    @classmethod
    def stacking(cls, *blocks: Block) -> "Polyhedron":
        """The polyhedron with the rows of all these blocks, not yet scaled."""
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
            rows_per_shard = -(-length // shards)  # Rounded up.
            piece, rest = jnp.split(rest, [sides * rows_per_shard], axis=1)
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

    def _least_feasible_size(self, limits: Array) -> Array:
        """Given each limit over its row's norm, a lower bound on how far from zero a feasible `x` is."""
        return jnp.where(self.equality, jnp.abs(limits), -limits).max()

    def _row_units(self, norms: Array) -> Array:
        """Each row's norm; or for an empty row, the size of its limit, or 1 if that is zero too."""
        return jnp.where(norms > 0, norms, jnp.where(self.limits == 0, 1.0, jnp.abs(self.limits)))

    def units(self, objective: Curvature, cost: Array) -> Units:
        diagonal = jnp.abs(objective.full_diagonal())
        matrices = [_subsampled(block.matrix) for block in self.blocks if block.matrix is not None]
        balanced = balanced_columns(matrices, cost, diagonal)
        limits = divide(self.limits, jnp.sqrt(self.term_sums(jnp.square, balanced)))
        size = overall_size(balanced, limits, self._least_feasible_size(limits), cost, diagonal)
        columns = size * balanced
        for block in self.blocks:
            if block.matrix is None:  # A variable is never larger than its bounds, if they are not both near zero.
                largest_bound = jnp.abs(jnp.stack(block.limits)).max(0)
                columns = jnp.where(
                    largest_bound > half_the_digits(size) * jnp.minimum(columns, 1.0),
                    jnp.minimum(columns, largest_bound),
                    columns,
                )
        rows = self._row_units(jnp.sqrt(self.term_sums(jnp.square, columns / size)) * size)
        return units_of(rows, columns, cost, diagonal)

    def rough_units(self, objective: Curvature, cost: Array) -> Units:
        diagonal = jnp.abs(objective.full_diagonal())
        matrices = [_subsampled(block.matrix) for block in self.blocks if block.matrix is not None]
        balanced = roughly_balanced(matrices, cost, diagonal)
        norms = jnp.sqrt(self.term_sums(jnp.square, balanced))
        limits = divide(self.limits, norms)
        size, floor_fraction = rough_size(balanced, limits, self._least_feasible_size(limits), cost, diagonal)
        return rough_units_of(self._row_units(size * norms), size * balanced, cost, diagonal, floor_fraction)

    def scaled(self, units: Units) -> Self:
        """The polyhedron with each row whose limit exceeds its unit scaled down, so that the two are equal.

        The slack and the multiplier of a distant limit would otherwise leave the dtype's range.
        """
        distant = self.inequality & (self.limits > units.rows)
        scales = jnp.where(distant, divide(units.rows, self.limits), self.scales)
        return replace(self, limits=jnp.where(distant, units.rows, self.limits), scales=scales)

    def center(self, units: Units) -> tuple[Array, Array]:
        return jnp.where(self.inequality, units.rows, 0.0), jnp.where(self.inequality, units.value / units.rows, 0.0)

    def scaling(self, iterate: Iterate, units: Units) -> Scaling:
        mean, eps = self.mean_product(iterate), epsilon(iterate.x)
        largest_dual = jnp.maximum(units.value, jnp.abs(iterate.dual * units.rows).max())
        size = jnp.maximum(1.0, jnp.abs(iterate.x / units.columns).max())
        regularization = eps**_REGULARIZATION * size / largest_dual
        # An equality's exact weight is infinite. It gets somewhat more than the heaviest active inequality would have.
        of_equalities = eps**_EQUALITY_REGULARIZATION * mean / largest_dual / largest_dual
        regularization += jnp.where(self.equality, of_equalities, 0.0)
        regularization *= (self.scales * units.rows) ** 2
        slack_per_dual = divide(iterate.slack, iterate.dual)
        weights = jnp.where(self.inequality | self.equality, 1 / (slack_per_dual + regularization), 0.0)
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
        # Each slack and its multiplier get the wanted product, and keep their difference as measured in their units.
        difference, level = iterate.slack / units.rows - iterate.dual * units.rows / units.value, product / units.value
        larger = (jnp.abs(difference) + jnp.sqrt(difference**2 + 4 * level)) / 2
        slack = units.rows * jnp.where(difference > 0, larger, level / larger)
        dual = jnp.where(self.inequality, product / slack, jnp.where(self.equality, iterate.dual, 0.0))
        return Iterate(iterate.x, jnp.where(self.inequality, slack, 0.0), dual, product)

    def removable(self, residual: Array, iterate: Iterate, units: Units) -> Array:
        """The primal `residual`, less the violations of rows whose slack is nearly zero.

        Limits with no room between them, such as a fixed variable's, have a central point only once they are relaxed.
        """
        tight = self.inequality & (iterate.slack < epsilon(residual) ** _TIGHT_SLACK * units.rows)
        return jnp.where(tight, jnp.minimum(residual, 0.0), residual)

    def iterate_from(self, x: Array, duals: Sequence[Any], program: Program) -> Iterate:
        """The iterate with this `x` and these multipliers, one for each constraint. Its slacks may be negative."""
        used = {id(constraint): dual for constraint, dual in zip(program.constraints, duals, strict=True)}
        given = [used[id(constraint)] for constraint in (*program.inequalities, *program.equalities)]
        sides = [[ravel(dual.upper), ravel(dual.lower)] if isinstance(dual, TwoSided) else [dual] for dual in given]
        return Iterate(x, self.limits - self.times(x), divide(_join(self.blocks, sides), self.scales), 0 * x[0])

    def through_origin(self, flag: Array) -> Self:
        return replace(
            self, limits=jnp.where(flag, 0.0, self.limits), scales=jnp.where(flag & self.inequality, 1.0, self.scales)
        )

    def with_derivatives_of(self, program: Program) -> Self:
        fresh = self.of(program)
        return replace(self, blocks=fresh.blocks, limits=with_derivative_of(self.scales * fresh.limits, self.limits))


def _subsampled(matrix: Matrix) -> Matrix:
    """A subsample of a tall dense matrix's rows, which is enough to size its columns; or any other matrix whole."""
    count = max(_BALANCED_ROWS, _BALANCED_ROWS_PER_COLUMN * matrix.shape[1])
    return (
        Dense(matrix.every_kth_row(matrix.values, count))
        if isinstance(matrix, Dense) and matrix.shape[0] > 2 * count
        else matrix
    )


class _Diagonal(Scaling):
    """The scaling of linear rows, whose weights are `1 / (slack / dual + regularization)`.

    Regularization caps the weights so that the Newton system can be factored. Iterative refinement undoes the cap.
    """

    def __init__(
        self, polyhedron: Polyhedron, iterate: Iterate, mean: Array, weights: Array, lost_fraction: Array
    ) -> None:
        self.polyhedron, self.iterate, self.mean, self.weights = polyhedron, iterate, mean, weights
        self.lost_fraction = lost_fraction
        """The fraction of each exact weight that regularization has removed."""
        duals = jnp.where(polyhedron.inequality, iterate.dual, 0.0)
        self.products, self.identity = iterate.slack * duals, polyhedron.inequality.astype(weights.dtype)
        self.inverse_slack, self.inverse_dual = divide(1.0, iterate.slack), divide(1.0, duals)
        self.regularized = jnp.any(lost_fraction > epsilon(weights) ** _NOTICEABLE_LOSS)

    def curvature(self, objective: Curvature) -> Curvature:
        return self.polyhedron.curvature(self.weights, objective)

    def weigh(self, rows: Array) -> Array:
        return self.weights * rows

    def regularization_error(self, dual: Array) -> Array:
        return -self.lost_fraction * dual

    def as_slack(self, change: Array) -> Array:
        return change * self.inverse_dual

    def slack_step(self, change: Array, dual: Array, feasible: Array) -> Array:
        return self.as_slack(change - self.iterate.slack * dual)

    def second_order(self, direction: Iterate) -> Array:
        return direction.slack * direction.dual

    def least_relative_rate(self, direction: Iterate) -> Array:
        return jnp.minimum(direction.slack * self.inverse_slack, direction.dual * self.inverse_dual).min(initial=0.0)
