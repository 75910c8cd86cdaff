"""The factored sketch, and when to draw a new one."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsketch.linalg.curvature import Curvature
from jaxsketch.linalg.factor import Factor
from jaxsketch.linalg.factorize import factorize
from jaxsketch.linalg.numerics import divide, when
from jaxsketch.solvers.approximate import approximate
from jaxsketch.solvers.plan import Plan, make_plan
from jaxsketch.solvers.problem import Point, Problem
from jaxsketch.solvers.settings import Settings

# The relative changes in the weights below which a new sketch is no better, and above which it likely is.
_LEAST_DRIFT, _MOST_DRIFT = 0.005, 0.2


class Preconditioner(NamedTuple):
    factor: Factor
    model: Curvature | None
    """Over a set, the sketched curvature itself."""
    strengths: tuple[Array, ...] | None
    """If it may be reused, the weights at which it was drawn."""

    def drift(self, curvature: Curvature) -> Array:
        pairs = zip(self.strengths or (), curvature.strengths() or (), strict=True)
        return jnp.max(jnp.array([divide(jnp.abs(new - old).sum(), jnp.maximum(old, new).sum()) for old, new in pairs]))

    def staleness(self, curvature: Curvature) -> Array:
        """A bound on how far the curvature has fallen since the sketch was drawn."""
        if self.strengths is None:
            return jnp.ones((), curvature.diagonal.dtype)
        pairs = zip(self.strengths, curvature.strengths() or (), strict=True)
        return jnp.max(jnp.array([jnp.where(old > new, old / new, 1.0).max() for old, new in pairs]))


class Quadratic(NamedTuple):
    """A problem's quadratic model at a point, and the plan for sketching it."""

    problem: Problem
    settings: Settings
    point: Point
    curvature: Curvature
    plan: Plan

    @classmethod
    def at(cls, problem: Problem, settings: Settings, point: Point, damping: Array) -> "Quadratic":
        curvature = problem.curvature(point.images).shifted(damping)
        return cls(problem, settings, point, curvature, make_plan(curvature, settings, problem.proximal is not None))

    def draw(self, key: Array, step: Array) -> Preconditioner:
        problem, settings, point, curvature, plan = self
        if problem.factor is not None:
            return Preconditioner(problem.factor, None, None)
        model, tail = approximate(curvature, plan, key, step)
        if problem.proximal is not None:
            model = model.condensed()
        elif not settings.accelerate:
            # The paper's step uses the sketch as it is, wherever an exact part makes up its rank.
            tail = jnp.where(curvature.diagonal > 0, 0.0, tail)
        # With no curvature to go by, a step along one coordinate aims to remove about the objective's value.
        level = jnp.where(point.magnitude > 0, point.magnitude, 1.0)
        fill = jnp.where(point.gradient**2 > 0, point.gradient**2 / level, level / jnp.maximum(point.x**2, 1.0))
        factor = factorize(model.shifted(tail), fill, rough=settings.accelerate)
        return Preconditioner(
            factor if problem.subspace is None else factor.restricted(problem.subspace),
            None if problem.proximal is None else model,
            curvature.strengths() if plan.reuse else None,
        )

    def renew(
        self, old: Preconditioner | None, wanted: Array, last_gap: Array, key: Array, step: Array
    ) -> tuple[Preconditioner, Array]:
        """The old preconditioner while it serves, or else a new one; and whether it is new."""
        if old is None or self.plan.reuse is None or self.problem.factor is not None:
            return self.draw(key, step), jnp.array(self.problem.factor is None)
        drift = old.drift(self.curvature)
        worn = drift > _MOST_DRIFT
        if self.problem.proximal is None:
            slow = jnp.sum(old.factor.whiten(self.point.gradient) ** 2) / 2 > self.plan.reuse.contraction * last_gap
            # A sketch too stale to confirm convergence has to go anyway, and the sooner the more steps gain.
            stale = old.staleness(self.curvature) > self.plan.reuse.staleness
            worn = (slow & (drift > _LEAST_DRIFT)) | (worn & stale)
        return when(wanted | worn, lambda: self.draw(key, step), old), wanted | worn
