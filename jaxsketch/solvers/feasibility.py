"""Phase I: a strictly feasible start for the barrier method, or a proof that no point is feasible.

It minimizes the squared shortfall of the slacks below a margin, and shrinks the margin while that leaves
some slack negative. At a minimizer the shortfalls are multipliers whose constraint gradients cancel, so a
negative weighted sum of the slacks holds at every point.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.linalg.factor import Correction, row_space
from jaxsketch.linalg.numerics import divide, epsilon
from jaxsketch.linalg.trees import select
from jaxsketch.objectives.barriers import Charge
from jaxsketch.objectives.objective import Objective
from jaxsketch.solvers.problem import Problem
from jaxsketch.solvers.program import Program
from jaxsketch.solvers.progress import ProgressBar
from jaxsketch.solvers.settings import Settings
from jaxsketch.solvers.solution import History, Status, first_status, is_status
from jaxsketch.solvers.state import Memory, NewtonSketchState
from jaxsketch.solvers.step import newton_step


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
        return cls(row_space(rows), jnp.linalg.pinv(rows * units[:, None], 32 * epsilon(rows)) * units[None, :])


def charges(program: Program, charge: Charge) -> Objective:
    terms = tuple(constraint._term(charge) for constraint in program.inequalities)
    return Objective(terms, (1.0,) * len(terms), tuple(constraint.exact for constraint in program.inequalities))


def slack_of(program: Program, x: Array) -> Array:
    return jnp.concatenate([x[:0], *(c._slack(program.problem.layout.unravel(x)) for c in program.inequalities)])


class Start(NamedTuple):
    x: Array
    status: Array
    """`CONVERGED` if `x` is strictly feasible."""
    state: NewtonSketchState
    history: History


class _Search(NamedTuple):
    start: Start
    memory: Memory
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
        inconsistent = jnp.any(jnp.abs(rows @ x - rhs) > eps**0.5 * size)
    slack = slack_of(program, x)
    sizes = jnp.where(jnp.isfinite(slack), jnp.abs(slack), 0.0)
    first_margin = divide(sizes.sum(), jnp.sum(sizes > 0).astype(x.dtype), 1.0)
    inside = jnp.all(slack > 100 * eps * sizes.min(initial=1.0, where=sizes > eps * first_margin))
    status = first_status(
        (invalid, Status.INVALID_INPUT),
        (~finite_start | jnp.isnan(slack).any() | jnp.isnan(x).any(), Status.NON_FINITE),
        (inconsistent, Status.INFEASIBLE),
        (inside | interior, Status.CONVERGED),
    )
    history = History.empty(limit, x, settings.record_iterates)
    start = Start(x, status, NewtonSketchState._initial(settings.key, x.dtype), history)
    if interior or not program.inequalities:
        return start

    settings = replace(settings, tol=None, accelerate=True)

    def problem_at(margin: Array) -> Problem:
        subspace = affine.projector if affine else None
        return replace(program.problem, objective=charges(program, Charge(margin)), subspace=subspace)

    def advance(search: _Search) -> _Search:
        may_move, margin = search.start.state.count < limit, search.margin
        state, memory, info = newton_step(problem_at(margin), settings, search.start.state, search.memory, may_move)
        slack = slack_of(program, memory.x)
        price = Charge(margin).price(slack)
        violated = jnp.where(price > 0, price * slack, 0.0).sum() < -(price @ price) / 2
        proven = is_status(state.status, Status.CONVERGED) & violated & (info.point.value > 1e4 * info.gap)
        stage_over = ~is_status(state.status, Status.MAX_STEPS)
        status = first_status(
            (jnp.all(slack > margin / 100), Status.CONVERGED),
            (proven & (price.max() > eps**0.6 * first_margin), Status.INFEASIBLE),
            (stage_over & (margin < 100 * eps * first_margin), Status.STALLED),
        )
        value = program.problem.value(program.problem.images(memory.x))
        entry = jnp.where(info.moved, state.count, 0)
        history = search.start.history._after(entry, value, jnp.full_like(value, jnp.inf), state.step_size, memory.x)
        finished = ~is_status(status, Status.MAX_STEPS) | ~may_move
        bar.show(state.count, -slack.min(), finished & ~is_status(status, Status.CONVERGED))
        memory, margin = select(stage_over, (memory.restarted(), margin / 30), (memory, margin))
        return _Search(Start(memory.x, status, state, history), memory, margin, finished)

    memory = Memory.for_loop(problem_at(first_margin), settings, x)
    search = _Search(start, memory, first_margin, ~is_status(status, Status.MAX_STEPS))
    return lax.while_loop(lambda search: ~search.finished, advance, search).start
