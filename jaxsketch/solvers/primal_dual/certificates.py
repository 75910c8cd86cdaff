"""What a primal-dual iterate proves: optimality, infeasibility or a ray of descent.

Progress is measured in the program's estimated units. A claim must also hold row by row and column by column,
against the terms that each one adds up, so that poor units can cost steps and not truth.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsketch.base import by_precision, clear_of_rounding, divide, epsilon, half_the_digits, when
from jaxsketch.linalg import Curvature
from jaxsketch.solvers.primal_dual.cone import Cone, Iterate, Units

# In float64 and float32: the default tolerance, what will do once rounding has stopped progress, and a proof's error.
_TIGHT, _LOOSE, _PROOF = (1e-10, 1e-6), (1e-7, 1e-3), (1e-8, 1e-4)
_VANISHED = (1e-3, 1e-2)  # The share of its unit that stands for a row's terms when they all tend to zero.
_SMALLEST = 1e-3  # The share of its unit below which a point or a gradient is not held to its own size.
_CANCELLATION, _LOOSE_CANCELLATION = 1e-4, 1e-2  # The shares of its terms that stand for an objective near zero.
# `κ`, and the fall in cost, over the objective's unit. Less would take a distant optimum for none.
_DIVERGED, _FALLEN = 1e4, 1e2
_FLAT = 10  # In ε: the curvature along a ray, over its terms. More would take a distant vertex for none.
_SLIGHT = 10  # How far rounding may spoil a proof. More would take a distant feasible point for none.
_ROUGH_RAY = 0.01  # The error of a ray that is worth a search for a true one.


class Residuals(NamedTuple):
    primal: Array
    dual: Array
    rows: Array
    """`G x`."""
    cost: Array
    curved: Array
    """`P x`."""
    normal: Array
    """`Gᵀ z`."""
    value: Array


def residuals_at(cone: Cone, objective: Curvature, cost: Array, constant: Array, iterate: Iterate) -> Residuals:
    rows, curved, normal = cone.times(iterate.x), objective.times(iterate.x), cone.transpose_times(iterate.dual)
    value = constant + (cost + curved / 2) @ iterate.x
    return Residuals(rows - cone.limits + iterate.slack, curved + cost + normal, rows, cost, curved, normal, value)


class Assessment(NamedTuple):
    gap: Array
    error: Array
    """The worst of the gap and the residuals, each over its tolerance."""
    acceptable: Array
    """Whether the iterate will do if rounding allows no better."""
    feasible: Array
    infeasible: Array
    ray: Array
    runs_off: Array
    """Whether the iterate looks like a ray, though it may not hold for every row; or has left its units far behind."""
    certificate_error: Array


class _Terms(NamedTuple):
    """The sizes of what `G x`, `Gᵀ z` and `P x` add up."""

    limited: Array
    """With each row's limit."""
    rows: Array
    normal: Array
    curved: Array
    remnant: Array
    """A bound on the curvature of those entries of a ray that are on their way to zero."""


