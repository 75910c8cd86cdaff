"""Phase I: a strictly feasible start for the barrier method.

It minimizes the squared shortfall of the slacks below a margin, and shrinks the margin while that leaves some slack
negative.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import clear_of_rounding, divide, epsilon, select
from jaxsketch.objectives.barriers import Charge
from jaxsketch.solvers.barrier.certificate import equalities_conflict, inequalities_conflict
from jaxsketch.solvers.barrier.constraints import Affine, charges, slack_of
from jaxsketch.solvers.common.problem import Problem
from jaxsketch.solvers.common.program import Program
from jaxsketch.solvers.common.progress import ProgressBar
from jaxsketch.solvers.common.settings import Settings
from jaxsketch.solvers.common.solution import Log
from jaxsketch.solvers.common.verdict import Verdict
from jaxsketch.solvers.newton.certificate import certify_step
from jaxsketch.solvers.newton.methods import Goal, choose_method
from jaxsketch.solvers.newton.step import Carry, newton_step
from jaxsketch.solvers.newton.stopping import STALLED
from jaxsketch.solvers.state import NewtonSketchState, initial_state

_ENOUGH_ROOM = 100  # A start may have slacks this far below the margin. More room costs steps now, and saves later.
_MARGIN_FALL = 30  # Between stages. A larger one saves stages, and ends nearer the boundary.


class Start(NamedTuple):
    x: Array
    inside: Array
    """Whether `x` is strictly feasible."""
    verdict: Verdict
    stalled: Array
    state: NewtonSketchState
    log: Log


class _Search(NamedTuple):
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
    """Search from `x`, unless it is `interior` by the caller's promise or by its own slacks."""
    limit, given, conflict = settings.step_limit(), x, jnp.array(False)
    if affine is not None:
        rows, rhs = Affine.stacked(program, x)
        for _ in range(2):  # The second pass removes the rounding of a start that was far away.
            x = x + affine.inverse @ (rhs - rows @ x)
        conflict = equalities_conflict(rows, rhs, x, given)

    slack = slack_of(program, x)
    sizes = jnp.where(jnp.isfinite(slack), jnp.abs(slack), 0.0)
    first_margin = divide(sizes.sum(), jnp.sum(sizes > 0).astype(x.dtype), 1.0)
    least_size = sizes.min(initial=1.0, where=sizes > epsilon(x) * first_margin)
    finite = jnp.isfinite(given).all() & ~jnp.isnan(slack).any() & ~jnp.isnan(x).any()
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
        return replace(program.problem, objective=charges(program, Charge(margin)), subspace=subspace)

    tuned = replace(settings, tol=None, accelerate=True)
    method = choose_method(problem_at(first_margin), x, tuned, Goal.INTERIOR_POINT)

    def advance(search: _Search) -> _Search:
        last, margin = search.start, search.margin
        problem, may_move = problem_at(margin), last.state.count < limit
        state, carry, info = newton_step(method, problem, last.state, search.carry, may_move)
        slack, stage = slack_of(program, carry.x), certify_step(problem, info, None)
        inside = jnp.all(slack > margin / _ENOUGH_ROOM)
        conflict = ~inside & inequalities_conflict(slack, margin, info.point.value, stage, first_margin)
        stage_over = stage.optimal | stage.unbounded | ~stage.finite | (carry.progress.idle >= STALLED)
        stalled = ~inside & stage_over & (margin < clear_of_rounding(x) * first_margin)

        value, row = program.problem.value_at(carry.x), jnp.where(info.moved, state.count, 0)
        log = last.log.recorded(row, value, jnp.full_like(value, jnp.inf), state.step_size, carry.x)
        finished = inside | conflict | stalled | ~may_move
        bar.show(state.count, -slack.min(), finished & ~inside)
        carry, margin = select(stage_over, (carry.restarted(), margin / _MARGIN_FALL), (carry, margin))
        start = Start(carry.x, inside, last.verdict._replace(infeasible=conflict), stalled, state, log)
        return _Search(start, carry, margin, finished)

    carry = Carry.at(x, method, problem_at(first_margin), start.state)
    search = _Search(start, carry, first_margin, failed | start.inside)
    return lax.while_loop(lambda search: ~search.finished, advance, search).start
