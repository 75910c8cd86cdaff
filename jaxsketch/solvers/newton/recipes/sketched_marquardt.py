"""For a network: Levenberg-Marquardt on a small sketch, and then L-BFGS moves from the same factor.

The damping stands in for the curvature that the sketch misses, so the sketch needs far fewer rows than columns.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import by_precision, divide, epsilon, repeat, select
from jaxsketch.linalg import MEMORY, Root, SecantPairs, Woodbury, factorize
from jaxsketch.sketches.signs import SparseSigns
from jaxsketch.sketching.approximate import sketch_of, sketch_outputs
from jaxsketch.sketching.training import sketch_cost
from jaxsketch.solvers.common.problem import Point, Problem
from jaxsketch.solvers.newton.damping import MOST_CHANGE, MOST_RISE, Marquardt, damped_preconditioner, reweighted
from jaxsketch.solvers.newton.decrement import by_sketch
from jaxsketch.solvers.newton.line_search import longest_model_step, parabolic_search
from jaxsketch.solvers.newton.preconditioner import Preconditioner
from jaxsketch.solvers.newton.recipe import Carry, Recipe, Step, is_usable
from jaxsketch.solvers.newton.records import Direction, Move, Progress, Quadratic
from jaxsketch.solvers.state import step_key

_AIM = 0.3  # The step size at which the damping is right. A search first tries twice this, which tells if it may fall.
_RESPONSE = 1.5  # The damping changes by this power of the aim over the best step. More would oscillate.
# `Marquardt.guard` in float64 and in float32. A strong guard damps all parameters alike and lets the damping fall
# further, which float32's rounding does not allow.
_GUARD = (10.0, 0.1)

_LEAST_SIGNAL = 0.5  # The fraction of the sketched residuals' slope that must be real. With less, their step is noise.
_STRETCH = 1.5  # The factor that lengthens the sketched residuals' step, for a search that expects to shorten it.
_MOST_CORRECTIONS = 3  # The corrections of one trial point. More seldom gain what their values cost.
_USEFUL_CORRECTION = 0.1  # The fraction of a step's promised gain that is worth another correction.

_MOVE_COST = 1.5  # The cost of one L-BFGS move, in gradients: one gradient and two values.
# A step that gains this fraction of the loss needs no L-BFGS moves after it, if its sketch is cheap:
# if that costs fewer moves than there are secant pairs.
_GOOD_GAIN = 0.05
_MOST_MOVES = 200  # The most L-BFGS moves from one sketch, however dear that sketch is.

_Path = Callable[[Array], tuple[Array, Array]]
"""From a step size to a point and its value."""


class _Residuals(NamedTuple):
    """The residuals of a sum of squares where a step sets out, and the step's random map `S` as a function of such."""

    here: list[Array]
    sketched: Callable[[list[Array]], Array]


