"""Searches: the step's length."""

import abc
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.base import select, when, zeros_like_result
from jaxsketch.solvers.common.problem import Images, Problem
from jaxsketch.solvers.newton.line_search import Line, backtrack, secant_search
from jaxsketch.solvers.newton.records import Direction, Move, Quadratic, Tolerance
from jaxsketch.solvers.newton.sketcher import Preconditioner

_FAR_GAIN = 10.0  # A barrier's step that promises more than this starts far from the centre.
_RETREAT = 0.6  # The fraction of such a step that is taken. Less costs steps, and more comes too near the boundary.


class Search(abc.ABC):
    """The part of a method that moves along a direction. What it keeps between steps is called its position."""

    def start(self, problem: Problem, x: Array) -> Any:
        """The position before the first step."""
        return None

    def resumed(self, images: Images) -> Any:
        """The position at a point whose images have just been computed."""
        return None

    def images(self, problem: Problem, x: Array, position: Any) -> Images:
        """The terms' images of `x`, which the position may hold already."""
        return problem.images(x)

    @abc.abstractmethod
    def along(
        self, quadratic: Quadratic, sketch: Preconditioner, direction: Direction, tolerance: Tolerance, moves: Array
    ) -> tuple[Array, Move, Any]:
        """The new `x`, how it was reached, and the new position. If `moves` is false, `x` stays."""


class AlongImages(Search):
    """A search that keeps the terms' images and moves them with `x`, so that a trial never reads the data."""

    @abc.abstractmethod
    def find(self, line: Line, longest: float) -> Move: ...

    def start(self, problem: Problem, x: Array) -> Images:
        return when(x.any(), lambda: problem.images(x), zeros_like_result(lambda: problem.images(x)))

    def resumed(self, images: Images) -> Images:
        return images

    def images(self, problem: Problem, x: Array, position: Images) -> Images:
        return position

    def along(
        self, quadratic: Quadratic, sketch: Preconditioner, direction: Direction, tolerance: Tolerance, moves: Array
    ) -> tuple[Array, Move, Images]:
        problem, point = quadratic.problem, quadratic.point
        change, penalty = problem.images(direction.vector), problem.penalty(point.x)

        def moved(step: Array) -> Images:
            return jax.tree.map(lambda image, slope: image + step * slope, point.images, change)

        def value(step: Array) -> Array:
            return problem.value(moved(step)) + penalty + direction.penalty_change(step)

        def at(step: Array) -> tuple[Array, Array]:
            if problem.traits.reverse_only:
                return jax.value_and_grad(value)(step)
            return jax.jvp(value, (step,), (jnp.ones_like(step),))

        line = Line(at, point.value, jnp.where(moves, direction.slope, 0.0), tolerance.noise)
        move = self.find(line, direction.longest_step)
        step = jnp.where(moves, direction.settled_step(move.step_size), 0.0)
        return (
            direction.reach(point.x, step),
            move._replace(step_size=step),
            select(step > 0, moved(step), point.images),
        )


@dataclass(frozen=True)
class Backtracking(AlongImages):
    """The paper's search, with its `a` and `b`."""

    sufficient_decrease: Any
    shrink: Any

    def find(self, line: Line, longest: float) -> Move:
        return backtrack(line, self.sufficient_decrease, self.shrink)


@dataclass(frozen=True)
class Secant(AlongImages):
    """A nearly exact search: a sketched inverse is biased, so the unit step is too long."""

    flatness: float

    def find(self, line: Line, longest: float) -> Move:
        return secant_search(line, self.flatness, longest)


class Interior(Secant):
    """The search for a barrier, which stops short of the line's minimum while the centre is far.

    That minimum all but touches the boundary, along which Newton's method would then crawl.
    """

    def find(self, line: Line, longest: float) -> Move:
        move = super().find(line, longest)
        far = -line.slope * move.step_size > _FAR_GAIN
        return move._replace(step_size=jnp.where(far, _RETREAT * move.step_size, move.step_size))
