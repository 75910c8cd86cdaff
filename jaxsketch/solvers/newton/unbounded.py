"""Recognize an objective that falls for ever along a ray."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import endless, epsilon, half_the_digits, when
from jaxsketch.linalg import Factor
from jaxsketch.solvers.common.problem import Point, Problem

_FAINTEST_SLOPE = 0.25  # The power of ε, over the objective, below which a slope along a null direction is rounding.
_KEPT_SLOPE = 0.9  # The share of its promised fall that the value must make, far along it.
_LEAP = 2.0**10  # Once the value has levelled out, long strides reach the end sooner.


class _Walk(NamedTuple):
    stretch: Array
    value: Array
    last_drop: Array
    level: Array
    """Whether the value has stopped falling."""
    risen: Array


def falls_for_ever(problem: Problem, point: Point, factor: Factor) -> Array:
    if problem.proximal is not None or problem.bounded_below:
        return _recedes(problem, point)
    return _recedes(problem, point) | _slides(problem, point, factor)


def _slides(problem: Problem, point: Point, factor: Factor) -> Array:
    """Whether the value keeps its slope along the directions with no curvature, as far as rounding can tell."""
    far, white = endless(point.x), jnp.where(factor.lifted, factor.whiten(point.gradient), 0.0)

    def far_value() -> Array:
        return problem.value(problem.images(point.x - far * factor.unwhiten(white)))

    sloped = white @ white > epsilon(white) ** _FAINTEST_SLOPE * point.magnitude
    return when(sloped, far_value, point.value) < point.value - _KEPT_SLOPE * far * white @ white


def _recedes(problem: Problem, point: Point) -> Array:
    """Whether doubling `x` again and again lowers the value without bound, or towards one it never attains.

    The walk usually ends at its first doubling. Separable classes make a logistic loss fade away, whereas a
    hinge drops to its minimum and stays: the size of the last drop tells the two apart.
    """

    def double(walk: _Walk) -> _Walk:
        stretch = walk.stretch * jnp.where(walk.level, _LEAP, jnp.full_like(walk.stretch, 2.0))
        x = stretch * point.x
        value = problem.value(jax.tree.map(lambda image: stretch * image, point.images)) + problem.penalty(x)
        risen = ~(value <= walk.value)
        if problem.proximal is not None:
            risen |= jnp.any(problem.proximal.nearest(x) != x)
        fell = value < walk.value
        risen |= ~fell & (walk.stretch == 1)
        return _Walk(stretch, value, jnp.where(fell, walk.value - value, walk.last_drop), ~fell, risen)

    start = _Walk(jnp.ones_like(point.value), point.value, point.value, jnp.array(False), jnp.array(False))
    end = lax.while_loop(lambda walk: ~walk.risen & (walk.stretch < epsilon(point.x) ** -2), double, start)
    return ~end.risen & (~end.level | (end.last_drop <= half_the_digits(point.x) * (point.value - end.value)))
