"""A linear matrix inequality as a cone, with the scaling of Nesterov and Todd (1997). Matrices are flattened."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import PyTree, divide, record, where_finite
from jaxsketch.linalg import Curvature, Dense, EntryMap, Root
from jaxsketch.objectives.constraints import Pencil
from jaxsketch.solvers.common.program import Program
from jaxsketch.solvers.primal_dual.cone import Cone, Iterate, Scaling, Units
from jaxsketch.solvers.primal_dual.units import overall_size, units_of

_SWEEPS = 12  # Sweeps of Ruiz's equilibration. Each halves the logarithm of the imbalance that is left.


def _symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


@record
class MatrixInequality(Cone):
    """The constraint `limits − Σ xᵢ slopes[i] ⪰ 0`. Each entry of the matrix is one row of `G x + slack = h`."""

    slopes: Array
    """`Gᵀ`: a flattened symmetric matrix for each variable."""
    limits: Array

    has_curved_boundary = True

    @classmethod
    def of(cls, program: Program) -> "MatrixInequality":
        (constraint,), layout = program.inequalities, program.problem.layout
        assert isinstance(constraint, Pencil)
        return cls(-(constraint.F + constraint.F.mT).reshape(layout.size, -1) / 2, -_symmetric(constraint.F0).ravel())

    @property
    def order(self) -> int:
        """The number of rows, and of columns, of the matrix."""
        return math.isqrt(len(self.limits))

    @property
    def degree(self) -> Array:
        return jnp.asarray(self.order, self.limits.dtype)

    def square(self, rows: Array) -> Array:
        """The matrix whose flattened entries are `rows`."""
        return rows.reshape(self.order, self.order)

    def times(self, x: Array) -> Array:
        return x @ self.slopes

    def transpose_times(self, rows: Array) -> Array:
        return self.slopes @ rows

    def term_sums(self, function: EntryMap, vector: Array, transpose: bool = False) -> Array:
        return Dense(self.slopes).term_sums(function, vector, not transpose)

    def units(self, objective: Curvature, cost: Array) -> Units:
        sizes = jnp.abs(self.slopes).reshape(-1, self.order, self.order)

        def columns_for(sides: Array) -> Array:
            return divide(1.0, (sizes / jnp.outer(sides, sides)[None]).max((1, 2)), 1.0)

        def sweep(_: Array, sides: Array) -> Array:
            largest = (sizes * columns_for(sides)[:, None, None] / jnp.outer(sides, sides)[None]).max((0, 2))
            return sides * jnp.sqrt(jnp.where(largest > 0, largest, 1.0))

        # Ruiz's equilibration, in which row `i` and column `i` share the unit `sides[i]`, to keep the matrix symmetric.
        sides = lax.fori_loop(0, _SWEEPS, sweep, jnp.ones(self.order, sizes.dtype))
        balanced, no_curvature = columns_for(sides), jnp.zeros_like(cost)
        limits = self.square(self.limits) / jnp.outer(sides, sides)
        diagonal = jnp.diag(limits)
        # Only the negative diagonal entries and the off-diagonal ones can keep the origin from being feasible.
        needed = jnp.abs(limits - jnp.diag(jnp.maximum(jnp.diag(limits), 0.0))).max()
        size = overall_size(balanced, diagonal, needed, cost, no_curvature)
        sides *= jnp.sqrt(jnp.maximum(size, jnp.diag(limits)))
        return units_of(jnp.outer(sides, sides).ravel(), size * balanced, cost, no_curvature)

    def center(self, units: Units) -> tuple[Array, Array]:
        diagonal = self.order * jnp.diag(self.square(units.rows))
        return jnp.diag(diagonal).ravel(), jnp.diag(self.order * units.value / diagonal).ravel()

    def scaling(self, iterate: Iterate, units: Units) -> Scaling:
        return _NesterovTodd(self, iterate)

    def violation(self, excess: Array, slack: Array) -> Array:
        return jnp.abs(excess + slack)

    def complementarity(self, x: Array, dual: Array, held: Iterate, scaling: Scaling) -> Array:
        assert isinstance(scaling, _NesterovTodd)
        # On the central path `slack = μ dual⁻¹`, whose derivative is the scaling's.
        scaled_dual = scaling.scaled_dual(dual - held.dual) + jnp.diag(scaling.values)
        scaled_slack = scaling.values[:, None] * jnp.linalg.inv(_symmetric(scaled_dual)) * scaling.values[None, :]
        return self.times(x) - self.limits + (scaling.forward @ scaled_slack @ scaling.forward.T).ravel()

    def multipliers(self, dual: Array, program: Program, x: PyTree) -> tuple[Any, ...]:
        return (_symmetric(self.square(dual)),)

    def with_derivatives_of(self, program: Program) -> Self:
        return self.of(program)  # type: ignore[return-value]


class _NesterovTodd(Scaling):
    """The change of basis under which the slack `S` and the multiplier `Z` are one diagonal matrix.

    With `R` for `forward` and `R⁻¹` for `backward`, `R⁻¹ S R⁻ᵀ = Rᵀ Z R = diag(values)`. Products, and changes in them,
    are taken in that basis.
    """

    def __init__(self, cone: MatrixInequality, iterate: Iterate) -> None:
        slack_root, dual_root = jnp.linalg.cholesky(jnp.stack([cone.square(iterate.slack), cone.square(iterate.dual)]))
        # LAPACK's SVD may hang on NaN. A NaN stays in the Cholesky factors, so the failure still shows in the step.
        left, values, right = where_finite(jnp.linalg.svd, dual_root.T @ slack_root)
        self.cone, self.values = cone, values
        self.forward = slack_root @ right.T * lax.rsqrt(values)[None, :]
        self.backward = lax.rsqrt(values)[:, None] * (dual_root @ left).T
        self.products, self.identity = jnp.diag(values**2).ravel(), jnp.eye(cone.order, dtype=values.dtype).ravel()
        self.mean, self.regularized = cone.mean_product(iterate), jnp.array(True)

    def scaled_slack(self, rows: Array) -> Array:
        """`R⁻¹ S R⁻ᵀ`, for a flattened slack or step `S`."""
        return self.backward @ self.cone.square(rows) @ self.backward.T

    def scaled_dual(self, rows: Array) -> Array:
        """`Rᵀ Z R`, for a flattened multiplier or step `Z`."""
        return self.forward.T @ self.cone.square(rows) @ self.forward

    def curvature(self, objective: Curvature) -> Curvature:
        upper = jnp.triu_indices(self.cone.order)
        # The root has a row for each entry of the upper triangle, in which an off-diagonal entry counts twice.
        counts = (2 - self.cone.square(self.identity))[upper]
        rows = jax.vmap(lambda slope: self.scaled_slack(slope)[upper] * jnp.sqrt(counts), out_axes=1)(self.cone.slopes)
        return objective + Curvature.of(Root.of(rows, exact=False))

    def weigh(self, rows: Array) -> Array:
        return _symmetric(self.backward.T @ self.scaled_slack(rows) @ self.backward).ravel()

    def as_slack(self, change: Array) -> Array:
        solved = 2 * self.cone.square(change) / (self.values[:, None] + self.values[None, :])
        return _symmetric(self.forward @ solved @ self.forward.T).ravel()

    def slack_step(self, change: Array, dual: Array, feasible: Array) -> Array:
        return feasible

    def second_order(self, direction: Iterate) -> Array:
        return _symmetric(self.scaled_slack(direction.slack) @ self.scaled_dual(direction.dual)).ravel()

    def least_relative_rate(self, direction: Iterate) -> Array:
        steps = jnp.stack([self.scaled_slack(direction.slack), self.scaled_dual(direction.dual)])
        relative = steps * lax.rsqrt(jnp.outer(self.values, self.values))[None]
        return where_finite(jnp.linalg.eigvalsh, relative).min(initial=0.0)
