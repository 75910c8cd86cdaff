"""One step of the primal-dual method: Mehrotra's predictor and corrector.

The program is to minimize `½ xᵀPx + c·x` subject to `G x + s = h`, with the slack `s` in a cone. With multipliers `z`
in the dual cone, a solution is a point at which three things are zero:

    r_d = P x + c + Gᵀz        the dual residual
    r_p = G x + s − h          the primal residual
    s ∘ z                      the products

For linear inequalities `∘` multiplies entry by entry, and `e` below is a vector of ones. For a matrix inequality `∘` is
a symmetrized matrix product in scaled coordinates, and `e` is the identity. An equality has a slack of zero and no
product. An iterate keeps the rest of `s` and `z` strictly inside their cones, and need not be feasible. It also holds a
scalar `κ > 0`, which counts as one more product, and `μ` is the mean of all the products. `NewtonSystem.direction`
solves Newton's equations for a direction that removes the fraction `η` of the residuals:

    P Δx + GᵀΔz = −η r_d        G Δx + Δs = −η r_p        z ∘ Δs + s ∘ Δz = change

One step finds two directions with one factorization:

1. The predictor aims for products of zero: `change = −s ∘ z`. Its shortfall is `1 − α`, where `α ≤ 1` is the longest
   step along it that stays in the cones.
2. The corrector aims for products of `σ μ`, where the centering `σ` is the cube of the shortfall, and allows for the
   predictor's second-order term: `change = σ μ e − s ∘ z − Δs ∘ Δz`.
3. The iterate moves along the corrector by a whole step, or nearly to the boundary of the cones if that is nearer.

`Plain` applies this to the program itself, with `η = 1`. `Homogeneous` applies it, with `η = 1 − σ`, to the homogeneous
self-dual embedding, which has a further unknown `τ > 0` whose product is `τ κ`:

    P x + Gᵀz + τ c = 0        G x + s − τ h = 0        κ + c·x + h·z + xᵀPx / τ = 0

The embedding's iterate is divided by `τ` after each step, so `τ` is always 1 and is not stored: `tau` in this file is
the change `Δτ` along a direction. If the program has no solution, `τ` tends to zero, so the divided iterates
diverge, towards a proof of infeasibility or a ray.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import divide, epsilon
from jaxsketch.solvers.primal_dual.cone import Iterate
from jaxsketch.solvers.primal_dual.newton_system import NewtonSystem
from jaxsketch.solvers.primal_dual.statement import Residuals

# The fraction of the way to the boundary that a step leaves untaken is the predictor's shortfall, clipped to this
# range. A smaller margin gains more in one step, and leaves the next iterate less well centred.
_MOST_MARGIN, _LEAST_MARGIN = 0.01, 0.001
_FORCING = 0.1  # The corrector's relative squared error, over the squared relative gap. Less costs conjugate gradients.
_COARSEST = 1e-2  # The largest relative squared error that the corrector is allowed, however large the gap.
_DIVERGING_TAU = 0.1  # A `|Δτ|` above this shows that the iterates are diverging, and calls for more refinement.
_ROUNDS = 3  # Rounds of refinement for a linear solve that needs more than one. Each costs a solve with the factor.
_ONE_ROUND_POWER = 0.7  # One round is taken to reach a relative squared error of ε to this power.
_TAU_GROWTH = 3  # `|Δτ|` is assumed to grow by at most this factor in a step. More makes the coarse solves cost more.

_Solver = Callable[[Array, Array, Array, Array], tuple[Iterate, Array]]
"""From the centering `σ`, the changes wanted in the products and in `τ κ`, and an accuracy, to a direction and `Δτ`."""


class Plain:
    """Newton's equations for the program itself, in which `Δτ = 0`. The iterates converge only if it has a solution."""

    def coarse_accuracy(self, fine: Array) -> Array:
        """The relative squared error allowed in the predictor, given the `fine` one allowed in the corrector."""
        return jnp.ones_like(fine)

    def solver(self, system: NewtonSystem, iterate: Iterate, residuals: Residuals, coarse: Array) -> _Solver:
        """The function that finds a direction from this iterate, with one linear solve."""

        def solve(centering: Array, change: Array, kappa_change: Array, accuracy: Array) -> tuple[Iterate, Array]:
            rounds = _ROUNDS if system.statement.cone.has_equalities else 1
            direction = system.direction(residuals.dual, residuals.primal, change, accuracy=accuracy, rounds=rounds)
            return direction._replace(kappa=kappa_change), jnp.zeros_like(centering)

        return solve


