"""The certificate of cone programs: the only source of their `CONVERGED`, `INFEASIBLE` and `UNBOUNDED`.

Each test first measures an iterate in the program's estimated units. A claim must then also hold row by row and
column by column, against the terms that each one adds up, so that poor units can cost steps and not truth.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsketch.base import by_precision, clear_of_rounding, divide, epsilon, half_the_digits, when
from jaxsketch.solvers.primal_dual.cone import Iterate
from jaxsketch.solvers.primal_dual.statement import Residuals, Statement

# In float64 and float32: the default tolerance, what will do once rounding has stopped progress, and a proof's error.
_TIGHT, _LOOSE, _PROOF = (1e-10, 1e-6), (1e-7, 1e-3), (1e-8, 1e-4)
_VANISHED = (1e-3, 1e-2)  # The share of its unit that stands for a row's terms when they all tend to zero.
_SMALLEST = 1e-3  # The share of its unit below which a point or a gradient is not held to its own size.
_CANCELLATION, _LOOSE_CANCELLATION = 1e-4, 1e-2  # The shares of its terms that stand for an objective near zero.
# `κ`, and the fall in cost, over the objective's unit. Less would take a distant optimum for none.
_DIVERGED, _FALLEN = 1e4, 1e2
_FLAT = 10  # In ε: the curvature along a ray, over its terms. More would take a distant vertex for none.
_SLIGHT = 10  # How far rounding may spoil a proof. More would take a distant feasible point for none.


class Reading(NamedTuple):
    """An iterate with its residuals, and their sizes in the program's units."""

    statement: Statement
    iterate: Iterate
    residuals: Residuals
    size: Array
    """Of `x`."""
    pull: Array
    """The size of the objective's gradient."""
    primal_error: Array
    dual_error: Array

    def largest(self, gradient: Array) -> Array:
        return jnp.abs(gradient * self.statement.units.columns).max()

    @property
    def vanished(self) -> Array:
        """For each variable, the size that stands for it when it tends to zero."""
        return by_precision(self.size, *_VANISHED) * self.size * self.statement.units.columns


def read(statement: Statement, iterate: Iterate) -> Reading:
    residuals, units = statement.residuals(iterate), statement.units
    columns, smallest = units.columns, _SMALLEST * units.trust
    gradient = jnp.maximum(jnp.abs(statement.cost), jnp.abs(residuals.curved))
    parts = jnp.stack([iterate.x / columns, gradient * columns, residuals.dual * columns, columns])
    size, pull, imbalance, widest = jnp.abs(parts).max(1)
    size = jnp.maximum(size, smallest / jnp.maximum(widest, 1.0))
    pull = jnp.maximum(pull, jnp.where(pull == 0, 1.0, smallest) * units.value)
    row_sizes = jnp.maximum(size, smallest) * units.rows + jnp.abs(statement.cone.limits)
    primal_error = jnp.max(jnp.abs(residuals.primal) / row_sizes)
    return Reading(statement, iterate, residuals, size, pull, primal_error, imbalance / pull)


class Optimality(NamedTuple):
    gap: Array
    error: Array
    """The worst of the gap and the residuals, each over its tolerance."""
    acceptable: Array
    """Whether the iterate is optimal to the loose tolerance, which will do if rounding allows no better."""


def optimality(reading: Reading, tol: Any, strictness: float = 1.0) -> Optimality:
    """`strictness` divides the loose tolerance."""
    statement, (x, slack, dual, _), residuals = reading[:3]
    eps, tight, loose = (
        epsilon(x),
        by_precision(x, *_TIGHT),
        jnp.asarray(by_precision(x, *_LOOSE) / strictness, x.dtype),
    )
    # The duality gap, with what the residuals and rounding could hide added to it.
    sums = jnp.stack([jnp.abs(statement.cost * x), residuals.curved * x / 2, residuals.dual * x]).sum(1)
    magnitude = sums[0] + jnp.abs(sums[1])
    gap = slack @ dual + eps * magnitude + jnp.abs(sums[2]) + jnp.abs(dual @ residuals.primal)
    size = jnp.abs(residuals.value) + _CANCELLATION * magnitude + half_the_digits(x) * statement.units.small_value
    residual = jnp.maximum(reading.primal_error, reading.dual_error)
    if tol is None:
        error = jnp.maximum(gap / size, residual) / tight
        near = jnp.maximum(gap / (size + _LOOSE_CANCELLATION * magnitude), residual) <= loose
    else:
        allowed = jnp.clip(tol / size, tight, 10 * loose)
        error = jnp.maximum(gap / jnp.maximum(tol, eps**2 * size), residual / allowed)
        loose = jnp.maximum(allowed, loose)
        near = (gap <= tol) & (residual <= loose)

    def entry_by_entry() -> Optimality:
        terms = statement.cone.term_sums(jnp.abs, x)
        # Where a row's terms cancel, its residual cannot show a violation smaller than their rounding.
        hidden = eps * jnp.abs(dual) @ terms
        holds = near & _meets_each_row(reading, terms, loose) & _balances_each_column(reading, loose)
        return Optimality(jnp.fmax(gap, hidden), error, holds & (tol is None or hidden <= tol))

    return when(near, entry_by_entry, Optimality(gap, error, jnp.array(False)))


