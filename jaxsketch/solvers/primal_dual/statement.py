"""A cone program, and the residuals of its optimality conditions at an iterate.

The program is to minimize `½ xᵀPx + c·x + constant` subject to `G x + slack = h`, with the slack in a cone. The
multipliers of the constraints are `z`.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxsketch.base import divide
from jaxsketch.linalg import Curvature
from jaxsketch.solvers.primal_dual.cone import Cone, Iterate, Units


class Residuals(NamedTuple):
    """How far an iterate is from primal and dual feasibility, with the products that were computed on the way."""

    primal: Array
    """`G x + slack − h`."""
    dual: Array
    """`P x + c + Gᵀ z`."""
    rows: Array
    """`G x`."""
    quadratic_gradient: Array
    """`P x`."""
    constraint_gradient: Array
    """`Gᵀ z`."""
    value: Array
    """The objective at `x`."""


class Statement(NamedTuple):
    """The data of a cone program, and the units in which a method works on it."""

    cone: Cone
    """The constraints: `G`, `h` and the cone itself."""
    objective: Curvature
    """`P`."""
    cost: Array
    """`c`."""
    constant: Array
    """The objective at the origin."""
    units: Units

    def residuals(self, iterate: Iterate) -> Residuals:
        rows, quadratic_gradient = self.cone.times(iterate.x), self.objective.times(iterate.x)
        constraint_gradient = self.cone.transpose_times(iterate.dual)
        value = self.constant + (self.cost + quadratic_gradient / 2) @ iterate.x
        primal, dual = rows - self.cone.limits + iterate.slack, quadratic_gradient + self.cost + constraint_gradient
        return Residuals(primal, dual, rows, quadratic_gradient, constraint_gradient, value)

    def cold_start(self) -> Iterate:
        """The origin, with slacks and multipliers of about their units."""
        slack, dual = self.cone.center(self.units)
        return Iterate(jnp.zeros_like(self.cost), slack, dual, divide(slack @ dual, self.cone.degree, self.units.value))

    def without_objective(self, flag: Array) -> Self:
        """The program with `P` and `c` set to zero if `flag` is set, so that any feasible point solves it."""
        weight = (~flag).astype(self.cost.dtype)
        return self._replace(objective=self.objective.scaled(weight), cost=weight * self.cost)
