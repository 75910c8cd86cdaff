"""Least squares, by the iterative Hessian sketch."""

from dataclasses import replace
from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.base import (
    Flaws,
    as_floats,
    as_scalar,
    at_full_precision,
    by_precision,
    clear_of_rounding,
    finite,
    non_negative,
    safe_sqrt,
    when,
    with_zero_rows,
)
from jaxsketch.linalg import (
    Curvature,
    Dense,
    Factor,
    Matrix,
    RankRevealingFactor,
    Root,
    Weighting,
    as_matrix,
    by_qr_or_svd,
)
from jaxsketch.objectives.data_terms import Examples, LinearLoss
from jaxsketch.objectives.losses import Squared
from jaxsketch.objectives.objective import Objective
from jaxsketch.objectives.penalties import Ridge
from jaxsketch.sketching.approximate import sketch_and_factor
from jaxsketch.sketching.plan import Policy, make_plan
from jaxsketch.solvers.common.derivatives import on_constants
from jaxsketch.solvers.common.problem import Problem
from jaxsketch.solvers.common.rescue import Report, raise_or_warn, solver
from jaxsketch.solvers.common.settings import Options, Settings, make_settings
from jaxsketch.solvers.common.solution import History, Solution, converted
from jaxsketch.solvers.newton.minimize import answer_of, solution_of
from jaxsketch.solvers.newton.subsampling import strides

# A solve to rounding takes the steps of this many typical ones, in float64 and float32, and so repays a better factor.
_SOLVES_TO_ROUNDING = (5, 2)


def lstsq(A: Any, y: Any, *, l2: Any = 0, **options: Unpack[Options]) -> Solution:
    """Minimize `½ ‖Ax − y‖² + ½ l2 ‖x‖²`, by default as accurately as Householder QR.

    One factored sketch preconditions every step and every right-hand side. If `A` is wide or its columns are dependent,
    `x` is the solution of least norm, as LAPACK's is. The exception is a sparse `A` that is wide or has over 4096
    columns, which gets some solution of least residual.

    Args:
        A: An `(n, d)` array or sparse matrix.
        y: The right-hand side, of shape `(n,)`; or `k` right-hand sides, of shape `(n, k)`.
        l2: The ridge strength, a scalar.
        **options: `sketch`, `accelerate`, `tol`, `rescue`, `key`, `max_steps`, `progress`, `record_iterates`,
            `sufficient_decrease` and `backtrack`, as in `minimize`.

    Returns:
        A `Solution`, whose `x` has shape `(d,)` or `(d, k)`. With several right-hand sides, `value` and `gap` are sums
        over them.

    >>> js.lstsq(jnp.array([[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]]), jnp.array([1.0, 3.0, 5.0])).x.round(3)
    Array([1., 2.], dtype=float32)
    """
    settings = make_settings(options)
    A, y = with_zero_rows(A, y, "y", 0.0)
    matrix = as_matrix(A, "A")
    y = as_floats(y, "y", matrix.dtype)
    if y.ndim not in (1, 2) or len(y) != matrix.shape[0] or not y.size:
        raise ValueError(f"`y` must have shape ({matrix.shape[0]},) or ({matrix.shape[0]}, k), got {y.shape}.")
    l2 = as_scalar(l2, "l2", matrix.dtype)
    return raise_or_warn(*_lstsq(replace(settings, to_rounding=True), matrix, y, l2), A=matrix)


@solver
def _lstsq(settings: Settings, matrix: Matrix, y: Array, l2: Array) -> tuple[Solution, Report]:
    flaws = {**finite(y=y), **non_negative(l2=l2)}
    rows, width = matrix.shape
    if rows >= width or not isinstance(matrix, Dense):
        solution, needs_rescue = _solve_tall(settings, matrix, y, l2, flaws)
        return solution, Report(flaws, needs_rescue)
    # With a ridge, `x` and the scaled residual are the least-norm solution of `[A, √l2 I] z = y`. That solution
    # lies in the row space, and in a basis of the row space the problem is square.
    identity = jnp.eye(rows, dtype=y.dtype)
    basis, triangle = at_full_precision(jnp.linalg.qr, jnp.concatenate([matrix.values.T, safe_sqrt(l2) * identity]))
    # At `l2 = 0` the square root has no derivative, so the square problem's own ridge carries the derivative in `l2`.
    square, needs_rescue = _solve_tall(settings, Dense(triangle.T), y, jnp.where(l2 > 0, 0.0, l2), flaws)
    solution = converted(square, lambda z: (basis @ z)[:width])
    residual = matrix.matvec(solution.x).reshape(y.shape) - y
    value = (jnp.sum(residual**2) + l2 * jnp.sum(solution.x**2)) / 2
    return replace(solution, value=value), Report(flaws, needs_rescue)


