"""Derivatives of a solution, by the implicit function theorem.

The solver runs on constants. Its answer is then declared a root of the optimality conditions, whose own
linearization, solved by preconditioned conjugate gradients, gives derivatives of any order.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.linalg.conjugate_gradients import conjugate_gradients
from jaxsketch.linalg.curvature import Operator
from jaxsketch.linalg.factorize import factorize
from jaxsketch.linalg.numerics import epsilon, transpose, with_derivative_of
from jaxsketch.objectives.proximal import Proximal
from jaxsketch.solvers.problem import Problem
from jaxsketch.solvers.state import Memory
from jaxsketch.solvers.subproblem import in_coordinates

T = TypeVar("T")
LinearSolver = Callable[[Callable[[T], T], T], T]

# Stiff enough for the set's faces to dominate the preconditioner, soft enough to keep the multiplier's digits.
_STIFFNESS = 30.0


def on_constants(function: Callable[[], T]) -> T:
    """`function()`, with everything that it closes over held constant, however deep in a user's function."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    constants = [lax.stop_gradient(c) if isinstance(c, jax.core.Tracer) else c for c in closed.consts]
    return jax.tree.unflatten(jax.tree.structure(shapes), jax.core.eval_jaxpr(closed.jaxpr, constants))


def as_root(conditions: Callable[[T], T], root: T, solve: LinearSolver, transposed: LinearSolver | None = None) -> T:
    """`root`, differentiable as a zero of `conditions`. Without `transposed`, their Jacobian is symmetric."""

    def tangent_solve(jacobian: Callable[[T], T], rhs: T) -> T:
        # JAX cannot transpose the solve unless every leaf of `rhs` depends on the tangents.
        link = 0 * sum(leaf.sum() for leaf in jax.tree.leaves(rhs))
        rhs = jax.tree.map(lambda leaf: leaf + link, rhs)
        return lax.custom_linear_solve(jacobian, rhs, solve, transposed, symmetric=transposed is None)

    return lax.custom_root(conditions, root, lambda _, guess: guess, tangent_solve)


def solve_fully(times: Operator, rhs: Array, precondition: Operator) -> Array:
    """The solution, or NaN if there is none to be had: the system is indefinite, or singular along `rhs`."""
    # The unit right-hand side keeps squares in range, whatever the size of the cotangent.
    size = jnp.maximum(jnp.abs(rhs).max(), jnp.finfo(rhs.dtype).tiny)
    accuracy = (10 * epsilon(rhs)) ** 1.6
    solve = conjugate_gradients(times, rhs / size, precondition, accuracy=accuracy, max_iterations=2000)
    return jnp.where(solve.remainder <= 1e-2 * (rhs / size) @ solve.closest, size * solve.closest, jnp.nan)


def gradient_of(problem: Problem) -> Operator:
    return lambda x: problem.point(x, problem.images(x)).gradient


def differentiable(problem: Problem, memory: Memory, value: Array) -> tuple[Array, Array]:
    """The solver's `x` and `value`, with their derivatives in everything that `problem` holds."""
    assert memory.preconditioner is not None
    if problem.proximal is None:
        factor = memory.preconditioner.factor
        x = as_root(gradient_of(problem), memory.x, lambda times, rhs: solve_fully(times, rhs, factor.solve))
    else:
        x = with_derivative_of(_through_prox(problem, problem.proximal, memory), memory.x)
    if problem.has_kink:
        x = jnp.where(jnp.all(memory.x == 0), memory.x, x)
    return x, with_derivative_of(problem.value(problem.images(x)) + problem.penalty(x), value)


def _through_prox(problem: Problem, proximal: Proximal, memory: Memory) -> Array:
    """The solution is `prox(v)` at the zero of `∇f(prox(v)) + multiplier(v)`, the normal map.

    With `J` the Jacobian of `prox` and `K` that of the map, `JᵀK` is symmetric and positive on `J`'s range,
    so conjugate gradients apply there; off it, `K` is just the weights.
    """
    assert memory.preconditioner is not None and memory.preconditioner.model is not None
    fixed = lax.stop_gradient(proximal)
    model, metric = in_coordinates(memory.preconditioner.model, memory.preconditioner.factor, fixed)
    weights, zeros = _STIFFNESS * metric, jnp.zeros_like(metric)
    center = fixed._encode(memory.x) + memory.subsolution.prox.multiplier / weights

    def tangent_space() -> tuple[Operator, Operator]:
        _, along = jax.linearize(lambda center: fixed._prox(center, zeros, weights).point, center)
        factor = factorize(model + fixed._bend(center, weights))
        return along, lambda residual: along(factor.solve(transpose(along, residual)))

    def normal_map(center: Array) -> Array:
        point, multiplier = proximal._prox(center, zeros, weights)
        return transpose(proximal._decode, gradient_of(problem)(proximal._decode(point))) + multiplier

    def solve(times: Operator, rhs: Array) -> Array:
        along, precondition = tangent_space()
        inside = solve_fully(lambda u: transpose(along, times(u)), transpose(along, rhs), precondition)
        return inside + (rhs - times(inside)) / weights

    def solve_transposed(times: Operator, rhs: Array) -> Array:
        along, precondition = tangent_space()
        outside = rhs / weights
        return outside + along(solve_fully(lambda u: times(along(u)), rhs - times(outside), precondition))

    root = as_root(normal_map, center, solve, solve_transposed)
    return proximal._decode(proximal._prox(root, zeros, weights).point)
