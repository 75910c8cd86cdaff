"""Searches along one line: by backtracking, by slopes and by values. A trial that is not finite is too long."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import divide, epsilon, practical_infinity, repeat, select
from jaxsketch.solvers.common.problem import Images, Point, Problem
from jaxsketch.solvers.newton.records import Direction, Move, Quadratic, Tolerance

_MOST_CUTS, _MOST_SECANTS = 400, 100  # Trials that span every scale. Halving needs more of them than the secant does.
_USUAL_TRIALS, _USUAL_PARABOLAS = 4, 2  # The trials within which nearly every search ends.
SUFFICIENT_DECREASE = 1e-4
"""Armijo's constant. It is low, as the test on the slope does the choosing."""
LINEAR = 0.9
"""A function that keeps this fraction of its slope looks linear."""
# Beyond this a step is lengthened only while the function looks linear. Where the curvature fades, as in
# an exponential tail, an exact search would otherwise run on to underflow.
_LONGEST_CURVED_STEP = 4.0

# The secant search.
_BLIND_CUT = 0.3  # The fraction of a bracket to try when its far end has no usable slope.
_MARGIN = 0.05  # Each trial keeps this fraction from the bracket's ends, so that the bracket always shrinks.
_LONGEST_LEAP = 16  # The most that one trial lengthens the step. Extrapolating further risks a long way back.
_NARROW = 0.02  # The relative width of a bracket within which nothing is left to gain.

# The parabolic search.
_DEEPEST_CUT = 0.1  # The least fraction of a trial step that the next one may be.
_FIRST_CUT = 0.4  # That fraction for the first trial. Past a bend a loss rises far faster than a parabola.
_MOST_PARABOLAS = 16  # Enough trials to cut a step through all of float64's digits.
_CLOSE = 2.0  # A step within this factor of the parabola's minimizer has most of the gain, and saves a trial.


class Line(NamedTuple):
    """A function of the step size, with its value and its slope at zero."""

    at: Callable[[Array], tuple[Array, Array]]
    """From a step to the value and the slope there."""
    value: Array
    slope: Array
    noise: Array | float
    """Where values differ by less than this, the slope decides."""

    def accepts(self, step: Array, value: Array, slope: Array, sufficient_decrease: Array | float) -> Array:
        """Armijo's test; or if the promised decrease is lost in noise, Hager and Zhang's form of it for slopes."""
        by_value = value <= self.value + sufficient_decrease * step * self.slope
        by_slope = (value <= self.value + self.noise) & (slope <= (2 * sufficient_decrease - 1) * self.slope)
        return (
            jnp.isfinite(value) & jnp.isfinite(slope) & jnp.where(-step * self.slope > self.noise, by_value, by_slope)
        )


class _Bracket(NamedTuple):
    trial: Array
    best: Move
    trials: Array
    done: Array
    low: tuple[Array, Array]
    """A step that is too short, and its slope."""
    high: tuple[Array, Array]
    """A step that is too long, and its slope. The step is infinite until one has been found."""


def no_move(value: Array) -> Move:
    return Move(jnp.zeros_like(value), value, jnp.array(False))


def _best_trial(attempt: Callable[[_Bracket], _Bracket], line: Line, most: int) -> Move:
    zero, one = jnp.zeros_like(line.value), jnp.ones_like(line.value)
    start = _Bracket(
        one, no_move(line.value), jnp.int32(0), ~(line.slope < 0), (zero, line.slope), (one * jnp.inf, zero)
    )
    return repeat(lambda bracket: ~bracket.done & (bracket.trials < most), attempt, start, _USUAL_TRIALS).best


def backtrack(line: Line, sufficient_decrease: Array | float, shrink: Array | float) -> Move:
    """The first of `1, shrink, shrink², …` that gives a sufficient decrease."""

    def attempt(bracket: _Bracket) -> _Bracket:
        value, slope = line.at(bracket.trial)
        done = line.accepts(bracket.trial, value, slope, sufficient_decrease)
        best = select(done, Move(bracket.trial, value, bracket.best.endless), bracket.best)
        return bracket._replace(trial=bracket.trial * shrink, best=best, trials=bracket.trials + 1, done=done)

    return _best_trial(attempt, line, _MOST_CUTS)


