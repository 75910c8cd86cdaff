"""The barrier method, Algorithm 3: Newton Sketch steps on `τ f + barrier`, with `τ` raised at each centre."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.linalg.inputs import Flaws, any_flaw
from jaxsketch.linalg.numerics import epsilon, when
from jaxsketch.linalg.trees import select
from jaxsketch.objectives.barriers import Charge
from jaxsketch.solvers.central_path import Path, differentiable_center, escapes, objective_range
from jaxsketch.solvers.derivatives import on_constants
from jaxsketch.solvers.feasibility import Affine, charges, find_start, slack_of
from jaxsketch.solvers.program import Program
from jaxsketch.solvers.progress import ProgressBar
from jaxsketch.solvers.settings import Settings
from jaxsketch.solvers.solution import History, Solution, Status, first_status, is_status
from jaxsketch.solvers.state import Memory, NewtonSketchState
from jaxsketch.solvers.step import newton_step

# Half the squared Newton decrement at which a point counts as a centre.
_CENTERED = 1e-3
_MOST_CENTERS = 100
_NO_INTERIOR = (
    "The barrier method also needs a strict interior: a point that meets every inequality with room to spare."
)


class _Run(NamedTuple):
    state: NewtonSketchState
    memory: Memory
    path: Path
    best: tuple[Memory, Path]
    """The last centre."""
    lower_bound: Array
    scale: Array
    """What the default tolerance is relative to."""
    strain: Array
    history: History
    centers: Array | None
    num_centers: Array
    status: Array
    finished: Array


def barrier_method(program: Program, settings: Settings, x: Array, flaws: Flaws, *, interior: bool = False) -> Solution:
    """Solve from the flat `x`, which is trusted to be strictly feasible if `interior` is set."""
    limit = settings.step_limit(tuned=500, plain=5000)
    settings = replace(settings, transient=True, fixed_damping=True, max_steps=limit)
    run, affine = on_constants(lambda: _follow_path(program, settings, x, any_flaw(flaws), interior))
    memory, path = run.best
    x, duals = differentiable_center(program, affine, memory, path)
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
    problem, limit, eps = program.problem, settings.step_limit(), epsilon(x)
    bar = ProgressBar(settings.progress, limit)
    affine = Affine.of(program, x)
    start = find_start(program, affine, settings, x, invalid, bar, interior)
    count = jnp.sum(slack_of(program, start.x) < jnp.inf).astype(x.dtype)
    tight, loose = (1e-8, 1e-6) if eps < 1e-10 else (1e-4, 3e-3)
    first = Path.starting_at(start.x, problem, count, settings.barrier_start)
    base = replace(problem, subspace=affine.projector if affine else None).measured()
    barrier = replace(problem, objective=charges(program, Charge())).measured().objective

    def value_at(memory: Memory) -> Array:
        return problem.value(memory.images[: len(problem.objective.terms)])

    def scale_at(x: Array, value: Array) -> Array:
        span = jnp.minimum(objective_range(problem, x), (count + 1) / first.weight)
        return jnp.maximum(jnp.abs(value), 1e-6 * jnp.where(span > 0, span, 1.0))

    def advance(run: _Run) -> _Run:
        centering = replace(settings, tol=jnp.asarray(_CENTERED / (1000 if settings.record_path else 1), x.dtype))
        may_move = run.state.count < limit
        state, memory, info = newton_step(run.path.problem(base, barrier), centering, run.state, run.memory, may_move)
        centered, value = is_status(state.status, Status.CONVERGED), value_at(memory)

        # On the path the duality gap is the number of constraints over τ. The rest allows for being near it.
        stretch, strain = run.path.stretch(memory.x), run.path.strain(memory)
        gap = (count + 2 * jnp.sqrt(2 * info.gap * count) + 2 * info.gap + stretch) / run.path.weight
        # A strain that grows with τ is the objective's pull, which may lead anywhere once the tether gives.
        dragged = centered & (strain > jnp.maximum(4 * run.strain, eps**0.35))
        gap = jnp.where(dragged, jnp.inf, gap)
        lower_bound = jnp.where(centered, value - gap - eps * jnp.abs(value), run.lower_bound)
        scale = when(centered, lambda: scale_at(memory.x, value), run.scale)
        best = select(centered | ~jnp.isfinite(lower_bound), (memory, run.path), run.best)

        stuck = ~centered & ~is_status(state.status, Status.MAX_STEPS)
        wanted = jnp.where(stuck, loose, tight) * scale if settings.tol is None else settings.tol
        far = stretch / (count + 1) > jnp.where(centered, eps**-0.75, jnp.where(stuck, eps**-0.4, jnp.inf))
        status = first_status(
            (far & escapes(program, run.best[0].x, memory.x), Status.UNBOUNDED),
            ((centered | stuck) & (value_at(best[0]) - lower_bound <= wanted), Status.CONVERGED),
            (is_status(state.status, Status.NON_FINITE) & (run.num_centers == 0), Status.NON_FINITE),
            (stuck | (run.num_centers >= _MOST_CENTERS), Status.STALLED),
        )
        finished = ~is_status(status, Status.MAX_STEPS) | ~may_move
        bar.show(state.count, value - lower_bound, finished)
        step_size = jnp.where(info.moved, state.step_size, run.history.step_size[state.count - 1])
        slot = jnp.where(centered, run.num_centers, _MOST_CENTERS)
        next_path = run.path.advanced(memory.x, settings.barrier_growth, count, dragged)
        return _Run(
            state=state,
            memory=select(centered, memory.restarted(), memory),
            path=select(centered, next_path, run.path),
            best=best,
            lower_bound=lower_bound,
            scale=scale,
            strain=jnp.where(centered, strain, run.strain),
            history=run.history._after(state.count, value, value - lower_bound, step_size, memory.x),
            centers=None if run.centers is None else run.centers.at[slot].set(memory.x, mode="drop"),
            num_centers=run.num_centers + centered.astype(jnp.int32),
            status=status,
            finished=finished,
        )

    memory = Memory.for_loop(first.problem(base, barrier), settings, start.x)
    centers = jnp.full((_MOST_CENTERS, x.size), jnp.nan, x.dtype) if settings.record_path else None
    failed = ~is_status(start.status, Status.CONVERGED)
    run = _Run(
        state=start.state,
        memory=memory,
        path=first,
        best=(memory, first),
        lower_bound=-memory.gap,
        scale=0 * count,
        strain=0 * count,
        history=start.history,
        centers=centers,
        num_centers=jnp.int32(0),
        status=start.status,
        finished=failed,
    )
    return lax.while_loop(lambda run: ~run.finished, advance, run), affine
