"""The barrier method, Algorithm 3: Newton Sketch steps on `τ f + barrier`, with `τ` raised at each centre.

A centre is the minimizer for one `τ`. With `m` inequalities its objective is within `m / τ` of the minimum, so each
centre gives a lower bound, and the method stops once the gap to that bound is within the tolerance.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import epsilon, select, when
from jaxsketch.objectives.barriers import SlackPenalty
from jaxsketch.solvers.barrier.central_path import RIDGE_POWER, Center, Path
from jaxsketch.solvers.barrier.certificate import extrapolated_bound, is_optimal, is_unbounded, objective_size
from jaxsketch.solvers.barrier.constraints import Affine, slack_of, slack_penalties
from jaxsketch.solvers.barrier.derivatives import differentiable_center
from jaxsketch.solvers.barrier.feasibility import find_start
from jaxsketch.solvers.common.derivatives import on_constants
from jaxsketch.solvers.common.method import Method
from jaxsketch.solvers.common.problem import Problem
from jaxsketch.solvers.common.program import Program, ProgramTest
from jaxsketch.solvers.common.progress import ProgressBar
from jaxsketch.solvers.common.settings import Settings
from jaxsketch.solvers.common.solution import Log, Solution, converted, with_stall_advice
from jaxsketch.solvers.common.verdict import Verdict, has_answer
from jaxsketch.solvers.newton.certificate import certify_step
from jaxsketch.solvers.newton.choice import choose
from jaxsketch.solvers.newton.recipe import Carry
from jaxsketch.solvers.newton.stopping import STALLED
from jaxsketch.solvers.state import NewtonSketchState

_CENTERED = 1e-3  # Half the squared Newton decrement at which a point counts as a centre. Less costs steps.
_CENTERED_TO_RECORD = 1e-6  # Takes the place of `_CENTERED` with `record_path=True`, where users see the centres.
_MOST_CENTERS = 100  # The solve stalls after this many centres. It is also the length of `solution.path`.
_GROWTH = 10.0  # The default `barrier_growth`. A larger one needs fewer centres, and more steps to reach each.
# The images are computed afresh once `x` has shrunk by this factor. More loses digits, and less costs passes over the
# data.
_MOST_SHRINKAGE = 30
_TUNED_STEPS, _PLAIN_STEPS = 500, 5000  # The default `max_steps`, with and without `accelerate`.
# The ridge binds if its squared decrement grows by this factor between centres. Less would mistake a slow drift of `x`
# for an effect of the objective.
_BINDING_GROWTH = 4
_IDLE_STEPS = 3  # Steps without progress before a roughly centred point counts as a centre.
# Half the squared Newton decrement of a roughly centred point. With more, the bound on the gap fails.
_ROUGHLY_CENTERED = 0.1
_NO_INTERIOR = (
    "The barrier method also needs a strict interior: a point that meets every inequality with room to spare."
)


class _Run(NamedTuple):
    """The state between Newton steps."""

    state: NewtonSketchState
    carry: Carry
    largest_entry: Array
    """The largest entry that `x` has had since its images were last computed afresh."""
    path: Path
    """The barrier problem that the steps are minimizing."""
    best: Center
    """The last centre, or until there is one, the current point."""
    lower_bound: Array
    """The lower bound on the minimum that the last centre gave, or `−inf`."""
    size: Array
    """The size of the objective, to which the default tolerance is relative."""
    ridge_decrement: Array
    """`Center.ridge_decrement` at the last centre."""
    log: Log
    centers: Array | None
    """With `record_path=True`, the centres so far, padded with NaN."""
    num_centers: Array
    verdict: Verdict
    stalled: Array
    finished: Array


def barrier_method(
    program: Program, settings: Settings, x: Array, invalid: Array, tests: Sequence[ProgramTest], interior: bool
) -> Solution:
    """The differentiable solution, from the flat `x`, which is trusted to be strictly feasible if `interior` is set.

    `invalid` says that the input has a flaw, and `tests` are the caller's further tests of the answer. A barrier's
    Hessian is always badly conditioned near the end, so this method has no lean form.
    """
    settings = replace(settings, max_steps=settings.step_limit(_TUNED_STEPS, _PLAIN_STEPS), rescue=True)
    run, affine, method = on_constants(lambda: _follow_path(program, settings, x, invalid, interior))
    verdict = run.verdict
    x, duals = differentiable_center(program, affine, run.best, has_answer(verdict.status(invalid, ~run.stalled)))
    value = program.problem.value_at(x)
    for test in tests:
        verdict = verdict.subject_to(on_constants(lambda test=test: test(x, duals, run.verdict.gap)), settings.tol)  # type: ignore[misc]
    status = verdict.status(invalid, ~run.stalled & ~run.verdict.optimal)
    solution = Solution(
        x, value, verdict.gap, status, run.state.count, run.log.history(), duals, run.centers, method=method
    )
    return converted(with_stall_advice(solution, _NO_INTERIOR), program.problem.layout.unravel)


def _follow_path(
    program: Program, settings: Settings, x: Array, invalid: Array, interior: bool
) -> tuple[_Run, Affine | None, Method]:
    """The last state of a run through phase I and then from centre to centre, the factored equalities, and what ran."""
    problem, limit, eps = program.problem, settings.step_limit(), epsilon(x)
    bar = ProgressBar(settings.progress, limit)
    affine = Affine.of(program, x)
    start = find_start(program, affine, settings, x, invalid, bar, interior)
    count = jnp.sum(slack_of(program, start.x) < jnp.inf).astype(x.dtype)  # The number of finite inequalities.
    growth = _GROWTH if settings.barrier_growth is None else settings.barrier_growth
    first_path = Path.starting_at(start.x, problem, count, settings.barrier_start)
    base = replace(problem, subspace=affine.projector if affine else None).with_row_sizes()
    barrier = replace(problem, objective=slack_penalties(program, SlackPenalty())).with_row_sizes().objective
    centering = replace(settings, tol=_CENTERED_TO_RECORD if settings.record_path else _CENTERED)
    recipe = choose(first_path.problem(base, barrier), x, centering, certified=False, on_barrier=True)

    def point_of(carry: Carry, path: Path) -> Center:
        return Center(carry.x, carry.images_under(base), carry.sketch.factor, path)

    def value_at(point: Center) -> Array:
        """The objective `f` alone, from the images that `point` holds."""
        return problem.value(point.images[: len(problem.objective.terms)])

    def refreshed(barrier_problem: Problem, carry: Carry, largest_entry: Array) -> tuple[Carry, Array]:
        """The carry, with fresh images if they hold the rounding of a far larger `x`; and the next `largest_entry`."""
        size = jnp.abs(carry.x).max()

        def reread() -> Any:
            images = barrier_problem.images(carry.x)
            return select(jnp.isfinite(barrier_problem.value(images)), images, carry.images)

        shrunk = _MOST_SHRINKAGE * size < largest_entry
        carry = carry._replace(images=when(shrunk, reread, carry.images))
        return carry, jnp.where(shrunk, size, jnp.maximum(size, largest_entry))

    def advance(run: _Run) -> _Run:
        barrier_problem, may_move = run.path.problem(base, barrier), run.state.count < limit
        state, carry, step = recipe.advance(barrier_problem, run.state, run.carry, may_move)
        carry, largest_entry = refreshed(barrier_problem, carry, run.largest_entry)
        stage = certify_step(barrier_problem, step, centering.tol)  # The verdict on this one barrier problem.
        idle, point = carry.progress.idle, point_of(carry, run.path)
        decrement, value = 2 * carry.progress.gap, value_at(point)
        centered = stage.finite & (stage.optimal | ((idle >= _IDLE_STEPS) & (decrement <= 2 * _ROUGHLY_CENTERED)))
        stuck = ~centered & (~stage.finite | stage.unbounded | (idle >= STALLED))

        # If the ridge's decrement grows with τ, the ridge is holding `x` back against the objective. The minimum may
        # then be far lower, so this centre gives no bound.
        ridge_decrement = point.ridge_decrement()
        binding_level = jnp.maximum(_BINDING_GROWTH * run.ridge_decrement, eps**RIDGE_POWER)
        ridge_binds = centered & (ridge_decrement > binding_level)
        gap = jnp.where(ridge_binds, jnp.inf, run.path.gap(point.x, count, decrement, count))
        lower_bound = jnp.where(centered, value - gap - eps * jnp.abs(value), run.lower_bound)
        size = when(
            centered, lambda: objective_size(problem, point.x, value, (count + 1) / first_path.weight), run.size
        )
        best = select(centered | ~jnp.isfinite(lower_bound), point, run.best)
        gap = jnp.where(jnp.isfinite(lower_bound), value_at(best) - lower_bound, jnp.inf)
        verdict = run.verdict._replace(
            gap=gap,
            optimal=(centered | stuck) & is_optimal(gap, size, settings.tol, stuck),
            unbounded=(unbounded := is_unbounded(program, point, count, centered, stuck)),
            finite=stage.finite | (run.num_centers > 0) | unbounded,
        )
        stalled = stuck | (run.num_centers >= _MOST_CENTERS)
        finished = verdict.optimal | unbounded | stalled | ~may_move

        bar.show(state.count, value - lower_bound, finished)
        state = state._replace(step_size=jnp.where(step.moved, state.step_size, run.state.step_size))
        # A slot past the end is dropped, so only centres are recorded.
        slot = jnp.where(centered, run.num_centers, _MOST_CENTERS)
        return _Run(
            state=state,
            carry=select(centered, carry.restarted(), carry),
            largest_entry=largest_entry,
            path=select(centered, run.path.advanced(point.x, growth, count, ridge_binds), run.path),
            best=best,
            lower_bound=lower_bound,
            size=size,
            ridge_decrement=jnp.where(centered, ridge_decrement, run.ridge_decrement),
            log=run.log.recorded(state.count, value, value - lower_bound, state.step_size, point.x),
            centers=None if run.centers is None else run.centers.at[slot].set(point.x, mode="drop"),
            num_centers=run.num_centers + centered.astype(jnp.int32),
            verdict=verdict,
            stalled=stalled,
            finished=finished,
        )

    carry = recipe.init(first_path.problem(base, barrier), start.x, start.state)
    run = _Run(
        state=start.state,
        carry=carry,
        largest_entry=jnp.abs(start.x).max(),
        path=first_path,
        best=point_of(carry, first_path),
        lower_bound=-start.verdict.gap,
        size=0 * count,
        ridge_decrement=0 * count,
        log=start.log,
        centers=jnp.full((_MOST_CENTERS, x.size), jnp.nan, x.dtype) if settings.record_path else None,
        num_centers=jnp.int32(0),
        verdict=start.verdict,
        stalled=start.stalled,
        finished=~start.inside,
    )
    run = lax.while_loop(lambda run: ~run.finished, advance, run)

    def extrapolated() -> Verdict:
        """The verdict of a stalled run, with lower bounds extrapolated from its last centre and its last point."""
        ends = jax.tree.map(lambda *leaves: jnp.stack(leaves), run.best, point_of(run.carry, run.path))
        bounds = lax.map(lambda end: extrapolated_bound(program, end.path.problem(base, barrier), end, count), ends)
        gap = value_at(run.best) - jnp.fmax(run.lower_bound, jnp.nanmax(bounds))
        return run.verdict._replace(gap=gap, optimal=is_optimal(gap, run.size, settings.tol, stuck=True))

    method = Method.of("barrier", recipe.plan, "the constraints are general, or the barrier method is asked for")
    unproven = run.stalled & ~run.verdict.optimal & ~run.verdict.unbounded & jnp.isfinite(run.lower_bound)
    return run._replace(verdict=when(unproven, extrapolated, run.verdict)), affine, method
