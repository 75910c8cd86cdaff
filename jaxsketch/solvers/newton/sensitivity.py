"""The derivatives of the point at which Newton steps end, without a set and with one."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import transpose, with_derivative_of
from jaxsketch.linalg import Operator, factorize
from jaxsketch.objectives.proximal import Proximal
from jaxsketch.solvers.common.derivatives import as_root, gradient_of, solve_fully
from jaxsketch.solvers.common.problem import Problem
from jaxsketch.solvers.newton.step import Carry
from jaxsketch.solvers.newton.subproblem import in_coordinates

# Stiff enough for the set's faces to dominate the preconditioner, soft enough to keep the multiplier's digits.
_STIFFNESS = 30.0


def differentiable(problem: Problem, carry: Carry, value: Array, status: Array) -> tuple[Array, Array]:
    """The solver's `x` and `value`, with their derivatives in everything that `problem` holds."""
    if problem.proximal is None:
        factor = carry.sketcher.factor
        x = as_root(gradient_of(problem), carry.x, status, lambda times, rhs: solve_fully(times, rhs, factor.solve))
    else:
        x = with_derivative_of(_through_prox(problem, problem.proximal, carry, status), carry.x)
    if problem.has_kink:
        x = jnp.where(jnp.all(carry.x == 0), carry.x, x)
    return x, with_derivative_of(problem.value_at(x), value)


def _through_prox(problem: Problem, proximal: Proximal, carry: Carry, status: Array) -> Array:
    """The solution is `prox(v)` at the zero of `∇f(prox(v)) + multiplier(v)`, the normal map.

    With `J` the Jacobian of `prox` and `K` that of the map, `JᵀK` is symmetric and positive on `J`'s range,
    so conjugate gradients apply there; off it, `K` is just the weights.
    """
    fixed = lax.stop_gradient(proximal)
    model, metric = in_coordinates(carry.sketcher.model, carry.sketcher.factor, fixed)
    weights, zeros = _STIFFNESS * metric, jnp.zeros_like(metric)
    center = fixed.encode(carry.x) + carry.descent.prox.multiplier / weights

    def tangent_space() -> tuple[Operator, Operator]:
        _, along = jax.linearize(lambda center: fixed.prox(center, zeros, weights).point, center)
        factor = factorize(model + fixed.bend(center, weights))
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

    root = as_root(normal_map, center, status, solve, solve_transposed)
    return proximal.decode(proximal.prox(root, zeros, weights).point)
