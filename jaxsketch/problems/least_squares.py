"""Least squares, by the iterative Hessian sketch."""

from dataclasses import replace
from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import (
    Flaws,
    by_precision,
    clear_of_rounding,
    divide,
    epsilon,
    half_the_digits,
    inner,
    non_negative,
    rank_cutoff,
    safe_sqrt,
    when,
    where_finite,
    with_derivative_of,
    with_lazy_derivative,
)
from jaxsketch.inputs import as_floats, as_scalar, check_data, with_zero_rows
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
    factorize,
    inverse_cholesky,
    qr,
)
from jaxsketch.objectives.data_terms import Examples, LinearLoss
from jaxsketch.objectives.losses import Squared
from jaxsketch.objectives.objective import Objective
from jaxsketch.objectives.penalties import Ridge
from jaxsketch.sketching.approximate import sketch_of
from jaxsketch.solvers.common.derivatives import on_constants
from jaxsketch.solvers.common.problem import Problem
from jaxsketch.solvers.common.rescue import Report, raise_or_warn, solver
from jaxsketch.solvers.common.settings import Options, Settings, make_settings
from jaxsketch.solvers.common.solution import History, Solution, converted
from jaxsketch.solvers.newton.choice import choose
from jaxsketch.solvers.newton.minimize import answer_of, solution_of
from jaxsketch.solvers.newton.recipe import Recipe
from jaxsketch.solvers.newton.recipes.conjugate import OnOneFactor
from jaxsketch.solvers.newton.recipes.subsampled import Subsampled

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
    check_data(A=A, y=y)
    A, y = with_zero_rows(A, y, "y", 0.0)
    matrix = as_matrix(A, "A")
    y = as_floats(y, "y", matrix.dtype)
    if y.ndim not in (1, 2) or len(y) != matrix.shape[0] or not y.size:
        raise ValueError(f"`y` must have shape ({matrix.shape[0]},) or ({matrix.shape[0]}, k), got {y.shape}.")
    l2, solves = as_scalar(l2, "l2", matrix.dtype), by_precision(y, *_SOLVES_TO_ROUNDING) if settings.tol is None else 1
    return raise_or_warn(*_lstsq(replace(settings, to_rounding=True, solves=solves), matrix, y, l2), A=matrix)


@solver
def _lstsq(settings: Settings, matrix: Matrix, y: Array, l2: Array) -> tuple[Solution, Report]:
    rows, width = matrix.shape
    if rows >= width or not isinstance(matrix, Dense):
        return _solve_tall(settings, matrix, y, l2, non_negative(l2=l2))
    # With a ridge, `x` and the scaled residual are the least-norm solution of `[A, √l2 I] z = y`. That solution
    # lies in the row space, and in a basis of the row space the problem is square.
    stacked = jnp.concatenate([matrix.values.T, safe_sqrt(l2) * jnp.eye(rows, dtype=y.dtype)])
    factors = _basis_and_coordinates(lax.stop_gradient(stacked))
    basis, coordinates = with_lazy_derivative(_moving_factors, factors, stacked, *factors)
    # At `l2 = 0` the square root has no derivative, so the square problem's own ridge carries the derivative in `l2`.
    square, report = _solve_tall(settings, Dense(coordinates.T), y, jnp.where(l2 > 0, 0.0, l2), non_negative(l2=l2))
    solution = converted(square, lambda z: (basis @ z)[:width])
    residual = matrix.matvec(solution.x).reshape(y.shape) - y
    return replace(solution, value=(jnp.sum(residual**2) + l2 * jnp.sum(solution.x**2)) / 2), report


def _basis_and_coordinates(columns: Array) -> tuple[Array, Array]:
    """An orthonormal basis, and the `columns` in it, with exact zeros along directions that only rounding fills."""
    basis, triangle = qr(columns)
    norms = jnp.abs(triangle).max(0, keepdims=True)
    unit = divide(triangle, norms)

    def truncated() -> tuple[Array, Array]:
        left, values, right = where_finite(jnp.linalg.svd, unit)
        return basis @ left, jnp.where(values > rank_cutoff(values) * values[0], values, 0.0)[:, None] * right * norms

    return when(jnp.abs(jnp.diag(unit)).min() < half_the_digits(unit), truncated, (basis, triangle))


