"""Mehrotra's predictor-corrector step, on the program itself or on its homogeneous embedding."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import divide, epsilon
from jaxsketch.solvers.primal_dual.cone import Iterate
from jaxsketch.solvers.primal_dual.newton_system import NewtonSystem
from jaxsketch.solvers.primal_dual.statement import Residuals

# The share of the way to the boundary that a step leaves: at most, and once the predictor goes nearly all the way.
_MARGIN, _LEAST_MARGIN = 0.01, 0.001
_FORCING, _COARSEST = 0.1, 1e-2  # A solve's squared error over the squared gap, and at most. Less costs iterations.
_DIVERGING = 0.1  # A change in `τ` above this shows iterates on their way to a certificate.
_ROUNDS, _ONE_ROUND_REACHES = 3, 0.7  # Rounds of refinement for an accuracy beyond this power of ε.
_TAU_GROWTH = 3  # How far a step's change in `τ` is taken to exceed the last one's.

_Solver = Callable[[Array, Array, Array, Array], tuple[Iterate, Array]]
"""From the centering, the changes wanted in the products and in `κ`, and an accuracy, to a direction and its `τ`."""


class Plain:
    """Newton's equations for the program itself. Their iterates converge only if it has a solution."""

    def guide_accuracy(self, fine: Array) -> Array:
        """The accuracy of a direction that only guides the step."""
        return jnp.ones_like(fine)

    def solver(self, system: NewtonSystem, iterate: Iterate, residuals: Residuals, coarse: Array) -> _Solver:
        def solve(centering: Array, change: Array, kappa_change: Array, accuracy: Array) -> tuple[Iterate, Array]:
            rounds = _ROUNDS if system.statement.cone.has_equalities else 1
            direction = system.direction(residuals.dual, residuals.primal, change, accuracy=accuracy, rounds=rounds)
            return direction._replace(kappa=kappa_change), jnp.zeros_like(centering)

        return solve


class Homogeneous(NamedTuple):
    """Those of the self-dual embedding, whose `τ` is 1 at the start of a step. Iterates that diverge are proofs."""

    last_tau: Array
    """The change in `τ` along the last step's direction."""

    def guide_accuracy(self, fine: Array) -> Array:
        return divide(fine, (_TAU_GROWTH * jnp.minimum(jnp.abs(self.last_tau), 1.0)) ** 2, 1.0)

    def solver(self, system: NewtonSystem, iterate: Iterate, residuals: Residuals, coarse: Array) -> _Solver:
        scaling = system.scaling
        total = iterate.kappa + scaling.identity @ scaling.products
        # Iterates that diverge towards a certificate bring the weights to their cap.
        diverging = scaling.regularized & (jnp.abs(self.last_tau) > _DIVERGING)

        def at_fixed_tau(share: Array | float, change: Array, accuracy: Array) -> tuple[Iterate, Array]:
            """The direction that removes this share of the residuals, and its product with them."""
            refines = system.statement.cone.has_equalities | (accuracy < epsilon(accuracy) ** _ONE_ROUND_REACHES)
            rounds = jnp.where(diverging, 2 * _ROUNDS, jnp.where(refines | system.statement.cone.curved, _ROUNDS, 1))
            dual, primal = share * residuals.dual, share * residuals.primal
            direction = system.direction(dual, primal, change, accuracy=accuracy, rounds=rounds)
            return direction, residuals.dual @ direction.x - residuals.primal @ direction.dual

        per_tau, work_per_tau = at_fixed_tau(1.0, -2 * scaling.products, coarse)

        def solve(centering: Array, change: Array, kappa_change: Array, accuracy: Array) -> tuple[Iterate, Array]:
            direction, work = at_fixed_tau(1 - centering, change, accuracy)
            tau = ((1 - centering) * total + scaling.identity @ change + kappa_change + work) / (total - work_per_tau)
            direction = jax.tree.map(lambda own, per, here: own + tau * (per + here), direction, per_tau, iterate)
            return direction._replace(kappa=kappa_change - tau * iterate.kappa), tau

        return solve


class _Stage(NamedTuple):
    direction: Iterate
    tau: Array
    longest: Array
    """The step at which the direction meets the boundary."""
    shortfall: Array
    """How far the stage before fell short of a whole step."""


def predict_and_correct(
    system: NewtonSystem, iterate: Iterate, residuals: Residuals, equations: Plain | Homogeneous
) -> tuple[Iterate, Array, Array]:
    """The next iterate, the step size, and the direction's change in `τ`.

    The predictor aims for products of zero. The corrector aims as much higher as the predictor fell short, and
    allows for its second-order term. So the predictor is a corrector of no direction, and one loop runs both.
    """
    scaling, zero = system.scaling, jnp.zeros_like(iterate.kappa)
    total = scaling.mean * (1 + system.statement.cone.degree)
    # What a solve leaves undone stays in the dual residual, so it has to fall with the gap.
    fine = jnp.clip(_FORCING * (total / (jnp.abs(residuals.value) + total)) ** 2, epsilon(total), _COARSEST)
    coarse = equations.guide_accuracy(fine)
    solve = equations.solver(system, iterate, residuals, coarse)

    def correct(index: Array, last: _Stage) -> _Stage:
        shortfall = 1 - jnp.minimum(last.longest, 1.0)
        target = shortfall**3 * scaling.mean
        change = target * scaling.identity - scaling.products - scaling.second_order(last.direction)
        kappa_change = target - iterate.kappa - last.tau * last.direction.kappa
        direction, tau = solve(shortfall**3, change, kappa_change, jnp.where(index == 0, coarse, fine))
        fastest = jnp.minimum(scaling.fastest_fall(direction), jnp.minimum(tau, direction.kappa / iterate.kappa))
        return _Stage(direction, tau, 1 / jnp.maximum(-fastest, 1 - _MARGIN), shortfall)

    nothing = _Stage(jax.tree.map(jnp.zeros_like, iterate), zero, zero + 1, zero)
    direction, tau, longest, shortfall = lax.fori_loop(jnp.int32(0), jnp.int32(2), correct, nothing)
    step = jnp.minimum((1 - jnp.clip(shortfall, _LEAST_MARGIN, _MARGIN)) * longest, 1.0)
    return jax.tree.map(lambda here, move: (here + step * move) / (1 + step * tau), iterate, direction), step, tau