class Homogeneous(NamedTuple):
    """Newton's equations for the homogeneous self-dual embedding, at an iterate whose `τ` is 1."""

    last_tau_change: Array
    """`Δτ` along the last step's direction."""

    def coarse_accuracy(self, fine: Array) -> Array:
        """The relative squared error allowed in the predictor and in the direction that `Δτ` multiplies.

        The error of the second is multiplied by `Δτ` too, so the smaller `Δτ` is expected to be, the further the error
        may exceed `fine`, which is the corrector's.
        """
        return divide(fine, (_TAU_GROWTH * jnp.minimum(jnp.abs(self.last_tau_change), 1.0)) ** 2, 1.0)

    def solver(self, system: NewtonSystem, iterate: Iterate, residuals: Residuals, coarse: Array) -> _Solver:
        """The function that finds a direction from this iterate.

        A direction is the one for `Δτ = 0`, plus `Δτ` times a second one. The predictor and the corrector share the
        second, which is solved for once, to the `coarse` accuracy.
        """
        cone, scaling = system.statement.cone, system.scaling
        total = iterate.kappa + scaling.identity @ scaling.products
        # As iterates diverge, regularization distorts the weights `z / s`, and undoing that takes more rounds.
        diverging = scaling.regularized & (jnp.abs(self.last_tau_change) > _DIVERGING_TAU)

        def at_fixed_tau(fraction: Array | float, change: Array, accuracy: Array) -> tuple[Iterate, Array]:
            """The direction that removes this fraction of the residuals with `Δτ = 0`, and its `r_d·Δx − r_p·Δz`."""
            refines = cone.has_equalities | (accuracy < epsilon(accuracy) ** _ONE_ROUND_POWER)
            rounds = jnp.where(diverging, 2 * _ROUNDS, jnp.where(refines | cone.has_curved_boundary, _ROUNDS, 1))
            dual, primal = fraction * residuals.dual, fraction * residuals.primal
            direction = system.direction(dual, primal, change, accuracy=accuracy, rounds=rounds)
            return direction, residuals.dual @ direction.x - residuals.primal @ direction.dual

        # With the iterate added, `per_tau` is the direction that keeps the residuals and products while `τ` rises by 1.
        per_tau, residual_term_per_tau = at_fixed_tau(1.0, -2 * scaling.products, coarse)

        def solve(centering: Array, change: Array, kappa_change: Array, accuracy: Array) -> tuple[Iterate, Array]:
            direction, residual_term = at_fixed_tau(1 - centering, change, accuracy)
            # The embedding's third equation, linearized, fixes `Δτ`.
            numerator = (1 - centering) * total + scaling.identity @ change + kappa_change + residual_term
            tau = numerator / (total - residual_term_per_tau)
            direction = jax.tree.map(lambda fixed, per, here: fixed + tau * (per + here), direction, per_tau, iterate)
            return direction._replace(kappa=kappa_change - tau * iterate.kappa), tau

        return solve


class _Pass(NamedTuple):
    """The result of the predictor or of the corrector."""

    direction: Iterate
    tau: Array
    """`Δτ` along the direction."""
    longest_step: Array
    """The step size at which the direction meets the boundary of the cones, capped at a little over 1."""
    shortfall: Array
    """How far the previous pass fell short of a whole step."""


def predict_and_correct(
    system: NewtonSystem, iterate: Iterate, residuals: Residuals, equations: Plain | Homogeneous
) -> tuple[Iterate, Array, Array]:
    """The next iterate, the step size, and the direction's `Δτ`.

    The predictor is the corrector of a zero direction with no shortfall, so one loop of two passes runs both.
    """
    scaling, zero = system.scaling, jnp.zeros_like(iterate.kappa)
    total = scaling.mean * (1 + system.statement.cone.degree)  # `s·z + κ`, which stands for the gap.
    # The error of a linear solve stays in the dual residual, so the error has to fall with the gap.
    fine = jnp.clip(_FORCING * (total / (jnp.abs(residuals.value) + total)) ** 2, epsilon(total), _COARSEST)
    coarse = equations.coarse_accuracy(fine)
    solve = equations.solver(system, iterate, residuals, coarse)

    def correct(index: Array, last: _Pass) -> _Pass:
        shortfall = 1 - jnp.minimum(last.longest_step, 1.0)
        target = shortfall**3 * scaling.mean
        change = target * scaling.identity - scaling.products - scaling.second_order(last.direction)
        kappa_change = target - iterate.kappa - last.tau * last.direction.kappa
        direction, tau = solve(shortfall**3, change, kappa_change, jnp.where(index == 0, coarse, fine))
        least_rate = scaling.least_relative_rate(direction)  # Of `s` and `z`; `τ` and `κ` must stay positive too.
        least_rate = jnp.minimum(least_rate, jnp.minimum(tau, direction.kappa / iterate.kappa))
        return _Pass(direction, tau, 1 / jnp.maximum(-least_rate, 1 - _MOST_MARGIN), shortfall)

    no_direction = _Pass(jax.tree.map(jnp.zeros_like, iterate), zero, zero + 1, zero)
    direction, tau, longest_step, shortfall = lax.fori_loop(jnp.int32(0), jnp.int32(2), correct, no_direction)
    step = jnp.minimum((1 - jnp.clip(shortfall, _LEAST_MARGIN, _MOST_MARGIN)) * longest_step, 1.0)
    return jax.tree.map(lambda here, move: (here + step * move) / (1 + step * tau), iterate, direction), step, tau
