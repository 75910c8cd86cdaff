"""The certificate of cone programs: the only source of their `CONVERGED`, `INFEASIBLE` and `UNBOUNDED`.

The program is to minimize `½ xᵀPx + c·x` subject to `G x + s = h`, with the slack `s` in a cone: non-negative for
inequalities, zero for equalities, or a positive semidefinite matrix. An iterate holds `x`, `s` and the multipliers `z`.
The steps keep `s` in the cone and `z` in the dual cone, so those two conditions are not checked here. The residuals and
the gap are

    r_p = G x + s − h                                 (primal)
    r_d = P x + c + Gᵀz                               (dual: the gradient of the Lagrangian)
    gap = s·z + |x·r_d| + |z·r_p| + rounding          (a bound on xᵀPx + c·x + h·z, the duality gap)

Each claim is tested twice. The first test takes the largest entry in the program's units, which are estimates of the
size of each row, each variable and the objective. The second holds every row or column to the terms that it adds up
itself, so that poor units can cost steps but cannot make a claim false. Below, `|·|` is taken entry by entry, and `≲`
means "is at most a tolerance times". Each sum of terms includes a small floor, in case all its terms tend to zero.

`optimality`, for `CONVERGED`:

    in units        gap ≲ |objective|, or gap ≤ tol;  r_p ≲ size of x, and of h;  r_d ≲ size of c and P x
    each row        violation of G x ≤ h  ≲  |G| |x| + |h|
    each column     |r_d|  ≲  |c| + |P| |x| + |G|ᵀ |z|

`infeasibility`, for `INFEASIBLE`. If `Gᵀz = 0`, a feasible point would give `0 ≤ z·s = h·z` (Farkas' lemma), so:

    in units        h·z < 0 by more than rounding;  Gᵀz ≲ −h·z
    each column     |Gᵀz|  ≲  |G|ᵀ |z|

`ray`, for `UNBOUNDED`, which also needs some iterate to pass `is_feasible`. Here `x` is taken as a direction:

    in units        −c·x > xᵀPx;  violation of G x ≤ 0  ≲  −c·x / size of c
    each row        violation of G x ≤ 0  ≲  |G| |x|
    curvature       xᵀPx is within the rounding of |x|ᵀ |P| |x|

For a matrix inequality a row is one entry of the matrix, and its distance from that entry of `s` bounds its violation.

Infeasibility and rays are considered only once the iterates have diverged, which `has_diverged` tells from `−c·x` and
from `κ`, the slack that the homogeneous embedding gives to the duality gap.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsketch.base import by_precision, clear_of_rounding, divide, epsilon, half_the_digits, when
from jaxsketch.solvers.primal_dual.cone import Iterate
from jaxsketch.solvers.primal_dual.statement import Residuals, Statement

# Each of the next four constants is a pair: the value in float64, and the value in float32.
_TIGHT = (1e-10, 1e-6)  # The default tolerance on the relative gap and residuals.
_LOOSE = (1e-7, 1e-3)  # The tolerance that is accepted once rounding has stopped progress.
_PROOF_TOLERANCE = (1e-8, 1e-4)  # The relative error allowed in a proof of infeasibility or in a ray.
_FLOOR = (1e-3, 1e-2)  # The fraction of its unit that stands for a row's or column's terms if they all tend to zero.
_LEAST_SIZE = 1e-3  # The fraction of its unit that is taken for the size of `x`, or of the gradient, if that is less.
# The fractions of the objective's terms that stand for its size when the terms cancel: for the tight tolerance, and for
# the loose one.
_CANCELLATION, _LOOSE_CANCELLATION = 1e-4, 1e-2
# The iterates have diverged once `κ`, or `−c·x`, is this many of the objective's units. Lower values would mistake a
# distant optimum for divergence.
_DIVERGED_KAPPA, _DIVERGED_COST = 1e4, 1e2
# A ray's curvature may be this many ε of its terms, and entries below this many √ε of the largest are exempt. A higher
# value would mistake a distant minimum for a ray.
_FLAT = 10
# The multiple of its tolerance that a proof of infeasibility may reach if its columns cancel to rounding. A higher
# value would overlook a distant feasible point.
_MOST_PROOF_ERROR = 10


class Reading(NamedTuple):
    """An iterate with its residuals, and their sizes in the program's units."""

    statement: Statement
    iterate: Iterate
    residuals: Residuals
    size: Array
    """The largest entry of `x`, in the variables' units, with a floor."""
    gradient_size: Array
    """The `gradient_norm` of the larger of `c` and `P x`, with a floor."""
    primal_error: Array
    """The largest entry of the primal residual, relative to its row's limit and to its unit times `size`."""
    dual_error: Array
    """The `gradient_norm` of the dual residual, over `gradient_size`."""

    def gradient_norm(self, gradient: Array) -> Array:
        """The largest entry of `gradient`, once each is multiplied by its variable's unit."""
        return jnp.abs(gradient * self.statement.units.columns).max()

    @property
    def x_floor(self) -> Array:
        """For each variable, the size that stands for it when it tends to zero."""
        return by_precision(self.size, *_FLOOR) * self.size * self.statement.units.columns