def is_feasible(reading: Reading) -> Array:
    x, loose = reading.iterate.x, by_precision(reading.size, *_LOOSE)
    nearly = reading.primal_error * jnp.maximum(reading.size, 1.0) <= loose
    return nearly & _meets_each_row(reading, reading.statement.cone.term_sums(jnp.abs, x), loose)


def _meets_each_row(reading: Reading, terms: Array, tolerance: Array | float) -> Array:
    """Whether no constraint is violated by more than a share of its own `terms` and its limit."""
    cone, units, limits = reading.statement.cone, reading.statement.units, jnp.abs(reading.statement.cone.limits)
    # A limit that is more than a speck in the user's own units is held to its size, however large the rest are.
    own = cone.term_sums(jnp.abs, jnp.minimum(reading.size * units.columns, 1.0))
    allowance = jnp.where(limits > clear_of_rounding(own) * own, limits, cone.term_sums(jnp.abs, reading.vanished))
    violation = cone.violation(reading.residuals.rows - cone.limits, reading.iterate.slack)
    return jnp.all(violation <= tolerance * (terms + allowance))


def _balances_each_column(reading: Reading, tolerance: Array) -> Array:
    """Whether no entry of the Lagrangian's gradient is more than a share of its own terms."""
    statement, iterate = reading.statement, reading.iterate
    terms = jnp.abs(statement.cost) + statement.objective.absolute_times(iterate.x)
    terms += statement.cone.term_sums(jnp.abs, iterate.dual, transpose=True)
    floor = by_precision(terms, *_VANISHED) * reading.pull / statement.units.columns
    return jnp.all(jnp.abs(reading.residuals.dual) <= tolerance * (terms + floor))


class Proof(NamedTuple):
    """How near an iterate is to showing that there is no solution, by Farkas' lemma."""

    error: Array
    """Over what a proof may have."""
    holds: Array


def infeasibility(reading: Reading) -> Proof:
    """Multipliers with `Gᵀz = 0` and `h·z < 0` show that no point is feasible."""
    cone, units, dual = reading.statement.cone, reading.statement.units, reading.iterate.dual
    proof, normal = by_precision(dual, *_PROOF), reading.residuals.normal
    shortfall = -(cone.limits @ dual) - clear_of_rounding(dual) * jnp.abs(cone.limits) @ jnp.abs(dual)
    error = jnp.where(shortfall > 0, reading.largest(normal) / shortfall, jnp.inf) / proof

    def cancels_in_each_column() -> Array:
        terms = cone.term_sums(jnp.abs, dual, transpose=True)
        terms += by_precision(dual, *_VANISHED) * reading.largest(terms) / units.columns
        # Rounding can keep a slight shortfall from a full proof. The multipliers then have to cancel to rounding.
        return jnp.all(jnp.abs(normal) <= jnp.where(error <= 1, proof, clear_of_rounding(dual)) * terms)

    shown = has_diverged(reading) & (error <= _SLIGHT)
    return Proof(error, shown & when(shown, cancels_in_each_column, jnp.array(False)))


def ray(reading: Reading) -> Proof:
    """A direction with `G x ≤ 0`, `P x = 0` and `c·x < 0` shows that a feasible program has no minimum."""
    (cone, objective, _, _, units), x, curved = reading.statement, reading.iterate.x, reading.residuals.curved
    proof, error = by_precision(x, *_PROOF), ray_error(reading)

    def holds_in_each_row() -> Array:
        # Entries that are on their way to zero may still have curvature.
        fading = jnp.where(jnp.abs(x) <= _FLAT * half_the_digits(x) * reading.size * units.columns, jnp.abs(x), 0.0)
        rounding = _FLAT * epsilon(x) * jnp.abs(x) @ objective.absolute_times(x)
        flat = x @ curved <= rounding + 2 * fading @ objective.absolute_times(fading)
        outward = cone.violation(reading.residuals.rows, reading.iterate.slack)
        return flat & jnp.all(outward <= proof * cone.term_sums(jnp.abs, jnp.abs(x) + reading.vanished))

    shown = has_diverged(reading) & (error <= proof)
    bend = divide(reading.largest(curved), jnp.maximum(descent(reading), 0.0), jnp.inf)
    return Proof((error + bend) / proof, shown & when(shown, holds_in_each_row, jnp.array(False)))


def ray_error(reading: Reading) -> Array:
    """How far `x`, taken as a direction, leaves the constraints for each unit by which the cost falls."""
    statement, residuals, fall = reading.statement, reading.residuals, descent(reading)
    outward = jnp.max(statement.cone.violation(residuals.rows, reading.iterate.slack) / statement.units.rows)
    falls = fall > jnp.maximum(reading.iterate.x @ residuals.curved, 0.0)
    return jnp.where(falls, outward * reading.largest(statement.cost) / fall, jnp.inf)


def descent(reading: Reading) -> Array:
    """`−c·x`, less its rounding."""
    cost, x = reading.statement.cost, reading.iterate.x
    return -(cost @ x) - clear_of_rounding(x) * jnp.abs(cost) @ jnp.abs(x)


def has_diverged(reading: Reading) -> Array:
    """The homogeneous embedding diverges only when there is no solution, and then `κ` outgrows everything else."""
    value = reading.statement.units.value
    return (reading.iterate.kappa > _DIVERGED * value) | (descent(reading) > _FALLEN * value)
