"""L-BFGS moves on the free variables, along paths that bend where they meet a box. They need only the gradient."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import divide, record, repeat, select, when
from jaxsketch.linalg import SecantPairs
from jaxsketch.solvers.common.problem import Problem
from jaxsketch.solvers.newton.line_search import LINEAR, SUFFICIENT_DECREASE, Line
from jaxsketch.solvers.newton.recipes.quasi_newton.sites import Site, inside

_MOST_TRIALS = 60  # Enough to shorten a step through every scale of float64.
_DEEPEST_CUT, _SHALLOWEST_CUT = 0.1, 0.6  # The range of a next trial, as a fraction of the bracket.
_LEAP = 4.0  # A step that is too short grows by this factor, or up to its square if the slope has hardly changed.
_LONGEST_STEP = 1e8  # A step that is still too short ends the moves, since the function may fall for ever.


@record
class Metric:
    """The inverse Hessian on which the secant pairs build."""

    diagonal: Array
    """A diagonal that is learned from the pairs, as in Gilbert and Lemaréchal (1989). It is zero before any move."""
    whitener: Array | None
    """`W` with `W Wᵀ` near the inverse Hessian, as it was last formed; or None if it is never formed."""
    gain: Array
    """The multiple of `W Wᵀ` that fits the newest pair, or zero while there is no `W`."""

    def solve(self, vector: Array) -> Array:
        if (whitener := self.whitener) is None:
            return self.diagonal * vector
        plain = self.diagonal * vector
        return when(self.gain > 0, lambda: whitener @ (self.gain * vector @ whitener), plain, is_cheap=True)

    def after(self, move: Array, change: Array) -> "Metric":
        """The metric that fits a new secant pair, if that shows positive curvature."""
        own, inverse, gain = move @ change, 1 / self.diagonal, self.gain
        shares = inverse * move**2
        fitted = own / ((self.diagonal @ change**2) * inverse * (1 - shares / shares.sum()) + change**2)
        if (whitener := self.whitener) is not None:
            gain = when(gain > 0, lambda: own / jnp.sum((change @ whitener) ** 2), gain, is_cheap=True)
        diagonal, gain = (
            jnp.where((new > 0) & (new < jnp.inf), new, old)
            for new, old in [(fitted, self.diagonal), (gain, self.gain)]
        )
        return Metric(diagonal, self.whitener, gain)


class Walk(NamedTuple):
    """Where the moves have come to, and what they have learned."""

    site: Site
    metric: Metric
    pairs: SecantPairs
    step_size: Array
    """That of the last move that succeeded, or zero if none has."""
    promise: Array
    """What the last move was expected to gain."""
    moves: Array
    failures: Array
    """The moves in a row that have failed. The first of them empties the memory, and the second ends the walk."""

    @property
    def has_ended(self) -> Array:
        """Whether the moves are stuck, or seem to have arrived."""
        return self.failures > 1


class Start(NamedTuple):
    """How a run of moves begins, and the accuracy that it works to."""

    vector: Array
    """The first direction, or zeros for L-BFGS's own."""
    leaps: Array
    """Whether the whole of `vector` is known to lead lower, whatever its slope."""
    aim: Array
    """The moves end once one promises less."""
    noise: Array
    """The rounding error of the function's value."""


def walked(problem: Problem, walk: Walk, start: Start, limit: Array) -> Walk:
    """Up to `limit` further moves."""
    first, leaps, aim, noise = start

    def move(walk: Walk) -> Walk:
        site, metric = walk.site, walk.metric
        vector = jnp.where((walk.moves == 0) & first.any(), first, _direction(problem, walk))
        end, step, slope = _searched(problem, site, vector, noise, leaps & (walk.moves == 0))
        # A variable that stays on its bound tells nothing of the curvature among the free ones.
        change = jnp.where(site.free(problem) | (end.x != site.x), end.gradient - site.gradient, 0.0)
        moved = (step > 0) & jnp.any(end.x != site.x)
        pairs, metric = walk.pairs.extended(end.x - site.x, change).kept_if(moved), metric.after(end.x - site.x, change)
        ends = (moved & (jnp.maximum(-slope * jnp.maximum(step, 1.0), site.value - end.value) < aim)) | (
            step >= _LONGEST_STEP
        )
        failures = jnp.where(ends, 2, jnp.where(moved, 0, walk.failures + 1)).astype(jnp.int32)
        return Walk(end, metric, pairs, jnp.where(moved, step, walk.step_size), -slope / 2, walk.moves + 1, failures)

    walk = walk._replace(step_size=jnp.zeros_like(aim), moves=jnp.int32(0), failures=jnp.int32(0))
    return lax.while_loop(lambda walk: (walk.moves < limit) & ~walk.has_ended, move, walk)


