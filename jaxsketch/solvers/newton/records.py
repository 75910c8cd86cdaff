"""What the parts of a step hand to each other."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsketch.linalg import Curvature, Operator
from jaxsketch.solvers.common.problem import Point, Problem


class Model(NamedTuple):
    """A problem's quadratic model at a point."""

    problem: Problem
    point: Point
    curvature: Curvature
    shift: Array
    """The multiple of the identity that `curvature` includes."""
    undamped: Array
    """Whether the curvature is the problem's own, so that its decrement measures the gap."""
    damping: Operator | None = None
    """From the sketch's diagonal to what is added to the sketch alone."""


class Tolerance(NamedTuple):
    gap: Array
    floor: Array
    """The gap that rounding `x` to its dtype leaves. Every reported gap includes it."""
    noise: Array
    """The rounding error of the objective's value."""


class Direction(NamedTuple):
    vector: Array
    slope: Array
    gap: Array
    confirmed: Array
    """Whether the unsketched Hessian bounds the gap by the tolerance."""
    wants_sketch: Array
    """Whether convergence looks near, and only a stale sketch stands in the way of confirming it."""
    near: Array
    """Whether the sketch alone puts the gap within the tolerance."""
    target: Array | None = None
    """Over a set, the point that a step of 1 reaches, free of rounding. No step may be longer."""
    rise: Array | float = 0.0
    """What the non-smooth part adds over that step."""

    def reach(self, x: Array, step_size: Array) -> Array:
        moved = x + jnp.where(step_size > 0, step_size * self.vector, 0.0)
        return moved if self.target is None else jnp.where(step_size == 1, self.target, moved)


class Verdict(NamedTuple):
    gap: Array
    """Before the step, and so a bound on the gap after it."""
    tolerance: Tolerance
    finite: Array
    converged: Array
    unbounded: Array
    moves: Array


class Move(NamedTuple):
    step_size: Array
    """Zero if no trial was acceptable."""
    value: Array
    endless: Array
    """Whether the function was still falling linearly at a step so long that it stands for infinity."""
    unsettled: Array | bool = False
    """Whether the full step would still move some example's prediction by much."""


class Progress(NamedTuple):
    """The stopping rule's share of the carry, which the other parts may read."""

    start: Array
    gap: Array
    least_gap: Array
    contraction: Array
    """The last gap over the one before."""
    idle: Array
    """Steps in a row that have achieved nothing."""
    steps: Array
    tolerance: Array

    @classmethod
    def at(cls, x: Array) -> "Progress":
        unknown = jnp.array(jnp.inf, x.dtype)
        return cls(x, unknown, unknown, jnp.zeros_like(unknown), jnp.int32(0), jnp.int32(0), jnp.zeros_like(unknown))
