"""Repeat the step on one objective until it ends: Algorithms 1 and 2."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.solvers.problem import Problem
from jaxsketch.solvers.progress import ProgressBar
from jaxsketch.solvers.settings import Settings
from jaxsketch.solvers.solution import History, Status, is_status
from jaxsketch.solvers.state import Memory, NewtonSketchState
from jaxsketch.solvers.step import newton_step


class Run(NamedTuple):
    state: NewtonSketchState
    memory: Memory
    value: Array
    history: History
    finished: Array


def run_newton(problem: Problem, settings: Settings, x: Array, invalid: Array) -> Run:
    """Solve from `x`. Nothing here is differentiable; `derivatives` adds that to the result."""
    limit = settings.step_limit()
    bar = ProgressBar(settings.progress, limit)
    problem = problem.measured()

    def advance(run: Run) -> Run:
        may_move = (run.state.count < limit) & ~invalid
        state, memory, info = newton_step(problem, settings, run.state, run.memory, may_move)
        history = run.history._after(run.state.count, info.point.value, info.gap, run.state.step_size, info.point.x)
        finished = ~is_status(state.status, Status.MAX_STEPS) | ~may_move
        # A step that ends the solve has no next one to record it.
        last = jnp.where(finished & info.moved, state.count, 0)
        history = history._after(last, info.new_value, info.gap, state.step_size, memory.x)
        bar.show(state.count, info.gap, finished)
        return Run(state, memory, info.new_value, history, finished)

    memory = Memory.for_loop(problem, settings, _starting_point(problem, x))
    history = History.empty(limit, x, settings.record_iterates)
    start = Run(NewtonSketchState._initial(settings.key, x.dtype), memory, memory.gap, history, jnp.array(False))
    run = lax.while_loop(lambda run: ~run.finished, advance, start)
    status = jnp.where(invalid, jnp.int32(Status.INVALID_INPUT), run.state.status)
    return run._replace(state=run.state._replace(status=status))


def _starting_point(problem: Problem, x: Array) -> Array:
    def feasible(x: Array) -> Array:
        if problem.proximal is None:
            return x
        return jnp.where(jnp.isfinite(x).all(), problem.proximal._nearest(x), x)

    x = feasible(x)
    if not problem.has_kink:
        return x
    # Descent from below the value at a kink can never be trapped by it.
    origin = feasible(jnp.zeros_like(x))
    return jnp.where(problem.value(problem.images(origin)) <= problem.value(problem.images(x)), origin, x)