def _direction(problem: Problem, walk: Walk) -> Array:
    """L-BFGS's direction, except that a variable about to meet its bound goes straight for it (Bertsekas, 1982)."""
    plain = walk.metric.diagonal * walk.site.gradient
    free = walk.site.free(problem, jnp.abs(plain))
    gradient = jnp.where(free, walk.site.gradient, 0.0)

    def initial(weights: Array) -> Array:
        return walk.metric.solve(jnp.where(free, gradient - weights @ walk.pairs.changes, 0.0))

    return -jnp.where(free, walk.pairs.solve(gradient, initial), plain)


class _Bracket(NamedTuple):
    step: Array
    best: Site
    low: Array
    """The longest step that has lowered the value enough, which `best` is at."""
    low_slope: Array
    high: Array
    """The shortest step that has not."""
    trials: Array
    done: Array


def _searched(problem: Problem, start: Site, vector: Array, noise: Array, leaps: Array) -> tuple[Site, Array, Array]:
    """A site along `vector` that meets Wolfe's weak conditions, the step to it, and the slope at the start.

    Those conditions carry a step over a kink, and ensure that its secant pair shows positive curvature. A
    search that `leaps` knows the whole step to be lower, whatever the slope.
    """

    def slope_at(site: Site) -> Array:
        return site.gradient @ jnp.where(site._replace(gradient=-vector).free(problem), vector, 0.0)

    def attempt(bracket: _Bracket) -> _Bracket:
        step, site = bracket.step, Site.at(problem, inside(problem, start.x + bracket.step * vector))
        slope, chord = slope_at(site), start.gradient @ (site.x - start.x) / step
        is_lower = Line(slope_at, start.value, chord, noise).accepts(step, site.value, slope, SUFFICIENT_DECREASE)  # type: ignore[arg-type]
        is_lower = ((is_lower & (chord < 0)) | leaps) & site.is_finite
        # Rounding may swallow a step whole, and it is then too short.
        is_short = jnp.all(site.x == start.x) | (is_lower & ~leaps & (slope < LINEAR * first_slope))
        # Without the barrier, XLA would compile these tests again for each field of the bracket.
        is_lower, is_short = lax.optimization_barrier((is_lower, is_short))
        best, low, low_slope = select(is_lower | is_short, (site, step, slope), bracket[1:4])
        high = jnp.where(is_lower | is_short, bracket.high, step)

        # The parabola through the bracket's ends. With nothing to go on, each cut is deeper than the last.
        width, count = high - low, bracket.trials.astype(step.dtype)
        fraction = divide(-low_slope * width, 2 * (site.value - best.value - low_slope * width))
        deepest = jnp.where(low > 0, _DEEPEST_CUT, _DEEPEST_CUT ** (1 + count / 2))
        within = low + width * jnp.where(is_short, 0.5, jnp.clip(jnp.nan_to_num(fraction), deepest, _SHALLOWEST_CUT))
        beyond = step * jnp.clip(divide(first_slope, jnp.minimum(first_slope - slope, 0.0), jnp.inf), _LEAP, _LEAP**2)
        done = leaps | (is_lower & ~is_short) | (low >= _LONGEST_STEP) | (width < _DEEPEST_CUT * low)
        following = jnp.where(jnp.isfinite(high), within, beyond)
        return _Bracket(following, best, low, low_slope, high, bracket.trials + 1, done)

    first_slope, one = slope_at(start), jnp.ones_like(start.value)
    first = _Bracket(one, start, 0 * one, first_slope, jnp.inf * one, jnp.int32(0), ~(first_slope < 0) & ~leaps)
    end = repeat(lambda bracket: ~bracket.done & (bracket.trials < _MOST_TRIALS), attempt, first, usual=1)
    return end.best, end.low, first_slope
