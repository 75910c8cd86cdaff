"""Derivatives of a solution, by the implicit function theorem.

The solver runs on constants. Its answer is then declared a zero of the optimality conditions, whose own
linearization, solved by preconditioned conjugate gradients, gives derivatives of any order.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import PyTree, epsilon, of_perturbed, select
from jaxsketch.linalg import Operator, conjugate_gradients
from jaxsketch.solvers.common.problem import Problem
from jaxsketch.solvers.common.solution import Solution
from jaxsketch.solvers.common.verdict import has_answer
from jaxsketch.tracing import plain_jaxpr

T = TypeVar("T")
LinearSolver = Callable[[Callable[[T], T], T], T]
"""From a function that multiplies by a matrix, and a right-hand side, to the solution."""

_ACCURACY = 1.6  # A solve's relative squared error is 10ε to this power. Nearer 2, conjugate gradients chase rounding.
_MOST_ITERATIONS = 2000  # The limit on conjugate gradients: enough for a useless preconditioner, and still no hang.
_UNSOLVED = 1e-2  # A relative squared residual above this shows that a linear system has no solution.


def on_constants(function: Callable[[], T]) -> T:
    """`function()`, with everything that it closes over held constant, however deep in a user's function."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    constants = [lax.stop_gradient(c) if isinstance(c, jax.core.Tracer) else c for c in closed.consts]
    return jax.tree.unflatten(jax.tree.structure(shapes), jax.core.eval_jaxpr(plain_jaxpr(closed), constants))


def as_zero_of(
    conditions: Callable[[T], T], root: T, answered: Array, solve: LinearSolver, transposed: LinearSolver | None = None
) -> T:
    """`root`, differentiable as a zero of `conditions`.

    `solve` solves with the Jacobian of `conditions`, and `transposed` with its transpose. Without `transposed`, the
    Jacobian must be symmetric. A solve that has not `answered` gets the derivative zero, so that it does not spoil a
    gradient that is summed over a batch.
    """

    def guarded(solver: LinearSolver) -> LinearSolver:
        return lambda times, rhs: select(answered, solver(times, rhs), jax.tree.map(jnp.zeros_like, rhs))

    def tangent_solve(jacobian: Callable[[T], T], rhs: T) -> T:
        # JAX cannot transpose the solve unless every leaf of `rhs` depends on the tangents.
        zero_from_tangents = 0 * sum(leaf.sum() for leaf in jax.tree.leaves(rhs))
        rhs = jax.tree.map(lambda leaf: leaf + zero_from_tangents, rhs)
        return lax.custom_linear_solve(
            jacobian, rhs, guarded(solve), transposed and guarded(transposed), symmetric=transposed is None
        )

    return lax.custom_root(conditions, root, lambda _, guess: guess, tangent_solve)


def without_derivatives_of_failures(solve: Callable[..., T], *arguments: PyTree) -> T:
    """`solve(*arguments)`, whose derivatives are all zero if the `Solution` among its results has no answer.

    The chain rule would multiply a failed problem's NaN by zero, and spoil a gradient that a batch shares. So the
    tangents are dropped both as they enter and as they leave.
    """
    traced_once = jax.jit(solve)

    def derivative(primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]) -> tuple[T, T]:
        function, values, changes = of_perturbed(traced_once, primals, tangents)
        with jax.default_matmul_precision("highest"):
            result, linear = jax.linearize(function, values)
        nodes = jax.tree.leaves(result, is_leaf=lambda node: isinstance(node, Solution))
        answered = next(has_answer(node.status).any() for node in nodes if isinstance(node, Solution))

        def dropped(tree: PyTree) -> PyTree:
            return jax.tree.map(lambda t: t if t.dtype == jax.dtypes.float0 else jnp.where(answered, t, 0), tree)

        return result, dropped(linear(dropped(changes)))

    guarded = jax.custom_jvp(lambda *given: traced_once(*given))
    guarded.defjvp(derivative, symbolic_zeros=True)
    return guarded(*arguments)


def solve_fully(times: Operator, rhs: Array, precondition: Operator) -> Array:
    """The `x` with `times(x) = rhs`, to nearly full precision; or NaN if the system is indefinite or inconsistent."""
    # The unit right-hand side keeps squares in range, whatever the size of the cotangent.
    size = jnp.maximum(jnp.abs(rhs).max(), jnp.finfo(rhs.dtype).tiny)
    accuracy = (10 * epsilon(rhs)) ** _ACCURACY
    solve = conjugate_gradients(times, rhs / size, precondition, accuracy=accuracy, max_iterations=_MOST_ITERATIONS)
    return jnp.where(solve.remainder <= _UNSOLVED * (rhs / size) @ solve.closest, size * solve.closest, jnp.nan)


def gradient_of(problem: Problem) -> Operator:
    """The gradient of the problem's smooth part, as a function of the flat `x`."""
    return lambda x: problem.point(x, problem.images(x)).gradient
