"""The derivatives of a primal-dual solution: at the last iterate, or at a point further up the central path."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import epsilon, half_the_digits, is_float, select, with_derivative_of
from jaxsketch.solvers.common.derivatives import as_zero_of, gradient_of, on_constants
from jaxsketch.solvers.common.program import Program
from jaxsketch.solvers.common.settings import Settings
from jaxsketch.solvers.primal_dual.cone import Cone, Iterate, Units
from jaxsketch.solvers.primal_dual.newton_system import NewtonSystem
from jaxsketch.solvers.primal_dual.statement import Statement

# The relative squared error and the rounds of refinement of a derivative's linear solve. No later step corrects the
# solve, so both are generous.
_ACCURACY, _ROUNDS = 1e-12, 6
_MOST_STEPS = 60  # The limit on Newton steps to the central point. About six reach it, if it exists.
# With no `smoothing`, the central point's products are ε to this power, relative to the sizes of the slacks and
# multipliers. A higher power biases the derivative less, and leaves it fewer digits.
_LEAST_PRODUCT = 0.6
_STEP_FRACTION = 0.9  # The fraction of the way to the boundary that a step may go. More leaves a product far too small.


def differentiable_solution(
    program: Program, cone: Cone, settings: Settings, units: Units, solved: Iterate, answered: Array
) -> tuple[Array, Array]:
    """The `x` and multipliers of `solved`, differentiable as a zero of the optimality conditions.

    The conditions hold the products of slacks and multipliers fixed. With `smoothing`, or for a matrix inequality, they
    are linearized at a point of the central path. A solve that has not `answered` gets the derivative zero.
    """
    problem, differentiable_cone = program.problem, jax.tree.map(_without_nan, cone).with_derivatives_of(program)
    constant_problem, iterate = lax.stop_gradient((problem, jax.tree.map(_without_nan, solved)))
    objective = constant_problem.curvature(constant_problem.images(iterate.x))
    cost = gradient_of(constant_problem)(jnp.zeros_like(iterate.x))
    statement = Statement(cone, objective, cost, jnp.zeros_like(iterate.kappa), units)
    if settings.smoothing is not None or cone.has_curved_boundary:
        iterate = on_constants(lambda: _central_point(statement, settings, iterate))
    system = NewtonSystem.at(statement, iterate, settings, jnp.int32(0))

    def conditions(unknowns: tuple[Array, Array]) -> tuple[Array, Array]:
        x, dual = unknowns
        stationarity = gradient_of(problem)(x) + differentiable_cone.transpose_times(dual)
        return stationarity, differentiable_cone.complementarity(x, dual, iterate, system.scaling)

    def solve(_: object, rhs: tuple[Array, Array]) -> tuple[Array, Array]:
        step = system.solve(*rhs, accuracy=_ACCURACY, rounds=_ROUNDS)
        return step.x, step.dual

    return with_derivative_of(
        as_zero_of(conditions, (iterate.x, iterate.dual), answered, solve), (solved.x, solved.dual)
    )


def _without_nan(leaf: Array) -> Array:
    return jnp.where(jnp.isnan(leaf), 0.0, leaf) if is_float(leaf) else leaf


class _Centering(NamedTuple):
    """The state between Newton steps towards a point of the central path."""

    iterate: Iterate
    largest_fall: Array
    """The largest relative fall in a slack or a multiplier along the last direction. It is zero at the centre."""
    steps: Array


def _central_point(statement: Statement, settings: Settings, solved: Iterate) -> Iterate:
    """Newton's method for the point at which every product is `smoothing`, or else as small as can be resolved."""
    cone, units, cost = statement.cone, statement.units, statement.cost
    sizes = jnp.abs(solved.slack / units.rows).max() * jnp.abs(solved.dual * units.rows).max()
    wanted = epsilon(cost) ** _LEAST_PRODUCT * sizes if settings.smoothing is None else settings.smoothing
    target = jnp.maximum(jnp.asarray(wanted, cost.dtype), cone.mean_product(solved))

    def advance(state: _Centering) -> _Centering:
        iterate = state.iterate
        system, residuals = NewtonSystem.at(statement, iterate, settings, state.steps), statement.residuals(iterate)
        scaling, primal = system.scaling, cone.removable(residuals.primal, iterate, units)
        change = target * scaling.identity - scaling.products
        direction = system.direction(residuals.dual, primal, change, accuracy=_ACCURACY, rounds=_ROUNDS // 2)
        fall = -scaling.least_relative_rate(direction)
        moved = jax.tree.map(
            lambda here, move: here + move / jnp.maximum(fall / _STEP_FRACTION, 1.0), iterate, direction
        )
        return _Centering(select(jnp.isfinite(moved.x).all(), moved, iterate), fall, state.steps + 1)

    start = _Centering(cone.centered(solved, units, target), jnp.ones_like(target), jnp.int32(0))
    end = lax.while_loop(
        lambda state: (state.largest_fall**2 > half_the_digits(cost)) & (state.steps < _MOST_STEPS), advance, start
    )
    return select(wanted > 0, end.iterate, solved)