def _solve_tall(settings: Settings, matrix: Matrix, y: Array, l2: Array, flaws: Flaws) -> tuple[Solution, Array]:
    """The solution for a tall, square or sparse matrix, and whether the careful method might prove more.

    Where the factor reveals a null space, the steps stay out of it, so that the solution has the least norm.
    """
    if y.ndim == 1 and any(strides(*_problem_and_start(matrix, y, l2), settings)):
        return _solve_from_a_subsample(settings, matrix, y, l2, flaws)
    factor, subspace = on_constants(lambda: _preconditioner(matrix, l2, settings)), None
    if isinstance(factor, RankRevealingFactor):
        subspace = None if settings.accelerate else factor.null_projector()
        factor = when(factor.singular, factor.pseudo_inverse, factor)
    if y.ndim == 2 and settings.tol is not None:
        settings = replace(settings, tol=settings.tol / y.shape[1])

    def solve(column: Array) -> tuple[Solution, Array | bool]:
        problem, x = _problem_and_start(matrix, column, l2)
        answer, _ = answer_of(settings, replace(problem, subspace=subspace), x, flaws, factor=factor)
        return solution_of(answer, problem), answer.needs_rescue

    solution, needs_rescue = solve(y) if y.ndim == 1 else jax.vmap(solve, 1, -1)(y)
    return solution if y.ndim == 1 else _merge_columns(solution), jnp.any(needs_rescue)


def _problem_and_start(matrix: Matrix, y: Array, l2: Array) -> tuple[Problem, Array]:
    """The problem for one right-hand side, and its start."""
    objective = Objective.of(LinearLoss(matrix, Examples(Squared(), y))) + Objective.of(Ridge(l2))
    return Problem.of(objective, jnp.zeros(matrix.shape[1], y.dtype))


def _solve_from_a_subsample(
    settings: Settings, matrix: Matrix, y: Array, l2: Array, flaws: Flaws
) -> tuple[Solution, Array]:
    """`_solve_tall` for a very tall matrix, which is factored only if the factor of a subsample will not do."""
    problem, x = _problem_and_start(matrix, y, l2)
    answer, _ = answer_of(settings, problem, x, flaws)
    if isinstance(factor := answer.sketch.factor, RankRevealingFactor):
        found = answer.x
        answer = answer._replace(x=when(factor.singular, lambda: factor.null_projector().apply(found), found))
    return solution_of(answer, problem), jnp.asarray(answer.needs_rescue)


def _preconditioner(matrix: Matrix, l2: Array, settings: Settings) -> Factor:
    """A factor of the sketched Hessian, or of the exact Hessian if the sketch has lost some of its rank."""
    rows, width = matrix.shape
    curvature = Curvature.of(Root(matrix, Weighting(jnp.ones((rows, 1), l2.dtype)), width)).shifted(l2)
    # The careful method keeps a small sketch, since it may have to factor those rows by QR.
    solves = by_precision(l2, *_SOLVES_TO_ROUNDING) if settings.tol is None and not settings.rescue else 1
    plan = make_plan(curvature, Policy(settings.sketch, solves=solves, careful=settings.rescue))
    factor = sketch_and_factor(curvature, plan, settings.key, jnp.int32(0)).factor
    if plan.is_exact or not isinstance(factor, RankRevealingFactor):
        return factor

    # Only a product with `A` can tell a null direction of `A` from a direction that the sketch has missed.
    def misses_a_direction() -> Array:
        null = factor.unwhiten(factor.null.astype(l2.dtype))
        return jnp.linalg.norm(matrix.matvec(null)) > clear_of_rounding(l2) * jnp.linalg.norm(factor.scale * null)

    missed = when(factor.singular, misses_a_direction, jnp.array(False))
    return when(missed, lambda: by_qr_or_svd(curvature), factor)


def _merge_columns(columns: Solution) -> Solution:
    """One solution from the solutions for each right-hand side, which are stacked along the last axis."""
    steps = jnp.arange(len(columns.history.value), dtype=jnp.int32)[:, None]
    finished, last = steps >= columns.num_steps[None, :], columns.num_steps.max()

    def summed(history: Array, final: Array) -> Array:
        """A history summed over the right-hand sides, each of which keeps its `final` entry once it has finished."""
        return jnp.where(steps[:, 0] < last, jnp.where(finished, final[None, :], history).sum(1), jnp.nan)

    detached = jax.lax.stop_gradient(columns)
    iterates = detached.history.x
    if iterates is not None:
        iterates = jnp.where((finished & (steps < last))[:, None, :], detached.x[None], iterates)
    step_size = jnp.nanmean(detached.history.step_size, axis=1)
    history = History(
        summed(detached.history.value, detached.value), summed(detached.history.gap, detached.gap), step_size, iterates
    )
    return Solution(columns.x, columns.value.sum(), detached.gap.sum(), columns.status.max(), last, history)
