"""The linear system that gives the primal-dual method its directions.

The program is to minimize `½ xᵀPx + c·x` subject to `G x + s = h`, with the slack `s` in a cone and multipliers `z`. A
direction removes the dual residual `r_d = P x + c + Gᵀz` and the primal residual `r_p = G x + s − h`, and makes a given
change in the products of slacks and multipliers. For linear inequalities, entry by entry:

    P Δx + GᵀΔz = −r_d        G Δx + Δs = −r_p        z Δs + s Δz = change

Eliminating `Δs` leaves two blocks of rows, in which `s / z` is zero for an equality:

    P Δx + GᵀΔz       = top    = −r_d
    G Δx − (s / z) Δz = bottom = −r_p − change / z

Eliminating `Δz = W (G Δx − bottom)`, where the weights `W` are `z / s`, leaves the reduced system:

    (P + GᵀW G) Δx = top + GᵀW bottom

For a matrix inequality, the cone's `Scaling` supplies the counterparts of `W` and of `change / z`. The reduced matrix
has the tall root `√W G`, so it is sketched and factored as any Hessian is, and conjugate gradients make up for the
sketch. The matrix and `W` are regularized so that they can be factored. Rounds of iterative refinement then remove the
error that regularization and rounding leave.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import divide, epsilon, practical_infinity
from jaxsketch.linalg import MOST_ITERATIONS, Curvature, Factor, conjugate_gradients, factorize, suits_half_precision
from jaxsketch.sketching.approximate import sketch_of
from jaxsketch.sketching.plan import make_plan
from jaxsketch.solvers.common.settings import Settings
from jaxsketch.solvers.primal_dual.cone import Iterate, Scaling
from jaxsketch.solvers.primal_dual.statement import Statement

# The curvature added to each variable is ε to this power, times the mean product, over the variable's squared size. A
# higher power changes the step less, and leaves a matrix that is harder to factor.
_FLOOR_POWER = 0.4
# A lean factor adds this many ε of the diagonal, so that Cholesky does not fail. More would shorten steps.
_DIAGONAL_SHIFT = 4
# A sketch with less distortion than this may be used for a coarse solve with no conjugate gradients.
_GOOD_DISTORTION = 4
_GOOD_SKETCH_ERROR = 0.1  # The relative squared error to expect from a solve with such a sketch's factor alone.
_COARSEST = 0.05  # The largest relative squared error at which conjugate gradients may stop.
# With fewer rows than variables, the matrix inversion lemma is cheaper than a dense factor, but loses digits that an
# interior-point method needs. So an unsketched system takes the lemma only where the saving is large.
_ALWAYS_DENSE = 1024  # Up to this many variables, the factor is dense.
_LEMMA_SAVING = 8  # With more variables, the lemma is used if there are over this many variables for each row.
_LARGEST_DENSE = 4096  # Beyond this many variables, the lemma is used whenever there are fewer rows than variables.


class Step(NamedTuple):
    """A solution of the system's top and bottom rows: `x` is `Δx`, and `dual` is `Δz`."""

    x: Array
    dual: Array
    rows: Array
    """`G Δx`."""
    energy: Array
    """The squared length of `Δx` in the reduced matrix's norm, as estimated by the largest round of refinement."""


class NewtonSystem(NamedTuple):
    """Newton's equations at one iterate, with their reduced matrix factored."""

    statement: Statement
    scaling: Scaling
    reduced: Curvature
    """`P + GᵀW G`, with a small diagonal added."""
    factor: Factor
    """The factor of `reduced`, or of a sketch of it."""
    factor_error: float
    """The relative squared error to expect from the factor alone, with no conjugate gradients."""

    @classmethod
    def at(cls, statement: Statement, iterate: Iterate, settings: Settings, step: Array) -> "NewtonSystem":
        """Sketch and factor the system at `iterate`. The `step` number selects the sketch's random draw.

        The factorization is a careful one if `settings.rescue` is set, or if it uses the matrix inversion lemma.
        """
        units, scaling = statement.units, statement.cone.scaling(iterate, statement.units)
        size, eps = jnp.maximum(1.0, jnp.abs(iterate.x / units.columns).max()) * units.columns, epsilon(iterate.x)
        # Each variable gets the curvature that a distant bound would give, so that the matrix is never singular.
        floor = (eps**_FLOOR_POWER * scaling.mean + units.small_value / practical_infinity(size)) / size / size
        reduced = scaling.curvature(statement.objective.shifted(floor))
        plan = make_plan(reduced, settings.sketch, solves=0)
        num_rows = sum(plan.sizes)
        dense = plan.is_exact and reduced.width <= min(max(_ALWAYS_DENSE, _LEMMA_SAVING * num_rows), _LARGEST_DENSE)
        uses_inversion_lemma = num_rows < reduced.width and not dense
        careful = settings.rescue or uses_inversion_lemma
        # Equalities make the system too ill-conditioned to gain from half precision.
        rough, shift = not any(root.exact for root in reduced.roots), _DIAGONAL_SHIFT * eps
        sketched, tail = sketch_of(reduced, plan, jax.random.fold_in(settings.key, step), step)
        factor = factorize(sketched.shifted(tail), careful=careful, relative_shift=shift, rough=rough, dense=dense)
        exact = plan.is_exact and not (rough and suits_half_precision(sketched))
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
        """Solve `P Δx + GᵀΔz = top` and `G Δx − (s / z) Δz = bottom`.

        `accuracy` is the relative squared error allowed, and `rounds` counts the solves of the reduced system: the
        first one, and those that refine it.
        """
        scaling, zero = self.scaling, jnp.zeros((), top.dtype)
        if isinstance(rounds, int) and rounds == 1:
            return self._solve_reduced(top, scaling.weigh(bottom), zero, zero, accuracy)

        def refine(_: Array, state: tuple[Step, Array]) -> tuple[Step, Array]:
            # The bottom's residual could be computed afresh from `G x`, but the weights would magnify its rounding.
            step, weighted_bottom = state
            top_left = top - self.statement.objective.times(step.x)
            correction = self._solve_reduced(top_left, weighted_bottom, step.dual, step.energy, accuracy)
            total = Step(
                step.x + correction.x, step.dual + correction.dual, step.rows + correction.rows, correction.energy
            )
            return total, scaling.regularization_error(correction.dual)

        zero_step = Step(*map(jnp.zeros_like, (top, bottom, bottom, zero)))
        return lax.fori_loop(jnp.int32(0), jnp.int32(rounds), refine, (zero_step, scaling.weigh(bottom)))[0]

    def _solve_reduced(
        self, top: Array, weighted_bottom: Array, dual: Array, energy: Array, accuracy: Array | float
    ) -> Step:
        """One round's correction to a solve that so far has the multipliers `dual` and this `energy`.

        `top` is the top right-hand side less `P Δx` so far, and `weighted_bottom` is `W` times the bottom residual.
        """
        cone = self.statement.cone
        rhs = top + cone.transpose_times(weighted_bottom - dual)
        x = self.factor.solve(rhs)
        energy = jnp.maximum(energy, rhs @ x)
        if self.factor_error:
            # A later round finds a smaller correction, and so may have a larger relative error.
            allowed_error = accuracy * divide(energy, rhs @ x)
            x = conjugate_gradients(
                self.reduced.times,
                rhs,
                self.factor.solve,
                first=x,
                accuracy=jnp.minimum(allowed_error, _COARSEST),
                max_iterations=jnp.where(allowed_error < self.factor_error, MOST_ITERATIONS, 0),
            ).x
        rows = cone.times(x)
        return Step(x, self.scaling.weigh(rows) - weighted_bottom, rows, energy)
