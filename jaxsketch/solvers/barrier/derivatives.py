"""The barrier method's multipliers, and the derivatives of its answer."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.base import with_derivative_of
from jaxsketch.objectives.barriers import SlackPenalty
from jaxsketch.solvers.barrier.central_path import Center
from jaxsketch.solvers.barrier.constraints import Affine, slack_of, slack_penalties
from jaxsketch.solvers.common.derivatives import as_zero_of, gradient_of, on_constants, solve_fully
from jaxsketch.solvers.common.program import Program

_Pair = tuple[Array, Array]


def differentiable_center(
    program: Program, affine: Affine | None, center: Center, answered: Array
) -> tuple[Array, tuple]:
    """The last centre and its multipliers, differentiable as a zero of the barrier problem's optimality conditions.

    There is one multiplier for each constraint. A solve that has not `answered` gets the derivative zero.
    """
    factor, problem = center.factor, center.path.problem(program.problem, slack_penalties(program, SlackPenalty()))
    gradient = gradient_of(problem)
    rows, rhs = Affine.stacked(program, center.x)

    def conditions(unknowns: _Pair) -> _Pair:
        x, multiplier = unknowns
        return gradient(x) + multiplier @ rows, rows @ x - rhs

    def solve(times: Callable[[_Pair], _Pair], residuals: _Pair) -> _Pair:
        def hessian(vector: Array) -> Array:
            return times((vector, jnp.zeros_like(rhs)))[0]

        if affine is None:
            return solve_fully(hessian, residuals[0], factor.solve), residuals[1]
        # `particular` meets the equalities, and the rest of the step keeps to them. Projecting the residual removes the
        # large part that the multipliers balance, which would swamp the remainder.
        project, particular = affine.projector.apply, affine.inverse @ residuals[1]
        projected = project(residuals[0] - hessian(particular))
        x = particular + solve_fully(lambda v: project(hessian(v)), projected, factor.solve)
        return x, (residuals[0] - hessian(x)) @ affine.inverse

    def duals_at(x: Array) -> list:
        return [constraint.dual(problem.layout.unravel(x)) for constraint in program.inequalities]

    def last_newton_step() -> tuple[Array, Array, list]:
        """`x`, the equalities' multipliers and the inequalities', after one more Newton step.

        The inequalities' multipliers follow the step to first order, which makes them balance the gradient exactly.
        """
        residuals, times = jax.linearize(conditions, (center.x, jnp.zeros_like(rhs)))
        step, multiplier = jax.tree.map(jnp.nan_to_num, solve(times, (-residuals[0], jnp.zeros_like(rhs))))
        x = jnp.where(jnp.all(slack_of(program, center.x + step) > 0), center.x + step, center.x)
        return x, multiplier, jax.tree.map(jnp.add, *jax.jvp(duals_at, (center.x,), (step,)))

    x, multiplier, duals = on_constants(last_newton_step)
    x, multiplier = as_zero_of(conditions, (x, multiplier), answered, solve)
    duals = with_derivative_of(duals_at(x), duals)
    duals = jax.tree.map(lambda dual: dual / center.path.weight, program.in_order(duals, multiplier))
    return with_derivative_of(x, center.x), duals
