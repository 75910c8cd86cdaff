"""One Newton Sketch step: sketch, factor, solve, search. Every driver repeats this."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.linalg.numerics import divide, epsilon, when
from jaxsketch.linalg.trees import select
from jaxsketch.solvers.damping import caution_at, first_damping, next_damping
from jaxsketch.solvers.direction import Context, Direction, newton_direction, proximal_direction
from jaxsketch.solvers.line_search import Search, line_search
from jaxsketch.solvers.preconditioner import Quadratic
from jaxsketch.solvers.problem import Images, Point, Problem
from jaxsketch.solvers.settings import Settings
from jaxsketch.solvers.solution import Status, first_status
from jaxsketch.solvers.state import Memory, NewtonSketchState
from jaxsketch.solvers.tolerance import Tolerance, tolerance_at
from jaxsketch.solvers.unbounded import is_unbounded

# Idle steps before the default tolerance loosens, and before the solve gives up.
_SETTLED, _STALLED = 2, 8


class Info(NamedTuple):
    point: Point
    """Where the step set out."""
    gap: Array
    """At that point, and so a bound on the gap after the step."""
    moved: Array
    new_value: Array


def newton_step(
    problem: Problem,
    settings: Settings,
    state: NewtonSketchState,
    memory: Memory,
    may_move: Array | bool = True,
    gradient: Array | None = None,
) -> tuple[NewtonSketchState, Memory, Info]:
    """Measure the gap at `memory.x`, and move. `gradient` stands for the true one in the choice of direction."""
    damped = settings.accelerate and not settings.fixed_damping and problem.needs_damping
    memory = memory.with_accurate_images(problem)
    true_point = problem.point(memory.x, memory.images)
    point = problem.off_kink(true_point if gradient is None else true_point._replace(gradient=gradient))

    # Sketch and factor.
    damping = state.damping
    if damped and not problem.convex:
        damping = jnp.where(state.count == 0, first_damping(point), damping)
    caution = caution_at(point, memory.gap) if settings.accelerate and problem.straightens else jnp.zeros_like(damping)
    quadratic = Quadratic.at(problem.cautious(caution), settings, point, damping)
    key = state._step_key()
    preconditioner, fresh = quadratic.renew(memory.preconditioner, memory.wants_sketch, memory.gap, key, state.count)
    factor = preconditioner.factor

    # Solve.
    settled = memory.idle >= _SETTLED
    tolerance = tolerance_at(point, memory.start, factor, settings, problem.convex and not settings.online, settled)
    context = Context(*quadratic, preconditioner, tolerance.gap - tolerance.floor)
    if problem.proximal is None:
        direction, subsolution = newton_direction(context, memory, fresh), memory.subsolution
        if gradient is not None and not problem.has_kink:
            direction = direction._replace(slope=true_point.gradient @ direction.vector)
    else:
        direction, subsolution = proximal_direction(context, problem.proximal, memory.subsolution)

    # Stop?
    finite = jnp.isfinite(point.value) & jnp.isfinite(0 * point.gradient + 0 * factor.scale + direction.vector).all()
    gap = jnp.where(finite, direction.gap + tolerance.floor, jnp.inf)
    converged = direction.confirmed & (damping == 0) & (caution < 1e-3) & (may_move | (problem.proximal is None))
    if not problem.convex and problem.proximal is None:
        converged |= settled & (_coordinate_gap(point, factor.scale**2 - damping) <= tolerance.gap)
    suspect = finite & (converged | settled | ((state.count >= 8) & (gap > 1e-3 * point.magnitude)))
    unbounded = when(not settings.transient and suspect, lambda: is_unbounded(problem, point, factor), jnp.array(False))

    # Search. Confirming convergence has paid for a good direction, which only the paper's algorithm leaves unused.
    move = may_move & finite & ~unbounded & (~converged | settings.accelerate | (problem.proximal is not None))
    stay = Search(jnp.zeros_like(gap), point.value, jnp.array(False)), point.images
    search, images = when(move, lambda: _search(context, direction, tolerance, converged), stay)
    x = direction.reach(point.x, search.step_size)

    gain = -search.step_size * direction.slope / 2
    productive = (gain > epsilon(x) * point.magnitude + 100 * tolerance.floor) | (gap < memory.least_gap / 2)
    idle = jnp.where(productive & ~settled | (gain > tolerance.noise), 0, memory.idle + 1)
    stalled = move & (search.step_size == 0) if settings.online else (idle >= _STALLED) & ~productive
    status = first_status(
        (~finite, Status.NON_FINITE),
        (unbounded | (search.endless & (not problem.floored)), Status.UNBOUNDED),
        (converged, Status.CONVERGED),
        (stalled, Status.STALLED),
    )
    if damped:
        damping = jnp.where(finite, next_damping(damping, direction, search.step_size, tolerance.gap), state.damping)
    state = NewtonSketchState(state.key, state.count + move.astype(jnp.int32), damping, status, search.step_size)
    memory = Memory(
        x=x,
        start=memory.start,
        images=images,
        travel=memory.travel + jnp.abs(x - point.x),
        preconditioner=preconditioner,
        wants_sketch=direction.wants_sketch | ((gap > memory.gap / 2) & ~fresh),
        gradient=point.gradient,
        direction=direction.vector,
        subsolution=subsolution,
        gap=gap,
        least_gap=jnp.minimum(gap, memory.least_gap),
        contraction=gap / memory.gap,
        idle=idle,
    )
    return state, memory, Info(point, gap, move, search.value)


def _coordinate_gap(point: Point, diagonal: Array) -> Array:
    """What Newton steps along single coordinates would gain: the test of stationarity where the Hessian is no guide."""
    return jnp.sum(divide(point.gradient**2, jnp.abs(diagonal))) / 2


def _search(context: Context, direction: Direction, tolerance: Tolerance, final: Array) -> tuple[Search, Images]:
    """Search along the direction's images, so that a trial never reads the data. Returns the new images too."""
    problem, point, settings = context.problem, context.point, context.settings
    change, penalty = problem.images(direction.vector), problem.penalty(point.x)

    def moved(step: Array) -> Images:
        return jax.tree.map(lambda image, slope: image + step * slope, point.images, change)

    search = line_search(
        # Convexity makes the chord an upper bound on the non-smooth part.
        lambda step: problem.value(moved(step)) + penalty + step * direction.rise,
        point.value,
        direction.slope,
        noise=tolerance.noise,
        sufficient_decrease=1e-4 if settings.accelerate else settings.sufficient_decrease,
        backtrack=None if settings.accelerate else settings.backtrack,
        flatness=0.05 if problem.convex else 0.3,
        longest=jnp.inf if problem.proximal is None else 1.0,
    )
    if problem.proximal is not None:
        search = search._replace(step_size=jnp.where(final, 1.0, search.step_size))
    return search, select(search.step_size > 0, moved(search.step_size), point.images)
