"""The gap of a quadratic approximation: half its squared Newton decrement, or over a set, its duality gap."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsketch.base import epsilon, transpose
from jaxsketch.linalg import Operator, conjugate_gradients
from jaxsketch.objectives.proximal import Prox, Proximal
from jaxsketch.solvers.newton.preconditioner import Preconditioner
from jaxsketch.solvers.newton.records import Quadratic, Tolerance

_FORCING = 1e-2  # The fraction of a step's decrease that a solve may leave. Less saves steps, and costs iterations.
_GRADIENT_ROUNDING = 10  # A gradient's rounding error, in ε. More would hide a real slope along a null direction.
_SLACK_ROUNDING = 8  # In ε: what a projection and two sums can leave between points on one face.


class Decrement(NamedTuple):
    """A solve of the Newton system, with what it shows of the gap."""

    solved: Array
    """The inverse curvature times the gradient."""
    gap: Array
    """An estimate of the gap: half the gradient times `solved`."""
    bound: Array
    """An upper bound on the gap, which allows for how far the sketch may overstate the curvature."""

    def is_within(self, tolerance: Tolerance) -> Array:
        """Whether the estimate meets the tolerance. One far below zero does not: its solve has lost its digits."""
        return jnp.abs(self.gap) <= tolerance.above_floor


def without_stand_ins(quadratic: Quadratic) -> Quadratic:
    """`quadratic`, with the true Hessian in place of a stand-in for it, which could not bound the gap."""
    problem, point = quadratic.problem, quadratic.point
    return quadratic._replace(curvature=problem.hessian(point.images)) if problem.traits.has_stand_in else quadratic


def by_sketch(quadratic: Quadratic, sketch: Preconditioner, gradient: Array) -> Decrement:
    """The decrement from the factored sketch alone, with no pass over the data."""
    solved = _solver(quadratic, sketch)(gradient)
    gap = gradient @ solved / 2
    return Decrement(solved, gap, sketch.distortion * jnp.abs(gap))


def refined(
    quadratic: Quadratic,
    sketch: Preconditioner,
    gradient: Array,
    rough: Decrement,
    iterations: Array,
    wanted: Array,
    acceptable: Array | None = None,
) -> Decrement:
    """The `rough` decrement, improved by conjugate gradients on the unsketched curvature.

    These stop at a bound of `wanted`, or failing that of `acceptable`, or once the gap is known to be above both.
    """
    solve = conjugate_gradients(
        quadratic.curvature.times,
        gradient,
        _solver(quadratic, sketch),
        first=rough.solved,
        accuracy=_FORCING,
        max_iterations=iterations,
        threshold=2 * jnp.maximum(wanted, 0.0),
        fallback=None if acceptable is None else 2 * acceptable,
        distortion=sketch.distortion,
    )
    return Decrement(solve.x, solve.energy / 2, solve.bound / 2)


def _solver(quadratic: Quadratic, sketch: Preconditioner) -> Operator:
    """The factor's solve, which ignores a slope along null directions if that slope is only rounding.

    With an exact factor over a set it ignores any such slope, since `null_gain` counts that instead.
    """
    counted = quadratic.problem.proximal is not None and sketch.plan.is_exact
    return sketch.factor.solver_above(_null_rounding(quadratic) + (jnp.inf if counted else 0.0))


def _null_rounding(quadratic: Quadratic) -> Array:
    """The slope along null directions that rounding in the data can cause, and that no `x` removes."""
    return _GRADIENT_ROUNDING * epsilon(quadratic.point.x) * jnp.sqrt(quadratic.point.data_magnitude)


class Tangent(NamedTuple):
    """A plane that touches the non-smooth part `h` of a problem from below, as seen from a point `x`."""

    normal: Array
    slack: Array
    """By how much `h(x)` exceeds the plane. It is zero if `x` shares a face with the point of contact."""

    @classmethod
    def of(cls, proximal: Proximal, contact: Prox, x: Array) -> "Tangent":
        start, (end, multiplier) = proximal.encode(x), contact
        slack = proximal.penalty(start) - proximal.penalty(end) + multiplier @ (end - start)
        sizes = jnp.abs(start) + jnp.abs(end) + (jnp.abs(x) if proximal.has_coordinates else 0.0)
        rounding = _SLACK_ROUNDING * epsilon(slack) * jnp.abs(multiplier) @ sizes
        return cls(transpose(proximal.encode, multiplier), jnp.where(slack > rounding, slack, 0.0))


def null_gain(quadratic: Quadratic, sketch: Preconditioner, gradient: Array) -> Array:
    """Over a set, what a move along a null direction can gain: the slope there lasts until the set stops it."""
    slope = sketch.factor.null_slope(gradient, _null_rounding(quadratic))
    near = jnp.where(slope > 0, gradient @ sketch.factor.null_solve(gradient) / 2, 0.0)
    return near + slope * jnp.linalg.norm(sketch.scale * quadratic.point.x)
