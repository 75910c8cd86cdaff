"""Phase I: a strictly feasible start for the barrier method.

Each stage minimizes `½ Σ max(0, margin − slack)²`, the squared shortfall of the slacks below a margin. The first margin
is the mean size of the slacks, and the margin shrinks after each stage that leaves some slack too small.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import clear_of_rounding, divide, epsilon, select
from jaxsketch.objectives.barriers import SlackPenalty
from jaxsketch.solvers.barrier.certificate import equalities_conflict, inequalities_conflict
from jaxsketch.solvers.barrier.constraints import Affine, slack_of, slack_penalties
from jaxsketch.solvers.common.problem import Problem
from jaxsketch.solvers.common.program import Program
from jaxsketch.solvers.common.progress import ProgressBar
from jaxsketch.solvers.common.settings import Settings
from jaxsketch.solvers.common.solution import Log
from jaxsketch.solvers.common.verdict import Verdict
from jaxsketch.solvers.newton.certificate import certify_step
from jaxsketch.solvers.newton.choice import choose
from jaxsketch.solvers.newton.recipe import Carry
from jaxsketch.solvers.newton.stopping import STALLED
from jaxsketch.solvers.state import NewtonSketchState, initial_state

# Phase I ends once every slack exceeds the margin over this. A lower value costs steps in phase I, and saves steps
# after it.
_MARGIN_PER_SLACK = 100
_MARGIN_REDUCTION = 30  # Divides the margin between stages. More saves stages, and ends nearer the boundary.


class Start(NamedTuple):
    """Where phase I has ended."""

    x: Array
    inside: Array
    """Whether `x` is strictly feasible."""
    verdict: Verdict
    """Whether the start and its slacks are finite, and whether the program is proved infeasible."""
    stalled: Array
    """Whether the margin has shrunk to rounding with no strictly feasible point found."""
    state: NewtonSketchState
    """The Newton state, whose count of steps the barrier method goes on from."""
    log: Log


class _Search(NamedTuple):
    """The state between the steps of phase I."""

    start: Start
    carry: Carry
    margin: Array
    finished: Array


def find_start(
    program: Program,
    affine: Affine | None,
    settings: Settings,
    x: Array,
    invalid: Array,
    bar: ProgressBar,
    interior: bool,
) -> Start:
    """Project `x` onto the equalities, and search from there for a point that meets the inequalities strictly.

    No step is taken if the projected point is strictly feasible already, if the caller promises that by `interior`, or
    if the input is `invalid`.
    """
    limit, given_x, conflict = settings.step_limit(), x, jnp.array(False)
    if affine is not None:
        rows, rhs = Affine.stacked(program, x)
        for _ in range(2):  # The second pass removes the rounding of a start that was far away.
            x = x + affine.inverse @ (rhs - rows @ x)
        conflict = equalities_conflict(rows, rhs, x, given_x)

    slack = slack_of(program, x)
    sizes = jnp.where(jnp.isfinite(slack), jnp.abs(slack), 0.0)
    first_margin = divide(sizes.sum(), jnp.sum(sizes > 0).astype(x.dtype), 1.0)
    least_size = sizes.min(initial=1.0, where=sizes > epsilon(x) * first_margin)
    finite = jnp.isfinite(given_x).all() & ~jnp.isnan(slack).any() & ~jnp.isnan(x).any()
    failed = invalid | ~finite | conflict
    start = Start(
        x=x,
        inside=~failed & (jnp.all(slack > clear_of_rounding(x) * least_size) | interior),
        verdict=Verdict.unproven(x)._replace(finite=finite, infeasible=conflict),
        stalled=jnp.array(False),
        state=initial_state(settings.key, x.dtype),
        log=Log.empty(limit, x, settings.record_iterates),
    )
    if interior or not program.inequalities:
        return start

    def problem_at(margin: Array) -> Problem:
        subspace = affine.projector if affine else None
        return replace(program.problem, objective=slack_penalties(program, SlackPenalty(margin)), subspace=subspace)

    tuned = replace(settings, tol=None, accelerate=True)
    recipe = choose(problem_at(first_margin), x, tuned, certified=False)

    def advance(search: _Search) -> _Search:
        last, margin = search.start, search.margin
        problem, may_move = problem_at(margin), last.state.count < limit
        state, carry, step = recipe.advance(problem, last.state, search.carry, may_move)
        slack, stage = slack_of(program, carry.x), certify_step(problem, step, None)
        inside = jnp.all(slack > margin / _MARGIN_PER_SLACK)
        conflict = ~inside & inequalities_conflict(slack, margin, step.point.value, stage, first_margin)
        stage_over = stage.optimal | stage.unbounded | ~stage.finite | (carry.progress.idle >= STALLED)
        stalled = ~inside & stage_over & (margin < clear_of_rounding(x) * first_margin)

        # A step that has not moved is logged in row 0, which the history leaves out.
        value, row = program.problem.value_at(carry.x), jnp.where(step.moved, state.count, 0)
        log = last.log.recorded(row, value, jnp.full_like(value, jnp.inf), state.step_size, carry.x)
        finished = inside | conflict | stalled | ~may_move
        bar.show(state.count, -slack.min(), finished & ~inside)
        carry, margin = select(stage_over, (carry.restarted(), margin / _MARGIN_REDUCTION), (carry, margin))
        start = Start(carry.x, inside, last.verdict._replace(infeasible=conflict), stalled, state, log)
        return _Search(start, carry, margin, finished)

    carry = recipe.init(problem_at(first_margin), x, start.state)
    search = _Search(start, carry, first_margin, failed | start.inside)
    return lax.while_loop(lambda search: ~search.finished, advance, search).start
