"""Descents: the direction and the gap, from the factored sketch."""

import abc
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsketch.base import divide, epsilon, transpose, when
from jaxsketch.linalg import MOST_ITERATIONS, conjugate_gradients
from jaxsketch.objectives.proximal import Prox, Proximal
from jaxsketch.solvers.newton.records import Direction, Model, Progress, Tolerance
from jaxsketch.solvers.newton.sketcher import SLOW_CONTRACTION, Preconditioner
from jaxsketch.solvers.newton.subproblem import Subsolution, solve_subproblem

_FORCING = 1e-2  # The share of a step's decrease that a solve may leave. Less saves steps, and costs iterations.
_GRADIENT_ROUNDING = 10  # In ε. More would hide a real slope along a null direction.
_SLACK_ROUNDING = 8  # In ε: what a projection and two sums can leave between points on one face.
_SUBPROBLEM_MARGIN = 100  # By how much a subproblem beats the tolerance, so that its error never decides the status.


class Descent(abc.ABC):
    iterations: int = MOST_ITERATIONS

    def start(self, x: Array) -> Any:
        """Its share of the carry."""
        return None

    @abc.abstractmethod
    def direction(
        self, model: Model, sketch: Preconditioner, tolerance: Tolerance, memory: Any, progress: Progress
    ) -> tuple[Direction, Any]: ...

    def solve(
        self, model: Model, sketch: Preconditioner, tolerance: Tolerance, rhs: Array, near: Any, refine: Any
    ) -> "Solved":
        """Solve with the factor; and with the true Hessian too, if convergence is `near` or `refine` is set."""
        allowed = tolerance.gap - tolerance.floor
        precondition = sketch.factor.solver_above(_null_rounding(model))
        sketched = precondition(rhs)
        near = rhs @ sketched <= 2 * allowed if near is None else near
        iterate = (near & sketch.current) | refine
        # Over a set only the bound is wanted, and iterating on one that holds would chase rounding.
        settled = (sketch.distortion * (rhs @ sketched) <= 2 * allowed) & sketch.plan.policy.constrained
        solve = conjugate_gradients(
            model.curvature.times,
            rhs,
            precondition,
            first=sketched,
            accuracy=_FORCING,
            max_iterations=jnp.where(iterate & ~settled, self.iterations, 0),
            threshold=2 * jnp.maximum(allowed, 0.0),
            distortion=sketch.distortion,
        )
        confirmed = iterate & sketch.current & (solve.bound <= 2 * allowed)
        gap = jnp.where(confirmed, solve.bound, solve.energy) / 2
        if sketch.drawn.diagonal is not None:
            # Damping can hide a parameter of faint influence from the solve, but not from a step along it alone.
            alone = jnp.max(divide(rhs, sketch.scale) ** 2) / 2
            confirmed, gap = confirmed & (alone <= allowed), jnp.maximum(gap, alone)
        return Solved(sketched, solve.x, gap, near, confirmed, near & ~sketch.current)


class Solved(NamedTuple):
    sketched: Array
    refined: Array
    gap: Array
    near: Array
    confirmed: Array
    wants_sketch: Array

    def direction(self, model: Model, vector: Array) -> Direction:
        vector = model.problem.way_down(model.point, vector)
        return Direction(
            vector, model.problem.slope(model.point, vector), self.gap, self.confirmed, self.wants_sketch, self.near
        )


def _null_rounding(model: Model) -> Array:
    """No `x` removes the data's rounding along null directions, so a solve leaves it out."""
    return _GRADIENT_ROUNDING * epsilon(model.point.x) * jnp.sqrt(model.point.data_magnitude)


def _is_singular(sketch: Preconditioner) -> Array:
    """The paper's step is then not defined, and the true Hessian has to decide."""
    return (jnp.any(sketch.factor.lifted) & (not sketch.plan.is_exact)) | (sketch.plan.nystrom_rank > 0)


class NewtonDescent(Descent):
    """The paper's step: minus the sketched Hessian's inverse times the gradient."""

    def direction(
        self, model: Model, sketch: Preconditioner, tolerance: Tolerance, memory: None, progress: Progress
    ) -> tuple[Direction, None]:
        singular = _is_singular(sketch)
        solved = self.solve(model, sketch, tolerance, model.point.gradient, None, singular)
        return solved.direction(model, -jnp.where(singular, solved.refined, solved.sketched)), None


