"""Damping: the added curvature that makes singular and non-convex problems descend."""

import jax.numpy as jnp
from jax import Array

from jaxsketch.linalg.numerics import divide
from jaxsketch.solvers.direction import Direction
from jaxsketch.solvers.problem import Point


def first_damping(point: Point) -> Array:
    """A share of the curvature along the gradient. Undamped, a first step can saturate a network for good."""
    return 0.01 * divide(point.gradient @ point.gradient, point.magnitude)


def caution_at(point: Point, last_gap: Array) -> Array:
    """The damping of losses that straighten, which fades with the gap. Unlike the identity, it has no units."""
    return jnp.where(jnp.isfinite(last_gap), jnp.minimum(divide(last_gap, point.magnitude), 1.0), 0.0)


def next_damping(damping: Array, direction: Direction, step_size: Array, tolerance: Array) -> Array:
    """Levenberg's rule. A short step shows how much curvature the model lacked along the direction."""
    assumed = divide(jnp.abs(direction.slope), direction.vector @ direction.vector)
    lacking = assumed * (1 / jnp.maximum(step_size, 0.01) - 1)
    lowered = jnp.where(step_size > 0.7, damping / 4, damping)
    adapted = jnp.where(step_size < 0.4, jnp.maximum(3 * damping, 0.1 * lacking), lowered)
    # Damping shrinks the decrement, which then bounds nothing, so the last step has to go without.
    return jnp.where(direction.gap <= tolerance, 0.0, adapted)
