"""The barrier method, Algorithm 3: Newton Sketch steps on `τ f + barrier`, with `τ` raised at each centre."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.linalg.inputs import Flaws, any_flaw
from jaxsketch.linalg.numerics import divide, epsilon
from jaxsketch.linalg.trees import select
from jaxsketch.objectives.barriers import Charge
from jaxsketch.objectives.objective import Objective
from jaxsketch.objectives.penalties import Ridge
from jaxsketch.solvers.derivatives import as_root, gradient_of, on_constants, solve_fully, with_derivative_of
from jaxsketch.solvers.feasibility import Affine, Start, charges, find_start, slack_of
from jaxsketch.solvers.problem import Problem
from jaxsketch.solvers.program import Program
from jaxsketch.solvers.progress import ProgressBar
from jaxsketch.solvers.settings import Settings
from jaxsketch.solvers.solution import History, Solution, Status, first_status, is_status
from jaxsketch.solvers.state import Memory, NewtonSketchState
from jaxsketch.solvers.step import newton_step

# Half the squared Newton decrement at which a point counts as a centre.
_CENTERED = 1e-3
_MOST_CENTERS = 100
_Pair = tuple[Array, Array]
_NO_INTERIOR = (
    "The barrier method also needs a strict interior: a point that meets every inequality with room to spare."
)


class _Path(NamedTuple):
    """`τ f + barrier + ½ tether ‖x − anchor‖²`. The weak tether gives it a minimizer when the set is unbounded."""

    weight: Array
    tether: Array
    anchor: Array

    def problem(self, program: Program, affine: Affine | None) -> Problem:
        base = program.problem.objective
        weighted = replace(base, scales=tuple(self.weight * scale for scale in base.scales))
        objective = weighted + Objective.of(Ridge(self.tether, self.anchor)) + charges(program, Charge())
        return replace(program.problem, objective=objective, subspace=affine.projector if affine else None)


class _Run(NamedTuple):
    state: NewtonSketchState
    memory: Memory
    path: _Path
    best: tuple[Memory, _Path]
    """The last centre."""
    lower_bound: Array
    scale: Array
    history: History
    centers: Array | None
    num_centers: Array
    status: Array
    finished: Array


def barrier_method(program: Program, settings: Settings, x: Array, flaws: Flaws, *, interior: bool = False) -> Solution:
    """Solve from the flat `x`, which is trusted to be strictly feasible if `interior` is set."""
    settings = replace(settings, transient=True, fixed_damping=True, max_steps=settings.step_limit(500, 5000))
    run, affine = on_constants(lambda: _follow_path(program, settings, x, any_flaw(flaws), interior))
    memory, path = run.best
    x, duals = _differentiable(program, affine, memory, path)
    problem = program.problem
    value = problem.value(problem.images(x))
    return Solution(
        x=x,
        value=value,
        gap=jnp.where(jnp.isfinite(run.lower_bound), lax.stop_gradient(value) - run.lower_bound, jnp.inf),
        status=run.status,
        num_steps=run.state.count,
        history=run.history,
        dual=duals,
        path=run.centers,
        _stall_advice=_NO_INTERIOR,
    )._converted(problem.layout.unravel)


def _follow_path(
    program: Program, settings: Settings, x: Array, invalid: Array, interior: bool
) -> tuple[_Run, Affine | None]:
    problem, limit, eps = program.problem, settings.step_limit(0, 0), epsilon(x)
    bar = ProgressBar(settings.progress, limit)
    affine = Affine.of(program)
    start = find_start(program, affine, settings, x, invalid, bar, interior)
    count = jnp.sum(slack_of(program, start.x) < jnp.inf).astype(x.dtype)
    tight, loose = (1e-8, 1e-6) if eps < 1e-10 else (1e-4, 3e-3)
    first = _first_path(program, settings, start, count)
    measured = first.problem(program, affine).measured()

    def problem_at(path: _Path) -> Problem:
        return replace(
            measured, objective=replace(measured.objective, scales=path.problem(program, affine).objective.scales)
        )

    def value_at(memory: Memory) -> Array:
        return problem.value(memory.images[: len(problem.objective.terms)])

    def advance(run: _Run) -> _Run:
        centering = replace(settings, tol=jnp.asarray(_CENTERED / (1000 if settings.record_path else 1), x.dtype))
        may_move = run.state.count < limit
        state, memory, info = newton_step(problem_at(run.path), centering, run.state, run.memory, may_move)
        centered, value = is_status(state.status, Status.CONVERGED), value_at(memory)

        # On the path the duality gap is the number of constraints over τ. The rest allows for being near it.
        stretch = run.path.tether * jnp.sum((memory.x - run.path.anchor) ** 2)
        gap = (count + 2 * jnp.sqrt(2 * info.gap * count) + 2 * info.gap + stretch) / run.path.weight
        lower_bound = jnp.where(centered, value - gap - eps * jnp.abs(value), run.lower_bound)
        scale = jnp.where(centered, jnp.maximum(jnp.abs(value), 1e-6 * (count + 1) / first.weight), run.scale)
        best = select(centered | ~jnp.isfinite(lower_bound), (memory, run.path), run.best)

        stuck = ~centered & ~is_status(state.status, Status.MAX_STEPS)
        wanted = jnp.where(stuck, loose, tight) * scale if settings.tol is None else settings.tol
        far = stretch / (count + 1) > jnp.where(centered, eps**-0.75, jnp.where(stuck, eps**-0.4, jnp.inf))
        status = first_status(
            (far & _escapes(program, run.best[0].x, memory.x), Status.UNBOUNDED),
            ((centered | stuck) & (value_at(best[0]) - lower_bound <= wanted), Status.CONVERGED),
            (is_status(state.status, Status.NON_FINITE) & (run.num_centers == 0), Status.NON_FINITE),
            (stuck | (run.num_centers >= _MOST_CENTERS), Status.STALLED),
        )
        finished = ~is_status(status, Status.MAX_STEPS) | ~may_move
        bar.show(state.count, value - lower_bound, finished)
        step_size = jnp.where(info.moved, state.step_size, run.history.step_size[state.count - 1])
        slot = jnp.where(centered, run.num_centers, _MOST_CENTERS)
        return _Run(
            state=state,
            memory=select(centered, memory.restarted(), memory),
            path=run.path._replace(
                weight=run.path.weight * jnp.where(centered, settings.barrier_growth, 1.0).astype(x.dtype)
            ),
            best=best,
            lower_bound=lower_bound,
            scale=scale,
            history=run.history._after(state.count, value, value - lower_bound, step_size, memory.x),
            centers=None if run.centers is None else run.centers.at[slot].set(memory.x, mode="drop"),
            num_centers=run.num_centers + centered.astype(jnp.int32),
            status=status,
            finished=finished,
        )

    memory = Memory.for_loop(measured, settings, start.x)
    centers = jnp.full((_MOST_CENTERS, x.size), jnp.nan, x.dtype) if settings.record_path else None
    failed = ~is_status(start.status, Status.CONVERGED)
    run = _Run(
        start.state,
        memory,
        first,
        (memory, first),
        -memory.gap,
        0 * count,
        start.history,
        centers,
        jnp.int32(0),
        start.status,
        failed,
    )
    return lax.while_loop(lambda run: ~run.finished, advance, run), affine


def _first_path(program: Program, settings: Settings, start: Start, count: Array) -> _Path:
    """By default `τ⁰` makes the first gap about as large as the objective's range near the start."""
    reach = 1 + jnp.abs(start.x).max()
    point = program.problem.point(start.x, program.problem.images(start.x))
    span = point.magnitude + jnp.abs(point.gradient).max() * reach
    weight = divide(count + 1, span, 1.0) if settings.barrier_start is None else settings.barrier_start
    # A longer tether distorts the path less, and lets `x` drift further where nothing else holds it.
    return _Path(jnp.asarray(weight, reach.dtype), epsilon(reach) ** 0.35 / reach**2, start.x)


