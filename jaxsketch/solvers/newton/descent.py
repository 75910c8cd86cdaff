"""Descents: the direction of a step, from the factored sketch."""

import abc
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsketch.base import divide, when
from jaxsketch.objectives.proximal import Prox, Proximal
from jaxsketch.solvers.newton.decrement import Decrement, Tangent, by_sketch, null_gain, refined
from jaxsketch.solvers.newton.records import Chord, Direction, Progress, Quadratic, Tolerance
from jaxsketch.solvers.newton.sketcher import SLOW_CONTRACTION, Preconditioner
from jaxsketch.solvers.newton.steering import true_slope, way_down
from jaxsketch.solvers.newton.subproblem import Subsolution, solve_subproblem

_SUBPROBLEM_MARGIN = 100  # By how much a subproblem beats the tolerance, so that its error never decides the status.


@dataclass(frozen=True)
class Descent(abc.ABC):
    """The part of a method that finds the direction, and estimates the gap on the way."""

    iterations: int
    """The most conjugate-gradient iterations in one step."""
    bounds_gap: bool
    """Whether to iterate near the end for a bound on the gap. A driver that has no certificate to run needs one."""

    def start(self, x: Array) -> Any:
        """The memory that the descent keeps between steps, before the first step."""
        return None

    @abc.abstractmethod
    def direction(
        self, quadratic: Quadratic, sketch: Preconditioner, tolerance: Tolerance, memory: Any, progress: Progress
    ) -> tuple[Direction, Any]:
        """The direction, and the descent's new memory."""

    def contact(self, memory: Any) -> Prox | None:
        """Over a set, the last step's multiplier and the point at which it holds."""
        return None

    def improved(
        self, quadratic: Quadratic, sketch: Preconditioner, tolerance: Tolerance, rough: Decrement, wanted: Array | bool
    ) -> Decrement:
        """The `rough` decrement, refined by conjugate gradients if that is `wanted`, or is needed for a bound.

        If `wanted` is Python's `False` and no bound is needed, no conjugate gradients are compiled.
        """
        if self.bounds_gap:
            wanted |= rough.is_within(tolerance)
        if wanted is False:
            return rough
        iterations = jnp.where(wanted, self.iterations, 0)
        refine = partial(refined, quadratic, sketch, quadratic.point.gradient, rough, iterations, tolerance.above_floor)
        # XLA linearizes a model before the loop, even one that takes no trip, unless a branch holds both.
        return refine() if quadratic.problem.traits.convex else when(wanted, refine, rough)

    def ray(self, quadratic: Quadratic, vector: Array, near: Array, decrement: Decrement) -> Direction:
        """The `Direction` along `vector`, with the slope there and what `decrement` shows of the gap."""
        vector = way_down(quadratic.problem, quadratic.point, vector)
        bound = jnp.where(quadratic.inflated, jnp.inf, decrement.bound) if self.bounds_gap else jnp.inf
        return Direction(vector, true_slope(quadratic.point, vector), decrement.gap, near, bound)


def _misses_directions(sketch: Preconditioner) -> Array | bool:
    """Whether the sketch may be singular where the Hessian is not. The paper's step is then not defined."""
    return sketch.plan.nystrom_rank > 0 or (not sketch.plan.is_exact and sketch.factor.singular)


class NewtonDescent(Descent):
    """The paper's step: minus the sketched Hessian's inverse times the gradient."""

    def direction(
        self, quadratic: Quadratic, sketch: Preconditioner, tolerance: Tolerance, memory: None, progress: Progress
    ) -> tuple[Direction, None]:
        rough, singular = by_sketch(quadratic, sketch, quadratic.point.gradient), _misses_directions(sketch)
        fine = self.improved(quadratic, sketch, tolerance, rough, singular)
        vector = -jnp.where(singular, fine.solved, rough.solved)
        return self.ray(quadratic, vector, rough.is_within(tolerance), fine), None


class _LastStep(NamedTuple):
    gradient: Array
    vector: Array


class ConjugateDescent(Descent):
    """The paper's step, made conjugate to the last one while a sketch is reused, and refined where progress is slow."""

    def start(self, x: Array) -> _LastStep:
        return _LastStep(jnp.zeros_like(x), jnp.zeros_like(x))

    def direction(
        self, quadratic: Quadratic, sketch: Preconditioner, tolerance: Tolerance, memory: _LastStep, progress: Progress
    ) -> tuple[Direction, _LastStep]:
        gradient, plan, refine = quadratic.point.gradient, sketch.plan, _misses_directions(sketch)
        if not plan.is_exact:
            refine |= (progress.contraction > SLOW_CONTRACTION) | plan.rough | plan.policy.transient
        rough = by_sketch(quadratic, sketch, gradient)
        fine, near = self.improved(quadratic, sketch, tolerance, rough, refine), rough.is_within(tolerance)
        vector = -fine.solved
        if sketch.fresh is not True:
            change = gradient - memory.gradient
            # The momentum is the lesser of Hestenes and Stiefel's and of Dai and Yuan's. The first alone would forbid
            # making up for what an inexact search has left along the last direction.
            momentum = jnp.minimum(rough.solved @ change, rough.solved @ gradient)
            momentum = jnp.maximum(divide(momentum, memory.vector @ change), 0.0)
            conjugate = momentum * memory.vector - rough.solved
            vector = jnp.where(~(sketch.fresh | near | refine) & (gradient @ conjugate < 0), conjugate, vector)
        direction = self.ray(quadratic, vector, near, fine)
        return direction, _LastStep(gradient, direction.vector)


@dataclass(frozen=True)
class ProximalDescent(Descent):
    """The step to the minimizer of the sketched quadratic over a set."""

    proximal: Proximal
    accuracy: float
    """The fraction of its decrease that a subproblem may leave."""

    def start(self, x: Array) -> Subsolution:
        zero = jnp.zeros((), x.dtype)
        return Subsolution(Prox(jnp.zeros_like(x), jnp.zeros_like(x)), zero, zero)

    def contact(self, memory: Subsolution) -> Prox:
        return memory.prox

    def direction(
        self,
        quadratic: Quadratic,
        sketch: Preconditioner,
        tolerance: Tolerance,
        memory: Subsolution,
        progress: Progress,
    ) -> tuple[Direction, Subsolution]:
        proximal, point, allowed = self.proximal, quadratic.point, tolerance.above_floor
        found = solve_subproblem(sketch, proximal, point, memory, self.accuracy, allowed / _SUBPROBLEM_MARGIN)
        normal, slack = Tangent.of(proximal, found.prox, point.x)
        vector = proximal.decode(found.prox.point - proximal.encode(point.x))
        slope = (point.gradient + normal) @ vector - slack
        gap = (slack - slope) / 2 + found.error

        def bound_at_end() -> Array:
            """The unsketched quadratic's duality gap at the step's end, for the subproblem's multiplier."""
            residual = point.gradient + normal + quadratic.curvature.times(vector)
            rough = by_sketch(quadratic, sketch, residual)
            iterations = jnp.where(rough.bound <= allowed, 0, self.iterations)
            fine = refined(quadratic, sketch, residual, rough, iterations, allowed)
            return jnp.where(quadratic.inflated, jnp.inf, fine.bound + null_gain(quadratic, sketch, residual))

        bound = when(self.bounds_gap and gap <= allowed, bound_at_end, jnp.full_like(gap, jnp.inf))
        end, rise = proximal.decode(found.prox.point), normal @ vector - slack
        return Chord(vector, slope, jnp.abs(gap), gap <= allowed, bound, end, rise), found
