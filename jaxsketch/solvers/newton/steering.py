"""The gradient that chooses a direction, where that is not the objective's own: at a kink, or in an optax chain."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxsketch.base import divide
from jaxsketch.objectives.objective import KinkedTerm
from jaxsketch.solvers.common.problem import Point, Problem

_PARALLEL = 1e-3  # The angle within which two gradients differ only by rounding. More would drop a weak weight decay.


def kinks(problem: Problem) -> list[tuple[KinkedTerm, Array]]:
    """The terms that are not smooth at zero, each with its factor in the sum."""
    pairs = zip(problem.objective.terms, problem.objective.scales, strict=True)
    return [(term, scale) for term, scale in pairs if isinstance(term, KinkedTerm)]


def steered(problem: Problem, point: Point) -> Point:
    """`point` with the gradient to follow. At a kink that is the subgradient nearest to zero."""
    if problem.steer is not None:
        given = problem.steer(point.gradient)
        point = point._replace(gradient=given, steering=None if kinks(problem) else given - point.gradient)
    for term, scale in kinks(problem):
        least = term.least_subgradient(point.gradient, scale)
        point = point._replace(gradient=jnp.where(point.x.any(), point.gradient, least))
    return point


def way_down(problem: Problem, point: Point, vector: Array) -> Array:
    """`vector`; or at a kink, where `vector` may climb, the steepest way down, scaled to the same slope."""
    for term, _ in kinks(problem)[:1]:
        steepest = term.steepest(point.gradient)
        steepest *= divide(point.gradient @ vector, point.gradient @ steepest)
        vector = jnp.where(point.x.any(), vector, steepest)
    return vector


def steering_function(point: Point) -> Callable[[Array], Array]:
    """A function whose gradient is what an optax chain adds. Its part along `x` is weight decay, and follows `x`."""
    if point.steering is None:
        return lambda x: jnp.zeros_like(point.value)
    added = jnp.nan_to_num(point.steering, posinf=0.0, neginf=0.0)
    decay = jnp.maximum(divide(added @ point.x, point.x @ point.x), 0.0)
    return lambda x: jnp.sum((added + decay / 2 * (x - point.x)) * (x - point.x))


def own_gradient(point: Point) -> Array:
    """The objective's own gradient, at a `steered` point."""
    return point.gradient if point.steering is None else point.gradient - point.steering


def unless_rescaled(given: Array, own: Array) -> Array:
    """The `given` gradient; or the objective's `own` if they differ only in length, as those of a mean and a sum do."""
    units = [divide(vector, jnp.abs(vector).max()) for vector in (given, own)]
    ratio = divide(units[0] @ units[1], units[1] @ units[1])
    parallel = (ratio > 0) & (jnp.linalg.norm(units[0] - ratio * units[1]) <= _PARALLEL * jnp.linalg.norm(units[0]))
    return jnp.where(parallel, own, given)


def start_below_kinks(problem: Problem, x: Array, origin: Array) -> Array:
    """`x`, or the `origin` if a kink there is lower: descent from below a kink's value can never be trapped by it."""
    if not kinks(problem):
        return x
    return jnp.where(problem.value(problem.images(origin)) <= problem.value(problem.images(x)), origin, x)