def _moving_factors(stacked: Array, basis: Array, coordinates: Array) -> tuple[Array, Array]:
    """`_basis_and_coordinates(stacked)`, with derivatives that keep the columns in the span, whatever their rank."""
    norms = jnp.abs(coordinates).max(0)
    inverse = where_finite(lambda unit: jnp.linalg.pinv(unit, epsilon(norms)), divide(coordinates, norms[None, :]))
    inverse = divide(inverse, norms[:, None])
    moved = basis + (stacked - lax.stop_gradient(stacked)) @ inverse
    moved = moved @ inverse_cholesky(inner(moved, moved)).T
    return with_derivative_of((moved, inner(moved, stacked)), (basis, coordinates))


def _solve_tall(settings: Settings, matrix: Matrix, y: Array, l2: Array, flaws: Flaws) -> tuple[Solution, Report]:
    """The solution for a tall, square or sparse matrix, and the solver's report.

    Where the factor reveals a null space, the solution has no part in it, and so has the least norm.
    """
    if y.ndim == 2 and settings.tol is not None:
        settings = replace(settings, tol=settings.tol / y.shape[1])
    recipe, subspace = choose(*_problem_and_start(matrix, y if y.ndim == 1 else y[:, 0], l2), settings), None
    # A very tall matrix is factored only if the factor of a subsample will not do.
    factor = (
        None if isinstance(recipe, Subsampled) and y.ndim == 1 else on_constants(lambda: _factor(matrix, l2, recipe))
    )
    if factor is not None and settings.accelerate:
        inverse = (
            when(factor.singular, factor.pseudo_inverse, factor) if isinstance(factor, RankRevealingFactor) else factor
        )
        recipe = OnOneFactor(settings, recipe.plan, recipe.reason, factor=inverse)
    elif isinstance(factor, RankRevealingFactor):
        subspace = factor.null_projector()

    def solve(column: Array) -> tuple[Solution, Report]:
        problem, x = _problem_and_start(matrix, column, l2)
        answer, report = answer_of(recipe, replace(problem, subspace=subspace), x, flaws)
        if not isinstance(revealing := factor or answer.sketch.factor, RankRevealingFactor):
            return solution_of(answer, problem), report
        if factor is None:
            found = answer.x
            answer = answer._replace(x=when(revealing.singular, lambda: revealing.null_projector().apply(found), found))
        solution = solution_of(answer, problem)
        x = with_lazy_derivative(_of_least_norm, solution.x, solution.x, matrix, revealing)
        return replace(solution, x=x), report

    if y.ndim == 1:
        return solve(y)
    columns, reports = jax.vmap(solve, 1, -1)(y)
    return _merge_columns(columns), jax.tree.map(jnp.any, reports)


def _of_least_norm(x: Array, matrix: Matrix, factor: RankRevealingFactor) -> Array:
    """`x`, with derivatives that keep it out of the null space, which turns as `matrix` changes."""

    @jax.checkpoint
    def projected(x: Array, matrix: Matrix) -> Array:
        projector, others = factor.null_projector(), jnp.where(factor.null[None, :], 0.0, factor.whitener)
        null, image = (projector.core @ projector.basis).T, matrix.matvec(others)
        gram = inner(image, image) + jnp.diag(factor.null.astype(x.dtype))
        null -= others @ jnp.linalg.solve(gram, inner(image, matrix.matvec(null)))
        return x - null @ jnp.linalg.solve(inner(null, null) + jnp.diag(1 + jnp.diag(projector.core)), x @ null)

    return with_derivative_of(when(factor.singular, lambda: projected(x, matrix), x), x)


def _problem_and_start(matrix: Matrix, y: Array, l2: Array) -> tuple[Problem, Array]:
    """The problem for one right-hand side, and its start."""
    objective = Objective.of(LinearLoss(matrix, Examples(Squared(), y))) + Objective.of(Ridge(l2))
    return Problem.of(objective, jnp.zeros(matrix.shape[1], y.dtype))


def _factor(matrix: Matrix, l2: Array, recipe: Recipe) -> Factor:
    """A factor of the sketched Hessian, or of the exact Hessian if the sketch has lost some of its rank."""
    rows, width = matrix.shape
    curvature = Curvature.of(Root(matrix, Weighting(jnp.ones((rows, 1), l2.dtype)), width)).shifted(l2)
    sketched, tail = sketch_of(curvature, recipe.plan, recipe.settings.key, jnp.int32(0))
    factor = factorize(sketched.shifted(tail), careful=recipe.settings.rescue, rough=True)
    if recipe.plan.is_exact or not isinstance(factor, RankRevealingFactor):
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
    return Solution(
        columns.x, columns.value.sum(), detached.gap.sum(), columns.status.max(), last, history, method=columns.method
    )
