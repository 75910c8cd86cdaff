"""The central path: the problem whose minimizer is a centre, what a centre proves, and its derivatives."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import divide, epsilon, half_the_digits, with_derivative_of
from jaxsketch.linalg import MOST_ITERATIONS, conjugate_gradients
from jaxsketch.objectives.barriers import Charge
from jaxsketch.objectives.objective import Objective
from jaxsketch.objectives.penalties import Ridge
from jaxsketch.solvers.barrier.feasibility import Affine, charges, slack_of
from jaxsketch.solvers.common.derivatives import as_root, gradient_of, on_constants, solve_fully
from jaxsketch.solvers.common.problem import Problem
from jaxsketch.solvers.common.program import Program
from jaxsketch.solvers.newton.step import Carry

_Pair = tuple[Array, Array]
_LEVERS = (3.0, 10.0, 30.0, 100.0, 300.0)  # How far to try extrapolating the multipliers. Each costs a pass.
_PREDICTOR_ACCURACY = 1e-6  # Squared. A coarser tangent would spoil the longest lever.
RIDGE_POWER = 0.35
"""The ridge's strength is this power of ε. A weaker one distorts the path less, and lets `x` drift further."""
_RIDGE_FALL = 100  # By how much a ridge that binds is weakened. More would send the next centre far away.
RAY_POWER = 0.4
"""The power of ε to which a direction must keep off the constraints to count as a ray."""


class Path(NamedTuple):
    """`τ f + barrier + ½ ridge ‖x − anchor‖²`. The weak ridge gives it a minimizer when the set is unbounded."""

    weight: Array
    ridge: Array
    anchor: Array

    @classmethod
    def starting_at(cls, x: Array, problem: Problem, num_constraints: Array, weight: Any) -> "Path":
        """By default `τ⁰` makes the first gap about as large as the objective's range near the start."""
        weight = divide(num_constraints + 1, linear_range(problem, x), 1.0) if weight is None else weight
        return cls(jnp.asarray(weight, x.dtype), epsilon(x) ** RIDGE_POWER / _reach(x) ** 2, x)

    def problem(self, base: Problem, barrier: Objective) -> Problem:
        weighted = replace(base.objective, scales=tuple(self.weight * scale for scale in base.objective.scales))
        return replace(base, objective=weighted + Objective.of(Ridge(self.ridge, self.anchor)) + barrier)

    def advanced(self, x: Array, growth: Any, num_constraints: Array, ridge_binds: Array) -> "Path":
        """After a centre at `x`. A ridge that binds is weakened, and one that dominates the gap is moved to `x`."""
        anchor = jnp.where(self.ridge_term(x) > num_constraints + 1, x, self.anchor)
        ridge = jnp.where(ridge_binds, self.ridge / _RIDGE_FALL, self.ridge)
        return Path(self.weight * jnp.asarray(growth, x.dtype), ridge, anchor)

    def ridge_term(self, x: Array) -> Array:
        return self.ridge * jnp.sum((x - self.anchor) ** 2)

    def gap(self, x: Array, products: Array, decrement: Array, count: Array) -> Array:
        """On the path it is `products` over `τ`. The rest allows for a squared Newton `decrement`."""
        return (products + 2 * jnp.sqrt(decrement * count) + decrement + self.ridge_term(x)) / self.weight

    def ridge_decrement(self, carry: Carry) -> Array:
        """The squared Newton decrement that dropping the ridge would leave, at the least."""
        return jnp.sum(carry.sketcher.factor.whiten(self.ridge * (carry.x - self.anchor)) ** 2)


def _reach(x: Array) -> Array:
    return 1 + jnp.abs(x).max()


def linear_range(problem: Problem, x: Array) -> Array:
    """About how far the objective's tangent ranges within the reach of `x`."""
    point = problem.point(x, problem.images(x))
    return half_the_digits(x) * point.magnitude + jnp.abs(point.gradient).max() * _reach(x)


def objective_range(problem: Problem, x: Array) -> Array:
    """The same with its curvature, so that it does not vanish at a minimum of zero."""
    beyond = jnp.abs(problem.value_at(x + _reach(x)) - problem.value_at(x))
    return linear_range(problem, x) + jnp.nan_to_num(beyond, nan=jnp.inf)


