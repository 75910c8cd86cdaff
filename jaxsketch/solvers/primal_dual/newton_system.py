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
from jaxsketch.solvers.primal_dual.cone import Cone, Iterate, Scaling, Units

_DISTANT_BOUND = 0.4  # A power of ε. A higher one changes the step less, and is harder to factor.
_GOOD_DISTORTION, _GOOD_SKETCH_ERROR = 4, 0.1  # A sketch within the first leaves about the second, unrefined.
_COARSEST = 0.05  # The share of its energy that a solve may ever miss.
# The inversion lemma loses the last digits that these weights need, so it has to save much: with at most an eighth
# as many rows as variables, of which there are many; or with too many for a dense factor.
_SMALL, _LEMMA_SAVING, _LARGEST_DENSE = 1024, 8, 4096


class Step(NamedTuple):
    x: Array
    dual: Array
    rows: Array
    """`G x`."""
    energy: Array
    """The squared length of `x`, in the system's own norm."""


class NewtonSystem(NamedTuple):
    """`P x + Gᵀ z = top` and `G x − compliance z = bottom`, where an equality's compliance is zero.

    Eliminating `z` leaves `P + Gᵀ weigh(G)`. Rounds of refinement remove what regularization and rounding leave.
    """

    cone: Cone
    scaling: Scaling
    objective: Curvature
    reduced: Curvature
    factor: Factor
    factor_error: float
    """The relative squared error to expect from the factor alone, with no conjugate gradients."""

    @classmethod
    def at(
        cls,
        iterate: Iterate,
        cone: Cone,
        objective: Curvature,
        settings: Settings,
        units: Units,
        step: Array,
    ) -> "NewtonSystem":
        mean, scaling = cone.mean_product(iterate), cone.scaling(iterate, units)
        size = jnp.maximum(1.0, jnp.abs(iterate.x / units.columns).max()) * units.columns
        # Each variable gets the curvature of a distant bound, in case nothing else holds it.
        floor = (epsilon(mean) ** _DISTANT_BOUND * mean + units.small_value / endless(mean)) / size / size
        reduced = scaling.curvature(objective.shifted(floor))
        # Equalities make the system too ill-conditioned to gain from half precision.
        plan = make_plan(reduced, Policy(settings.sketch, transient=True))
        dense = plan.is_exact and reduced.width <= min(max(_SMALL, _LEMMA_SAVING * sum(plan.sizes)), _LARGEST_DENSE)
        plan = plan._replace(half_precision=not any(root.exact for root in reduced.roots), dense=dense)
        factor, model, _ = sketch_and_factor(reduced, plan, jax.random.fold_in(settings.key, step), step)
        exact = plan.is_exact and not (plan.half_precision and suits_half_precision(model))
        error = 0.0 if exact else _GOOD_SKETCH_ERROR if plan.distortion < _GOOD_DISTORTION else math.inf
        return cls(cone, scaling, objective, reduced, factor, error)

    def solve(self, top: Array, bottom: Array, *, accuracy: Array | float, rounds: Array | int) -> Step:
        cone, scaling = self.cone, self.scaling

        def refine(_: Array, step: Step) -> Step:
            lacking = scaling.weigh(bottom - step.rows) + scaling.relax(step.dual)
            rhs = top - self.objective.times(step.x) + cone.transpose_times(lacking - step.dual)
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
            rows = cone.times(x)
            return Step(step.x + x, step.dual + (scaling.weigh(rows) - lacking), step.rows + rows, energy)

        nothing = Step(*map(jnp.zeros_like, (top, bottom, bottom, top[0])))
        return lax.fori_loop(jnp.int32(0), jnp.int32(rounds), refine, nothing)
