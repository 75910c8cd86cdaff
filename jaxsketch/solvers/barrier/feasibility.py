"""Phase I: a strictly feasible start for the barrier method, or a proof that no point is feasible.

It minimizes the squared shortfall of the slacks below a margin, and shrinks the margin while that leaves
some slack negative. At a minimizer the shortfalls are multipliers whose constraint gradients cancel, so a
negative weighted sum of the slacks holds at every point.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import clear_of_rounding, divide, epsilon, half_the_digits, rank_cutoff, select
from jaxsketch.linalg import Correction, row_space
from jaxsketch.objectives.barriers import Charge
from jaxsketch.objectives.objective import Objective
from jaxsketch.solvers.common.problem import Problem
from jaxsketch.solvers.common.program import Program
from jaxsketch.solvers.common.progress import ProgressBar
from jaxsketch.solvers.common.settings import Settings
from jaxsketch.solvers.common.solution import History, Status, first_status, is_status, recorded
from jaxsketch.solvers.newton.methods import Goal, choose_method
from jaxsketch.solvers.newton.step import Carry, newton_step
from jaxsketch.solvers.state import NewtonSketchState, initial_state

_ENOUGH_ROOM = 100  # A start may have slacks this far below the margin. More room costs steps now, and saves later.
_MARGIN_FALL = 30  # Between stages. A larger one saves stages, and ends nearer the boundary.
_PROOF = 1e4  # How far the shortfall must exceed its own gap to prove infeasibility.
_LEAST_SHORTFALL = 0.6  # And the power of ε, over the slacks' size, below which it may be rounding.


class Affine(NamedTuple):
    """The equality constraints, factored."""

    projector: Correction
    inverse: Array

    @staticmethod
    def stacked(program: Program, x: Array) -> tuple[Array, Array]:
        rows = [jnp.zeros((0, x.size), x.dtype), *(c.matrix.to_dense() for c in program.equalities)]
        return jnp.concatenate(rows), jnp.concatenate([x[:0], *(c.rhs for c in program.equalities)])

    @classmethod
    def of(cls, program: Program, x: Array) -> "Affine | None":
        if not program.equalities:
            return None
        rows = jnp.nan_to_num(cls.stacked(program, x)[0])
        units = divide(1.0, jnp.linalg.norm(rows, axis=1))
        return cls(row_space(rows), jnp.linalg.pinv(rows * units[:, None], rank_cutoff(rows)) * units[None, :])


def charges(program: Program, charge: Charge) -> Objective:
    terms = tuple(constraint.term(charge) for constraint in program.inequalities)
    return Objective(terms, (1.0,) * len(terms), tuple(constraint.exact for constraint in program.inequalities))


def slack_of(program: Program, x: Array) -> Array:
    return jnp.concatenate([x[:0], *(c.slack(program.problem.layout.unravel(x)) for c in program.inequalities)])


class Start(NamedTuple):
    x: Array
    status: Array
    """`CONVERGED` if `x` is strictly feasible."""
    state: NewtonSketchState
    history: History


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
    eps, limit = epsilon(x), settings.step_limit()
    finite_start, given, inconsistent = jnp.isfinite(x).all(), x, jnp.array(False)
    if affine is not None:
        rows, rhs = Affine.stacked(program, x)
        for _ in range(2):  # The second pass removes the rounding of a start that was far away.
            x = x + affine.inverse @ (rhs - rows @ x)
        size = jnp.abs(rows).sum(1) * (jnp.abs(x).max() + eps * jnp.abs(given).max()) + jnp.abs(rhs)
        inconsistent = jnp.any(jnp.abs(rows @ x - rhs) > half_the_digits(x) * size)
    slack = slack_of(program, x)
    sizes = jnp.where(jnp.isfinite(slack), jnp.abs(slack), 0.0)
    first_margin = divide(sizes.sum(), jnp.sum(sizes > 0).astype(x.dtype), 1.0)
    inside = jnp.all(slack > clear_of_rounding(x) * sizes.min(initial=1.0, where=sizes > eps * first_margin))
    status = first_status(
        (invalid, Status.INVALID_INPUT),
        (~finite_start | jnp.isnan(slack).any() | jnp.isnan(x).any(), Status.NON_FINITE),
        (inconsistent, Status.INFEASIBLE),
        (inside | interior, Status.CONVERGED),
    )
    history = History.empty(limit, x, settings.record_iterates)
    start = Start(x, status, initial_state(settings.key, x.dtype), history)
    if interior or not program.inequalities:
        return start

    def problem_at(margin: Array) -> Problem:
        subspace = affine.projector if affine else None
        return replace(program.problem, objective=charges(program, Charge(margin)), subspace=subspace)

    method = choose_method(
        problem_at(first_margin), x, replace(settings, tol=None, accelerate=True), Goal.INTERIOR_POINT
    )

    def advance(search: _Search) -> _Search:
        may_move, margin = search.start.state.count < limit, search.margin
        state, carry, info = newton_step(method, problem_at(margin), search.start.state, search.carry, may_move)
        slack = slack_of(program, carry.x)
        price = Charge(margin).price(slack)
        violated = jnp.where(price > 0, price * slack, 0.0).sum() < -(price @ price) / 2
        proven = is_status(state.status, Status.CONVERGED) & violated & (info.point.value > _PROOF * info.verdict.gap)
        stage_over = ~is_status(state.status, Status.MAX_STEPS)
        status = first_status(
            (jnp.all(slack > margin / _ENOUGH_ROOM), Status.CONVERGED),
            (proven & (price.max() > eps**_LEAST_SHORTFALL * first_margin), Status.INFEASIBLE),
            (stage_over & (margin < clear_of_rounding(x) * first_margin), Status.STALLED),
        )
        value = program.problem.value(program.problem.images(carry.x))
        entry = jnp.where(info.verdict.moves, state.count, 0)
        history = recorded(search.start.history, entry, value, jnp.full_like(value, jnp.inf), state.step_size, carry.x)
        finished = ~is_status(status, Status.MAX_STEPS) | ~may_move
        bar.show(state.count, -slack.min(), finished & ~is_status(status, Status.CONVERGED))
        carry, margin = select(stage_over, (carry.restarted(), margin / _MARGIN_FALL), (carry, margin))
        return _Search(Start(carry.x, status, state, history), carry, margin, finished)

    carry = Carry.at(x, method, problem_at(first_margin))
    search = _Search(start, carry, first_margin, ~is_status(status, Status.MAX_STEPS))
    return lax.while_loop(lambda search: ~search.finished, advance, search).start