def secant_search(line: Line, longest: float = math.inf, flatness: float = 0.05) -> Move:
    """A step, up to `longest`, at which at most the fraction `flatness` of the slope is left.

    A lower `flatness` saves steps, and costs trials.
    """

    def attempt(bracket: _Bracket) -> _Bracket:
        step, (value, slope) = bracket.trial, line.at(bracket.trial)
        acceptable = line.accepts(step, value, slope, SUFFICIENT_DECREASE)
        short = acceptable & (slope < 0)
        linear = short & (slope < LINEAR * line.slope)
        better = acceptable & (short | (value <= bracket.best.value + line.noise))
        # Without the barrier, XLA would compile these tests again for each field of the bracket.
        acceptable, short, linear, better = lax.optimization_barrier((acceptable, short, linear, better))
        best = select(better, Move(step, value, linear & (step >= practical_infinity(step))), bracket.best)

        (low, low_slope), (high, high_slope) = ends = select(
            short, ((step, slope), bracket.high), (bracket.low, (step, slope))
        )
        fraction = jnp.where(high_slope > 0, low_slope / (low_slope - high_slope), _BLIND_CUT)
        inside = low + (high - low) * jnp.clip(fraction, jnp.where(low > 0, 2 * _MARGIN, _MARGIN), 1 - _MARGIN)
        limit = jnp.minimum(longest, jnp.where(linear, practical_infinity(step), _LONGEST_CURVED_STEP))
        beyond = step * line.slope / jnp.minimum(line.slope - slope, line.slope / _LONGEST_LEAP)
        trial = jnp.where(jnp.isfinite(high), inside, jnp.clip(beyond, (1 + _MARGIN) * step, limit))
        done = (acceptable & (jnp.abs(slope) <= -flatness * line.slope)) | (short & (step >= limit))
        return _Bracket(trial, best, bracket.trials + 1, done | (high - low < _NARROW * low), *ends)

    return _best_trial(attempt, line, _MOST_SECANTS)


def search_images(
    find: Callable[[Line, float], Move], quadratic: Quadratic, direction: Direction, tolerance: Tolerance, moves: Array
) -> tuple[Array, Move, Images]:
    """Search along `direction` by `find(line, longest step)`, and return the new `x`, the move and the new images.

    The terms' images move along with `x`, so that no trial reads the data. If `moves` is false, `x` stays.
    """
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

    move = find(Line(at, point.value, jnp.where(moves, direction.slope, 0.0), tolerance.noise), direction.longest_step)
    step = jnp.where(moves, direction.settled_step(move.step_size), 0.0)
    return direction.reach(point.x, step), move._replace(step_size=step), select(step > 0, moved(step), point.images)


class _Trial(NamedTuple):
    step: Array
    best: Move
    x: Array
    """Where the best step ends."""
    trials: Array
    done: Array


def parabolic_search(
    path: Callable[[Array], tuple[Array, Array]],
    start: Point,
    slope: Array,
    *,
    noise: Array,
    first: float = 1.0,
    longest: float = math.inf,
) -> tuple[Array, Move]:
    """A point of nearly the least value along `path`, and the move to it.

    `path` maps a step to a point and its value. The search uses values alone, since a model's value costs a quarter of
    its slope. A step that promises less than `noise` is taken on trust, unless it raises the value by more.
    """
    value = start.value

    def attempt(trial: _Trial) -> _Trial:
        step, (x, new) = trial.step, path(trial.step)
        on_trust = (-step * slope < noise) & (new <= value + noise) & (trial.trials == 0)
        enough = jnp.minimum(trial.best.value, value + SUFFICIENT_DECREASE * step * slope)
        better = jnp.isfinite(new) & (on_trust | (new < enough))

        # The next trial is the minimizer of the parabola with this value, and with the value and slope at the start.
        rise = new - value - step * slope
        ratio = jnp.where(jnp.isfinite(new), divide(-slope * step, 2 * jnp.maximum(rise, 0.0), jnp.inf), 0.0)
        least_ratio = jnp.where(trial.trials == 0, jnp.full_like(step, _FIRST_CUT), _DEEPEST_CUT)
        following = jnp.minimum(step * jnp.clip(ratio, least_ratio, _LONGEST_CURVED_STEP), longest)

        shortened = step < first
        found = Move(step, new, trial.best.endless, jnp.where(on_trust | shortened, step, following))
        best, x = select(better, (found, x), (trial.best, trial.x))
        close = (following < _CLOSE * step) & (step < _CLOSE * following)
        satisfied = (best.step_size > 0) & (on_trust | close | ~better | (shortened & (following > step)))
        done = satisfied | (-following * slope < epsilon(step) * noise)
        return _Trial(following, best, x, trial.trials + 1, done)

    trial = _Trial(
        jnp.full_like(value, first), no_move(value)._replace(ideal_step=0 * value), start.x, jnp.int32(0), ~(slope < 0)
    )
    end = repeat(lambda trial: ~trial.done & (trial.trials < _MOST_PARABOLAS), attempt, trial, _USUAL_PARABOLAS)
    return end.x, end.best


def longest_model_step(problem: Problem, direction: Direction) -> float:
    """The longest step that a damped search tries. A longer one shows that the damping is too high.

    A density has no such limit: far from its maximum, its curvature falls by any factor along a step.
    """
    return min(_LONGEST_CURVED_STEP if problem.traits.bounded_below else math.inf, direction.longest_step)
