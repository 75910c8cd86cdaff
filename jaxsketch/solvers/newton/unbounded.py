"""Recognize an objective that falls for ever along a ray."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import clear_of_rounding, divide, epsilon, half_the_digits, when
from jaxsketch.linalg import Factor
from jaxsketch.solvers.common.problem import Point, Problem

_KEPT_SLOPE = 0.3  # The fraction by which the value's fall may differ from what the slope promises.
_VISIBLE = 16  # The least fall to look for, in ε of the value. More would reach into the rounding of a quadratic.
_LEAP = 2.0**10  # The factor that stretches `x` once the value has levelled out, to reach the end sooner.


class _Walk(NamedTuple):
    stretch: Array
    value: Array
    last_drop: Array
    level: Array
    """Whether the value has stopped falling."""
    risen: Array


def falls_for_ever(problem: Problem, point: Point, factor: Factor, ray: Array | None) -> Array:
    """Whether the value falls for ever as `x` is scaled up, or along a line from `x`.

    `ray` is the line to try, or zeros to try the directions with no curvature. It is None if no line can fall for ever.
    """
    if ray is None:
        return _falls_when_scaled(problem, point)
    direction = jnp.where(ray.any(), -ray, factor.null_solve(point.gradient))
    return _falls_when_scaled(problem, point) | _falls_along_a_line(problem, point, factor, direction)


def rise_when_doubled(problem: Problem, point: Point) -> tuple[Array, Array | bool]:
    """The value at `2 x` less that at `x`, and whether `2 x` is in the set. Far along a fading loss it is negative."""
    value, inside = value_when_scaled(problem, point, jnp.full_like(point.value, 2.0))
    return value - point.value, inside


def value_when_scaled(problem: Problem, point: Point, stretch: Array) -> tuple[Array, Array | bool]:
    """The value at `stretch · x`, and whether that point is in the set."""
    x = stretch * point.x
    value = problem.value(jax.tree.map(lambda image: stretch * image, point.images)) + problem.penalty(x)
    return value, problem.proximal is None or jnp.all(problem.proximal.nearest(x) == x)


def _falls_along_a_line(problem: Problem, point: Point, factor: Factor, direction: Array) -> Array:
    """Whether the value keeps its slope against `direction`, as far as rounding can tell."""
    direction *= divide(1.0, jnp.linalg.norm(factor.scale * direction))
    slope, rounding = point.gradient @ direction, clear_of_rounding(point.x)
    sloped = slope > rounding * jnp.sqrt(jnp.sum((factor.scale * point.x) ** 2) + point.data_magnitude) / _VISIBLE
    # So far that any real curvature would have turned the slope, and that no constant hides the fall.
    distance = jnp.maximum(slope / rounding, _VISIBLE * epsilon(slope) * divide(point.magnitude, slope))
    fall = point.value - when(sloped, lambda: problem.value_at(point.x - distance * direction), point.value)
    return sloped & (jnp.abs(fall - distance * slope) < _KEPT_SLOPE * distance * slope)


def _falls_when_scaled(problem: Problem, point: Point) -> Array:
    """Whether doubling `x` again and again lowers the value without bound, or towards one it never attains.

    The walk usually ends at its first doubling. Separable classes make a logistic loss fade away, whereas a
    hinge drops to its minimum and stays: the size of the last drop tells the two apart.
    """

    def double(walk: _Walk) -> _Walk:
        stretch = walk.stretch * jnp.where(walk.level, _LEAP, jnp.full_like(walk.stretch, 2.0))
        value, inside = value_when_scaled(problem, point, stretch)
        fell = value < walk.value
        risen = ~((value <= walk.value) & inside) | (~fell & (walk.stretch == 1))
        return _Walk(stretch, value, jnp.where(fell, walk.value - value, walk.last_drop), ~fell, risen)

    start = _Walk(jnp.ones_like(point.value), point.value, point.value, jnp.array(False), jnp.array(False))
    end = lax.while_loop(lambda walk: ~walk.risen & (walk.stretch < epsilon(point.x) ** -2), double, start)
    fades = end.last_drop <= half_the_digits(point.x) * (point.value - end.value)
    # A model may have its minimum off the ray, unless the ray leads to the least value that its loss can have.
    lowest = problem.traits.convex or (problem.traits.non_negative and end.value <= epsilon(point.x) * point.value)
    return ~end.risen & ((~end.level & (not problem.traits.bounded_below)) | ((fades | ~end.level) & lowest))
