"""The derivatives of the point at which Newton steps end, without a set and with one."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import transpose, with_derivative_of
from jaxsketch.linalg import Operator, factorize
from jaxsketch.objectives.proximal import Prox, Proximal
from jaxsketch.objectives.sets import Box
from jaxsketch.solvers.common.derivatives import as_zero_of, gradient_of, solve_fully
from jaxsketch.solvers.common.problem import Problem
from jaxsketch.solvers.newton.preconditioner import Preconditioner
from jaxsketch.solvers.newton.steering import kinks
from jaxsketch.solvers.newton.subproblem import in_coordinates

# The weights of the projection, over the curvature's diagonal. They have to be large enough for the set's faces to
# dominate the preconditioner, and small enough to keep the multiplier's digits.
_STIFFNESS = 30.0


class Faces(NamedTuple):
    """Where L-BFGS moves have ended: in the open, or on some faces of a box."""

    free: Array
    is_low: Array
    """For a variable that is not free, whether its lower bound holds it."""
    metric: Any
    """Its `solve` is near the inverse Hessian."""


def differentiable(
    problem: Problem, answer: tuple[Array, Array], sketch: Preconditioner | Faces, contact: Prox | None, answered: Array
) -> tuple[Array, Array]:
    """The `answer`, which is `x` and the value, with its derivatives in everything that `problem` holds."""
    found, value = answer
    if isinstance(sketch, Faces):
        x = _on_faces(problem, found, sketch, answered)
    elif problem.proximal is None or contact is None:
        x = as_zero_of(
            gradient_of(problem), found, answered, lambda times, rhs: solve_fully(times, rhs, sketch.factor.solve)
        )
    else:
        x = with_derivative_of(_through_prox(problem, problem.proximal, found, sketch, contact, answered), found)
    if kinks(problem):
        x = jnp.where(jnp.all(found == 0), found, x)
    return x, with_derivative_of(problem.value_at(x), value)


def _on_faces(problem: Problem, x: Array, faces: Faces, answered: Array) -> Array:
    """`x` follows its bounds where they hold it, and elsewhere keeps the gradient at zero."""
    (free, is_low, metric), box = faces, problem.proximal
    held = jnp.where(is_low, box.lower, box.upper) if isinstance(box, Box) else x

    def conditions(z: Array) -> Array:
        return jnp.where(free, gradient_of(problem)(jnp.where(free, z, held)), z - x)

    def precondition(vector: Array) -> Array:
        return jnp.where(free, metric.solve(jnp.where(free, vector, 0.0)), vector)

    return jnp.where(free, as_zero_of(conditions, x, answered, partial(solve_fully, precondition=precondition)), held)


def _through_prox(
    problem: Problem, proximal: Proximal, x: Array, sketch: Preconditioner, contact: Prox, answered: Array
) -> Array:
    """Over a set, `x` is differentiated as `prox(v)` at the zero of the normal map `∇f(prox(v)) + multiplier(v)`.

    With `J` the Jacobian of `prox` and `K` that of the map, `JᵀK` is symmetric and positive on `J`'s range,
    so conjugate gradients apply there; off it, `K` is just the weights.
    """
    fixed = lax.stop_gradient(proximal)
    sketched, metric = in_coordinates(sketch, fixed)
    weights, zeros = _STIFFNESS * metric, jnp.zeros_like(metric)
    center = fixed.encode(x) + contact.multiplier / weights

    def tangent_space() -> tuple[Operator, Operator]:
        _, along = jax.linearize(lambda center: fixed.prox(center, zeros, weights).point, center)
        factor = factorize(sketched + fixed.bend(center, weights), careful=sketch.careful)
        return along, lambda residual: along(factor.solve(transpose(along, residual)))

    def normal_map(center: Array) -> Array:
        point, multiplier = proximal.prox(center, zeros, weights)
        return transpose(proximal.decode, gradient_of(problem)(proximal.decode(point))) + multiplier

    def solve(times: Operator, rhs: Array) -> Array:
        along, precondition = tangent_space()
        inside = solve_fully(lambda u: transpose(along, times(u)), transpose(along, rhs), precondition)
        return inside + (rhs - times(inside)) / weights

    def solve_transposed(times: Operator, rhs: Array) -> Array:
        along, precondition = tangent_space()
        outside = rhs / weights
        return outside + along(solve_fully(lambda u: times(along(u)), rhs - times(outside), precondition))

    root = as_zero_of(normal_map, center, answered, solve, solve_transposed)
    return proximal.decode(proximal.prox(root, zeros, weights).point)
