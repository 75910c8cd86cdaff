"""The barrier method, Algorithm 3: Newton Sketch steps on `τ f + barrier`, with `τ` raised at each centre."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import Flaws, any_flaw, by_precision, endless, epsilon, select, when
from jaxsketch.objectives.barriers import Charge
from jaxsketch.solvers.barrier.central_path import (
    RAY_POWER,
    RIDGE_POWER,
    Path,
    differentiable_center,
    escapes,
    extrapolated_bound,
    objective_range,
)
from jaxsketch.solvers.barrier.feasibility import Affine, charges, find_start, slack_of
from jaxsketch.solvers.common.derivatives import on_constants
from jaxsketch.solvers.common.program import Program
from jaxsketch.solvers.common.progress import ProgressBar
from jaxsketch.solvers.common.settings import Settings
from jaxsketch.solvers.common.solution import (
    History,
    Solution,
    Status,
    converted,
    first_status,
    is_status,
    recorded,
    with_stall_advice,
)
from jaxsketch.solvers.newton.methods import Goal, choose_method
from jaxsketch.solvers.newton.step import Carry, newton_step
from jaxsketch.solvers.state import NewtonSketchState

# Half the squared Newton decrement at which a point counts as a centre, and as one to show. Less costs steps.
_CENTERED, _CENTERED_TO_SHOW = 1e-3, 1e-6
_MOST_CENTERS = 100
_TUNED_STEPS, _PLAIN_STEPS = 500, 5000
# The default gap over the objective, in float64 and float32, and what will do once rounding has stopped progress.
_TIGHT, _LOOSE = (1e-8, 1e-4), (1e-6, 3e-3)
_RANGE_SHARE = 1e-6  # Of the objective's range, which stands for its size when the minimum is near zero.
_BINDING_GROWTH = 4  # Of the ridge's decrement between centres. Less would take a slow drift for the objective's pull.
_NO_INTERIOR = (
    "The barrier method also needs a strict interior: a point that meets every inequality with room to spare."
)
_VALUE_ROUNDING = 4  # In ε of the value, which the gap cannot go below.
_SETTLED, _ROUGHLY_CENTERED = 3, 0.1  # After so many idle steps this will do. With more, the gap's bound would fail.


class _Run(NamedTuple):
    state: NewtonSketchState
    carry: Carry
    path: Path
    best: tuple[Carry, Path]
    """The last centre."""
    lower_bound: Array
    scale: Array
    """What the default tolerance is relative to."""
    ridge_decrement: Array
    history: History
    centers: Array | None
    num_centers: Array
    status: Array
    finished: Array


def barrier_method(program: Program, settings: Settings, x: Array, flaws: Flaws, *, interior: bool = False) -> Solution:
    """Solve from the flat `x`, which is trusted to be strictly feasible if `interior` is set."""
    limit = settings.step_limit(_TUNED_STEPS, _PLAIN_STEPS)
    settings = replace(settings, max_steps=limit)
    run, affine = on_constants(lambda: _follow_path(program, settings, x, any_flaw(flaws), interior))
    carry, path = run.best
    x, duals = differentiable_center(program, affine, carry, path, run.status)
    problem = program.problem
    value = problem.value(problem.images(x))
    solution = Solution(
        x=x,
        value=value,
        gap=jnp.where(jnp.isfinite(run.lower_bound), lax.stop_gradient(value) - run.lower_bound, jnp.inf),
        status=run.status,
        num_steps=run.state.count,
        history=run.history,
        dual=duals,
        path=run.centers,
    )
    return converted(with_stall_advice(solution, _NO_INTERIOR), problem.layout.unravel)


def _follow_path(
    program: Program, settings: Settings, x: Array, invalid: Array, interior: bool
) -> tuple[_Run, Affine | None]:
    problem, limit, eps = program.problem, settings.step_limit(), epsilon(x)
    bar = ProgressBar(settings.progress, limit)
    affine = Affine.of(program, x)
    start = find_start(program, affine, settings, x, invalid, bar, interior)
    count = jnp.sum(slack_of(program, start.x) < jnp.inf).astype(x.dtype)
    tight, loose = by_precision(x, *_TIGHT), by_precision(x, *_LOOSE)
    first = Path.starting_at(start.x, problem, count, settings.barrier_start)
    base = replace(problem, subspace=affine.projector if affine else None).measured()
    barrier = replace(problem, objective=charges(program, Charge())).measured().objective

    centering = replace(settings, tol=_CENTERED_TO_SHOW if settings.record_path else _CENTERED)
    method = choose_method(first.problem(base, barrier), x, centering, Goal.CENTER)

    def value_at(carry: Carry) -> Array:
        return problem.value(carry.search.images[: len(problem.objective.terms)])

    def scale_at(x: Array, value: Array) -> Array:
        span = objective_range(problem, x)
        first_span = jnp.minimum(span, (count + 1) / first.weight)
        # A constant in the objective must not loosen the tolerance beyond its own rounding.
        size = jnp.minimum(jnp.abs(value), span + _VALUE_ROUNDING * eps / tight * jnp.abs(value))
        return jnp.maximum(size, _RANGE_SHARE * jnp.where(first_span > 0, first_span, 1.0))

    def advance(run: _Run) -> _Run:
        may_move = run.state.count < limit
        state, carry, info = newton_step(method, run.path.problem(base, barrier), run.state, run.carry, may_move)
        settled = (carry.stopping.idle >= _SETTLED) & (info.verdict.gap <= _ROUGHLY_CENTERED)
        centered, value = is_status(state.status, Status.CONVERGED) | settled, value_at(carry)

        ridge_term, ridge_decrement = run.path.ridge_term(carry.x), run.path.ridge_decrement(carry)
        gap = run.path.gap(carry.x, count, 2 * info.verdict.gap, count)
        # A decrement that grows with τ is the objective's pull, which may lead anywhere once the ridge is gone.
        ridge_binds = centered & (
            ridge_decrement > jnp.maximum(_BINDING_GROWTH * run.ridge_decrement, eps**RIDGE_POWER)
        )
        gap = jnp.where(ridge_binds, jnp.inf, gap)
        lower_bound = jnp.where(centered, value - gap - eps * jnp.abs(value), run.lower_bound)
        scale = when(centered, lambda: scale_at(carry.x, value), run.scale)
        best = select(centered | ~jnp.isfinite(lower_bound), (carry, run.path), run.best)

        stuck = ~centered & ~is_status(state.status, Status.MAX_STEPS)
        wanted = jnp.where(stuck, loose, tight) * scale if settings.tol is None else settings.tol
        far = ridge_term / (count + 1) > jnp.where(centered, endless(x), jnp.where(stuck, eps**-RAY_POWER, jnp.inf))
        status = first_status(
            (far & escapes(program, run.path.anchor, carry.x), Status.UNBOUNDED),
            ((centered | stuck) & (value_at(best[0]) - lower_bound <= wanted), Status.CONVERGED),
            (is_status(state.status, Status.NON_FINITE) & (run.num_centers == 0), Status.NON_FINITE),
            (stuck | (run.num_centers >= _MOST_CENTERS), Status.STALLED),
        )
        finished = ~is_status(status, Status.MAX_STEPS) | ~may_move
        bar.show(state.count, value - lower_bound, finished)
        step_size = jnp.where(info.verdict.moves, state.step_size, run.history.step_size[state.count - 1])
        slot = jnp.where(centered, run.num_centers, _MOST_CENTERS)
        next_path = run.path.advanced(carry.x, settings.barrier_growth, count, ridge_binds)
        return _Run(
            state=state,
            carry=select(centered, carry.restarted(), carry),
            path=select(centered, next_path, run.path),
            best=best,
            lower_bound=lower_bound,
            scale=scale,
            ridge_decrement=jnp.where(centered, ridge_decrement, run.ridge_decrement),
            history=recorded(run.history, state.count, value, value - lower_bound, step_size, carry.x),
            centers=None if run.centers is None else run.centers.at[slot].set(carry.x, mode="drop"),
            num_centers=run.num_centers + centered.astype(jnp.int32),
            status=status,
            finished=finished,
        )

    carry = Carry.at(start.x, method, first.problem(base, barrier))
    centers = jnp.full((_MOST_CENTERS, x.size), jnp.nan, x.dtype) if settings.record_path else None
    failed = ~is_status(start.status, Status.CONVERGED)
    run = _Run(
        state=start.state,
        carry=carry,
        path=first,
        best=(carry, first),
        lower_bound=-carry.stopping.gap,
        scale=0 * count,
        ridge_decrement=0 * count,
        history=start.history,
        centers=centers,
        num_centers=jnp.int32(0),
        status=start.status,
        finished=failed,
    )
    run = lax.while_loop(lambda run: ~run.finished, advance, run)

    def better_bound() -> Array:
        def bound(end: tuple[Carry, Path]) -> Array:
            return extrapolated_bound(program, end[1].problem(base, barrier), *end, count)

        ends = jax.tree.map(lambda *leaves: jnp.stack(leaves), run.best, (run.carry, run.path))
        return jnp.fmax(run.lower_bound, jnp.nanmax(lax.map(bound, ends)))

    stalled = is_status(run.status, Status.STALLED) & jnp.isfinite(run.lower_bound)
    bound = when(stalled, better_bound, run.lower_bound)
    enough = value_at(run.best[0]) - bound <= (loose * run.scale if settings.tol is None else settings.tol)
    return run._replace(
        lower_bound=bound, status=jnp.where(stalled & enough, jnp.int32(Status.CONVERGED), run.status)
    ), affine
