"""Minimize a sketched quadratic plus a non-smooth `h`: the paper's update (3.1). The data is never read.

The method is an augmented Lagrangian whose inner problems are solved by semismooth Newton steps. Each of those
factors the sketch, so correlated or unscaled columns do not slow it as they would a projected gradient.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import clear_of_rounding, epsilon, half_the_digits, select, transpose
from jaxsketch.linalg import Curvature, Operator, apply_to_rows, factorize
from jaxsketch.objectives.proximal import Prox, Proximal
from jaxsketch.solvers.common.problem import Point
from jaxsketch.solvers.newton.line_search import Line, secant_search
from jaxsketch.solvers.newton.preconditioner import Preconditioner

_MOST_ITERATIONS = 200
_PATIENCE = 3  # Updates of the multiplier at full stiffness that may fail to improve before rounding is blamed.
# The stiffness is the augmented Lagrangian's penalty, over the curvature's diagonal. It grows tenfold at each level.
_SOFTEST = 0.01  # The first stiffness, and the first pull. Stiffer ones meet the set's faces a few at a time.
_STIFFEST, _STIFFEST_POWER = 1e5, -0.4  # Caps on the stiffness: a number, and a power of ε. More magnifies rounding.
_LAST_LEVEL = 12  # The level at which the pull towards the last update has faded.
_FADING = 1.5  # The decades by which that pull fades at each level.
_INNER_ACCURACY = 0.01  # The relative error that a search, or an inner problem, may leave. Less seldom saves a factor.
_IMPROVEMENT = 0.9  # An error has to fall to this fraction of the least so far to count as progress.


def in_coordinates(sketch: Preconditioner, proximal: Proximal) -> tuple[Curvature, Array]:
    """The sketched curvature in the coordinates on which `proximal` acts, and weights on the scale of its diagonal."""
    sketched, factor = sketch.curvature, sketch.factor
    assert sketched is not None
    if not proximal.has_coordinates:
        return sketched, proximal.metric(factor.scale**2)
    identity = jnp.eye(sketched.width, dtype=factor.scale.dtype)
    matrix = apply_to_rows(lambda unit: transpose(proximal.decode, sketched.times(proximal.decode(unit))), identity)
    diagonal = jnp.diag(matrix) + half_the_digits(matrix) * transpose(proximal.decode, factor.scale**2)
    return Curvature(jnp.zeros_like(diagonal), matrices=((matrix + matrix.T) / 2,)), proximal.metric(diagonal)


class Subsolution(NamedTuple):
    """The answer to a subproblem, in the coordinates of the set."""

    prox: Prox
    error: Array
    """The answer's duality gap in the sketched quadratic."""
    level: Array
    """The decades by which the penalty had grown."""


class _Iterate(NamedTuple):
    shift: Array
    """The move from the current point, which need not be feasible."""
    anchor: Array
    """The move at the last update of the multiplier."""
    multiplier: Array
    level: Array
    best: Subsolution
    failures: Array
    iterations: Array
    done: Array


def solve_subproblem(
    sketch: Preconditioner,
    proximal: Proximal,
    point: Point,
    previous: Subsolution,
    accuracy: float,
    tolerance: Array,
) -> Subsolution:
    """Minimize the sketched quadratic at `point` plus `proximal`, starting from the `previous` multiplier.

    The solve stops when its error is within `tolerance`, or is `accuracy` times the decrease that it has found.
    """
    (sketched, metric), factor, x = in_coordinates(sketch, proximal), sketch.factor, point.x
    base, gradient = proximal.encode(x), transpose(proximal.decode, point.gradient)
    eps = epsilon(x)
    stiffest = min(_STIFFEST, eps**_STIFFEST_POWER)

    def iterate(state: _Iterate) -> _Iterate:
        stiffness = _SOFTEST * 10.0**state.level
        weights = metric * jnp.minimum(stiffness, stiffest)
        # A fading pull towards the last update keeps the steps short where the sketch is singular.
        pull = metric * jnp.maximum(_SOFTEST * 10.0 ** (-_FADING * state.level), eps)
        scaled_multiplier = state.multiplier / weights

        def slope_at(shift: Array, curved: Array) -> tuple[Array, Prox]:
            prox = proximal.prox(base, shift + scaled_multiplier, weights)
            return gradient + curved + prox.multiplier + pull * (shift - state.anchor), prox

        curved = sketched.times(state.shift)
        slope, _ = slope_at(state.shift, curved)
        bend = proximal.bend(base + state.shift + scaled_multiplier, weights)
        newton = factorize(sketched.shifted(pull) + bend, careful=sketch.careful)
        direction = -newton.solve(slope)
        curved_direction = sketched.times(direction)
        step = _root_of_slope(
            lambda t: direction @ slope_at(state.shift + t * direction, curved + t * curved_direction)[0],
            direction @ slope,
        )
        shift = state.shift + step * direction
        slope, prox = slope_at(shift, curved + step * curved_direction)

        move = prox.point - base
        curved_move = sketched.times(move)
        residual = transpose(proximal.encode, gradient + curved_move + prox.multiplier)
        error = jnp.sum(factor.whiten(residual) ** 2) / 2
        decrease = proximal.penalty(base) - proximal.penalty(prox.point) - (gradient + curved_move / 2) @ move
        enough = error <= jnp.maximum(tolerance, accuracy * decrease)

        remaining = jnp.sum(newton.whiten(slope) ** 2)
        change = jnp.sum((prox.multiplier - state.multiplier) ** 2 / weights + pull * (shift - state.anchor) ** 2)
        rounding = clear_of_rounding(x) * eps * jnp.sum(weights * (base + shift) ** 2)
        update = (remaining <= _INNER_ACCURACY * change + rounding) | (step == 0)
        failed = update & (stiffness >= stiffest) & ~(error < _IMPROVEMENT * state.best.error)
        failures = jnp.where(update & ~failed, 0, state.failures + failed.astype(jnp.int32))
        return _Iterate(
            # Under a stiffer penalty, any other point would lie on other faces than those just found.
            shift=jnp.where(update, move, shift),
            anchor=jnp.where(update, move, state.anchor),
            multiplier=jnp.where(update, prox.multiplier, state.multiplier),
            level=jnp.where(update, jnp.minimum(state.level + 1, _LAST_LEVEL), state.level),
            best=select(enough | ~(error >= state.best.error), Subsolution(prox, error, state.level), state.best),
            failures=failures,
            iterations=state.iterations + 1,
            done=enough | (failures >= _PATIENCE) | jnp.isnan(error),
        )

    zeros, iterations = jnp.zeros_like(base), jnp.int32(0)
    unsolved = previous._replace(error=jnp.full_like(previous.error, jnp.inf))
    level = jnp.maximum(previous.level - 1, 0.0)
    start = _Iterate(zeros, zeros, previous.prox.multiplier, level, unsolved, iterations, iterations, jnp.array(False))
    return lax.while_loop(lambda state: ~state.done & (state.iterations < _MOST_ITERATIONS), iterate, start).best


def _root_of_slope(slope_at: Operator, slope: Array) -> Array:
    """Search a convex function of which only the slope is accurate."""
    zero = jnp.zeros_like(slope)
    return secant_search(
        Line(lambda step: (zero, slope_at(step)), zero, slope, jnp.inf), flatness=_INNER_ACCURACY
    ).step_size
