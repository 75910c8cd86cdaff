"""The records that the stages of a step hand to each other."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsketch.base import record
from jaxsketch.linalg import Curvature
from jaxsketch.solvers.common.problem import Point, Problem


class Quadratic(NamedTuple):
    """The quadratic approximation of a problem at a point."""

    problem: Problem
    point: Point
    curvature: Curvature
    inflated: Array | bool = False
    """Whether `curvature` is more than the problem's own, so that its decrement understates the gap."""


class Tolerance(NamedTuple):
    """The accuracy that one step works to."""

    gap: Array
    """The gap to aim for."""
    floor: Array
    """The gap that rounding `x` to its dtype leaves. Every reported gap includes it."""
    noise: Array
    """The rounding error of the objective's value."""

    @property
    def above_floor(self) -> Array:
        return self.gap - self.floor


@record
class Direction:
    """A ray from the current point."""

    vector: Array
    slope: Array
    gap: Array
    """An estimate of the gap at the current point."""
    near: Array
    """Whether the sketch alone puts the gap within the tolerance."""
    bound: Array | float
    """A bound on the gap from the unsketched Hessian, or infinity if the recipe sought none."""

    longest_step = math.inf

    @property
    def subsolution(self) -> Any:
        """Over a set, the answer to the subproblem that gave the direction."""
        return None

    def reach(self, x: Array, step_size: Array) -> Array:
        return x + jnp.where(step_size > 0, step_size * self.vector, 0.0)

    def penalty_change(self, step_size: Array | float) -> Array | float:
        """A bound on what a step of this size adds to the non-smooth part of the objective."""
        return 0.0

    def settled_step(self, step_size: Array) -> Array:
        """The step to take, given the one that a search has found."""
        return step_size


@record
class Chord(Direction):
    """A segment inside a set. Its `bound` is on the gap at its far end."""

    end: Array
    """The point that a step of 1 reaches, free of rounding."""
    rise: Array
    """What the non-smooth part adds between the two ends. By convexity it adds no more, in proportion, on the way."""
    subsolution: Any = None

    longest_step = 1.0

    def reach(self, x: Array, step_size: Array) -> Array:
        return jnp.where(step_size == 1, self.end, super().reach(x, step_size))

    def penalty_change(self, step_size: Array | float) -> Array:
        return step_size * self.rise

    def settled_step(self, step_size: Array) -> Array:
        """Near the answer, the whole step: values cannot choose there, and only it lands on the set's faces."""
        return jnp.where(self.near, 1.0, step_size)


class Move(NamedTuple):
    """The outcome of a search."""

    step_size: Array
    """The step that was taken, or zero if no trial was acceptable."""
    value: Array
    endless: Array
    """Whether the function was still falling linearly at a step so long that it stands for infinity."""
    ideal_step: Array | None = None
    """The minimizer of a parabola through the step that was taken, if the search fitted one."""


class Progress(NamedTuple):
    """The record of the steps so far."""

    gap: Array
    least_gap: Array
    contraction: Array
    """The last gap over the one before."""
    tolerance: Array
    """The gap that the last step aimed for."""
    idle: Array
    """Steps in a row that have achieved nothing."""

    @classmethod
    def at(cls, x: Array) -> "Progress":
        unknown, zero = jnp.array(jnp.inf, x.dtype), jnp.zeros((), x.dtype)
        return cls(unknown, unknown, zero, zero, jnp.int32(0))
