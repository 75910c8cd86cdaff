"""Searches: the step's length."""

import abc
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.base import select, when, zeros_like_result
from jaxsketch.linalg import Factor
from jaxsketch.solvers.common.problem import Images, Point, Problem
from jaxsketch.solvers.newton.line_search import Line, backtrack, no_move, secant_search
from jaxsketch.solvers.newton.records import Direction, Model, Move, Verdict
from jaxsketch.solvers.newton.sketcher import Preconditioner

_MOST_TRAVEL = 64  # Squared, over `x`. Beyond it, updates have put more rounding into the images than a product has.
_FAR_GAIN, _RETREAT = 10.0, 0.6  # A barrier's step that promises more is cut to this share. Less costs steps.


class Position(NamedTuple):
    """A search's share of the carry."""

    images: Images
    travel: Array
    """How far the images have been moved since they were computed from `x`, for each entry."""


class Search(abc.ABC):
    def start(self, problem: Problem, x: Array) -> Any:
        """Its share of the carry."""
        return None

    def locate(self, problem: Problem, x: Array, position: Any, factor: Factor) -> tuple[Point, Any]:
        """The value and the gradient at `x`."""
        return problem.steered(problem.point(x, problem.images(x))), position

    @abc.abstractmethod
    def along(
        self, model: Model, sketch: Preconditioner, direction: Direction, verdict: Verdict, position: Any
    ) -> tuple[Array, Move, Any]:
        """The new `x`, how it was reached, and the new share of the carry."""


class AlongImages(Search):
    """It keeps the terms' images and moves them with `x`, so that a trial never reads the data."""

    @abc.abstractmethod
    def find(self, line: Line, longest: float) -> Move: ...

    def start(self, problem: Problem, x: Array) -> Any:
        return Position(zeros_like_result(lambda: problem.images(x)), jnp.where(x == 0, jnp.zeros_like(x), jnp.inf))

    def locate(self, problem: Problem, x: Array, position: Any, factor: Factor) -> tuple[Point, Any]:
        worn = ~(jnp.sum((factor.scale * position.travel) ** 2) <= _MOST_TRAVEL * jnp.sum((factor.scale * x) ** 2))
        position = when(worn, lambda: Position(problem.images(x), jnp.zeros_like(x)), position)
        return problem.steered(problem.point(x, position.images)), position

    def along(
        self, model: Model, sketch: Preconditioner, direction: Direction, verdict: Verdict, position: Any
    ) -> tuple[Array, Move, Any]:
        problem, point = model.problem, model.point

        def search() -> tuple[Move, Images]:
            change, penalty = problem.images(direction.vector), problem.penalty(point.x)

            def moved(step: Array) -> Images:
                return jax.tree.map(lambda image, slope: image + step * slope, point.images, change)

            def value(step: Array) -> Array:
                # Convexity makes the chord an upper bound on the non-smooth part.
                return problem.value(moved(step)) + penalty + step * direction.rise

            def at(step: Array) -> tuple[Array, Array]:
                return (
                    jax.value_and_grad(value)(step)
                    if problem.reverse_only
                    else jax.jvp(value, (step,), (jnp.ones_like(step),))
                )

            line = Line(at, point.value, jnp.where(verdict.moves, direction.slope, 0.0), verdict.tolerance.noise)
            move = self.find(line, math.inf if direction.target is None else 1.0)
            if direction.target is not None:
                move = move._replace(step_size=jnp.where(verdict.converged, 1.0, move.step_size))
            move = move._replace(unsettled=problem.unsettled(change))
            return move, select(move.step_size > 0, moved(move.step_size), point.images)

        move, images = when(verdict.moves, search, (no_move(point.value), point.images))
        x = direction.reach(point.x, move.step_size)
        return x, move, Position(images, position.travel + jnp.abs(x - point.x))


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
    """For a barrier. Far from a centre the line's minimum all but touches the boundary, along which Newton's
    method would then crawl, so the step stops short of it.
    """

    def find(self, line: Line, longest: float) -> Move:
        move = super().find(line, longest)
        far = -line.slope * move.step_size > _FAR_GAIN
        return move._replace(step_size=jnp.where(far, _RETREAT * move.step_size, move.step_size))
