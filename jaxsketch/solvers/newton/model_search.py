"""Searches for models, whose valleys curve away from any straight line."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import epsilon, select
from jaxsketch.linalg import SecantPairs, Woodbury
from jaxsketch.sketching.training import sketch_cost
from jaxsketch.solvers.common.problem import Problem
from jaxsketch.solvers.newton.line_search import parabolic_search
from jaxsketch.solvers.newton.records import Direction, Move, Quadratic, Tolerance
from jaxsketch.solvers.newton.search import Search
from jaxsketch.solvers.newton.sketcher import Preconditioner

_LONGEST_STEP = 4.0  # A longer step shows that the damping is too high, which the next step mends.
_MOST_BEND = 0.5  # The most that a geodesic may bend, over the step's length. More shows that its expansion has failed.
_MOST_NOISE = 0.01  # The fraction of the loss that a step taken on trust may add. More lets huge parameters climb.

_MOST_CORRECTIONS = 3  # The corrections of one trial point. More seldom gain what their values cost.
_USEFUL_CORRECTION = 0.1  # The fraction of a step's promised gain that is worth another correction.

_STEP_COST = 1.5  # The cost of one L-BFGS move, in gradients: one gradient and two values.
_GOOD_GAIN = 0.05  # A step that gains this fraction of the loss needs no L-BFGS moves after it, if its sketch is cheap.
_CHEAP_SKETCH = 10  # A sketch is cheap if it costs less than this many L-BFGS moves.
_MEMORY = 10  # The most secant pairs that L-BFGS keeps. Each costs three vectors.
_MOST_STEPS = 200  # The most L-BFGS moves from one sketch, however dear that sketch is.

_Path = Callable[[Array], tuple[Array, Array]]
"""From a step size to a point and its value."""


def _search(
    quadratic: Quadratic, direction: Direction, moves: Array, path: _Path, first: float, noise: Array
) -> tuple[Array, Move]:
    # The outer products of a density's scores overstate its curvature by any factor, far from its maximum.
    longest = min(_LONGEST_STEP if quadratic.problem.traits.bounded_below else math.inf, direction.longest_step)
    slope = jnp.where(moves, direction.slope, 0.0)
    return parabolic_search(path, quadratic.point, slope, first=first, longest=longest, noise=noise)


def _valued(problem: Problem, x: Array) -> tuple[Array, Array]:
    return x, problem.value_at(x)


@dataclass(frozen=True)
class Geodesic(Search):
    """Search along the parabola on which the model's outputs move in a straight line (Transtrum and Sethna, 2012)."""

    def along(
        self, quadratic: Quadratic, sketch: Preconditioner, direction: Direction, tolerance: Tolerance, moves: Array
    ) -> tuple[Array, Move, None]:
        vector, proximal, scale = direction.vector, quadratic.problem.proximal, sketch.factor.scale
        bend = -sketch.factor.solve(sum((root.bend(vector) for root in quadratic.curvature.roots), 0 * vector)) / 2
        # The correction knows nothing of a set, so it serves only while the step is clear of the boundary.
        usable = (jnp.linalg.norm(scale * bend) < _MOST_BEND * jnp.linalg.norm(scale * vector)) & (
            direction.penalty_change(1.0) == 0
        )

        def path(step: Array) -> tuple[Array, Array]:
            straight = direction.reach(quadratic.point.x, step)
            bent = straight + step**2 * bend
            bent = bent if proximal is None else proximal.nearest(bent)
            return _valued(quadratic.problem, jnp.where(usable, bent, straight))

        noise = jnp.minimum(tolerance.noise, _MOST_NOISE * quadratic.point.magnitude)
        return *_search(quadratic, direction, moves, path, 1.0, noise), None


@dataclass(frozen=True)
class Parabolic(Search):
    """Search by values alone along the direction of a small sketch, whose best step is near `first`."""

    first: float

    def along(
        self, quadratic: Quadratic, sketch: Preconditioner, direction: Direction, tolerance: Tolerance, moves: Array
    ) -> tuple[Array, Move, None]:
        return *_search(
            quadratic, direction, moves, self.path(quadratic, sketch, direction), self.first, _noise(quadratic)
        ), None

    def path(self, quadratic: Quadratic, sketch: Preconditioner, direction: Direction) -> _Path:
        return lambda step: _valued(quadratic.problem, direction.reach(quadratic.point.x, step))


class _Correction(NamedTuple):
    trial: Array
    x: Array
    """The corrected point of least value so far."""
    value: Array
    corrections: Array
    done: Array


