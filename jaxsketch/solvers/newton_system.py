"""The primal-dual method's linear system. It has a tall square root, so it is sketched as any Hessian is."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.linalg.conjugate_gradients import conjugate_gradients
from jaxsketch.linalg.curvature import Curvature
from jaxsketch.linalg.factor import Factor
from jaxsketch.linalg.factorize import factorize, suits_half_precision
from jaxsketch.linalg.numerics import divide, epsilon
from jaxsketch.solvers.approximate import approximate
from jaxsketch.solvers.certificates import Iterate
from jaxsketch.solvers.plan import make_plan
from jaxsketch.solvers.polyhedron import Polyhedron
from jaxsketch.solvers.settings import Settings
from jaxsketch.solvers.units import Units


class Step(NamedTuple):
    x: Array
    dual: Array
    rows: Array
    """`G x`."""
    energy: Array
    """The squared length of `x`, in the system's own norm."""


class NewtonSystem(NamedTuple):
    """`P x + Gᵀ z = top` and `G x − compliance z = bottom`, where an equality's compliance is zero.

    Eliminating `z` leaves `P + Gᵀ diag(weights) G`. The weights are the inverse compliances, capped so that the
    matrix can be factored; rounds of refinement remove what the cap and rounding leave.
    """

    polyhedron: Polyhedron
    objective: Curvature
    compliance: Array
    weights: Array
    reduced: Curvature
    factor: Factor
    factor_error: float
    """The relative squared error to expect from the factor alone, with no conjugate gradients."""

    @classmethod
    def at(
        cls,
        iterate: Iterate,
        polyhedron: Polyhedron,
        objective: Curvature,
        settings: Settings,
        units: Units,
        step: Array,
    ) -> "NewtonSystem":
        mean, eps = iterate.mean_product(polyhedron), epsilon(iterate.x)
        price = jnp.maximum(units.value, jnp.abs(iterate.dual * units.rows).max())
        size = jnp.maximum(1.0, jnp.abs(iterate.x / units.columns).max())
        # An equality weighs as an active inequality with the largest multiplier would, and then some; and each
        # variable gets the curvature of a distant bound, in case nothing else holds it. Both stop at the spread
        # of curvatures that a factorization can bear.
        give = eps**0.7 * size * units.rows**2 / price
        give += jnp.where(polyhedron.equality, eps**0.15 * mean * (units.rows / price) ** 2, 0.0)
        floor = (eps**0.4 * mean + eps**0.75 * units.small_value) / (size * units.columns) ** 2
        compliance = divide(iterate.slack, jnp.where(polyhedron.inequality, iterate.dual, 0.0))
        weights = jnp.where(polyhedron.inequality | polyhedron.equality, 1 / (compliance + give), 0.0)

        reduced = polyhedron.curvature(weights, objective.shifted(floor))
        plan = make_plan(reduced, settings)
        model, tail = approximate(reduced, plan, jax.random.fold_in(settings.key, step), step)
        # Equalities make the system too ill-conditioned to gain from half precision.
        rough = suits_half_precision(model) and not any(root.exact for root in reduced.roots)
        error = 0.0 if plan.is_exact and not rough else 0.1 if plan.distortion < 4 else float("inf")
        factor = factorize(model.shifted(tail), rough=rough)
        return cls(polyhedron, objective, compliance, weights, reduced, factor, error)

    @property
    def capped(self) -> Array:
        """Whether the cap has changed any weight enough to matter."""
        return jnp.any((self.weights > 0) & (self.weights * self.compliance < 1 - epsilon(self.weights) ** 0.45))

    def solve(self, top: Array, bottom: Array, *, accuracy: Array | float, rounds: Array | int) -> Step:
        polyhedron = self.polyhedron

        def refine(_: Array, step: Step) -> Step:
            lacking = self.weights * (bottom - step.rows + self.compliance * step.dual)
            rhs = top - self.objective.times(step.x) + polyhedron.transpose_times(lacking - step.dual)
            x = self.factor.solve(rhs)
            energy = jnp.maximum(step.energy, rhs @ x)
            if self.factor_error:
                # A later round has less to find, and so may miss a larger share of it.
                share = accuracy * divide(energy, rhs @ x)
                x = conjugate_gradients(
                    self.reduced.times,
                    rhs,
                    self.factor.solve,
                    first=x,
                    accuracy=jnp.minimum(share, 0.05),
                    max_iterations=jnp.where(share < self.factor_error, 500, 0),
                ).x
            rows = polyhedron.times(x)
            return Step(step.x + x, step.dual + (self.weights * rows - lacking), step.rows + rows, energy)

        nothing = Step(*map(jnp.zeros_like, (top, bottom, bottom, top[0])))
        return lax.fori_loop(jnp.int32(0), jnp.int32(rounds), refine, nothing)