def escapes(program: Program, before: Array, after: Array) -> Array:
    """Whether no constraint draws nearer as the centres run off, so that only the ridge holds them back."""
    change = jnp.nan_to_num(slack_of(program, after) - slack_of(program, before), nan=0.0)
    return change.min(initial=0.0) >= -(epsilon(after) ** RAY_POWER) * jnp.abs(change).max(initial=0.0)


def extrapolated_bound(program: Program, problem: Problem, carry: Carry, path: Path, count: Array) -> Array:
    """A lower bound on the minimum that spares the constraints far from active, which float32 cannot drive down.

    A Newton step `Δ` towards the centre at `(1 + β) τ` gives multipliers that balance the gradient. They are valid
    if `x − Δ` is feasible, and those of the inactive constraints are less by `1 + β`.
    """
    x, images = carry.x, carry.search.images
    solve = partial(
        conjugate_gradients,
        problem.curvature(images).times,
        precondition=carry.sketcher.factor.solve,
        accuracy=_PREDICTOR_ACCURACY,
        max_iterations=MOST_ITERATIONS,
    )
    steps = lax.map(
        solve, -jnp.stack([problem.point(x, images).gradient, path.weight * gradient_of(program.problem)(x)])
    )
    (centering, tangent), (decrement, active), levers = steps.x, steps.energy, jnp.array(_LEVERS, x.dtype)
    # Twice the step and twice the active share leave room for the solves' error.
    valid = lax.map(lambda lever: jnp.all(slack_of(program, x - 2 * (centering + lever * tangent)) > 0), levers)
    gap = path.gap(x, count / (1 + jnp.where(valid, levers, 0.0).max()) + 2 * active, decrement, count)
    value = program.problem.value_at(x)
    return jnp.where(valid.any(), value - gap - epsilon(x) * jnp.abs(value), -jnp.inf)


def differentiable_center(
    program: Program, affine: Affine | None, carry: Carry, path: Path, status: Array
) -> tuple[Array, tuple]:
    """The last centre and its multipliers, as a root of the barrier problem's optimality conditions."""
    factor, problem = carry.sketcher.factor, path.problem(program.problem, charges(program, Charge()))
    gradient = gradient_of(problem)
    rows, rhs = Affine.stacked(program, carry.x)

    def conditions(unknowns: _Pair) -> _Pair:
        x, multiplier = unknowns
        return gradient(x) + multiplier @ rows, rows @ x - rhs

    def solve(times: Callable[[_Pair], _Pair], residuals: _Pair) -> _Pair:
        def hessian(vector: Array) -> Array:
            return times((vector, jnp.zeros_like(rhs)))[0]

        if affine is None:
            return solve_fully(hessian, residuals[0], factor.solve), residuals[1]
        # Left in the residual, the large part that the multipliers balance would swamp the rest.
        along, across = affine.projector.apply, affine.inverse @ residuals[1]
        x = across + solve_fully(lambda v: along(hessian(v)), along(residuals[0] - hessian(across)), factor.solve)
        return x, (residuals[0] - hessian(x)) @ affine.inverse

    def duals_at(x: Array) -> list:
        return [constraint.dual(problem.layout.unravel(x)) for constraint in program.inequalities]

    def polish() -> tuple[Array, Array, list]:
        """A last Newton step. Taken to first order, it makes the multipliers balance the gradient exactly."""
        residuals, times = jax.linearize(conditions, (carry.x, jnp.zeros_like(rhs)))
        step, multiplier = jax.tree.map(jnp.nan_to_num, solve(times, (-residuals[0], jnp.zeros_like(rhs))))
        x = jnp.where(jnp.all(slack_of(program, carry.x + step) > 0), carry.x + step, carry.x)
        return x, multiplier, jax.tree.map(jnp.add, *jax.jvp(duals_at, (carry.x,), (step,)))

    x, multiplier, duals = on_constants(polish)
    x, multiplier = as_root(conditions, (x, multiplier), status, solve)
    duals = with_derivative_of(duals_at(x), duals)
    duals = jax.tree.map(lambda dual: dual / path.weight, program.in_order(duals, multiplier))
    return with_derivative_of(x, carry.x), duals