class Corrected(Parabolic):
    """For a sum of squares, search along the curve on which the sketched residuals move in a straight line.

    Each point is found by a few corrections, which need only the model's values and the factor at hand. The first
    is the geodesic acceleration of `Geodesic`, and the later ones follow the valley to higher order.
    """

    def path(self, quadratic: Quadratic, sketch: Preconditioner, direction: Direction) -> _Path:
        problem, point, factor = quadratic.problem, quadratic.point, sketch.factor
        if sketch.drawn_at is None or not isinstance(factor, Woodbury):
            return super().path(quadratic, sketch, direction)
        here = problem.residuals(point.images)
        of_outputs, change = sketch.of_outputs(quadratic.curvature, here), factor.times_rows(direction.vector)

        def corrected(step: Array) -> tuple[Array, Array]:
            promised = -step * direction.slope * jnp.maximum(1 - step / 2, 0.5)

            def correct(last: _Correction) -> _Correction:
                images = problem.images(last.trial)
                value = problem.value(images)
                moved = of_outputs([new - old for new, old in zip(problem.residuals(images), here, strict=True)])
                gains = (
                    jnp.minimum(last.value - value, value - (point.value - promised)) > _USEFUL_CORRECTION * promised
                )
                x, value = select(value < last.value, (last.trial, value), (last.x, last.value))
                done = ~gains | (last.corrections >= _MOST_CORRECTIONS)
                return _Correction(last.trial - factor.fit(moved - step * change), x, value, last.corrections + 1, done)

            straight, unknown = direction.reach(point.x, step), jnp.full_like(step, jnp.inf)
            start = _Correction(straight, straight, unknown, jnp.int32(0), jnp.array(False))
            end = lax.while_loop(lambda last: ~last.done, correct, start)
            return end.x, end.value

        return corrected


def _noise(quadratic: Quadratic) -> Array:
    """The rounding error of a network's loss. Many residuals average theirs out, so this is below the usual one."""
    return epsilon(quadratic.point.x) * quadratic.point.magnitude


class _Walk(NamedTuple):
    """The state of the L-BFGS moves that follow one sketch."""

    x: Array
    value: Array
    move: Array
    """The last step."""
    gain: Array
    """The decrease in the loss that the last step gave."""
    gradient: Array
    """The gradient before the last step."""
    solved: Array
    """The gradient before the last step, times the sketch's inverse."""
    pairs: SecantPairs
    steps: Array


class QuasiNewton(Corrected):
    """A `Corrected` step, and then L-BFGS steps from the sketch while they gain faster than a new sketch would."""

    def along(
        self, quadratic: Quadratic, sketch: Preconditioner, direction: Direction, tolerance: Tolerance, moves: Array
    ) -> tuple[Array, Move, None]:
        x, first, _ = super().along(quadratic, sketch, direction, tolerance, moves)
        problem, point, noise = quadratic.problem, quadratic.point, _noise(quadratic)
        cost = sketch_cost(quadratic.curvature, sketch.plan.sizes, sketch.plan.nystrom_rank) / _STEP_COST

        def pays(walk: _Walk) -> Array:
            above_average = walk.gain * (cost + walk.steps.astype(x.dtype)) > point.value - walk.value
            return above_average & (walk.gain > noise) & (walk.steps < _MOST_STEPS)

        def advance(walk: _Walk) -> _Walk:
            here = problem.point(walk.x, problem.images(walk.x))
            # Weight decay earlier in a chain goes on pulling.
            gradient = here.gradient if point.steering is None else here.gradient + point.steering
            solved = sketch.factor.solve(gradient)
            pairs = walk.pairs.extended(walk.move, gradient - walk.gradient, solved - walk.solved)
            vector = -pairs.solve(gradient, solved)
            x, move = parabolic_search(
                lambda step: _valued(problem, walk.x + step * vector),
                here._replace(value=walk.value),
                here.gradient @ vector,
                first=1.0,
                longest=_LONGEST_STEP,
                noise=noise,
            )
            return _Walk(x, move.value, x - walk.x, walk.value - move.value, gradient, solved, pairs, walk.steps + 1)

        pairs = SecantPairs.empty(min(_MEMORY, math.ceil(cost) + 1), x, first.step_size)
        gain = point.value - first.value
        is_enough = (gain > _GOOD_GAIN * point.magnitude) & (cost < _CHEAP_SKETCH and problem.traits.sums_squares)
        gain = jnp.where(direction.near | is_enough, 0.0, gain)  # With no gain, no move pays.
        solved = sketch.factor.solve(point.gradient)
        end = lax.while_loop(
            pays, advance, _Walk(x, first.value, x - point.x, gain, point.gradient, solved, pairs, jnp.int32(1))
        )
        return end.x, first._replace(value=end.value), None
