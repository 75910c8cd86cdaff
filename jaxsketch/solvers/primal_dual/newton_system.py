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
from jaxsketch.solvers.primal_dual.cone import Iterate, Scaling
from jaxsketch.solvers.primal_dual.statement import Statement

_DISTANT_BOUND = 0.4  # A power of ε. A higher one changes the step less, and is harder to factor.
_LIFT = 4  # In ε of its diagonal: what a lean factor adds, so that Cholesky never fails. More would shorten steps.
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

    statement: Statement
    scaling: Scaling
    reduced: Curvature
    factor: Factor
    factor_error: float
    """The relative squared error to expect from the factor alone, with no conjugate gradients."""

    @classmethod
    def at(cls, statement: Statement, iterate: Iterate, settings: Settings, step: Array) -> "NewtonSystem":
        """Its factor is a careful one if `settings.rescue` is set."""
        units, scaling = statement.units, statement.cone.scaling(iterate, statement.units)
        size, eps = jnp.maximum(1.0, jnp.abs(iterate.x / units.columns).max()) * units.columns, epsilon(iterate.x)
        # Each variable gets the curvature of a distant bound, in case nothing else holds it.
        floor = (eps**_DISTANT_BOUND * scaling.mean + units.small_value / endless(size)) / size / size
        reduced = scaling.curvature(statement.objective.shifted(floor))
        plan = make_plan(reduced, Policy(settings.sketch, transient=True))
        dense = plan.is_exact and reduced.width <= min(max(_SMALL, _LEMMA_SAVING * sum(plan.sizes)), _LARGEST_DENSE)
        careful = settings.rescue or (sum(plan.sizes) < reduced.width and not dense)
        # Equalities make the system too ill-conditioned to gain from half precision.
        plan = plan._replace(
            policy=plan.policy._replace(careful=careful, lift=_LIFT * eps),
            half_precision=not any(root.exact for root in reduced.roots),
            dense=dense,
        )
        factor, model, _ = sketch_and_factor(reduced, plan, jax.random.fold_in(settings.key, step), step)
        exact = plan.is_exact and not (plan.half_precision and suits_half_precision(model))
        error = 0.0 if exact else _GOOD_SKETCH_ERROR if plan.distortion < _GOOD_DISTORTION else math.inf
        return cls(statement, scaling, reduced, factor, error)

    def direction(
        self, dual: Array, primal: Array, change: Array, *, accuracy: Array | float, rounds: Array | int
    ) -> Iterate:
        """The direction that removes these `dual` and `primal` residuals, and makes this `change` in the products."""
        step = self.solve(-dual, -primal - self.scaling.as_slack(change), accuracy=accuracy, rounds=rounds)
        slack = self.scaling.slack_step(change, step.dual, -primal - step.rows)
        return Iterate(step.x, slack, step.dual, jnp.zeros_like(step.energy))

    def solve(self, top: Array, bottom: Array, *, accuracy: Array | float, rounds: Array | int) -> Step:
        scaling, zero = self.scaling, jnp.zeros((), top.dtype)
        if isinstance(rounds, int) and rounds == 1:
            return self._eliminated(top, scaling.weigh(bottom), zero, zero, accuracy)

        def refine(_: Array, state: tuple[Step, Array]) -> tuple[Step, Array]:
            # What is `lacking` could be weighed afresh from the rows, but the weights would magnify their rounding.
            step, lacking = state
            rest = top - self.statement.objective.times(step.x)
            more = self._eliminated(rest, lacking, step.dual, step.energy, accuracy)
            total = Step(step.x + more.x, step.dual + more.dual, step.rows + more.rows, more.energy)
            return total, scaling.unmet(more.dual)

        nothing = Step(*map(jnp.zeros_like, (top, bottom, bottom, zero)))
        return lax.fori_loop(jnp.int32(0), jnp.int32(rounds), refine, (nothing, scaling.weigh(bottom)))[0]

    def _eliminated(self, top: Array, lacking: Array, dual: Array, energy: Array, accuracy: Array | float) -> Step:
        """One round of refinement, of a solve that so far has these multipliers and this energy."""
        cone = self.statement.cone
        rhs = top + cone.transpose_times(lacking - dual)
        x = self.factor.solve(rhs)
        energy = jnp.maximum(energy, rhs @ x)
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
        return Step(x, self.scaling.weigh(rows) - lacking, rows, energy)
