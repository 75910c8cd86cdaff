"""Searches for models, whose valleys curve away from any straight line."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import epsilon
from jaxsketch.linalg import Operator, Pairs
from jaxsketch.sketching.training import sketch_cost
from jaxsketch.solvers.common.problem import Problem
from jaxsketch.solvers.newton.line_search import parabolic_search
from jaxsketch.solvers.newton.records import Direction, Move, Quadratic, Tolerance
from jaxsketch.solvers.newton.search import Search
from jaxsketch.solvers.newton.sketcher import Preconditioner

_LONGEST_STEP = 4.0  # A longer one shows that the damping is too high, which the next step mends.
_MOST_BEND = 0.5  # Of the step's length. A larger correction shows that the expansion behind it has failed.
_MOST_NOISE = 0.01  # The share of the loss that a step taken on trust may add. More lets huge parameters climb.
_STEP_COST = 1.5  # In gradients: one, and two values.
_MEMORY = 10  # Pairs that are kept at most. Each costs three vectors.
_MOST_STEPS = 50  # For one sketch, however dear it is.


def _search(
    quadratic: Quadratic, direction: Direction, moves: Array, path: Operator, first: float, noise: Array
) -> tuple[Array, Move]:
    longest, slope = min(_LONGEST_STEP, direction.longest_step), jnp.where(moves, direction.slope, 0.0)
    move = parabolic_search(
        lambda t: quadratic.problem.value_at(path(t)),
        quadratic.point.value,
        slope,
        first=first,
        longest=longest,
        noise=noise,
    )
    return path(move.step_size), move


@dataclass(frozen=True)
class Geodesic(Search):
    """Along the parabola on which the model's outputs move in a straight line (Transtrum and Sethna, 2012)."""

    def along(
        self, quadratic: Quadratic, sketch: Preconditioner, direction: Direction, tolerance: Tolerance, moves: Array
    ) -> tuple[Array, Move, None]:
        vector, proximal, scale = direction.vector, quadratic.problem.proximal, sketch.factor.scale
        bend = -sketch.factor.solve(sum((root.bend(vector) for root in quadratic.curvature.roots), 0 * vector)) / 2
        # The correction knows nothing of a set, so it serves only while the step is clear of the boundary.
        usable = (jnp.linalg.norm(scale * bend) < _MOST_BEND * jnp.linalg.norm(scale * vector)) & (
            direction.penalty_change(1.0) == 0
        )

        def path(step: Array) -> Array:
            straight = direction.reach(quadratic.point.x, step)
            bent = straight + step**2 * bend
            return jnp.where(usable, bent if proximal is None else proximal.nearest(bent), straight)

        noise = jnp.minimum(tolerance.noise, _MOST_NOISE * quadratic.point.magnitude)
        return *_search(quadratic, direction, moves, path, 1.0, noise), None


@dataclass(frozen=True)
class Parabolic(Search):
    """Along the direction of a small sketch, whose best step is near `first`."""

    first: float

    def along(
        self, quadratic: Quadratic, sketch: Preconditioner, direction: Direction, tolerance: Tolerance, moves: Array
    ) -> tuple[Array, Move, None]:
        path = partial(direction.reach, quadratic.point.x)
        return *_search(quadratic, direction, moves, path, self.first, _noise(quadratic)), None


def _noise(quadratic: Quadratic) -> Array:
    """Many residuals average out their rounding, so training can go far below the tolerance's generous allowance."""
    return epsilon(quadratic.point.x) * quadratic.point.magnitude


class _Path(NamedTuple):
    x: Array
    value: Array
    move: Array
    """The last one, and what it gained."""
    gain: Array
    gradient: Array
    """Before that move, and its product with the sketch's inverse."""
    solved: Array
    pairs: Pairs
    steps: Array


def _straight(problem: Problem, path: _Path, vector: Array, slope: Array, noise: Array) -> Move:
    def value(step: Array) -> Array:
        return problem.value_at(path.x + step * vector)

    return parabolic_search(value, path.value, slope, first=1.0, longest=_LONGEST_STEP, noise=noise)


class QuasiNewton(Parabolic):
    """That search, and then L-BFGS steps from the sketch for as long as they gain faster than a new sketch would."""

    def along(
        self, quadratic: Quadratic, sketch: Preconditioner, direction: Direction, tolerance: Tolerance, moves: Array
    ) -> tuple[Array, Move, None]:
        x, first, _ = super().along(quadratic, sketch, direction, tolerance, moves)
        problem, point, cost = (
            quadratic.problem,
            quadratic.point,
            sketch_cost(quadratic.curvature, sketch.plan.sizes) / _STEP_COST,
        )
        # Weight decay earlier in a chain goes on pulling.
        own = problem.point(point.x, point.images).gradient if problem.steering is not None else point.gradient

        def pays(path: _Path) -> Array:
            above_average = path.gain * (cost + path.steps.astype(x.dtype)) > point.value - path.value
            return above_average & (path.gain > _noise(quadratic)) & (path.steps < _MOST_STEPS)

        def advance(path: _Path) -> _Path:
            true = problem.point(path.x, problem.images(path.x)).gradient
            gradient = true + (point.gradient - own)
            solved = sketch.factor.solve(gradient)
            pairs = path.pairs.extended(path.move, gradient - path.gradient, solved - path.solved)
            vector = -pairs.solve(gradient, solved)
            move = _straight(problem, path, vector, true @ vector, _noise(quadratic))
            step = jnp.where(move.step_size > 0, move.step_size * vector, 0.0)
            return _Path(
                path.x + step, move.value, step, path.value - move.value, gradient, solved, pairs, path.steps + 1
            )

        pairs = Pairs.empty(min(_MEMORY, math.ceil(cost) + 1), x, first.step_size)
        gain = jnp.where(direction.near, 0.0, point.value - first.value)
        start = _Path(x, first.value, x - point.x, gain, point.gradient, -direction.vector, pairs, jnp.int32(1))
        end = lax.while_loop(pays, advance, start)
        return end.x, first._replace(value=end.value), None
