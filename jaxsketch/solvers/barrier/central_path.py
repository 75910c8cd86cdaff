"""The central path: the problems whose minimizers are the centres, and a point on its way along them."""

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
"""The ridge's strength is this power of ε. A weaker one distorts the path less, and lets `x` drift further."""
_RIDGE_FALL = 100  # By how much a ridge that binds is weakened. More would send the next centre far away.


class Path(NamedTuple):
    """`τ f + barrier + ½ ridge ‖x − anchor‖²`. The weak ridge gives it a minimizer when the set is unbounded."""

    weight: Array
    ridge: Array
    anchor: Array

    @classmethod
    def starting_at(cls, x: Array, problem: Problem, num_constraints: Array, weight: Any) -> "Path":
        """By default `τ⁰` makes the first gap about as large as the objective's range near the start."""
        weight = divide(num_constraints + 1, linear_range(problem, x), 1.0) if weight is None else weight
        return cls(jnp.asarray(weight, x.dtype), epsilon(x) ** RIDGE_POWER / _reach(x) ** 2, x)

    def problem(self, base: Problem, barrier: Objective) -> Problem:
        weighted = replace(base.objective, scales=tuple(self.weight * scale for scale in base.objective.scales))
        return replace(base, objective=weighted + Objective.of(Ridge(self.ridge, self.anchor)) + barrier)

    def advanced(self, x: Array, growth: Any, num_constraints: Array, ridge_binds: Array) -> "Path":
        """After a centre at `x`. A ridge that binds is weakened, and one that dominates the gap is moved to `x`."""
        anchor = jnp.where(self.ridge_term(x) > num_constraints + 1, x, self.anchor)
        ridge = jnp.where(ridge_binds, self.ridge / _RIDGE_FALL, self.ridge)
        return Path(self.weight * jnp.asarray(growth, x.dtype), ridge, anchor)

    def ridge_term(self, x: Array) -> Array:
        return self.ridge * jnp.sum((x - self.anchor) ** 2)

    def gap(self, x: Array, products: Array, decrement: Array, count: Array) -> Array:
        """On the path it is `products` over `τ`. The rest allows for a squared Newton `decrement`."""
        return (products + 2 * jnp.sqrt(decrement * count) + decrement + self.ridge_term(x)) / self.weight


class Center(NamedTuple):
    """A centre, or a point on the way to one."""

    x: Array
    images: Images
    factor: Factor
    """Of the barrier problem's sketched Hessian, one step earlier."""
    path: Path

    def ridge_decrement(self) -> Array:
        """The squared Newton decrement that dropping the ridge would leave, at the least."""
        return jnp.sum(self.factor.whiten(self.path.ridge * (self.x - self.path.anchor)) ** 2)


def _reach(x: Array) -> Array:
    return 1 + jnp.abs(x).max()


def linear_range(problem: Problem, x: Array) -> Array:
    """About how far the objective's tangent ranges within the reach of `x`."""
    point = problem.point(x, problem.images(x))
    return half_the_digits(x) * point.magnitude + jnp.abs(point.gradient).max() * _reach(x)


def objective_range(problem: Problem, x: Array) -> Array:
    """About how far the objective ranges within the reach of `x`. It does not vanish at a minimum of zero."""
    beyond = jnp.abs(problem.value_at(x + _reach(x)) - problem.value_at(x))
    return linear_range(problem, x) + jnp.nan_to_num(beyond, nan=jnp.inf)
