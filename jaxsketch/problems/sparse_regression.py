"""The lasso (the paper's section 5.5)."""

from dataclasses import replace
from typing import Any, Unpack

import jax.numpy as jnp
from jax import Array

from jaxsketch.base import divide, finite, non_negative
from jaxsketch.inputs import as_scalar, as_vector, check_data
from jaxsketch.linalg import Matrix, as_matrix
from jaxsketch.objectives.constraints import Linear
from jaxsketch.objectives.data_terms import Examples, LinearLoss
from jaxsketch.objectives.function_terms import LinearCost
from jaxsketch.objectives.losses import Squared
from jaxsketch.objectives.objective import Objective
from jaxsketch.objectives.penalties import Ridge
from jaxsketch.objectives.proximal import L1Penalty
from jaxsketch.problems.duality import Recovered, solve_by_dual
from jaxsketch.solvers.common.rescue import Report, raise_or_warn, solver
from jaxsketch.solvers.common.settings import BarrierOptions, Settings, make_settings
from jaxsketch.solvers.common.solution import Solution
from jaxsketch.solvers.newton.minimize import solve_smooth


def lasso(A: Any, y: Any, strength: Any, **options: Unpack[BarrierOptions]) -> Solution:
    """Minimize `½ ‖Ax − y‖² + strength ‖x‖₁`.

    Tall data (`n ≥ d`) takes proximal Newton Sketch steps. Wide data is solved through the dual, whose `d` constraints
    are sketched, by default with the primal-dual method of `linprog`.

    Args:
        A: An `(n, d)` array or sparse matrix.
        y: The targets, of shape `(n,)`.
        strength: The weight of the l1 penalty, a scalar.
        **options: The options of `interior_point`: `sketch`, `accelerate`, `tol`, `rescue`, `key`, `max_steps`,
            `progress`, `record_iterates`, `sufficient_decrease`, `backtrack`, `barrier_start`, `barrier_growth` and
            `record_path`. The last three are for the barrier method, which runs only on wide data with
            `accelerate=False`. Otherwise they are ignored with a warning, except that `record_path=True` is an error on
            wide data.

    Returns:
        A `Solution`, whose `x` has exact zeros, and whose `dual` is the dual point, which at the optimum is the
        residual `y − Ax`. For wide data, `history` follows the dual problem.

    >>> js.lasso(jnp.eye(3), jnp.array([3.0, 0.5, -2.0]), 1.0).x.round(3).tolist()
    [2.0, 0.0, -1.0]
    """
    settings = make_settings(options, BarrierOptions)
    check_data(A=A, y=y)
    matrix = as_matrix(A, "A")
    settings.warn_of_unused_options(needs_no_constraints=matrix.shape[0] >= matrix.shape[1])
    y = as_vector(y, "y", matrix.shape[0], matrix.dtype)
    return raise_or_warn(*_lasso(settings, matrix, y, as_scalar(strength, "strength", matrix.dtype)), A=matrix)


@solver
def _lasso(settings: Settings, matrix: Matrix, y: Array, strength: Array) -> tuple[Solution, Report]:
    rows, width = matrix.shape
    flaws = {**finite(y=y), **non_negative(strength=strength)}
    if rows >= width:
        objective = Objective.of(LinearLoss(matrix, Examples(Squared(), y)))
        solution, report = solve_smooth(
            settings, objective, jnp.zeros(width, y.dtype), L1Penalty(strength), None, flaws
        )
        return replace(solution, dual=y - matrix.matvec(solution.x)[:, 0]), report

    # Maximize `y·w − ½ ‖w‖²` subject to `|Aᵀw| ≤ strength`. The multipliers of the upper and the lower limits are
    # the positive and the negative parts of `x`.
    objective = Objective.of(Ridge(jnp.ones_like(strength))) + Objective.of(LinearCost(-y))
    limit, transposed = jnp.full(width, strength), matrix.transposed()

    def recover(point: Array, multipliers: tuple[Any, ...]) -> Recovered:
        x, correlations = multipliers[0].upper - multipliers[0].lower, jnp.abs(transposed.matvec(point)[:, 0])
        # Set to zero each entry of `x` that a step of coordinate descent would set to zero.
        squares = matrix.squares_times(jnp.ones_like(y), transpose=True)
        x = jnp.where(jnp.abs(x) * squares > strength - correlations, x, 0.0)
        value = jnp.sum((matrix.matvec(x)[:, 0] - y) ** 2) / 2 + strength * jnp.abs(x).sum()
        feasible = point * jnp.minimum(1.0, divide(strength, correlations.max(), 1.0))
        return Recovered(x, value, (y - feasible / 2) @ feasible)

    return solve_by_dual(settings, objective, jnp.zeros_like(y), [Linear(transposed, limit, -limit)], flaws, recover)
