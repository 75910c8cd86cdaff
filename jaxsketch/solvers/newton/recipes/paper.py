"""The paper's Algorithms 1 and 2: a fresh sketch at each step, its Newton direction, and backtracking."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsketch.sketching.approximate import sketch_of
from jaxsketch.solvers.common.problem import Point, Problem
from jaxsketch.solvers.newton.decrement import by_sketch
from jaxsketch.solvers.newton.line_search import Line, backtrack, search_images
from jaxsketch.solvers.newton.preconditioner import Preconditioner
from jaxsketch.solvers.newton.recipe import Carry, Recipe, Step, is_usable
from jaxsketch.solvers.newton.records import Chord, Direction, Move, Progress, Quadratic, Tolerance
from jaxsketch.solvers.state import step_key


class Paper(Recipe):
    """The Newton Sketch as published. No row is kept out of the sketch, and nothing is rounded or added."""

    name, subproblem_accuracy = "paper", 1e-6

    def step(self, problem: Problem, state: Any, carry: Carry, may_move: Array) -> Step:
        point = carry.point(problem)
        quadratic = self.quadratic(problem, point, state, carry.progress)
        sketch = self.draw(quadratic, state)
        tolerance = self.tolerance(quadratic, sketch, carry.progress)
        if problem.proximal is None:
            direction = self._newton(quadratic, sketch, tolerance)
            may_move &= direction.bound > tolerance.above_floor  # The paper stays at the first point within tolerance.
        else:
            direction = self.chord(quadratic, sketch, tolerance, carry)
        moves = may_move & is_usable(point, sketch, direction)
        return Step(
            point,
            sketch,
            tolerance,
            direction,
            moves,
            *search_images(self._backtrack, quadratic, direction, tolerance, moves),
        )

    def quadratic(self, problem: Problem, point: Point, state: Any, progress: Progress) -> Quadratic:
        return Quadratic(problem, point, problem.curvature(point.images))

    def draw(self, quadratic: Quadratic, state: Any) -> Preconditioner:
        plan = self.plan._replace(kept=(0,) * len(self.plan.kept))
        sketched, tail = sketch_of(quadratic.curvature, plan, step_key(state), state.count)
        if quadratic.problem.proximal:
            return self.factored(quadratic, sketched.condensed(), tail, rough=False)
        return self.factored(quadratic, sketched, jnp.where(sketched.diagonal > 0, 0.0, tail), rough=False)

    def has_arrived(self, step: Step, progress: Progress) -> Array:
        if isinstance(step.direction, Chord):
            return super().has_arrived(step, progress)
        return jnp.logical_not(step.direction.bound > step.tolerance.above_floor)

    def _newton(self, quadratic: Quadratic, sketch: Preconditioner, tolerance: Tolerance) -> Direction:
        """Minus the sketched Hessian's inverse times the gradient, with a bound on the gap once that looks closed."""
        rough, singular = by_sketch(quadratic, sketch, quadratic.point.gradient), sketch.misses_directions
        near = rough.is_within(tolerance)
        fine = self.improved(quadratic, sketch, tolerance, rough, singular | near)
        return self.ray(quadratic, -jnp.where(singular, fine.solved, rough.solved), near, fine)

    def _backtrack(self, line: Line, longest: float) -> Move:
        return backtrack(line, self.settings.sufficient_decrease, self.settings.backtrack)
