"""The central path: the barrier problem at each weight `τ`, whose minimizer is called a centre."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsketch.base import divide, epsilon, half_the_digits
from jaxsketch.linalg import Factor
from jaxsketch.objectives.objective import Objective
from jaxsketch.objectives.penalties import Ridge
from jaxsketch.solvers.common.problem import Images, Problem

RIDGE_POWER = 0.35
"""The first ridge is ε to this power, over the start's squared size.

A weaker ridge distorts the path less, and lets `x` drift further.
"""
_RIDGE_REDUCTION = 100  # Divides a ridge that holds `x` back. More would send the next centre far away.


class Path(NamedTuple):
    """The barrier problem `τ f + barrier + ½ ridge ‖x − anchor‖²` at one place on the central path.

    The weak ridge gives the problem a minimizer even when the feasible set is unbounded.
    """

    weight: Array
    """`τ`, the weight on the objective `f`."""
    ridge: Array
    anchor: Array

    @classmethod
    def starting_at(cls, x: Array, problem: Problem, num_constraints: Array, weight: Any) -> "Path":
        """The first barrier problem, anchored at `x`.

        If `weight` is None, `τ⁰` makes the first gap about as large as the objective's range near `x`.
        """
        weight = divide(num_constraints + 1, linear_range(problem, x), 1.0) if weight is None else weight
        return cls(jnp.asarray(weight, x.dtype), epsilon(x) ** RIDGE_POWER / _radius(x) ** 2, x)

    def problem(self, base: Problem, barrier: Objective) -> Problem:
        """The barrier problem as a `Problem`, whose terms are those of `base`, then the ridge, then the `barrier`."""
        weighted = replace(base.objective, scales=tuple(self.weight * scale for scale in base.objective.scales))
        return replace(base, objective=weighted + Objective.of(Ridge(self.ridge, self.anchor)) + barrier)

    def advanced(self, x: Array, growth: Any, num_constraints: Array, ridge_binds: Array) -> "Path":
        """The next barrier problem after a centre at `x`, with `τ` multiplied by `growth`.

        The ridge is weakened if it binds, which means that it holds `x` back against the objective. The anchor moves to
        `x` if the ridge's term dominates the gap.
        """
        anchor = jnp.where(self.ridge_term(x) > num_constraints + 1, x, self.anchor)
        ridge = jnp.where(ridge_binds, self.ridge / _RIDGE_REDUCTION, self.ridge)
        return Path(self.weight * jnp.asarray(growth, x.dtype), ridge, anchor)

    def ridge_term(self, x: Array) -> Array:
        """`ridge ‖x − anchor‖²`: the ridge's contribution to `τ` times the gap."""
        return self.ridge * jnp.sum((x - self.anchor) ** 2)

    def gap(self, x: Array, products: Array, decrement: Array, count: Array) -> Array:
        """The duality gap at `x`, for a program with `count` inequalities.

        At an exact centre the gap is `products / τ`, where `products` is `τ` times the sum of each slack times its
        multiplier, and is normally `count`. The other terms allow for the squared Newton `decrement` and the ridge.
        """
        return (products + 2 * jnp.sqrt(decrement * count) + decrement + self.ridge_term(x)) / self.weight


class Center(NamedTuple):
    """A centre, or a point on the way to one."""

    x: Array
    images: Images
    """The images of `x` under the barrier problem's terms, those of the objective first."""
    factor: Factor
    """The factor of the barrier problem's sketched Hessian, from one step earlier."""
    path: Path
    """The barrier problem to which the point belongs."""

    def ridge_decrement(self) -> Array:
        """The squared Newton decrement that dropping the ridge would leave, at the least."""
        return jnp.sum(self.factor.whiten(self.path.ridge * (self.x - self.path.anchor)) ** 2)


def _radius(x: Array) -> Array:
    """The distance from `x` within which the objective's range is estimated."""
    return 1 + jnp.abs(x).max()


def linear_range(problem: Problem, x: Array) -> Array:
    """About how much the objective's tangent at `x` changes within `1 + max |x|` of `x`, with a floor for rounding."""
    point = problem.point(x, problem.images(x))
    return half_the_digits(x) * point.magnitude + jnp.abs(point.gradient).max() * _radius(x)


def objective_range(problem: Problem, x: Array) -> Array:
    """About how much the objective changes within `1 + max |x|` of `x`. It does not vanish at a minimum of zero."""
    change = jnp.abs(problem.value_at(x + _radius(x)) - problem.value_at(x))
    return linear_range(problem, x) + jnp.nan_to_num(change, nan=jnp.inf)
