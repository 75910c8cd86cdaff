"""Stopping rules: the tolerance, the gap and the status. All follow the problem's own scale."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsketch.base import by_precision, clear_of_rounding, divide, epsilon, when
from jaxsketch.linalg import Factor
from jaxsketch.solvers.common.problem import Point, Problem
from jaxsketch.solvers.common.solution import Status, first_status
from jaxsketch.solvers.newton.records import Direction, Model, Move, Progress, Tolerance, Verdict
from jaxsketch.solvers.newton.sketcher import Preconditioner
from jaxsketch.solvers.newton.unbounded import falls_for_ever

# The default gap over the objective, in float64 and float32, and what will do once rounding has stopped progress.
# The gap goes as the square of the error in `x`, so the first is about ε.
_TIGHT, _LOOSE = (1e-15, 1e-9), (1e-12, 1e-6)
_SETTLED, _STALLED = 2, 8  # Idle steps before the tolerance loosens, and before giving up. Fewer would trust bad luck.
_VALUE_ROUNDING = 32  # In ε. A search ignores smaller differences in value.
_REACHABLE, _SURELY_REACHABLE = 8, 1e4  # Multiples of the gap that rounding `x` leaves, for the two tolerances.
_PRODUCTIVE = 100  # The multiple of it that a step has to gain, if it is not to count as idle.
_MOST_GRADIENT_NOISE = 1e-4  # The most that ill conditioning may add to the loose tolerance.
_ZERO_ANSWER = 1.5  # The power of the tight tolerance that ends a solve whose answer is zero.
_LATE, _FAR = 8, 1e-3  # After so many steps, so large a relative gap repays the test for unboundedness.
_STATIONARY = 5  # Idle steps, each with less damping, after which a model that is not convex may be at its end.


@dataclass(frozen=True)
class Stopping:
    """Stop once the gap is confirmed, or nothing is left to gain. It serves as it is for a barrier's centres."""

    tol: Any
    to_rounding: bool
    takes_last_step: bool
    """Confirming convergence pays for a good direction, which only the paper's algorithm leaves unused."""

    def tolerance(self, problem: Problem, point: Point, sketch: Preconditioner, progress: Progress) -> Tolerance:
        eps, magnitude, size = epsilon(point.x), point.magnitude, jnp.sum((sketch.scale * point.x) ** 2)
        floor = eps**2 * size / 4
        # A convex function may hide large terms that cancel; its slope keeps a generous allowance safe.
        noise = _VALUE_ROUNDING * eps * (magnitude + (size if self.is_convex(problem) else jnp.sqrt(size * magnitude)))
        if self.tol is not None:
            return Tolerance(jnp.asarray(self.tol, size.dtype), floor, noise)
        tight, loose = by_precision(size, *_TIGHT), by_precision(size, *_LOOSE)
        wanted = 0.0 if self.to_rounding else tight * jnp.minimum(size, magnitude)
        wanted += tight**_ZERO_ANSWER * magnitude * (eps**2 if self.to_rounding else 1.0)
        # This ends a solve whose value is zero too. It is far below anything that a distant start could make matter.
        wanted += eps**2 * jnp.sum((eps * sketch.scale * progress.start) ** 2)
        gradient_noise = jnp.minimum(clear_of_rounding(size) * eps * sketch.factor.amplification, _MOST_GRADIENT_NOISE)
        reachable = (
            (loose + gradient_noise) * magnitude + loose * jnp.sqrt(size * magnitude) + _SURELY_REACHABLE * floor
        )
        return Tolerance(
            wanted + _REACHABLE * floor + jnp.where(progress.idle >= _SETTLED, reachable, 0.0), floor, noise
        )

    def judge(
        self,
        model: Model,
        sketch: Preconditioner,
        direction: Direction,
        tolerance: Tolerance,
        progress: Progress,
        may_move: Array,
    ) -> Verdict:
        problem, point, settled = model.problem, model.point, progress.idle >= _SETTLED
        finite = (
            jnp.isfinite(point.value) & jnp.isfinite(0 * point.gradient + 0 * sketch.scale + direction.vector).all()
        )
        gap = jnp.where(finite, direction.gap + tolerance.floor, jnp.inf)
        converged = direction.confirmed & model.undamped & (may_move | (direction.target is None))
        if not problem.convex and problem.proximal is None:
            # Where the curvature is no guide, a point is stationary if many steps have failed and no coordinate gains.
            gains = divide(point.gradient, sketch.scale) ** 2
            converged |= (progress.idle >= _STATIONARY) & direction.near & (gains.sum() / 2 <= tolerance.gap)
            # A plateau is no minimum: a parameter has run off to where it has no influence, or none ever had any.
            lost = jnp.any((sketch.scale == 0) & (point.x != progress.start)) | ~sketch.scale.any()
            converged &= ~lost | (point.magnitude == 0)
        if problem.non_negative:
            # No curvature has to confirm this bound, which ends an exact fit with more parameters than examples.
            exact = (point.value <= tolerance.gap) & (point.value <= _SURELY_REACHABLE * tolerance.floor)
            converged, gap = converged | exact, jnp.where(exact, point.value + tolerance.floor, gap)
        suspect = (
            converged
            | settled
            | ((progress.steps >= _LATE) & ((gap > _FAR * point.magnitude) | sketch.factor.lifted.any()))
        )
        unbounded = self.is_unbounded(model, sketch.factor, finite & suspect)
        moves = may_move & finite & ~unbounded & (~converged | self.takes_last_step)
        return Verdict(gap, tolerance, finite, converged, unbounded, moves)

    def conclude(
        self, model: Model, direction: Direction, verdict: Verdict, move: Move, progress: Progress
    ) -> tuple[Array, Progress]:
        gap, gain = verdict.gap, -move.step_size * direction.slope / 2
        productive = gain > epsilon(gain) * model.point.magnitude + _PRODUCTIVE * verdict.tolerance.floor
        productive |= gap < progress.least_gap / 2
        busy = productive & (progress.idle < _SETTLED) | (gain > verdict.tolerance.noise)
        idle = jnp.where(busy, 0, progress.idle + 1)
        status = first_status(
            (~verdict.finite, Status.NON_FINITE),
            (verdict.unbounded | (move.endless & (not model.problem.bounded_below)), Status.UNBOUNDED),
            (verdict.converged & ~(self.watches_examples & jnp.asarray(move.unsettled)), Status.CONVERGED),
            (self.is_stalled(verdict, move, (idle >= _STALLED) & ~productive), Status.STALLED),
        )
        least = jnp.minimum(gap, progress.least_gap)
        return status, Progress(
            progress.start, gap, least, gap / progress.gap, idle, progress.steps + 1, verdict.tolerance.gap
        )

    @property
    def watches_examples(self) -> bool:
        """The default tolerance is relative to a sum, in which a few huge examples can drown the rest."""
        return self.tol is None

    def is_convex(self, problem: Problem) -> bool:
        return problem.convex

    def is_unbounded(self, model: Model, factor: Factor, suspect: Array) -> Array:
        return jnp.array(False)

    def is_stalled(self, verdict: Verdict, move: Move, long_idle: Array) -> Array:
        return long_idle


class Answer(Stopping):
    """For a final answer, which also has to be shown finite."""

    def is_unbounded(self, model: Model, factor: Factor, suspect: Array) -> Array:
        return when(suspect, lambda: falls_for_ever(model.problem, model.point, factor), jnp.array(False))


class Online(Stopping):
    """Inside a training loop. Each step may see a new objective, which need not be convex, so none is the last."""

    def is_convex(self, problem: Problem) -> bool:
        return False

    def is_stalled(self, verdict: Verdict, move: Move, long_idle: Array) -> Array:
        return verdict.moves & (move.step_size == 0)
