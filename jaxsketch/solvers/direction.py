"""The search direction and the gap, without a set and with one."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsketch.linalg.conjugate_gradients import Solve, conjugate_gradients
from jaxsketch.linalg.curvature import Curvature
from jaxsketch.linalg.numerics import divide, epsilon, when
from jaxsketch.objectives.proximal import Proximal
from jaxsketch.solvers.plan import Plan
from jaxsketch.solvers.preconditioner import Preconditioner
from jaxsketch.solvers.problem import Point
from jaxsketch.solvers.settings import Settings
from jaxsketch.solvers.subproblem import Subsolution, solve_subproblem, transpose

# The share of a Newton step's decrease that conjugate gradients may leave behind.
_FORCING = 1e-2
# Past this, drawing a new sketch is cheaper than confirming convergence with the old one.
_MOST_STALENESS = 100.0


class Direction(NamedTuple):
    vector: Array
    slope: Array
    gap: Array
    confirmed: Array
    """Whether the unsketched Hessian bounds the gap by the tolerance."""
    wants_sketch: Array
    """Whether convergence looks near, and only a stale sketch stands in the way of confirming it."""
    target: Array | None = None
    """Over a set, the point that a step of 1 reaches, free of rounding."""
    rise: Array | float = 0.0
    """What the non-smooth part adds over that step."""


class Context(NamedTuple):
    """What both kinds of direction are found from."""

    point: Point
    curvature: Curvature
    preconditioner: Preconditioner
    plan: Plan
    settings: Settings
    tolerance: Array

    def solve(self, rhs: Array, first: Array, near: Array, refine: Array | bool) -> tuple[Solve, Array, Array]:
        """Solve with the true Hessian if convergence is `near` or `refine` is set.

        Also returns whether the gap is confirmed, and whether a stale sketch kept it from being tried.
        """
        staleness = self.preconditioner.staleness(self.curvature)
        check = near & (staleness <= _MOST_STALENESS)
        solve = conjugate_gradients(
            self.curvature.times,
            rhs,
            self.preconditioner.factor.solve,
            first=first,
            accuracy=_FORCING,
            max_iterations=jnp.where(check | refine, 100 if self.settings.online else 500, 0),
            threshold=2 * jnp.maximum(self.tolerance, 0.0),
            distortion=self.plan.distortion * jnp.minimum(staleness, _MOST_STALENESS),
        )
        confirmed = (check | refine) & (staleness <= _MOST_STALENESS) & (solve.bound <= 2 * self.tolerance)
        return solve, confirmed, near & ~check


def newton_direction(context: Context, last_gradient: Array, last_vector: Array, slow: Array) -> Direction:
    """The sketched Newton direction. Tuned, it is made conjugate to `last_vector`, or refined if that is `slow`."""
    gradient, factor = context.point.gradient, context.preconditioner.factor
    plan, settings = context.plan, context.settings
    sketched = factor.solve(gradient)
    near = gradient @ sketched <= 2 * context.tolerance
    # Where the sketch is singular the paper's step is not defined, and the true Hessian has to decide.
    refine = jnp.any(factor.lifted) & (not plan.is_exact)
    if settings.accelerate:
        refine |= slow | plan.rough | (settings.transient and not plan.is_exact)
    refine |= plan.nystrom_rank > 0
    solve, confirmed, wants_sketch = context.solve(gradient, sketched, near, refine)

    vector = -jnp.where(refine | settings.accelerate, solve.x, sketched)
    if settings.accelerate:
        change = gradient - last_gradient
        momentum = jnp.maximum(divide(sketched @ change, last_vector @ change), 0.0)
        conjugate = momentum * last_vector - sketched
        vector = jnp.where(~near & ~refine & (gradient @ conjugate < 0), conjugate, vector)
    gap = jnp.where(confirmed, solve.bound, solve.energy) / 2
    return Direction(vector, gradient @ vector, gap, confirmed, wants_sketch)


def proximal_direction(context: Context, proximal: Proximal, last: Subsolution) -> tuple[Direction, Subsolution]:
    """The step to the sketched model's minimizer over the set. A confirmed gap is that of the step's end."""
    point, (factor, model, _) = context.point, context.preconditioner
    assert model is not None
    accuracy = 1e-3 if context.settings.accelerate else 1e-6
    found = solve_subproblem(model, factor, proximal, point.x, point.gradient, last, accuracy, context.tolerance / 100)
    end, multiplier = found.prox
    start = proximal._encode(point.x)
    vector = proximal._decode(end - start)
    normal = transpose(proximal._encode, multiplier)

    # By how much `h` at `x` exceeds its tangent at the end: zero, but for rounding, if the two share a face.
    slack = proximal._penalty(start) - proximal._penalty(end) + multiplier @ (end - start)
    rounding = 8 * epsilon(slack) * jnp.abs(multiplier) @ (jnp.abs(start) + jnp.abs(end))
    if proximal._has_coordinates:
        rounding += 8 * epsilon(slack) * jnp.abs(multiplier) @ jnp.abs(point.x)
    slack = jnp.where(slack > rounding, slack, 0.0)
    slope = (point.gradient + normal) @ vector - slack
    estimate = (slack - slope) / 2 + found.error

    # The true model's duality gap at the end, for this multiplier.
    near = estimate <= context.tolerance
    residual = point.gradient + normal + when(near, lambda: context.curvature.times(vector), jnp.zeros_like(vector))
    solve, confirmed, wants_sketch = context.solve(residual, factor.solve(residual), near, False)
    gap = jnp.where(confirmed, solve.bound / 2, jnp.maximum(jnp.abs(estimate), jnp.where(near, solve.energy / 2, 0.0)))
    return Direction(vector, slope, gap, confirmed, wants_sketch, proximal._decode(end), normal @ vector - slack), found
