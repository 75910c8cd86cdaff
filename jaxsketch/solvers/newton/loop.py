"""Repeat the step on one objective until it ends: Algorithms 1 and 2."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.linalg import Factor
from jaxsketch.solvers.common.problem import Problem
from jaxsketch.solvers.common.progress import ProgressBar
from jaxsketch.solvers.common.settings import Settings
from jaxsketch.solvers.common.solution import History, Status, is_status, recorded
from jaxsketch.solvers.newton.methods import Goal, choose_method
from jaxsketch.solvers.newton.step import Carry, Info, newton_step
from jaxsketch.solvers.state import NewtonSketchState, initial_state

_MODEL_STEPS = 1000  # A model's steps are cheap, and its valleys long.


class Run(NamedTuple):
    state: NewtonSketchState
    carry: Carry
    value: Array
    data_magnitude: Array
    history: History
    finished: Array


def run_newton(
    problem: Problem, settings: Settings, x: Array, invalid: Array, factor: Factor | None, earlier: Carry | None = None
) -> Run:
    """Solve from `x`. Nothing here is differentiable; `sensitivity` adds that to the result.

    `earlier` is the end of a solve on the same data, whose sketch and images then serve this one too.
    """
    limit = settings.step_limit() if problem.convex else settings.step_limit(tuned=_MODEL_STEPS)
    bar = ProgressBar(settings.progress, limit)
    goal = Goal.ANSWER if earlier is None else Goal.PATH
    problem, method = problem.measured(), choose_method(problem, x, settings, goal, factor=factor)

    def advance(run: Run) -> Run:
        may_move = (run.state.count < limit) & ~invalid & ~run.finished  # Under `vmap`, lanes that have finished go on.
        state, carry, info = newton_step(method, problem, run.state, run.carry, may_move)
        before, after = _gaps(info, state.step_size, carry.stopping.contraction)
        history = recorded(run.history, run.state.count, info.point.value, before, run.state.step_size, info.point.x)
        finished = ~is_status(state.status, Status.MAX_STEPS) | ~may_move
        # A step that ends the solve has no next one to record it.
        last = jnp.where(finished & info.verdict.moves, state.count, 0)
        history = recorded(history, last, info.value, after, state.step_size, carry.x)
        bar.show(state.count, info.verdict.gap, finished)
        return Run(state, carry, info.value, info.point.data_magnitude, history, finished)

    carry = Carry.at(_starting_point(problem, x), method, problem) if earlier is None else earlier.restarted()
    history, unknown = History.empty(limit, x, settings.record_iterates), carry.stopping.gap
    start = Run(initial_state(settings.key, x.dtype), carry, unknown, unknown, history, jnp.array(False))
    run = lax.while_loop(lambda run: ~run.finished, advance, start)
    status = jnp.where(invalid, jnp.int32(Status.INVALID_INPUT), run.state.status)
    return run._replace(state=run.state._replace(status=status))


def _gaps(info: Info, step_size: Array, contraction: Array) -> tuple[Array, Array]:
    """Before a step and after it. One is measured, and the other differs by what the quadratic model gains."""
    gap, gain = info.verdict.gap, -step_size * info.direction.slope / 2
    if info.direction.target is not None:
        return gap + jnp.where(info.direction.confirmed, gain, 0.0), gap
    # The model may promise the whole gap. An estimate should err on the high side, so it assumes no faster fall.
    return gap, jnp.fmax(gap - gain, jnp.fmax(gap * jnp.minimum(contraction, 1), info.verdict.tolerance.floor))


def _starting_point(problem: Problem, x: Array) -> Array:
    def feasible(x: Array) -> Array:
        if problem.proximal is None:
            return x
        return jnp.where(jnp.isfinite(x).all(), problem.proximal.nearest(x), x)

    x = feasible(x)
    if not problem.has_kink:
        return x
    # Descent from below the value at a kink can never be trapped by it.
    origin = feasible(jnp.zeros_like(x))
    return jnp.where(problem.value(problem.images(origin)) <= problem.value(problem.images(x)), origin, x)
