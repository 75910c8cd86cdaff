"""One Newton Sketch step, from the five parts of a method. Every driver repeats it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsketch.solvers.common.problem import Point, Problem
from jaxsketch.solvers.newton.damping import Damping
from jaxsketch.solvers.newton.descent import Descent
from jaxsketch.solvers.newton.records import Direction, Progress, Verdict
from jaxsketch.solvers.newton.search import Search
from jaxsketch.solvers.newton.sketcher import Sketcher
from jaxsketch.solvers.newton.stopping import Stopping
from jaxsketch.solvers.state import NewtonSketchState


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
        sketcher, search = method.sketcher.start(problem, x), method.search.start(problem, x)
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
    tolerance = stopping.tolerance(problem, point, sketch.factor, carry.stopping)
    direction, memory = descent.direction(model, sketch, tolerance, carry.descent, carry.stopping)
    verdict = stopping.judge(model, sketch.factor, direction, tolerance, carry.stopping, may_move)
    move, position = search.along(problem, point, direction, verdict, position)
    status, progress = stopping.conclude(model, direction, verdict, move, carry.stopping)

    shift = damping.adapt(model, direction, verdict, move, state)
    state = NewtonSketchState(state.key, state.count + verdict.moves.astype(jnp.int32), shift, status, move.step_size)
    kept = sketcher.keep(sketch, direction.wants_sketch, progress)
    carry = Carry(direction.reach(point.x, move.step_size), kept, memory, progress, position)
    return state, carry, Info(point, direction, verdict, move.value)