def _escapes(program: Program, before: Array, after: Array) -> Array:
    """Whether no constraint draws nearer as the centres run off, so that only the tether holds them back."""
    change = jnp.nan_to_num(slack_of(program, after) - slack_of(program, before), nan=0.0)
    return change.min(initial=0.0) >= -(epsilon(after) ** 0.4) * jnp.abs(change).max(initial=0.0)


def _differentiable(program: Program, affine: Affine | None, memory: Memory, path: _Path) -> tuple[Array, tuple]:
    """The last centre and its multipliers, as a root of the barrier problem's optimality conditions."""
    assert memory.preconditioner is not None
    factor, problem = memory.preconditioner.factor, path.problem(program, affine)
    gradient = gradient_of(problem)
    rows, rhs = Affine.stacked(program, memory.x)

    def conditions(unknowns: _Pair) -> _Pair:
        x, multiplier = unknowns
        return gradient(x) + multiplier @ rows, rows @ x - rhs

    def solve(times: Callable[[_Pair], _Pair], residuals: _Pair) -> _Pair:
        def hessian(vector: Array) -> Array:
            return times((vector, jnp.zeros_like(rhs)))[0]

        if affine is None:
            return solve_fully(hessian, residuals[0], factor.solve), residuals[1]
        # Left in the residual, the large part that the multipliers balance would swamp the rest.
        along, across = affine.projector.apply, affine.inverse @ residuals[1]
        x = across + solve_fully(lambda v: along(hessian(v)), along(residuals[0] - hessian(across)), factor.solve)
        return x, (residuals[0] - hessian(x)) @ affine.inverse

    def polish() -> tuple[Array, Array, Array]:
        """A last Newton step: where it ends, what of it `x` is too coarse to take, and the multipliers."""
        residuals, times = jax.linearize(conditions, (memory.x, jnp.zeros_like(rhs)))
        step, multiplier = jax.tree.map(jnp.nan_to_num, solve(times, (-residuals[0], jnp.zeros_like(rhs))))
        x = jnp.where(jnp.all(slack_of(program, memory.x + step) > 0), memory.x + step, memory.x)
        return x, step - (x - memory.x), multiplier

    x, rest, multiplier = on_constants(polish)
    x, multiplier = as_root(conditions, (x, multiplier), solve)

    def duals_at(x: Array) -> list:
        return [constraint._dual(problem.layout.unravel(x)) for constraint in program.inequalities]

    duals, changes = jax.jvp(duals_at, (x,), (rest,))
    duals = with_derivative_of(duals, jax.tree.map(jnp.add, duals, changes))
    duals = jax.tree.map(lambda dual: dual / path.weight, program.in_order(duals, multiplier))
    return with_derivative_of(x, memory.x), duals