class SketchedMarquardt(Recipe):
    """A damped step on a fresh sketch, corrected to follow the valley, and L-BFGS moves for as long as they pay."""

    name, moves_images = "sketched Levenberg-Marquardt", False

    def step(self, problem: Problem, state: Any, carry: Carry, may_move: Array) -> Step:
        return self.step_from(carry.point(problem), problem, state, carry, may_move)

    def step_from(self, point: Point, problem: Problem, state: Any, carry: Carry, may_move: Array) -> Step:
        quadratic = self.quadratic(problem, point, state, carry.progress)
        sketch = self.draw(quadratic, state)
        tolerance = self.tolerance(quadratic, sketch, carry.progress)
        residuals = self._residuals(quadratic, sketch, state)
        if problem.proximal is None:
            rough = by_sketch(quadratic, sketch, point.gradient)
            solved = _by_residuals(quadratic, sketch.factor, residuals, rough.solved) if residuals else rough.solved
            # Once the damped step has little to gain, conjugate gradients undo the damping.
            fine = self.improved(quadratic, sketch, tolerance, rough, near := rough.is_within(tolerance))
            direction = self.ray(quadratic, -jnp.where(near, fine.solved, solved), near, fine)
        else:
            direction = self.chord(quadratic, sketch, tolerance, carry)
        moves = may_move & is_usable(point, sketch, direction)
        path = _corrected(quadratic, sketch.factor, residuals, direction) if residuals else None
        x, move = parabolic_search(
            path or (lambda step: _valued(problem, direction.reach(point.x, step))),
            point,
            jnp.where(moves, direction.slope, 0.0),
            noise=_noise(point),
            first=2 * _AIM,
            longest=longest_model_step(problem, direction),
        )
        work = None
        if problem.proximal is None:
            x, move, work = _quasi_newton_moves(quadratic, sketch, direction, x, move)
        damping = _marquardt(x).adapted(state, _change(move), point, direction, move)
        return Step(point, sketch, tolerance, direction, moves, x, move, damping=damping, work=work)

    def quadratic(self, problem: Problem, point: Point, state: Any, progress: Progress) -> Quadratic:
        # A robust loss's tails have no curvature of their own to give the damping its units.
        problem, inflated = reweighted(problem, point, progress, first_fraction=1.0)
        return Quadratic(problem, point, problem.curvature(point.images), inflated)

    def draw(self, quadratic: Quadratic, state: Any) -> Preconditioner:
        sketched, _ = sketch_of(quadratic.curvature, self.plan, step_key(state), state.count)
        over_a_set, careful = quadratic.problem.proximal, self.settings.rescue
        # A model's rows are costly to compute, so they are stored before they are read twice.
        sketched = sketched.condensed() if over_a_set else replace(sketched, roots=(Root.of(sketched.stacked_rows()),))
        diagonal = sketched.full_diagonal()
        added = _marquardt(diagonal).added(sketched, diagonal, quadratic.point, state)
        damped = sketched.shifted(added)
        if damped.matrices or damped.downdates:
            factor = factorize(damped, careful=careful)
        else:
            make = (
                Woodbury.of_sketch
                if any(self.plan.sketches) and not (self.plan.nystrom_rank or over_a_set)
                else Woodbury.of
            )
            factor = make(damped.diagonal, damped.stacked_rows(), diagonal + added)
        return damped_preconditioner(self.plan, factor, diagonal, careful, over_a_set and damped)

    def evidence(self, quadratic: Quadratic, carry: Carry) -> tuple[Preconditioner, bool, Carry]:
        return carry.sketch, False, carry

    def careful_may_help(self, status: Array, sketch: Preconditioner) -> Array:
        return ~sketch.factor.accurate

    def _residuals(self, quadratic: Quadratic, sketch: Preconditioner, state: Any) -> _Residuals | None:
        """The residuals, if they are squared and the step's sketch ignores what it is applied to."""
        problem, is_repeatable = quadratic.problem, all(isinstance(s, SparseSigns | None) for s in self.plan.sketches)
        if problem.proximal or not (problem.traits.sums_squares and is_repeatable):
            return None
        apply = partial(sketch_outputs, quadratic.curvature, self.plan, step_key(state), state.count)
        return _Residuals(here := problem.residuals(quadratic.point.images), jax.linearize(apply, here)[1])


def _marquardt(like: Array) -> Marquardt:
    return Marquardt(guard=by_precision(like, *_GUARD), reach=0.0, online=True)


def _change(move: Move) -> Array:
    """The factor by which this move multiplies the damping, so that steps settle at `_AIM`."""
    assert move.ideal_step is not None
    shortfall = jnp.where(move.step_size > 0, _AIM / move.ideal_step, MOST_RISE**2)
    return jnp.clip(shortfall**_RESPONSE, 1 / MOST_CHANGE, jnp.maximum(MOST_CHANGE, jnp.sqrt(shortfall)))


def _noise(point: Point) -> Array:
    """The rounding error of a network's loss. Many residuals average theirs out, so this is below the usual one."""
    return epsilon(point.x) * point.magnitude


def _valued(problem: Problem, x: Array) -> tuple[Array, Array]:
    return x, problem.value_at(x)


def _by_residuals(quadratic: Quadratic, factor: Any, residuals: _Residuals, otherwise: Array) -> Array:
    """`Bᵀ(BBᵀ + λ)⁻¹ S r` for the sketched root `B` of a `Woodbury` factor; or `otherwise`, if `r` is mostly noise.

    Unlike the solve with the exact gradient, this has no part outside the sketch's rows to be divided by the damping,
    so the damping can be far lower. But it fits whatever the sketch has added together, so it is shortened by the
    fraction of its slope that the exact gradient bears out.
    """
    point = quadratic.point
    sketched = residuals.sketched(residuals.here)
    solved = factor.fit(sketched)
    promised = sketched @ factor.times_rows(solved)
    solved += 0.0 if point.steering is None else factor.solve(point.steering)
    signal = divide(point.gradient @ solved, promised)
    return jnp.where(signal > _LEAST_SIGNAL, _STRETCH * jnp.minimum(signal, 1.0) * solved, otherwise)


class _Correction(NamedTuple):
    trial: Array
    x: Array
    """The corrected point of least value so far."""
    value: Array
    corrections: Array
    done: Array


