"""One Newton Sketch step: sketch, factor, solve, search. Every driver repeats this."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.linalg.numerics import divide, epsilon, when
from jaxsketch.linalg.trees import select, zeros_like_result
from jaxsketch.objectives.proximal import Prox
from jaxsketch.solvers.direction import Context, Direction, newton_direction, proximal_direction
from jaxsketch.solvers.line_search import Search, line_search
from jaxsketch.solvers.plan import make_plan
from jaxsketch.solvers.preconditioner import Preconditioner, draw_preconditioner
from jaxsketch.solvers.problem import Images, Point, Problem
from jaxsketch.solvers.settings import Settings
from jaxsketch.solvers.solution import Status, first_status
from jaxsketch.solvers.subproblem import Subsolution
from jaxsketch.solvers.tolerance import Tolerance, tolerance_at
from jaxsketch.solvers.unbounded import recedes

# Steps in a row that achieve nothing, before the default tolerance loosens and before the solve gives up.
_SETTLED, _STALLED = 2, 8


class NewtonSketchState(NamedTuple):
    """The optimizer's state. It is all that a step needs beyond the objective and the parameters.

    Attributes:
        key: The random key, as raw `uint32` data so that every serializer takes it.
        count: The steps taken.
        damping: The multiple of the identity that is added to the curvature.
        status: A `Status`. `MAX_STEPS` means an ordinary step, after which more are needed.
        step_size: The step that the last line search chose, or zero if it failed.
    """

    key: Array
    count: Array  # type: ignore[assignment]
    damping: Array
    status: Array
    step_size: Array

    @classmethod
    def _initial(cls, key: Array, dtype: jnp.dtype) -> "NewtonSketchState":
        zero = jnp.zeros((), dtype)
        # Two words from any kind of key, so that the state has one shape.
        return cls(jax.random.bits(key, (2,), jnp.uint32), jnp.int32(0), zero, jnp.int32(Status.MAX_STEPS), zero)

    def _step_key(self) -> Array:
        return jax.random.fold_in(jax.random.wrap_key_data(self.key, impl="threefry2x32"), self.count)


class Memory(NamedTuple):
    """What carries over between steps on one fixed objective."""

    x: Array
    start: Array
    images: Images
    travel: Array
    """How far the images have been moved since they were computed from `x`, for each entry."""
    preconditioner: Preconditioner | None
    wants_sketch: Array
    gradient: Array
    direction: Array
    subsolution: Subsolution
    gap: Array
    least_gap: Array
    slow: Array
    idle: Array

    @classmethod
    def blank(cls, problem: Problem, x: Array) -> "Memory":
        zeros, zero, inf = jnp.zeros_like(x), jnp.zeros((), x.dtype), jnp.array(jnp.inf, x.dtype)
        return cls(
            x=x,
            start=x,
            images=zeros_like_result(lambda: problem.images(x)),
            travel=jnp.where(x == 0, zeros, inf),
            preconditioner=None,
            wants_sketch=jnp.array(True),
            gradient=zeros,
            direction=zeros,
            subsolution=Subsolution(Prox(zeros, zeros), zero, zero),
            gap=inf,
            least_gap=inf,
            slow=jnp.array(False),
            idle=jnp.int32(0),
        )

    @classmethod
    def for_loop(cls, problem: Problem, settings: Settings, x: Array) -> "Memory":
        """A blank memory with room for a preconditioner, as the carry of a loop must have from the start."""
        memory = cls.blank(problem, x)

        def draw() -> Preconditioner:
            curvature = problem.curvature(memory.images)
            plan = make_plan(curvature, settings, problem.proximal is not None)
            point = Point(x, memory.images, memory.gap, memory.gap, x)
            return draw_preconditioner(problem, point, curvature, plan, settings.accelerate, settings.key, memory.idle)

        return memory._replace(preconditioner=zeros_like_result(draw))

    def restarted(self) -> "Memory":
        """For a new objective on the same data: the record of progress is void."""
        unknown = jnp.full_like(self.gap, jnp.inf)
        return self._replace(gap=unknown, least_gap=unknown, idle=jnp.zeros_like(self.idle))


class Info(NamedTuple):
    """The point from which the step set out."""

    point: Point
    gap: Array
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
    """Measure the gap at `memory.x`, and unless that ends the solve, move. `gradient` replaces the true one."""
    terms = problem.objective.terms
    convex = all(term.convex for term in terms)
    damped = settings.accelerate and not settings.fixed_damping and any(term.damped for term in terms)

    memory = _with_accurate_images(problem, memory)
    point = problem.point(memory.x, memory.images)
    true_gradient = point.gradient
    point = point if gradient is None else point._replace(gradient=gradient)
    kink = problem.leave_kink(point.gradient)
    if kink is not None:
        point = point._replace(gradient=jnp.where(jnp.all(point.x == 0), kink[0], point.gradient))
    finite = jnp.isfinite(point.value) & jnp.isfinite(point.gradient).all()

    # Sketch and factor.
    damping = state.damping
    if damped and not convex:
        damping = jnp.where(state.count == 0, _first_damping(point), damping)
    curvature = problem.curvature(point.images).shifted(damping)
    plan = make_plan(curvature, settings, problem.proximal is not None)

    def draw() -> Preconditioner:
        return draw_preconditioner(problem, point, curvature, plan, settings.accelerate, state._step_key(), state.count)

    if memory.preconditioner is not None and memory.preconditioner.strengths is not None:
        fresh = memory.wants_sketch | memory.preconditioner.has_drifted(curvature)
        preconditioner = when(fresh, draw, memory.preconditioner)
    else:
        fresh, preconditioner = jnp.array(problem.factor is None), draw()

    # Solve.
    settled = memory.idle >= _SETTLED
    factor = preconditioner.factor
    tolerance = tolerance_at(point, memory.start, factor, settings, convex and not settings.online, settled)
    context = Context(point, curvature, preconditioner, plan, settings, tolerance.gap - tolerance.floor)
    if problem.proximal is None:
        direction = newton_direction(context, memory.gradient, jnp.where(fresh, 0.0, memory.direction), memory.slow)
        subsolution = memory.subsolution
        if kink is not None:
            way_down = kink[1] * divide(direction.slope, point.gradient @ kink[1])
            direction = direction._replace(vector=jnp.where(jnp.all(point.x == 0), way_down, direction.vector))
    else:
        direction, subsolution = proximal_direction(context, problem.proximal, memory.subsolution)
    if gradient is not None and problem.proximal is None and kink is None:
        direction = direction._replace(slope=true_gradient @ direction.vector)
    finite &= jnp.isfinite(direction.vector).all() & jnp.isfinite(factor.scale).all()
    gap = jnp.where(finite, direction.gap + tolerance.floor, jnp.inf)
    # Damping shrinks the decrement, which then bounds nothing.
    converged = direction.confirmed & (damping == 0) & (may_move | (problem.proximal is None))
    if not convex and problem.proximal is None:
        units = factor.scale**2 - damping
        converged |= settled & (jnp.sum(divide(point.gradient**2, jnp.abs(units))) <= 2 * tolerance.gap)

    # Search.
    suspect = converged | ((state.count >= 8) & (gap > 1e-3 * point.magnitude)) | settled
    unbounded = when(not settings.transient and suspect & finite, lambda: recedes(problem, point), jnp.array(False))
    last = converged & (problem.proximal is None) & (not settings.online)
    move = may_move & finite & ~unbounded & ~last
    stay = Search(jnp.zeros_like(gap), point.value, jnp.array(False)), point.images
    search, images = when(move, lambda: _search(problem, settings, point, direction, tolerance, converged), stay)
    x = point.x + jnp.where(search.step_size > 0, search.step_size * direction.vector, 0.0)
    if direction.target is not None:
        x = jnp.where(search.step_size == 1, direction.target, x)

    gain = -search.step_size * direction.slope / 2
    productive = (gain > epsilon(x) * point.magnitude + 100 * tolerance.floor) | (gap < memory.least_gap / 2)
    idle = jnp.where(productive & ~settled | (gain > tolerance.noise), 0, memory.idle + 1)
    stalled = move & (search.step_size == 0) if settings.online else (idle >= _STALLED) & ~productive
    status = first_status(
        (~finite, Status.NON_FINITE),
        (unbounded | search.endless, Status.UNBOUNDED),
        (converged, Status.CONVERGED),
        (stalled, Status.STALLED),
    )
    if damped:
        damping = jnp.where(direction.gap <= tolerance.gap, 0.0, _next_damping(damping, direction, search.step_size))
        damping = jnp.where(finite, damping, state.damping)
    slow = gap > memory.gap / 2
    state = NewtonSketchState(state.key, state.count + move.astype(jnp.int32), damping, status, search.step_size)
    memory = Memory(
        x=x,
        start=memory.start,
        images=images,
        travel=memory.travel + jnp.abs(x - point.x),
        preconditioner=preconditioner,
        wants_sketch=direction.wants_sketch | (slow & ~fresh),
        gradient=point.gradient,
        direction=direction.vector,
        subsolution=subsolution,
        gap=gap,
        least_gap=jnp.minimum(gap, memory.least_gap),
        slow=slow & (not plan.is_exact),
        idle=idle,
    )
    return state, memory, Info(point, gap, move, search.value)


def _with_accurate_images(problem: Problem, memory: Memory) -> Memory:
    """Recompute the images once updates have put more rounding into them than a fresh product has."""
    if memory.preconditioner is None:
        return memory._replace(images=problem.images(memory.x))
    scale = memory.preconditioner.factor.scale
    worn = ~(jnp.sum((scale * memory.travel) ** 2) <= 64 * jnp.sum((scale * memory.x) ** 2))
    images = when(worn, lambda: problem.images(memory.x), memory.images)
    return memory._replace(images=images, travel=jnp.where(worn, 0.0, memory.travel))


def _search(
    problem: Problem, settings: Settings, point: Point, direction: Direction, tolerance: Tolerance, final: Array
) -> tuple[Search, Images]:
    """Search along the direction's images, so that a trial never reads the data. Returns the new images too."""
    change = problem.images(direction.vector)
    penalty = problem.penalty(point.x)

    def moved(step: Array) -> Images:
        return jax.tree.map(lambda image, slope: image + step * slope, point.images, change)

    cheap = all(term.convex for term in problem.objective.terms)
    search = line_search(
        # Convexity makes the chord an upper bound on the non-smooth part.
        lambda step: problem.value(moved(step)) + penalty + step * direction.rise,
        point.value,
        direction.slope,
        noise=tolerance.noise,
        sufficient_decrease=1e-4 if settings.accelerate else settings.sufficient_decrease,
        backtrack=None if settings.accelerate else settings.backtrack,
        flatness=0.05 if cheap else 0.3,
        longest=jnp.inf if problem.proximal is None else 1.0,
    )
    if problem.proximal is not None:
        search = search._replace(step_size=jnp.where(final, 1.0, search.step_size))
    return search, select(search.step_size > 0, moved(search.step_size), point.images)


def _first_damping(point: Point) -> Array:
    """A share of the curvature along the gradient. Undamped, a first step can saturate a network for good."""
    return 0.01 * divide(point.gradient @ point.gradient, point.magnitude)


def _next_damping(damping: Array, direction: Direction, step_size: Array) -> Array:
    """Levenberg's rule. A short step shows how much curvature the model lacked along the direction."""
    assumed = divide(jnp.abs(direction.slope), direction.vector @ direction.vector)
    lacking = assumed * (1 / jnp.maximum(step_size, 0.01) - 1)
    return jnp.where(
        step_size < 0.4,
        jnp.maximum(3 * damping, 0.1 * lacking),
        damping / jnp.where(step_size > 0.7, 4, 1).astype(damping.dtype),
    )
