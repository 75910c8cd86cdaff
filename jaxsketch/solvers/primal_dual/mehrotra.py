"""Mehrotra's predictor-corrector step, on the homogeneous embedding with `τ` scaled back to 1."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.base import divide, epsilon
from jaxsketch.solvers.primal_dual.certificates import Residuals
from jaxsketch.solvers.primal_dual.cone import Iterate
from jaxsketch.solvers.primal_dual.newton_system import NewtonSystem

# The share of the way to the boundary that a step leaves: at most, and once the predictor goes nearly all the way.
_MARGIN, _LEAST_MARGIN = 0.01, 0.001
_FORCING, _COARSEST = 0.1, 1e-2  # A solve's squared error over the squared gap, and at most. Less costs iterations.
_DIVERGING = 0.1  # A change in `τ` above this shows iterates on their way to a certificate.
_ROUNDS, _ONE_ROUND_REACHES = 3, 0.7  # Rounds of refinement for an accuracy beyond this power of ε.
_TAU_GROWTH = 3  # How far a step's change in `τ` is taken to exceed the last one's.


class _Solved(NamedTuple):
    """A direction for a fixed `τ`, and its product with the residuals."""

    direction: Iterate
    work: Array


def predict_and_correct(
    system: NewtonSystem, iterate: Iterate, residuals: Residuals, last_tau: Array
) -> tuple[Iterate, Array, Array]:
    """The next iterate, the step size, and the direction's change in `τ`."""
    scaling, eps, one = system.scaling, epsilon(iterate.x), jnp.ones_like(iterate.kappa)
    products = scaling.products
    total = iterate.kappa + scaling.identity @ products
    # What a solve leaves undone stays in the dual residual, so it has to fall with the gap.
    fine = jnp.clip(_FORCING * (total / (jnp.abs(residuals.value) + total)) ** 2, eps, _COARSEST)

    # Iterates that diverge towards a certificate bring the weights to their cap.
    diverging = scaling.regularized & (jnp.abs(last_tau) > _DIVERGING)

    def solve(share: Array, change: Array, accuracy: Array) -> _Solved:
        """Remove this share of the residuals, and change the products so."""
        rounds = jnp.where(
            diverging, 2 * _ROUNDS, jnp.where(scaling.delicate | (accuracy < eps**_ONE_ROUND_REACHES), _ROUNDS, 1)
        )
        bottom = -share * residuals.primal - scaling.as_slack(change)
        step = system.solve(-share * residuals.dual, bottom, accuracy=accuracy, rounds=rounds)
        slack = scaling.slack_step(change, step.dual, -share * residuals.primal - step.rows)
        direction = Iterate(step.x, slack, step.dual, 0 * share)
        return _Solved(direction, residuals.dual @ step.x - residuals.primal @ step.dual)

    # The predictor only guides the corrector, and the other direction counts as much as `τ` changes.
    # Solved together, they share each pass over the data.
    coarse = divide(fine, (_TAU_GROWTH * jnp.minimum(jnp.abs(last_tau), 1.0)) ** 2, 1.0)
    both = jax.vmap(lambda change: solve(one, change, coarse))(jnp.stack([-products, -2 * products]))
    predictor, per_tau = (jax.tree.map(lambda leaf, i=i: leaf[i], both) for i in range(2))

    def complete(solved: _Solved, share: Array, change: Array, kappa_change: Array) -> tuple[Iterate, Array, Array]:
        """Add the change in `τ` that the gap's equation asks for. Also returns it, and the longest step."""
        tau = (share * total + scaling.identity @ change + kappa_change + solved.work) / (total - per_tau.work)
        direction = jax.tree.map(lambda a, b, here: a + tau * (b + here), solved.direction, per_tau.direction, iterate)
        direction = direction._replace(kappa=kappa_change - tau * iterate.kappa)
        fastest = jnp.array([scaling.fastest_fall(direction), tau, direction.kappa / iterate.kappa]).min()
        return direction, tau, 1 / jnp.maximum(-fastest, 1 - _MARGIN)

    direction, tau, longest = complete(predictor, one, -products, -iterate.kappa)
    shortfall = 1 - jnp.minimum(longest, 1.0)
    centering, fraction = shortfall**3, 1 - jnp.clip(shortfall, _LEAST_MARGIN, _MARGIN)
    target = centering * system.cone.mean_product(iterate)
    change = target * scaling.identity - products - scaling.second_order(direction)
    kappa_change = target - iterate.kappa - tau * direction.kappa
    direction, tau, longest = complete(solve(1 - centering, change, fine), 1 - centering, change, kappa_change)
    step = jnp.minimum(fraction * longest, 1.0)
    return jax.tree.map(lambda here, move: (here + step * move) / (1 + step * tau), iterate, direction), step, tau