def read(statement: Statement, iterate: Iterate) -> Reading:
    """Compute the iterate's residuals afresh from the data, and measure them in the program's units."""
    residuals, units = statement.residuals(iterate), statement.units
    columns, least_size = units.columns, _LEAST_SIZE * units.floor_fraction
    gradient = jnp.maximum(jnp.abs(statement.cost), jnp.abs(residuals.quadratic_gradient))
    parts = jnp.stack([iterate.x / columns, gradient * columns, residuals.dual * columns, columns])
    size, gradient_size, imbalance, largest_unit = jnp.abs(parts).max(1)
    size = jnp.maximum(size, least_size / jnp.maximum(largest_unit, 1.0))
    gradient_size = jnp.maximum(gradient_size, jnp.where(gradient_size == 0, 1.0, least_size) * units.value)
    row_sizes = jnp.maximum(size, least_size) * units.rows + jnp.abs(statement.cone.limits)
    primal_error = jnp.max(jnp.abs(residuals.primal) / row_sizes)
    return Reading(statement, iterate, residuals, size, gradient_size, primal_error, imbalance / gradient_size)


class Optimality(NamedTuple):
    """How near an iterate is to an optimum."""

    gap: Array
    """The duality gap, with allowances for the residuals and for rounding."""
    error: Array
    """The worst of the gap and the residuals, each over its tight tolerance. An error of 1 or less meets them all."""
    acceptable: Array
    """Whether the iterate meets the loose tolerance, in units and in each row and column. `CONVERGED` needs this."""


def optimality(reading: Reading, tol: Any, strictness: float = 1.0) -> Optimality:
    """Test an iterate for optimality.

    `tol` is the user's absolute tolerance on the gap, or None for the default relative one. `strictness` divides the
    loose tolerance.
    """
    statement, (x, slack, dual, _), residuals = reading[:3]
    eps, tight = epsilon(x), by_precision(x, *_TIGHT)
    loose = jnp.asarray(by_precision(x, *_LOOSE) / strictness, x.dtype)
    # The three sums are `|c|·|x|`, `½ xᵀPx` and `x·r_d`.
    sums = jnp.stack([jnp.abs(statement.cost * x), residuals.quadratic_gradient * x / 2, residuals.dual * x]).sum(1)
    magnitude = sums[0] + jnp.abs(sums[1])
    # The duality gap, with what the residuals and rounding could hide added to it.
    gap = slack @ dual + eps * magnitude + jnp.abs(sums[2]) + jnp.abs(dual @ residuals.primal)
    size = jnp.abs(residuals.value) + _CANCELLATION * magnitude + half_the_digits(x) * statement.units.small_value
    residual = jnp.maximum(reading.primal_error, reading.dual_error)
    if tol is None:
        error = jnp.maximum(gap / size, residual) / tight
        within_loose = jnp.maximum(gap / (size + _LOOSE_CANCELLATION * magnitude), residual) <= loose
    else:
        allowed = jnp.clip(tol / size, tight, 10 * loose)
        error = jnp.maximum(gap / jnp.maximum(tol, eps**2 * size), residual / allowed)
        loose = jnp.maximum(allowed, loose)
        within_loose = (gap <= tol) & (residual <= loose)

    def entry_by_entry() -> Optimality:
        terms = statement.cone.term_sums(jnp.abs, x)
        # Where a row's terms cancel, its residual cannot show a violation smaller than their rounding.
        row_rounding = eps * jnp.abs(dual) @ terms
        holds = within_loose & _meets_each_row(reading, terms, loose) & _balances_each_column(reading, loose)
        return Optimality(jnp.fmax(gap, row_rounding), error, holds & (tol is None or row_rounding <= tol))

    return when(within_loose, entry_by_entry, Optimality(gap, error, jnp.array(False)))


def is_feasible(reading: Reading) -> Array:
    """Whether `x` meets the constraints to the loose tolerance, both in units and row by row."""
    x, loose = reading.iterate.x, by_precision(reading.size, *_LOOSE)
    within_loose = reading.primal_error * jnp.maximum(reading.size, 1.0) <= loose
    return within_loose & _meets_each_row(reading, reading.statement.cone.term_sums(jnp.abs, x), loose)


def _meets_each_row(reading: Reading, terms: Array, tolerance: Array | float) -> Array:
    """Whether no row is violated by more than the fraction `tolerance` of its own `terms` and its limit."""
    cone, units, limits = reading.statement.cone, reading.statement.units, jnp.abs(reading.statement.cone.limits)
    # A limit that is clear of rounding in the user's units sets its row's allowance, however large other limits are.
    terms_in_user_units = cone.term_sums(jnp.abs, jnp.minimum(reading.size * units.columns, 1.0))
    significant = limits > clear_of_rounding(terms_in_user_units) * terms_in_user_units
    allowance = jnp.where(significant, limits, cone.term_sums(jnp.abs, reading.x_floor))
    violation = cone.violation(reading.residuals.rows - cone.limits, reading.iterate.slack)
    return jnp.all(violation <= tolerance * (terms + allowance))


