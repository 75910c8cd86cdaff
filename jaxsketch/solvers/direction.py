"""The search direction and the gap, without a set and with one."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsketch.linalg.conjugate_gradients import Solve, conjugate_gradients
from jaxsketch.linalg.curvature import Curvature, Operator
from jaxsketch.linalg.numerics import divide, epsilon, transpose, when
from jaxsketch.objectives.proximal import Proximal
from jaxsketch.solvers.plan import Plan
from jaxsketch.solvers.preconditioner import Preconditioner
from jaxsketch.solvers.problem import Point, Problem
from jaxsketch.solvers.settings import Settings
from jaxsketch.solvers.state import Memory
from jaxsketch.solvers.subproblem import Subsolution, solve_subproblem

# The share of a Newton step's decrease that conjugate gradients may leave behind.
_FORCING = 1e-2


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

    def reach(self, x: Array, step_size: Array) -> Array:
        moved = x + jnp.where(step_size > 0, step_size * self.vector, 0.0)
        return moved if self.target is None else jnp.where(step_size == 1, self.target, moved)


class Context(NamedTuple):
    """A `Quadratic`, with what else both kinds of direction are found from."""

    problem: Problem
    settings: Settings
    point: Point
    curvature: Curvature
    plan: Plan
    preconditioner: Preconditioner
    tolerance: Array

    @property
    def precondition(self) -> Operator:
        """A solve with the factor that leaves out the data's rounding along null directions, which no `x` removes."""
        rounding = 10 * epsilon(self.point.x) * jnp.sqrt(self.point.data_magnitude)
        return self.preconditioner.factor.solver_above(rounding)

    def solve(self, rhs: Array, first: Array, near: Array, refine: Array | bool) -> tuple[Solve, Array, Array]:
        """Solve with the true Hessian if convergence is `near` or `refine` is set.

        Also returns whether the gap is confirmed, and whether a stale sketch kept it from being tried.
        """
        staleness = self.preconditioner.staleness(self.curvature)
        most = self.plan.reuse.staleness if self.plan.reuse else 1.0
        usable = staleness <= most
        iterate = (near & usable) | refine
        solve = conjugate_gradients(
            self.curvature.times,
            rhs,
            self.precondition,
            first=first,
            accuracy=_FORCING,
            max_iterations=jnp.where(iterate, 100 if self.settings.online else 500, 0),
            threshold=2 * jnp.maximum(self.tolerance, 0.0),
            distortion=self.plan.distortion * jnp.minimum(staleness, most),
        )
        return solve, iterate & usable & (solve.bound <= 2 * self.tolerance), near & ~usable


def newton_direction(context: Context, memory: Memory, fresh: Array) -> Direction:
    """The sketched Newton direction. Tuned, it is made conjugate to the last one, or refined if progress is slow."""
    gradient, factor = context.point.gradient, context.preconditioner.factor
    plan, settings = context.plan, context.settings
    sketched = context.precondition(gradient)
    near = gradient @ sketched <= 2 * context.tolerance
    # Where the sketch is singular the paper's step is not defined, and the true Hessian has to decide.
    refine = (jnp.any(factor.lifted) & (not plan.is_exact)) | (plan.nystrom_rank > 0)
    if settings.accelerate and not plan.is_exact:
        refine |= (memory.contraction > 0.5) | plan.rough | settings.transient
    solve, confirmed, wants_sketch = context.solve(gradient, sketched, near, refine)

    vector = -jnp.where(refine | settings.accelerate, solve.x, sketched)
    if settings.accelerate:
        change = gradient - memory.gradient
        momentum = jnp.maximum(divide(sketched @ change, memory.direction @ change), 0.0)
        conjugate = momentum * memory.direction - sketched
        vector = jnp.where(~fresh & ~near & ~refine & (gradient @ conjugate < 0), conjugate, vector)
    vector = context.problem.way_down(context.point, vector)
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
    solve, confirmed, wants_sketch = context.solve(residual, context.precondition(residual), near, False)
    gap = jnp.where(confirmed, solve.bound / 2, jnp.maximum(jnp.abs(estimate), jnp.where(near, solve.energy / 2, 0.0)))
    rise = normal @ vector - slack
    return Direction(vector, slope, gap, confirmed, wants_sketch, proximal._decode(end), rise), found
