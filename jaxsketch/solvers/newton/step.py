"""One Newton Sketch step, from the five parts of a method. Every driver repeats this step.

At a point `x` with gradient `g`, the Hessian is `BᵀB + E`, for a tall root `B` and a small or diagonal rest `E`.

1. The damping gives the quadratic approximation, whose curvature is `BᵀB + E + L` for a diagonal `L` that may be zero.
2. The sketcher draws a random `S` with few rows and factors `H = (SB)ᵀSB + E + L`, or keeps an earlier factor.
3. The stopping rule gives the gap to aim for.
4. The descent finds a direction, in the simplest case `−H⁻¹g`, and estimates the gap as `gᵀH⁻¹g / 2`.
5. The search chooses how far to move along that direction, from the objective's true values.

The step makes no claim about the answer: that is the certificate's job.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsketch.base import zeros_like_result
from jaxsketch.solvers.common.problem import Point, Problem
from jaxsketch.solvers.newton.damping import Damping
from jaxsketch.solvers.newton.descent import Descent
from jaxsketch.solvers.newton.records import Direction, Move, Progress, Tolerance
from jaxsketch.solvers.newton.search import Search
from jaxsketch.solvers.newton.sketcher import Preconditioner, Sketcher
from jaxsketch.solvers.newton.steering import steered
from jaxsketch.solvers.newton.stopping import Stopping
from jaxsketch.solvers.state import NewtonSketchState


class Method(NamedTuple):
    """The five parts of a step. `methods.choose_method` picks them while tracing."""

    damping: Damping
    sketcher: Sketcher
    descent: Descent
    stopping: Stopping
    search: Search


class Carry(NamedTuple):
    """What passes between steps on one fixed objective: the point, and each part's own state."""

    x: Array
    sketcher: Any
    descent: Any
    progress: Progress
    search: Any

    @classmethod
    def at(cls, x: Array, method: Method, problem: Problem, state: NewtonSketchState) -> "Carry":
        """The carry for a first step from `x`. Only the shapes of a sketch are traced here; the step draws one."""
        position, progress = method.search.start(problem, x), Progress.at(x)

        def first_sketch() -> Any:
            one = jnp.ones((), x.dtype)
            point = Point(x, method.search.images(problem, x, position), one, one, one, x)
            return method.sketcher.draw(method.damping.quadratic(problem, point, state, progress), state)

        return cls(
            x, method.sketcher.first(zeros_like_result(first_sketch), x), method.descent.start(x), progress, position
        )

    def restarted(self) -> "Carry":
        """The carry for a new objective on the same data: it keeps the sketch, and forgets the gaps so far."""
        return self._replace(progress=Progress.at(self.x)._replace(contraction=self.progress.contraction))


class Info(NamedTuple):
    """What a step saw and did, for its driver."""

    point: Point
    """Where the step set out."""
    sketch: Preconditioner
    tolerance: Tolerance
    direction: Direction
    finite: Array
    """Whether the value, the gradient and the direction were all finite."""
    moved: Array
    """Whether a search was made, which then counts as a step."""
    move: Move


def newton_step(
    method: Method, problem: Problem, state: NewtonSketchState, carry: Carry, may_move: Array
) -> tuple[NewtonSketchState, Carry, Info]:
    """One pass through the paper's Algorithm 1: sketch, solve, search, and move.

    If `may_move` is false, the direction is still found, and `x` stays. The step leaves `state.status` alone.
    """
    damping, sketcher, descent, stopping, search = method
    point = steered(problem, problem.point(carry.x, search.images(problem, carry.x, carry.search)))
    quadratic = damping.quadratic(problem, point, state, carry.progress)
    sketch, kept = sketcher.renew(quadratic, carry.sketcher, state, carry.progress)
    tolerance = stopping.tolerance(point, sketch, carry.progress)
    direction, memory = descent.direction(quadratic, sketch, tolerance, carry.descent, carry.progress)
    # Zero times a NaN or an infinity is NaN, so one product tests the gradient, the sketch and the direction.
    finite = jnp.isfinite(point.value + (0 * point.gradient + 0 * sketch.scale) @ direction.vector)
    moves = may_move & finite & sketch.factor.accurate & stopping.goes_on(direction, tolerance)
    x, move, position = search.along(quadratic, sketch, direction, tolerance, moves)
    progress = stopping.after(point, direction, tolerance, move, carry.progress)

    amount = jnp.where(moves, damping.adapt(quadratic, direction, move, state), state.damping)
    state = state._replace(count=state.count + moves.astype(jnp.int32), damping=amount, step_size=move.step_size)
    return (
        state,
        Carry(x, kept, memory, progress, position),
        Info(point, sketch, tolerance, direction, finite, moves, move),
    )