def _balances_each_column(reading: Reading, tolerance: Array) -> Array:
    """Whether no entry of the Lagrangian's gradient is more than the fraction `tolerance` of its own terms."""
    statement, iterate = reading.statement, reading.iterate
    terms = jnp.abs(statement.cost) + statement.objective.absolute_times(iterate.x)
    terms += statement.cone.term_sums(jnp.abs, iterate.dual, transpose=True)
    floor = by_precision(terms, *_FLOOR) * reading.gradient_size / statement.units.columns
    return jnp.all(jnp.abs(reading.residuals.dual) <= tolerance * (terms + floor))


class Proof(NamedTuple):
    """How near an iterate is to showing that there is no solution, by Farkas' lemma."""

    error: Array
    """The proof's error in the program's units, over its tolerance. The careful method tracks progress by it."""
    holds: Array
    """Whether the proof has passed every test, those of each row or column included."""


def infeasibility(reading: Reading) -> Proof:
    """Multipliers with `Gᵀz = 0` and `h·z < 0` show that no point is feasible."""
    cone, units, dual = reading.statement.cone, reading.statement.units, reading.iterate.dual
    tolerance, constraint_gradient = by_precision(dual, *_PROOF_TOLERANCE), reading.residuals.constraint_gradient
    # The constraints, summed with the weights `z`, say that `0 ≤ h·z`. `contradiction` is how far that fails.
    contradiction = -(cone.limits @ dual) - clear_of_rounding(dual) * jnp.abs(cone.limits) @ jnp.abs(dual)
    error = jnp.where(contradiction > 0, reading.gradient_norm(constraint_gradient) / contradiction, jnp.inf)
    error /= tolerance

    def cancels_in_each_column() -> Array:
        terms = cone.term_sums(jnp.abs, dual, transpose=True)
        terms += by_precision(dual, *_FLOOR) * reading.gradient_norm(terms) / units.columns
        # If `−h·z` is too small for the error to reach its tolerance, each column has to cancel to rounding instead.
        leftover, allowed = jnp.abs(constraint_gradient), jnp.where(error <= 1, tolerance, clear_of_rounding(dual))
        return jnp.all(leftover <= allowed * terms)

    plausible = has_diverged(reading) & (error <= _MOST_PROOF_ERROR)
    return Proof(error, plausible & when(plausible, cancels_in_each_column, jnp.array(False)))


def ray(reading: Reading) -> Proof:
    """A direction with `G x ≤ 0`, `P x = 0` and `c·x < 0` shows that a feasible program has no minimum."""
    cone, objective, units = reading.statement.cone, reading.statement.objective, reading.statement.units
    x, quadratic_gradient = reading.iterate.x, reading.residuals.quadratic_gradient
    tolerance, error = by_precision(x, *_PROOF_TOLERANCE), ray_error(reading)

    def holds_in_each_row() -> Array:
        # Entries of `x` that are negligible beside the largest are no part of the ray, and may have curvature.
        vanishing = jnp.where(jnp.abs(x) <= _FLAT * half_the_digits(x) * reading.size * units.columns, jnp.abs(x), 0.0)
        rounding = _FLAT * epsilon(x) * jnp.abs(x) @ objective.absolute_times(x)
        flat = x @ quadratic_gradient <= rounding + 2 * vanishing @ objective.absolute_times(vanishing)
        violation = cone.violation(reading.residuals.rows, reading.iterate.slack)
        return flat & jnp.all(violation <= tolerance * cone.term_sums(jnp.abs, jnp.abs(x) + reading.x_floor))

    plausible = has_diverged(reading) & (error <= tolerance)
    curvature, decrease = reading.gradient_norm(quadratic_gradient), jnp.maximum(cost_decrease(reading), 0.0)
    proof_error = (error + divide(curvature, decrease, jnp.inf)) / tolerance
    return Proof(proof_error, plausible & when(plausible, holds_in_each_row, jnp.array(False)))


def ray_error(reading: Reading) -> Array:
    """How far `x`, taken as a direction, violates `G x ≤ 0` for each unit by which the cost falls.

    The error is infinite unless the cost falls by more than `xᵀPx`.
    """
    statement, residuals, decrease = reading.statement, reading.residuals, cost_decrease(reading)
    violation = jnp.max(statement.cone.violation(residuals.rows, reading.iterate.slack) / statement.units.rows)
    decreases = decrease > jnp.maximum(reading.iterate.x @ residuals.quadratic_gradient, 0.0)
    return jnp.where(decreases, violation * reading.gradient_norm(statement.cost) / decrease, jnp.inf)


def cost_decrease(reading: Reading) -> Array:
    """`−c·x`, less its rounding."""
    cost, x = reading.statement.cost, reading.iterate.x
    return -(cost @ x) - clear_of_rounding(x) * jnp.abs(cost) @ jnp.abs(x)


def has_diverged(reading: Reading) -> Array:
    """Whether `κ` or `−c·x` is far above the objective's unit, as happens when the program has no solution."""
    value = reading.statement.units.value
    return (reading.iterate.kappa > _DIVERGED_KAPPA * value) | (cost_decrease(reading) > _DIVERGED_COST * value)
