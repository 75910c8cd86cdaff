"""Where no sketch can be reused: Newton's step, by conjugate gradients from a fresh one, with Levenberg's damping."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsketch.base import divide
from jaxsketch.solvers.common.problem import Point, Problem
from jaxsketch.solvers.newton.decrement import by_sketch
from jaxsketch.solvers.newton.line_search import Line, search_images, secant_search
from jaxsketch.solvers.newton.recipe import Carry, Recipe, Step, is_usable
from jaxsketch.solvers.newton.records import Direction, Move, Progress, Quadratic
from jaxsketch.solvers.state import NewtonSketchState

# Levenberg's first damping, as a fraction of the curvature along the gradient. Undamped, a first step can saturate a
# network for good.
_FIRST_FRACTION = 0.01
_SHORT_STEP, _LONG_STEP = 0.4, 0.7  # The damping rises after a shorter step, and falls after a longer one.
_RISE, _FALL = 3, 4  # The factors by which it rises and falls. Larger ones adapt sooner, and overshoot.
_LACKING_FRACTION = 0.1  # It rises to at least this fraction of the curvature that a short step shows to be lacking.
_SHORTEST_STEP = 0.01  # Shorter steps count as this long, so that one failed search cannot raise it without limit.
_MODEL_FLATNESS = 0.3  # The fraction of the slope that a search may leave on a model, which each trial has to run.
_FAR_GAIN = 10.0  # A barrier's step that promises more than this starts far from the centre.
_RETREAT = 0.6  # The fraction of such a step that is taken. Less costs steps, and more comes too near the boundary.


@dataclass(frozen=True)
class InexactNewton(Recipe):
    """Newton's step for the curvature plus `state.damping` times the identity, and a nearly exact search."""

    adapts: bool = False
    """Whether a short step raises the damping to the curvature that the quadratic lacked. If not, it stays."""
    on_barrier: bool = False
    """Whether the objective holds a log barrier."""

    name = "inexact Newton"

    def step(self, problem: Problem, state: Any, carry: Carry, may_move: Array) -> Step:
        point = carry.point(problem)
        quadratic = self.quadratic(problem, point, state, carry.progress)
        sketch = self.draw(quadratic, state)
        tolerance = self.tolerance(quadratic, sketch, carry.progress)
        if problem.proximal is None:
            rough = by_sketch(quadratic, sketch, point.gradient)
            fine = self.improved(quadratic, sketch, tolerance, rough, self.is_too_rough(sketch, carry.progress))
            direction = self.ray(quadratic, -fine.solved, rough.is_within(tolerance), fine)
        else:
            direction = self.chord(quadratic, sketch, tolerance, carry)
        moves = may_move & is_usable(point, sketch, direction)
        search = secant_search if problem.traits.convex else partial(secant_search, flatness=_MODEL_FLATNESS)
        x, move, images = search_images(
            short_of_the_boundary if self.on_barrier else search, quadratic, direction, tolerance, moves
        )
        damping = _adapted(self._damping(problem, point, state), direction, move) if self.adapts else None
        return Step(point, sketch, tolerance, direction, moves, x, move, images, damping)

    def quadratic(self, problem: Problem, point: Point, state: Any, progress: Progress) -> Quadratic:
        plain, damping = super().quadratic(problem, point, state, progress), self._damping(problem, point, state)
        return plain._replace(curvature=plain.curvature.shifted(damping), inflated=plain.inflated | (damping > 0))

    def _damping(self, problem: Problem, point: Point, state: NewtonSketchState) -> Array:
        if problem.traits.convex or not self.adapts:
            return state.damping
        first = _FIRST_FRACTION * divide(point.gradient @ point.gradient, point.magnitude)
        return jnp.where(state.count == 0, first, state.damping)


def _adapted(damping: Array, direction: Direction, move: Move) -> Array:
    """Levenberg's damping for the next step, given how the search along `direction` went."""
    assumed = divide(jnp.abs(direction.slope), direction.vector @ direction.vector)
    lacking = assumed * (1 / jnp.maximum(move.step_size, _SHORTEST_STEP) - 1)
    raised = jnp.maximum(_RISE * damping, _LACKING_FRACTION * lacking)
    lowered = jnp.where(move.step_size > _LONG_STEP, damping / _FALL, damping)
    # Damping shrinks the decrement, which then bounds nothing, so the last step has to go without.
    return jnp.where(direction.near, 0.0, jnp.where(move.step_size < _SHORT_STEP, raised, lowered))


def short_of_the_boundary(line: Line, longest: float) -> Move:
    """The search for a barrier, which stops short of the line's minimum while the centre is far.

    That minimum all but touches the boundary, along which Newton's method would then crawl.
    """
    move = secant_search(line, longest)
    is_far = -line.slope * move.step_size > _FAR_GAIN
    return move._replace(step_size=jnp.where(is_far, _RETREAT * move.step_size, move.step_size))
