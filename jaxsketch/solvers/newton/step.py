"""One Newton Sketch step, from the five parts of a method. Every driver repeats it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsketch.base import as_key, zeros_like_result
from jaxsketch.solvers.common.problem import Point, Problem
from jaxsketch.solvers.newton.damping import Damping
from jaxsketch.solvers.newton.descent import Descent
from jaxsketch.solvers.newton.records import Direction, Progress, Verdict
from jaxsketch.solvers.newton.search import Search
from jaxsketch.solvers.newton.sketcher import Sketcher
from jaxsketch.solvers.newton.stopping import Stopping
from jaxsketch.solvers.state import NewtonSketchState, initial_state


class Method(NamedTuple):
    damping: Damping
    sketcher: Sketcher
    descent: Descent
    stopping: Stopping
    search: Search


class Carry(NamedTuple):
    """What passes between steps on one fixed objective: the point, and each part's own share."""

    x: Array
    sketcher: Any
    descent: Any
    stopping: Progress
    search: Any

    @classmethod
    def at(cls, x: Array, method: Method, problem: Problem) -> "Carry":
        def first_sketch() -> Any:
            one, state = jnp.ones((), x.dtype), initial_state(as_key(0), x.dtype)
            point = Point(x, problem.images(x), one, one, one, x)
            return method.sketcher.start(method.damping.model(problem, point, state, Progress.at(x)), state)

        sketcher, search = zeros_like_result(first_sketch), method.search.start(problem, x)
        return cls(x, sketcher, method.descent.start(x), Progress.at(x), search)

    def restarted(self) -> "Carry":
        """For a new objective on the same data: the record of progress is void."""
        return self._replace(stopping=Progress.at(self.stopping.start)._replace(contraction=self.stopping.contraction))


class Info(NamedTuple):
    point: Point
    """Where the step set out."""
    direction: Direction
    verdict: Verdict
    value: Array
    """Where it ended."""


def newton_step(
    method: Method, problem: Problem, state: NewtonSketchState, carry: Carry, may_move: Array
) -> tuple[NewtonSketchState, Carry, Info]:
    """One pass through the paper's Algorithm 1: sketch, solve, test the decrement, search, and move."""
    damping, sketcher, descent, stopping, search = method
    point, position = search.locate(problem, carry.x, carry.search, carry.sketcher.factor)
    model = damping.model(problem, point, state, carry.stopping)
    sketch = sketcher.renew(model, carry.sketcher, state, carry.stopping)
    tolerance = stopping.tolerance(problem, point, sketch, carry.stopping)
    direction, memory = descent.direction(model, sketch, tolerance, carry.descent, carry.stopping)
    verdict = stopping.judge(model, sketch, direction, tolerance, carry.stopping, may_move)
    x, move, position = search.along(model, sketch, direction, verdict, position)
    status, progress = stopping.conclude(model, direction, verdict, move, carry.stopping)

    shift = damping.adapt(model, direction, verdict, move, state)
    state = NewtonSketchState(state.key, state.count + verdict.moves.astype(jnp.int32), shift, status, move.step_size)
    kept = sketcher.keep(sketch, direction.wants_sketch, progress)
    return state, Carry(x, kept, memory, progress, position), Info(point, direction, verdict, move.value)
