"""A function's value and gradient at a point, and which of its variables a box holds there."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsketch.objectives.sets import Box
from jaxsketch.solvers.common.problem import Point, Problem


class Site(NamedTuple):
    """A point inside the box."""

    x: Array
    value: Array
    magnitude: Array
    gradient: Array
    """The gradient. An infinite slope that presses a variable against its bound is replaced by its sign."""

    @classmethod
    def of(cls, problem: Problem, point: Point) -> "Site":
        site = cls(point.x, point.value, point.magnitude, point.gradient)
        if problem.proximal is None:
            return site
        is_blocked = ~site.free(problem) & jnp.isinf(site.gradient)
        return site._replace(gradient=jnp.where(is_blocked, jnp.sign(site.gradient), site.gradient))

    @classmethod
    def at(cls, problem: Problem, x: Array) -> "Site":
        return cls.of(problem, problem.point(x, problem.images(x)))

    @property
    def is_finite(self) -> Array:
        return jnp.isfinite(self.value + (0 * self.gradient) @ self.x)

    def free(self, problem: Problem, step: Array | float = 0.0) -> Array:
        """Which variables no bound would stop, in a step downhill of this size."""
        if not isinstance(box := problem.proximal, Box):
            return jnp.ones(self.x.shape, bool)
        room = jnp.where(self.gradient > 0, self.x - box.lower, box.upper - self.x)
        return ((room > step) | (self.gradient == 0)) & (box.lower < box.upper)


def inside(problem: Problem, x: Array) -> Array:
    """The nearest point of the box, if there is one."""
    return x if problem.proximal is None else problem.proximal.nearest(x)
