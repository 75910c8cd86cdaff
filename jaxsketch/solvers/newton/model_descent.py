"""Descents for models, whose sketch is damped."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.base import divide, when
from jaxsketch.linalg import Woodbury, conjugate_gradients
from jaxsketch.solvers.common.derivatives import gradient_of
from jaxsketch.solvers.newton.decrement import by_sketch
from jaxsketch.solvers.newton.descent import Descent
from jaxsketch.solvers.newton.records import Direction, Progress, Quadratic, Tolerance
from jaxsketch.solvers.newton.sketcher import SLOW_CONTRACTION, Preconditioner
from jaxsketch.solvers.newton.steering import true_slope

_LEAST_SIGNAL = 0.5  # The fraction of the sketched residuals' slope that must be real. With less, their step is noise.
_STRETCH = 1.5  # The factor that lengthens the sketched residuals' step, for a search that expects to shorten it.
_CRAWL = 1e-4  # Slow steps that gain less than this fraction of the loss are crawling. More would include a valley's.
_NEWTON_ACCURACY = 1e-3  # The fraction of its decrease that a Newton step may leave. Less costs more products.


class DampedDescent(Descent):
    """The step of a damped sketch. Once that has little to gain, conjugate gradients may undo the damping."""

    def direction(
        self, quadratic: Quadratic, sketch: Preconditioner, tolerance: Tolerance, memory: Any, progress: Progress
    ) -> tuple[Direction, Any]:
        rough = by_sketch(quadratic, sketch, quadratic.point.gradient)
        solved = _by_sketched_residuals(quadratic, sketch, rough.solved)
        fine, near = self.improved(quadratic, sketch, tolerance, rough, False), rough.is_within(tolerance)
        return self.ray(quadratic, -jnp.where(near, fine.solved, solved), near, fine), memory


def _by_sketched_residuals(quadratic: Quadratic, sketch: Preconditioner, otherwise: Array) -> Array:
    """`Bᵀ(BBᵀ + λ)⁻¹ S r` for a sum of squares with the sketched root `B`; or `otherwise`, if `r` is mostly noise.

    Unlike the solve with the exact gradient, this has no part outside the sketch's rows to be divided by the damping,
    so the damping can be far lower. But it fits whatever the sketch has added together, so it is shortened by the
    fraction of its slope that the exact gradient bears out.
    """
    problem, point, factor = quadratic.problem, quadratic.point, sketch.factor
    if sketch.drawn_at is None or not isinstance(factor, Woodbury):
        return otherwise
    residuals = problem.residuals(point.images)
    sketched = sketch.of_outputs(quadratic.curvature, residuals)(residuals)
    solved = factor.fit(sketched)
    promised = sketched @ factor.times_rows(solved)
    solved += 0.0 if point.steering is None else factor.solve(point.steering)
    signal = divide(point.gradient @ solved, promised)
    return jnp.where(signal > _LEAST_SIGNAL, _STRETCH * jnp.minimum(signal, 1.0) * solved, otherwise)


class SecondOrderDescent(DampedDescent):
    """The damped Gauss-Newton step; or once that crawls, Newton's own, by conjugate gradients on the true Hessian.

    Gauss-Newton leaves out the model's curvature times the residuals. If those stay large, it converges only linearly.
    """

    def start(self, x: Array) -> Array:
        """Whether the steps have begun to crawl. A driver that needs a bound has no record of that, and assumes so."""
        return jnp.array(self.bounds_gap)

    def direction(
        self, quadratic: Quadratic, sketch: Preconditioner, tolerance: Tolerance, memory: Array, progress: Progress
    ) -> tuple[Direction, Array]:
        point, (direction, _) = quadratic.point, super().direction(quadratic, sketch, tolerance, memory, progress)
        crawls = (memory | (progress.contraction > SLOW_CONTRACTION)) & (direction.gap < _CRAWL * point.magnitude)

        def by_newton() -> Array:
            assert quadratic.sketch_damping is not None
            _, hessian = jax.linearize(gradient_of(quadratic.problem), point.x)
            damping = quadratic.sketch_damping(sketch.scale**2)
            return -conjugate_gradients(
                lambda vector: hessian(vector) + damping * vector,
                point.gradient,
                sketch.factor.solve,
                accuracy=_NEWTON_ACCURACY,
                max_iterations=jnp.where(crawls, min(self.iterations, 2 * len(point.x)), 0),
            ).x

        vector = when(crawls, by_newton, direction.vector)
        return replace(direction, vector=vector, slope=true_slope(point, vector)), crawls
