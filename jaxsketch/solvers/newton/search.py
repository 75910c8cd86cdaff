"""Searches: the step's length. They move along the terms' images, so that a trial never reads the data."""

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
from jaxsketch.solvers.newton.records import Direction, Move, Verdict

_MOST_TRAVEL = 64  # Squared, over `x`. Beyond it, updates have put more rounding into the images than a product has.


class Position(NamedTuple):
    """A search's share of the carry."""

    images: Images
    travel: Array
    """How far the images have been moved since they were computed from `x`, for each entry."""


class Search(abc.ABC):
    @abc.abstractmethod
    def find(self, line: Line, longest: float) -> Move: ...

    def start(self, problem: Problem, x: Array) -> Any:
        return Position(zeros_like_result(lambda: problem.images(x)), jnp.where(x == 0, jnp.zeros_like(x), jnp.inf))

    def locate(self, problem: Problem, x: Array, position: Any, factor: Factor) -> tuple[Point, Any]:
        """The value and the gradient at `x`."""
        worn = ~(jnp.sum((factor.scale * position.travel) ** 2) <= _MOST_TRAVEL * jnp.sum((factor.scale * x) ** 2))
        position = when(worn, lambda: Position(problem.images(x), jnp.zeros_like(x)), position)
        return problem.steered(problem.point(x, position.images)), position

    def along(
        self, problem: Problem, point: Point, direction: Direction, verdict: Verdict, position: Any
    ) -> tuple[Move, Any]:
        def search() -> tuple[Move, Images]:
            change, penalty = problem.images(direction.vector), problem.penalty(point.x)

            def moved(step: Array) -> Images:
                return jax.tree.map(lambda image, slope: image + step * slope, point.images, change)

            def value(step: Array) -> Array:
                # Convexity makes the chord an upper bound on the non-smooth part.
                return problem.value(moved(step)) + penalty + step * direction.rise

            line = Line(
                lambda t: jax.jvp(value, (t,), (jnp.ones_like(t),)),
                point.value,
                direction.slope,
                verdict.tolerance.noise,
            )
            move = self.find(line, math.inf if direction.target is None else 1.0)
            if direction.target is not None:
                move = move._replace(step_size=jnp.where(verdict.converged, 1.0, move.step_size))
            return move, select(move.step_size > 0, moved(move.step_size), point.images)

        move, images = when(verdict.moves, search, (no_move(point.value), point.images))
        return move, Position(images, position.travel + jnp.abs(direction.reach(point.x, move.step_size) - point.x))


@dataclass(frozen=True)
class Backtracking(Search):
    """The paper's search, with its `a` and `b`."""

    sufficient_decrease: Any
    shrink: Any

    def find(self, line: Line, longest: float) -> Move:
        return backtrack(line, self.sufficient_decrease, self.shrink)


@dataclass(frozen=True)
class Secant(Search):
    """A nearly exact search: a sketched inverse is biased, so the unit step is too long."""

    flatness: float

    def find(self, line: Line, longest: float) -> Move:
        return secant_search(line, self.flatness, longest)
