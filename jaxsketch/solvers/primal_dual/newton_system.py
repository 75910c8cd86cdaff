"""The primal-dual method's linear system. It has a tall square root, so it is sketched as any Hessian is."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import divide, endless, epsilon
from jaxsketch.linalg import MOST_ITERATIONS, Curvature, Factor, conjugate_gradients, suits_half_precision
from jaxsketch.sketching.approximate import sketch_and_factor
from jaxsketch.sketching.plan import Policy, make_plan
from jaxsketch.solvers.common.settings import Settings
from jaxsketch.solvers.primal_dual.certificates import Iterate
from jaxsketch.solvers.primal_dual.polyhedron import Polyhedron
from jaxsketch.solvers.primal_dual.units import Units

# Powers of ε. Higher ones change the Newton step less, and spread the curvatures further than a factor can bear.
_REGULARIZATION, _EQUALITY_REGULARIZATION, _DISTANT_BOUND = 0.7, 0.15, 0.4
_NOTICEABLE_CAP = 0.45  # The power of ε by which a weight must change before refinement has to undo it.
_GOOD_DISTORTION, _GOOD_SKETCH_ERROR = 4, 0.1  # A sketch within the first leaves about the second, unrefined.
_COARSEST = 0.05  # The share of its energy that a solve may ever miss.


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
        regularization = eps**_REGULARIZATION * size * units.rows**2 / price
        regularization += jnp.where(
            polyhedron.equality, eps**_EQUALITY_REGULARIZATION * mean * (units.rows / price) ** 2, 0.0
        )
        floor = (eps**_DISTANT_BOUND * mean + units.small_value / endless(mean)) / (size * units.columns) ** 2
        compliance = divide(iterate.slack, jnp.where(polyhedron.inequality, iterate.dual, 0.0))
        weights = jnp.where(polyhedron.inequality | polyhedron.equality, 1 / (compliance + regularization), 0.0)

        reduced = polyhedron.curvature(weights, objective.shifted(floor))
        # Equalities make the system too ill-conditioned to gain from half precision.
        plan = make_plan(reduced, Policy(settings.sketch, transient=True))
        plan = plan._replace(half_precision=not any(root.exact for root in reduced.roots))
        factor, model, _ = sketch_and_factor(reduced, plan, jax.random.fold_in(settings.key, step), step)
        exact = plan.is_exact and not (plan.half_precision and suits_half_precision(model))
        error = 0.0 if exact else _GOOD_SKETCH_ERROR if plan.distortion < _GOOD_DISTORTION else math.inf
        return cls(polyhedron, objective, compliance, weights, reduced, factor, error)

    @property
    def capped(self) -> Array:
        """Whether the cap has changed any weight enough to matter."""
        return jnp.any(
            (self.weights > 0) & (self.weights * self.compliance < 1 - epsilon(self.weights) ** _NOTICEABLE_CAP)
        )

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
                    accuracy=jnp.minimum(share, _COARSEST),
                    max_iterations=jnp.where(share < self.factor_error, MOST_ITERATIONS, 0),
                ).x
            rows = polyhedron.times(x)
            return Step(step.x + x, step.dual + (self.weights * rows - lacking), step.rows + rows, energy)

        nothing = Step(*map(jnp.zeros_like, (top, bottom, bottom, top[0])))
        return lax.fori_loop(jnp.int32(0), jnp.int32(rounds), refine, nothing)