def _corrected(quadratic: Quadratic, factor: Any, residuals: _Residuals, direction: Direction) -> _Path:
    """The curve on which the sketched residuals move in a straight line.

    Each point is found by a few corrections, which need only the model's values and the `Woodbury` factor. The first
    is the geodesic acceleration, and the later ones follow the valley to higher order.
    """
    problem, point = quadratic.problem, quadratic.point
    here, change = residuals.here, factor.times_rows(direction.vector)

    def path(step: Array) -> tuple[Array, Array]:
        promised = -step * direction.slope * jnp.maximum(1 - step / 2, 0.5)

        def correct(last: _Correction) -> _Correction:
            images = problem.images(last.trial)
            value = problem.value(images)
            moved = residuals.sketched([new - old for new, old in zip(problem.residuals(images), here, strict=True)])
            gains = jnp.minimum(last.value - value, value - (point.value - promised)) > _USEFUL_CORRECTION * promised
            x, value = select(value < last.value, (last.trial, value), (last.x, last.value))
            done = ~gains | (last.corrections >= _MOST_CORRECTIONS)
            return _Correction(last.trial - factor.fit(moved - step * change), x, value, last.corrections + 1, done)

        straight, unknown = direction.reach(point.x, step), jnp.full_like(step, jnp.inf)
        start = _Correction(straight, straight, unknown, jnp.int32(0), jnp.array(False))
        end = repeat(lambda last: ~last.done, correct, start, _MOST_CORRECTIONS + 1, most=True)
        return end.x, end.value

    return path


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
    solved_changes: Array
    """The pairs' changes times the sketch's inverse, so that a move needs only one solve."""
    scale: Array
    """The multiple of the sketch's inverse that fits the newest pair."""
    steps: Array


def _quasi_newton_moves(
    quadratic: Quadratic, sketch: Preconditioner, direction: Direction, x: Array, first: Move
) -> tuple[Array, Move, Array]:
    """Go on from `x`, which the `first` move has reached, by L-BFGS while that gains faster than a new sketch would.

    The last result is the work of the sketch and all the moves, in gradients.
    """
    problem, point, noise = quadratic.problem, quadratic.point, _noise(quadratic.point)
    cost = sketch_cost(quadratic.curvature, sketch.plan.sizes, sketch.plan.nystrom_rank) / _MOVE_COST

    def pays(walk: _Walk) -> Array:
        above_average = walk.gain * (cost + walk.steps.astype(x.dtype)) > point.value - walk.value
        return above_average & (walk.gain > noise) & (walk.steps < _MOST_MOVES)

    def advance(walk: _Walk) -> _Walk:
        here = problem.point(walk.x, problem.images(walk.x))
        # Weight decay earlier in a chain goes on pulling.
        gradient = here.gradient if point.steering is None else here.gradient + point.steering
        solved = sketch.factor.solve(gradient)
        change, solved_change = gradient - walk.gradient, solved - walk.solved
        pairs, solved_changes = (
            walk.pairs.extended(walk.move, change),
            walk.pairs.stored(walk.solved_changes, solved_change),
        )
        scale = (walk.move @ change) / (change @ solved_change)
        scale = jnp.where((walk.move @ change > 0) & (scale > 0), scale, walk.scale)
        vector = -pairs.solve(gradient, lambda weights: scale * (solved - weights @ solved_changes))
        x, move = parabolic_search(
            lambda step: _valued(problem, walk.x + step * vector),
            here._replace(value=walk.value),
            here.gradient @ vector,
            noise=noise,
            longest=longest_model_step(problem, direction),
        )
        last = x - walk.x, walk.value - move.value, gradient, solved
        return _Walk(x, move.value, *last, pairs, solved_changes, scale, walk.steps + 1)

    pairs, gain = SecantPairs.empty(min(MEMORY, math.ceil(cost) + 1), x), point.value - first.value
    is_enough = (gain > _GOOD_GAIN * point.magnitude) & (cost < MEMORY and problem.traits.sums_squares)
    gain = jnp.where(direction.near | is_enough, 0.0, gain)  # With no gain, no move pays.
    last = x - point.x, gain, point.gradient, sketch.factor.solve(point.gradient)
    start = _Walk(x, first.value, *last, pairs, pairs.changes, first.step_size, jnp.int32(1))
    end = lax.while_loop(pays, advance, start)
    return end.x, first._replace(value=end.value), _MOVE_COST * (cost + 1 + end.steps.astype(x.dtype))