def assess(
    cone: Cone, objective: Curvature, units: Units, iterate: Iterate, residuals: Residuals, tol: Any
) -> Assessment:
    (x, slack, dual, kappa), limits, eps = iterate, cone.limits, epsilon(iterate.x)
    loose: Any
    tight, loose, proof, vanished = (by_precision(x, *level) for level in (_TIGHT, _LOOSE, _PROOF, _VANISHED))
    gradients = jnp.stack(
        [
            x / units.columns,
            *(part * units.columns for part in (residuals.cost, residuals.curved, residuals.dual, residuals.normal)),
        ]
    )
    size, cost, curved, imbalance, normal = jnp.abs(gradients).max(1)
    size, pull = jnp.maximum(size, _SMALLEST / jnp.maximum(units.columns.max(), 1.0)), jnp.maximum(cost, curved)
    pull = jnp.maximum(pull, jnp.where(pull == 0, 1.0, _SMALLEST) * units.value)
    primal_error = jnp.max(jnp.abs(residuals.primal) / (jnp.maximum(size, _SMALLEST) * units.rows + jnp.abs(limits)))
    residual = jnp.maximum(primal_error, imbalance / pull)

    # The duality gap, with what the residuals and rounding could hide added to it.
    magnitude = jnp.abs(residuals.cost) @ jnp.abs(x) + jnp.abs(residuals.curved @ x) / 2
    gap = slack @ dual + eps * magnitude + jnp.abs(x @ residuals.dual) + jnp.abs(dual @ residuals.primal)
    scale = jnp.abs(residuals.value) + _CANCELLATION * magnitude + half_the_digits(x) * units.small_value
    if tol is None:
        error = jnp.maximum(gap / scale, residual) / tight
        near = jnp.maximum(gap / (scale + _LOOSE_CANCELLATION * magnitude), residual) <= loose
    else:
        allowed = jnp.clip(tol / scale, tight, 10 * loose)
        error = jnp.maximum(gap / jnp.maximum(tol, eps**2 * scale), residual / allowed)
        loose = jnp.maximum(allowed, loose)
        near = (gap <= tol) & (residual <= loose)

    # Farkas: multipliers with `Gᵀz = 0` and `h·z < 0`; or a direction with `G x ≤ 0`, `P x = 0` and `c·x < 0`.
    shortfall = -(limits @ dual) - clear_of_rounding(x) * jnp.abs(limits) @ jnp.abs(dual)
    infeasibility = jnp.where(shortfall > 0, normal / shortfall, jnp.inf)
    outward = cone.violation(residuals.rows, slack)
    descent = -(residuals.cost @ x) - clear_of_rounding(x) * jnp.abs(residuals.cost) @ jnp.abs(x)
    ray = jnp.where(
        descent > jnp.maximum(x @ residuals.curved, 0.0), jnp.max(outward / units.rows) * cost / descent, jnp.inf
    )
    # The embedding diverges only when there is no solution, and then `κ` outgrows everything else.
    diverged = (kappa > _DIVERGED * units.value) | (descent > _FALLEN * units.value)
    # Rounding can keep a slight shortfall from a full proof. The multipliers then have to cancel to rounding.
    shown = infeasibility <= _SLIGHT * proof
    imperfection = jnp.where(infeasibility <= proof, proof, clear_of_rounding(x))
    certified = diverged & (shown | (ray <= proof))

    def measure() -> _Terms:
        remnant = jnp.where(jnp.abs(x) <= _FLAT * half_the_digits(x) * size * units.columns, jnp.abs(x), 0.0)
        points = jnp.abs(x), vanished * size * units.columns, jnp.minimum(size * units.columns, 1.0)
        rows, floor, own = (cone.term_sums(jnp.abs, point) for point in points)
        # A limit that is more than a speck in the user's own units is held to its size, however large the rest are.
        allowance = jnp.where(jnp.abs(limits) > clear_of_rounding(x) * own, jnp.abs(limits), floor)
        normal, curved = cone.term_sums(jnp.abs, dual, transpose=True), objective.absolute_times(x)
        return _Terms(rows + allowance, rows + floor, normal, curved, remnant @ objective.absolute_times(remnant))

    nearly_feasible = primal_error * jnp.maximum(size, 1.0) <= loose
    terms = when(
        near | certified | (nearly_feasible & (cost == 0)),
        measure,
        _Terms(0 * slack, 0 * slack, 0 * x, 0 * x, 0 * size),
    )
    feasible = jnp.all(cone.violation(residuals.rows - limits, slack) <= loose * terms.limited)
    balance = jnp.abs(residuals.cost) + terms.curved + terms.normal + vanished * pull / units.columns
    cancelled = terms.normal + vanished * (terms.normal * units.columns).max() / units.columns
    flat = x @ residuals.curved <= _FLAT * eps * jnp.abs(x) @ terms.curved + 2 * terms.remnant
    acceptable = near & feasible & jnp.all(jnp.abs(residuals.dual) <= loose * balance)
    return Assessment(
        gap=gap,
        error=error,
        acceptable=acceptable,
        feasible=nearly_feasible & feasible,
        infeasible=diverged & shown & jnp.all(jnp.abs(residuals.normal) <= imperfection * cancelled),
        ray=diverged & (ray <= proof) & flat & jnp.all(outward <= proof * terms.rows),
        runs_off=(diverged & (ray <= _ROUGH_RAY)) | ((descent > 0) & (size * eps > 1)),
        certificate_error=jnp.minimum(infeasibility, ray + divide(curved, jnp.maximum(descent, 0.0), jnp.inf)) / proof,
    )
