"""What a primal-dual iterate proves: optimality, infeasibility or a ray of descent. No test depends on units."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsketch.base import by_precision, clear_of_rounding, epsilon, half_the_digits
from jaxsketch.linalg import Curvature
from jaxsketch.solvers.primal_dual.polyhedron import Polyhedron
from jaxsketch.solvers.primal_dual.units import Units

# In float64 and float32: the default tolerance, what will do once rounding has stopped progress, and a proof's error.
_TIGHT, _LOOSE, _PROOF = (1e-10, 1e-6), (1e-7, 1e-3), (1e-8, 1e-3)
_SMALLEST = 1e-3  # The share of its unit below which a point or a gradient is not held to its own size.
_CANCELLATION, _LOOSE_CANCELLATION = 1e-4, 1e-2  # The shares of its terms that stand for an objective near zero.
_DIVERGED = 1e4  # `κ` over the objective's unit. A lower one would take a distant optimum for none.


class Iterate(NamedTuple):
    x: Array
    slack: Array
    dual: Array
    kappa: Array
    """The embedding's slack in the duality gap."""

    def mean_product(self, polyhedron: Polyhedron) -> Array:
        total = self.kappa + jnp.where(polyhedron.inequality, self.slack * self.dual, 0.0).sum()
        return total / (1 + polyhedron.inequality.sum()).astype(total.dtype)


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


def residuals_at(
    polyhedron: Polyhedron, objective: Curvature, cost: Array, constant: Array, iterate: Iterate
) -> Residuals:
    rows, curved = polyhedron.times(iterate.x), objective.times(iterate.x)
    normal = polyhedron.transpose_times(iterate.dual)
    excess = rows - polyhedron.limits
    primal = jnp.where(polyhedron.inequality, excess + iterate.slack, jnp.where(polyhedron.equality, excess, 0.0))
    return Residuals(
        primal, curved + cost + normal, rows, cost, curved, normal, constant + (cost + curved / 2) @ iterate.x
    )


class Verdict(NamedTuple):
    gap: Array
    error: Array
    """The worst of the gap and the residuals, each over its tolerance."""
    acceptable: Array
    """Whether the iterate will do if rounding allows no better."""
    feasible: Array
    infeasible: Array
    ray: Array
    certificate_error: Array


def assess(polyhedron: Polyhedron, units: Units, iterate: Iterate, residuals: Residuals, tol: Any) -> Verdict:
    x, dual, limits, eps = iterate.x, iterate.dual, polyhedron.limits, epsilon(iterate.x)
    tight, loose, proof = (by_precision(x, *level) for level in (_TIGHT, _LOOSE, _PROOF))

    def largest(gradient: Array) -> Array:
        return jnp.abs(gradient * units.columns).max()

    size = jnp.maximum(jnp.abs(x / units.columns).max(), _SMALLEST)
    primal_error = jnp.max(jnp.abs(residuals.primal) / (size * units.rows + jnp.abs(limits)))
    pull = jnp.maximum(largest(residuals.cost), largest(residuals.curved))
    dual_error = largest(residuals.dual) / jnp.maximum(pull, jnp.where(pull == 0, 1.0, _SMALLEST) * units.value)
    residual = jnp.maximum(primal_error, dual_error)

    # The duality gap, with what the residuals and rounding could hide added to it.
    magnitude = jnp.abs(residuals.cost) @ jnp.abs(x) + jnp.abs(residuals.curved @ x) / 2
    gap = jnp.where(polyhedron.inequality, iterate.slack * dual, 0.0).sum() + eps * magnitude
    gap += jnp.abs(x @ residuals.dual) + jnp.abs(dual @ residuals.primal)
    scale = jnp.abs(residuals.value) + _CANCELLATION * magnitude + half_the_digits(x) * units.small_value
    if tol is None:
        error = jnp.maximum(gap / scale, residual) / tight
        acceptable = jnp.maximum(gap / (scale + _LOOSE_CANCELLATION * magnitude), residual) <= loose
    else:
        allowed = jnp.clip(tol / scale, tight, 10 * loose)
        error = jnp.maximum(gap / jnp.maximum(tol, eps**2 * scale), residual / allowed)
        acceptable = (gap <= tol) & (residual <= jnp.maximum(allowed, loose))

    # Farkas: multipliers with `Gᵀz = 0` and `h·z < 0`; or a direction with `G x ≤ 0`, `P x = 0` and `c·x < 0`.
    shortfall = -(limits @ dual) - clear_of_rounding(x) * jnp.abs(limits) @ jnp.abs(dual)
    infeasibility = jnp.where(shortfall > 0, largest(residuals.normal) / shortfall, jnp.inf)
    outward = jnp.where(
        polyhedron.equality, jnp.abs(residuals.rows), jnp.where(polyhedron.inequality, residuals.rows, 0.0)
    )
    descent = -(residuals.cost @ x) - clear_of_rounding(x) * jnp.abs(residuals.cost) @ jnp.abs(x)
    blocked = jnp.maximum(jnp.max(outward / units.rows) * largest(residuals.cost), largest(residuals.curved))
    ray = jnp.where(descent > 0, blocked / descent, jnp.inf)
    # The embedding diverges only when there is no solution, and then `κ` outgrows everything else.
    diverged = iterate.kappa > _DIVERGED * units.value
    return Verdict(
        gap=gap,
        error=error,
        acceptable=acceptable,
        feasible=(primal_error * jnp.maximum(size, 1.0) <= loose),
        infeasible=diverged & (infeasibility <= proof),
        ray=diverged & (ray <= proof),
        certificate_error=jnp.minimum(infeasibility, ray) / proof,
    )