@dataclass(frozen=True)
class DampedDescent(Descent):
    """The step of the damped sketch. Once that has little to gain, the undamped one, whose gap is the true one."""

    iterations: int

    def direction(
        self, model: Model, sketch: Preconditioner, tolerance: Tolerance, memory: None, progress: Progress
    ) -> tuple[Direction, None]:
        solved = self.solve(model, sketch, tolerance, model.point.gradient, None, False)
        return solved.direction(model, -solved.refined), None


class _LastStep(NamedTuple):
    gradient: Array
    vector: Array


@dataclass(frozen=True)
class ConjugateDescent(Descent):
    """That step made conjugate to the last one while a sketch is reused, and refined where progress is slow."""

    iterations: int

    def start(self, x: Array) -> _LastStep:
        return _LastStep(jnp.zeros_like(x), jnp.zeros_like(x))

    def direction(
        self, model: Model, sketch: Preconditioner, tolerance: Tolerance, memory: _LastStep, progress: Progress
    ) -> tuple[Direction, _LastStep]:
        gradient, plan, refine = model.point.gradient, sketch.plan, _is_singular(sketch)
        if not plan.is_exact:
            refine |= (progress.contraction > SLOW_CONTRACTION) | plan.rough | plan.policy.transient
        solved = self.solve(model, sketch, tolerance, gradient, None, refine)
        change = gradient - memory.gradient
        momentum = jnp.maximum(divide(solved.sketched @ change, memory.vector @ change), 0.0)
        conjugate = momentum * memory.vector - solved.sketched
        usable = ~sketch.fresh & ~solved.near & ~refine & (gradient @ conjugate < 0)
        direction = solved.direction(model, jnp.where(usable, conjugate, -solved.refined))
        return direction, _LastStep(gradient, direction.vector)


@dataclass(frozen=True)
class ProximalDescent(Descent):
    """The step to the sketched model's minimizer over a set. A confirmed gap is that of the step's end."""

    proximal: Proximal
    accuracy: float
    iterations: int = MOST_ITERATIONS

    def start(self, x: Array) -> Subsolution:
        zero = jnp.zeros((), x.dtype)
        return Subsolution(Prox(jnp.zeros_like(x), jnp.zeros_like(x)), zero, zero)

    def direction(
        self, model: Model, sketch: Preconditioner, tolerance: Tolerance, memory: Subsolution, progress: Progress
    ) -> tuple[Direction, Subsolution]:
        proximal, point, sketched = self.proximal, model.point, sketch.drawn.model
        assert sketched is not None
        allowed = tolerance.gap - tolerance.floor
        margin = allowed / _SUBPROBLEM_MARGIN
        found = solve_subproblem(
            sketched, sketch.factor, proximal, point.x, point.gradient, memory, self.accuracy, margin
        )
        start, (end, multiplier) = proximal.encode(point.x), found.prox
        vector, normal = proximal.decode(end - start), transpose(proximal.encode, multiplier)

        # By how much `h` at `x` exceeds its tangent at the end: zero, but for rounding, if the two share a face.
        slack = proximal.penalty(start) - proximal.penalty(end) + multiplier @ (end - start)
        sizes = jnp.abs(start) + jnp.abs(end) + (jnp.abs(point.x) if proximal.has_coordinates else 0.0)
        slack = jnp.where(slack > _SLACK_ROUNDING * epsilon(slack) * jnp.abs(multiplier) @ sizes, slack, 0.0)
        slope = (point.gradient + normal) @ vector - slack
        estimate = (slack - slope) / 2 + found.error

        # The true model's duality gap at the end, for this multiplier.
        near = estimate <= allowed
        residual = point.gradient + normal + when(near, lambda: model.curvature.times(vector), jnp.zeros_like(vector))
        solved = self.solve(model, sketch, tolerance, residual, near, False)
        # Along a null direction a slope never fades, and gains until the set stops it.
        drift = sketch.factor.null_part(residual, _null_rounding(model)) * jnp.linalg.norm(sketch.scale * point.x)
        bound = solved.gap + drift
        confirmed = solved.confirmed & (bound <= allowed)
        gap = jnp.where(confirmed, bound, jnp.maximum(jnp.abs(estimate), jnp.where(near, bound, 0.0)))
        target, rise = proximal.decode(end), normal @ vector - slack
        return Direction(vector, slope, gap, confirmed, solved.wants_sketch, near, target, rise), found
