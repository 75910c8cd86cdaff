"""Preconditioned conjugate gradients, with bounds on `bᵀH⁻¹b`."""

from typing import NamedTuple

import chex
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import epsilon
from jaxsketch.linalg.curvature import Operator

MOST_ITERATIONS = 500
"""The most iterations in one step of a solver: enough for a poor sketch, without hanging on a useless one."""


class Solve(NamedTuple):
    """The result of conjugate gradients on `H x = b`."""

    x: Array
    """An approximation of `H⁻¹b`. Its product with `b` is never negative."""
    energy: Array
    """`b·x`, a lower bound on `bᵀH⁻¹b`."""
    bound: Array
    """An upper bound on `bᵀH⁻¹b`, if the preconditioner overstates `H` by no more than `distortion`."""
    closest: Array
    """The iterate with the least residual. If `H` is singular, later ones chase rounding and diverge."""
    remainder: Array
    """The squared residual of `closest`, in the preconditioner's norm."""
    flat: Array
    """The direction without positive curvature at which the solve ended, with any curvature −1; or zeros."""
    iterations: Array


class _Iterate(NamedTuple):
    """The carry of conjugate gradients. `energy`, `closest` and `remainder` mean what they do in `Solve`."""

    x: Array
    residual: Array
    direction: Array
    residual_size: Array
    """`rᵀP⁻¹r`, for the residual `r` and the preconditioner `P`."""
    direction_size: Array
    """`pᵀP p`, for the direction `p` and the preconditioner `P`."""
    energy: Array
    step: Array
    """The length of the last step, as a multiple of its direction."""
    longest_step: Array
    closest: Array
    remainder: Array
    iterations: Array
    done: Array


def conjugate_gradients(
    times: Operator,
    rhs: Array,
    precondition: Operator,
    *,
    accuracy: Array | float,
    max_iterations: Array | int,
    threshold: Array | float = 0.0,
    fallback: Array | None = None,
    distortion: Array | float = 1.0,
    first: Array | None = None,
) -> Solve:
    """Solve `H x = rhs`, where `times` multiplies by `H` and `precondition` by an approximation of `H⁻¹`.

    The loop stops once the result's `bound` is at most `threshold`; once its `energy` is above `threshold` and has the
    relative `accuracy`; at a direction whose curvature is negative or lost in rounding; or after `max_iterations`.
    `fallback` is a higher threshold, which takes over once `energy` has passed `threshold`. `distortion` bounds how far
    the preconditioner overstates `H`.

    `first` is `precondition(rhs)`, for a caller that has it already. If no step is taken, `x` is that vector.
    """
    first = precondition(rhs) if first is None else first
    chex.assert_equal_shape([rhs, first])
    size = rhs @ first

    def bound(state: _Iterate) -> Array:
        # A long step shows a direction in which the preconditioner overstates `H` by that much.
        return state.energy + distortion * jnp.maximum(1.0, state.longest_step / 2) * jnp.abs(state.residual_size)

    def iterate(state: _Iterate) -> _Iterate:
        product = times(state.direction)
        curvature = state.direction @ product
        curved = curvature > epsilon(rhs) * state.direction_size
        step = jnp.where(curved, state.residual_size / curvature, 0.0)
        residual = state.residual - step * product
        preconditioned = precondition(residual)
        residual_size = jnp.abs(residual @ preconditioned)
        x, momentum = state.x + step * state.direction, residual_size / state.residual_size
        unit = lax.rsqrt(jnp.where(curvature < 0, -curvature, 1.0))
        state = _Iterate(
            x=x,
            residual=residual,
            direction=jnp.where(curved, preconditioned + momentum * state.direction, unit * state.direction),
            residual_size=residual_size,
            direction_size=residual_size + momentum**2 * state.direction_size,
            energy=state.energy + step * state.residual_size,
            step=step,
            longest_step=jnp.maximum(state.longest_step, step),
            closest=jnp.where(residual_size < state.remainder, x, state.closest),
            remainder=jnp.minimum(residual_size, state.remainder),
            iterations=state.iterations + 1,
            done=~curved,
        )
        # The first steps are tiny if the preconditioner understates a few directions, and say nothing of the rest.
        remaining = jnp.maximum(state.longest_step * state.iterations.astype(rhs.dtype), 1.0) * residual_size
        wanted = threshold if fallback is None else jnp.where(state.energy > threshold, fallback, threshold)
        accurate = (state.energy > wanted) & (remaining <= accuracy * state.energy)
        return state._replace(done=state.done | accurate | ~(bound(state) > wanted))

    zero, origin = jnp.zeros_like(size), jnp.zeros_like(rhs)
    start = _Iterate(origin, rhs, first, size, size, zero, zero, zero, origin, size, jnp.int32(0), ~(size > 0))
    end = lax.while_loop(lambda state: ~state.done & (state.iterations < max_iterations), iterate, start)
    moved = end.energy > 0
    # The next direction is at hand, and the last step is a fair guess at how far to follow it.
    x = jnp.where(moved, end.x + jnp.minimum(end.step, 1.0) * end.direction, first)
    flat = jnp.where((end.step == 0) & (end.iterations > 0), end.direction, 0.0)
    return Solve(x, jnp.where(moved, end.energy, size), bound(end), end.closest, end.remainder, flat, end.iterations)
