"""The one line search: the paper's backtracking, or a secant search on the slope."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.linalg.numerics import epsilon

_MOST_TRIALS = 100
# Beyond this a step is lengthened only while the function looks linear. Where the curvature fades, as in
# an exponential tail, an exact search would otherwise run on to underflow.
_LONGEST_CURVED_STEP = 4.0


class Search(NamedTuple):
    step_size: Array
    """Zero if no trial was acceptable."""
    value: Array
    endless: Array
    """Whether the function was still falling linearly at a step so long that it stands for infinity."""


class _Bracket(NamedTuple):
    trial: Array
    low: Array
    low_slope: Array
    high: Array
    high_slope: Array
    best: Search
    trials: Array
    done: Array


def line_search(
    function: Callable[[Array], Array],
    value: Array,
    slope: Array,
    *,
    noise: Array | float,
    sufficient_decrease: Array | float = 1e-4,
    backtrack: Array | float | None = None,
    flatness: float = 0.05,
    longest: float = float("inf"),
) -> Search:
    """Find a step along `function(t)`, which has this `value` and this negative `slope` at zero.

    With `backtrack`, take the first of `1, backtrack, backtrack², …` that gives a sufficient decrease.
    Otherwise look, up to `longest`, for a step at which the slope has shrunk by `flatness`. A trial that is not
    finite is too long. Where values differ by less than `noise`, the slope decides instead.
    """
    infinity = epsilon(value) ** -0.75

    def attempt(bracket: _Bracket) -> _Bracket:
        step = bracket.trial
        new_value, new_slope = jax.jvp(function, (step,), (jnp.ones_like(step),))
        finite = jnp.isfinite(new_value) & jnp.isfinite(new_slope)
        by_value = new_value <= value + sufficient_decrease * step * slope
        by_slope = (new_value <= value + noise) & (new_slope <= (2 * sufficient_decrease - 1) * slope)
        acceptable = finite & jnp.where(-step * slope > noise, by_value, by_slope)
        short = acceptable & (new_slope < 0)
        linear = short & (new_slope < 0.9 * slope)
        better = acceptable & (short | (new_value <= bracket.best.value + noise))
        best = jax.tree.map(
            lambda new, old: jnp.where(better, new, old),
            Search(step, new_value, linear & (step >= infinity)),
            bracket.best,
        )
        if backtrack is not None:
            return bracket._replace(trial=step * backtrack, best=best, trials=bracket.trials + 1, done=acceptable)

        low, low_slope = jnp.where(short, step, bracket.low), jnp.where(short, new_slope, bracket.low_slope)
        high, high_slope = (jnp.where(short, bracket.high, step), jnp.where(short, bracket.high_slope, new_slope))
        # The secant is exact for a quadratic; the clips make sure that the bracket shrinks for anything else.
        share = jnp.where(high_slope > 0, low_slope / (low_slope - high_slope), 0.3)
        inside = low + (high - low) * jnp.clip(share, jnp.where(low > 0, 0.1, 0.05), 0.95)
        limit = jnp.minimum(longest, jnp.where(linear, infinity, _LONGEST_CURVED_STEP))
        beyond = jnp.clip(step * slope / jnp.minimum(slope - new_slope, slope / 16), 1.05 * step, limit)
        done = (acceptable & (jnp.abs(new_slope) <= -flatness * slope)) | (short & (step >= limit))
        done |= high - low < 0.02 * low
        trial = jnp.where(jnp.isfinite(high), inside, beyond)
        return _Bracket(trial, low, low_slope, high, high_slope, best, bracket.trials + 1, done)

    zero, one = jnp.zeros_like(value), jnp.ones_like(value)
    nothing = Search(zero, value, jnp.array(False))
    start = _Bracket(one, zero, slope, one * jnp.inf, zero, nothing, jnp.int32(0), ~(slope < 0))
    # Halving covers fewer orders of magnitude in a trial than the secant's cuts do.
    limit = _MOST_TRIALS * (1 if backtrack is None else 4)
    return lax.while_loop(lambda bracket: ~bracket.done & (bracket.trials < limit), attempt, start).best
