"""A cone program, `min ½ xᵀPx + c·x` with `h − G x` in a cone, and what an iterate leaves of its conditions."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxsketch.base import divide
from jaxsketch.linalg import Curvature
from jaxsketch.solvers.primal_dual.cone import Cone, Iterate, Units


class Residuals(NamedTuple):
    primal: Array
    """`G x + slack − h`."""
    dual: Array
    """`P x + c + Gᵀ z`."""
    rows: Array
    """`G x`."""
    curved: Array
    """`P x`."""
    normal: Array
    """`Gᵀ z`."""
    value: Array


class Statement(NamedTuple):
    cone: Cone
    objective: Curvature
    """`P`."""
    cost: Array
    """`c`."""
    constant: Array
    units: Units

    def residuals(self, iterate: Iterate) -> Residuals:
        rows, curved = self.cone.times(iterate.x), self.objective.times(iterate.x)
        normal, value = self.cone.transpose_times(iterate.dual), self.constant + (self.cost + curved / 2) @ iterate.x
        primal, dual = rows - self.cone.limits + iterate.slack, curved + self.cost + normal
        return Residuals(primal, dual, rows, curved, normal, value)

    def cold_start(self) -> Iterate:
        """The origin, with slacks and multipliers of about their units."""
        slack, dual = self.cone.center(self.units)
        return Iterate(jnp.zeros_like(self.cost), slack, dual, divide(slack @ dual, self.cone.degree, self.units.value))

    def without_objective(self, flag: Array) -> Self:
        """If `flag` is set, the program of finding any feasible point."""
        weight = (~flag).astype(self.cost.dtype)
        return self._replace(objective=self.objective.scaled(weight), cost=weight * self.cost)
