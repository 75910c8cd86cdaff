"""The factored sketch, and when to draw a new one."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsketch.linalg.curvature import Curvature
from jaxsketch.linalg.factor import Factor
from jaxsketch.linalg.factorize import factorize
from jaxsketch.solvers.approximate import approximate
from jaxsketch.solvers.plan import Plan
from jaxsketch.solvers.problem import Point, Problem

# The relative change in the weights at which a new sketch repays the passes that it costs.
_MOST_DRIFT = 0.25


class Preconditioner(NamedTuple):
    factor: Factor
    model: Curvature | None
    """Over a set, the sketched curvature itself."""
    strengths: tuple[Array, ...] | None
    """If it may be reused, the weights at which it was drawn."""

    def has_drifted(self, curvature: Curvature) -> Array:
        pairs = zip(self.strengths or (), curvature.strengths() or (), strict=True)
        return jnp.any(jnp.array([jnp.abs(new - old).sum() > _MOST_DRIFT * old.sum() for old, new in pairs]))

    def staleness(self, curvature: Curvature) -> Array | float:
        """A bound on how far the curvature has fallen since the sketch was drawn."""
        if self.strengths is None:
            return 1.0
        pairs = zip(self.strengths, curvature.strengths() or (), strict=True)
        return jnp.max(jnp.array([jnp.where(old > new, old / new, 1.0).max() for old, new in pairs]))


def draw_preconditioner(
    problem: Problem, point: Point, curvature: Curvature, plan: Plan, accelerate: bool, key: Array, step: Array
) -> Preconditioner:
    if problem.factor is not None:
        return Preconditioner(problem.factor, None, None)
    model, tail = approximate(curvature, plan, key, step)
    if problem.proximal is not None:
        model = model.condensed()
    elif not accelerate:
        # The paper's step uses the sketch as it is, wherever an exact part makes up its rank.
        tail = jnp.where(curvature.diagonal > 0, 0.0, tail)
    # With no curvature to go by, a step along one coordinate aims to remove about the objective's value.
    level = jnp.where(point.magnitude > 0, point.magnitude, 1.0)
    fill = jnp.where(point.gradient**2 > 0, point.gradient**2 / level, level / jnp.maximum(point.x**2, 1.0))
    factor = factorize(model.shifted(tail), fill)
    return Preconditioner(
        factor if problem.subspace is None else factor.restricted(problem.subspace),
        None if problem.proximal is None else model,
        curvature.strengths() if plan.reusable else None,
    )
