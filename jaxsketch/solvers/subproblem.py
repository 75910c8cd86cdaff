"""Minimize a sketched quadratic plus a non-smooth `h`: the paper's update (3.1). The data is never read.

The method is an augmented Lagrangian whose inner problems are solved by semismooth Newton steps. Each of those
factors the sketch, so correlated or unscaled columns do not slow it as they would a projected gradient.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.linalg.curvature import Curvature, Operator, apply_to_rows
from jaxsketch.linalg.factor import Factor
from jaxsketch.linalg.factorize import factorize
from jaxsketch.linalg.numerics import epsilon, transpose
from jaxsketch.linalg.trees import select
from jaxsketch.objectives.proximal import Prox, Proximal
from jaxsketch.solvers.line_search import line_search

_MOST_ITERATIONS = 200
# Updates of the multiplier at full stiffness that may fail to improve before rounding is blamed.
_PATIENCE = 3


def in_coordinates(model: Curvature, factor: Factor, proximal: Proximal) -> tuple[Curvature, Array]:
    """The model in the coordinates on which `proximal` acts, and weights on the scale of its diagonal."""
    if not proximal._has_coordinates:
        return model, proximal._metric(factor.scale**2)
    identity = jnp.eye(model.width, dtype=factor.scale.dtype)
    matrix = apply_to_rows(lambda unit: transpose(proximal._decode, model.times(proximal._decode(unit))), identity)
    diagonal = jnp.diag(matrix) + epsilon(matrix) ** 0.5 * transpose(proximal._decode, factor.scale**2)
    return Curvature(jnp.zeros_like(diagonal), matrices=((matrix + matrix.T) / 2,)), proximal._metric(diagonal)


class Subsolution(NamedTuple):
    """In the coordinates of the set."""

    prox: Prox
    error: Array
    """Its duality gap in the sketched model."""
    level: Array
    """The power of ten that the penalty had reached."""


class _Iterate(NamedTuple):
    shift: Array
    anchor: Array
    multiplier: Array
    level: Array
    best: Subsolution
    failures: Array
    iterations: Array
    done: Array


def solve_subproblem(
    model: Curvature,
    factor: Factor,
    proximal: Proximal,
    x: Array,
    gradient: Array,
    previous: Subsolution,
    accuracy: float,
    tolerance: Array,
) -> Subsolution:
    """Stop when the error is within `tolerance`, or is `accuracy` times the decrease found."""
    model, metric = in_coordinates(model, factor, proximal)
    base, gradient = proximal._encode(x), transpose(proximal._decode, gradient)
    eps = epsilon(x)
    # A stiffer penalty converges in fewer updates, and magnifies the rounding in the projection.
    stiffest = min(1e5, eps**-0.4)

    def iterate(state: _Iterate) -> _Iterate:
        weights = metric * jnp.minimum(10.0**state.level, stiffest)
        # A fading pull towards the last update keeps the steps short where the sketch is singular.
        pull = metric * jnp.maximum(10.0 ** (-1.5 * state.level - 1), eps)
        lean = state.multiplier / weights

        def slope_at(shift: Array, curved: Array) -> tuple[Array, Prox]:
            prox = proximal._prox(base, shift + lean, weights)
            return gradient + curved + prox.multiplier + pull * (shift - state.anchor), prox

        curved = model.times(state.shift)
        slope, _ = slope_at(state.shift, curved)
        newton = factorize(model.shifted(pull) + proximal._bend(base + state.shift + lean, weights))
        direction = -newton.solve(slope)
        curved_direction = model.times(direction)
        step = _root_of_slope(
            lambda t: direction @ slope_at(state.shift + t * direction, curved + t * curved_direction)[0],
            direction @ slope,
        )
        shift = state.shift + step * direction
        slope, prox = slope_at(shift, curved + step * curved_direction)

        move = prox.point - base
        curved_move = model.times(move)
        residual = transpose(proximal._encode, gradient + curved_move + prox.multiplier)
        error = jnp.sum(factor.whiten(residual) ** 2) / 2
        decrease = proximal._penalty(base) - proximal._penalty(prox.point) - (gradient + curved_move / 2) @ move
        enough = error <= jnp.maximum(tolerance, accuracy * decrease)

        remaining = jnp.sum(newton.whiten(slope) ** 2)
        change = jnp.sum((prox.multiplier - state.multiplier) ** 2 / weights + pull * (shift - state.anchor) ** 2)
        rounding = 100 * eps**2 * jnp.sum(weights * (base + shift) ** 2)
        update = (remaining <= 0.01 * change + rounding) | (step == 0)
        failed = update & (10.0**state.level >= stiffest) & ~(error < 0.9 * state.best.error)
        failures = jnp.where(update & ~failed, 0, state.failures + failed.astype(jnp.int32))
        return _Iterate(
            shift=shift,
            anchor=jnp.where(update, shift, state.anchor),
            multiplier=jnp.where(update, prox.multiplier, state.multiplier),
            level=jnp.where(update, jnp.minimum(state.level + 1, 12), state.level),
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

    @jax.custom_jvp
    def level(step: Array) -> Array:
        return jnp.zeros_like(step)

    level.defjvps(lambda change, _, step: change * slope_at(step))
    return line_search(level, jnp.zeros_like(slope), slope, noise=jnp.inf, flatness=0.01).step_size
