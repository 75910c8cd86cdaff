"""Least squares, by the iterative Hessian sketch."""

from dataclasses import replace
from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import (
    Flaws,
    as_floats,
    as_scalar,
    clear_of_rounding,
    compiled,
    divide,
    finite,
    non_negative,
    precisely,
    rank_cutoff,
    safe_sqrt,
    when,
    with_zero_rows,
)
from jaxsketch.linalg import (
    Curvature,
    Dense,
    Factor,
    Matrix,
    Operator,
    Root,
    Weighting,
    as_matrix,
    factorize,
    row_space,
)
from jaxsketch.objectives.data_terms import Examples, LinearLoss
from jaxsketch.objectives.losses import Squared
from jaxsketch.objectives.objective import Objective
from jaxsketch.objectives.penalties import Ridge
from jaxsketch.sketching.approximate import sketch_and_factor
from jaxsketch.sketching.plan import Policy, make_plan
from jaxsketch.solvers.common.derivatives import on_constants
from jaxsketch.solvers.common.settings import Options, Settings, make_settings
from jaxsketch.solvers.common.solution import History, Solution, conclude, converted
from jaxsketch.solvers.newton.minimize import solve_smooth
from jaxsketch.solvers.newton.resolution import within_resolution

_REPAIRS = 3  # Steps that mend the residual after the move to the least norm. Each leaves a sketch's share of it.


def lstsq(A: Any, y: Any, *, l2: Any = 0, **options: Unpack[Options]) -> Solution:
    """Minimize `½ ‖Ax − y‖² + ½ l2 ‖x‖²`, by default as accurately as Householder QR.

    One factored sketch preconditions every step and every right-hand side. If `A` is wide or its
    columns are dependent, `x` is the solution of least norm, as LAPACK's; the exception is a sparse `A` that is
    wide or has over 4096 columns, which gets some solution of least residual.

    Args:
        A: An `(n, d)` array or sparse matrix.
        y: Shape `(n,)`, or `(n, k)` for `x` of shape `(d, k)`. `value` and `gap` are then sums over the columns.
        l2: The ridge strength.
        **options: The keywords of `minimize`.

    >>> js.lstsq(jnp.array([[1.0, 0.0], [1.0, 1.0], [1.0, 2.0]]), jnp.array([1.0, 3.0, 5.0])).x.round(3)
    Array([1., 2.], dtype=float32)
    """
    settings = make_settings(options)
    A, y = with_zero_rows(A, y, "y", 0.0)
    matrix = as_matrix(A, "A")
    y = as_floats(y, "y", matrix.dtype)
    if y.ndim not in (1, 2) or len(y) != matrix.shape[0] or not y.size:
        raise ValueError(f"`y` must have shape ({matrix.shape[0]},) or ({matrix.shape[0]}, k), got {y.shape}.")
    solution, flaws = _lstsq(matrix, y, as_scalar(l2, "l2", matrix.dtype), replace(settings, to_rounding=True))
    return conclude(solution, flaws, A=matrix)


@compiled
def _lstsq(matrix: Matrix, y: Array, l2: Array, settings: Settings) -> tuple[Solution, Flaws]:
    flaws = {**finite(y=y), **non_negative(l2=l2)}
    rows, width = matrix.shape
    if rows >= width or not isinstance(matrix, Dense):
        return _solve_tall(matrix, y, l2, settings, flaws), flaws
    # With a ridge, `x` and the scaled residual are the least-norm solution of `[A, √l2 I] z = y`. That lies
    # in the row space, which leaves a square problem.
    identity = jnp.eye(rows, dtype=y.dtype)
    basis, triangle = precisely(jnp.linalg.qr, jnp.concatenate([matrix.values.T, safe_sqrt(l2) * identity]))
    # At zero the square root has no derivative, and the ridge of the square problem carries it instead.
    square = _solve_tall(Dense(triangle.T), y, jnp.where(l2 > 0, 0.0, l2), settings, flaws)
    solution = converted(square, lambda z: (basis @ z)[:width])
    residual = matrix.matvec(solution.x).reshape(y.shape) - y
    return replace(solution, value=(jnp.sum(residual**2) + l2 * jnp.sum(solution.x**2)) / 2), flaws


def _solve_tall(matrix: Matrix, y: Array, l2: Array, settings: Settings, flaws: Flaws) -> Solution:
    factor = on_constants(lambda: _precondition(matrix, l2, settings))
    if y.ndim == 2 and settings.tol is not None:
        settings = replace(settings, tol=settings.tol / y.shape[1])

    solving = _without_null_space(factor) if settings.accelerate else None

    def solve(column: Array) -> Solution:
        objective = Objective.of(LinearLoss(matrix, Examples(Squared(), column))) + Objective.of(Ridge(l2))
        x0 = jnp.zeros(matrix.shape[1], y.dtype)
        solution, _ = solve_smooth(objective, x0, None, settings, flaws, solving)
        x = _least_norm(factor, solution.x, lambda x: matrix.rmatvec(column[:, None] - matrix.matvec(x)) - l2 * x)
        return within_resolution(replace(solution, x=x), factor, x, solution.value, settings.tol)

    return solve(y) if y.ndim == 1 else _merge(jax.vmap(solve, 1, -1)(y))


def _precondition(matrix: Matrix, l2: Array, settings: Settings) -> Factor:
    rows, width = matrix.shape
    curvature = Curvature.of(Root(matrix, Weighting(jnp.ones((rows, 1), l2.dtype)), width)).shifted(l2)
    plan = make_plan(curvature, Policy(settings.sketch))
    factor, model, _ = sketch_and_factor(curvature, plan, settings.key, jnp.int32(0))
    if plan.is_exact or model.is_low_rank:
        return factor

    # Only `A` itself can tell a null direction of its own from one that the sketch has missed.
    def misses_a_direction() -> Array:
        null = factor.unwhiten(factor.lifted.astype(l2.dtype))
        return jnp.linalg.norm(matrix.matvec(null)) > clear_of_rounding(l2) * jnp.linalg.norm(factor.scale * null)

    missed = when(factor.lifted.any(), misses_a_direction, jnp.array(False))
    return when(missed, lambda: factorize(curvature, unsquared=True), factor)


def _without_null_space(factor: Factor) -> Factor:
    """Along a true null direction there is only rounding to follow."""
    if factor.whitener.ndim == 1:
        return factor
    whitener = jnp.where(factor.lifted[None, :], 0.0, factor.whitener)
    return Factor(factor.scale, jnp.zeros_like(factor.lifted), jnp.sum(whitener**2), whitener)


def _least_norm(factor: Factor, x: Array, descent: Operator) -> Array:
    if factor.whitener.ndim == 1:
        return x
    null = jnp.where(factor.lifted[None, :], factor.whitener, 0.0)
    # Rounding gives every column a part in the null space, which small units would magnify into a long move.
    parts = jnp.abs(null).max(1, keepdims=True)
    null_rows = jnp.where(parts > rank_cutoff(x) * parts.max(), null / factor.scale[:, None], 0.0).T

    def project() -> Array:
        # Where the columns' units differ, the move is long, and carries the null space's rounding into the residual.
        moved = row_space(lax.stop_gradient(null_rows)).apply(x)
        return lax.fori_loop(0, _REPAIRS, lambda _, x: x + _line_minimum(factor, x, descent), moved)

    return when(factor.lifted.any(), project, x)


def _line_minimum(factor: Factor, x: Array, descent: Operator) -> Array:
    slope = descent(x)
    step = _without_null_space(factor).solve(slope)
    return lax.stop_gradient(step * jnp.clip(divide(step @ slope, step @ (slope - descent(x + step))), 0.0, 2.0))


def _merge(columns: Solution) -> Solution:
    """One solution from those of the right-hand sides, which lie along the last axis."""
    steps = jnp.arange(len(columns.history.value), dtype=jnp.int32)[:, None]
    finished, last = steps >= columns.num_steps[None, :], columns.num_steps.max()

    def summed(history: Array, final: Array) -> Array:
        return jnp.where(steps[:, 0] < last, jnp.where(finished, final[None, :], history).sum(1), jnp.nan)

    old = jax.lax.stop_gradient(columns)
    iterates = old.history.x
    if iterates is not None:
        iterates = jnp.where((finished & (steps < last))[:, None, :], old.x[None], iterates)
    step_size = jnp.nanmean(old.history.step_size, axis=1)
    history = History(summed(old.history.value, old.value), summed(old.history.gap, old.gap), step_size, iterates)
    return Solution(columns.x, columns.value.sum(), old.gap.sum(), columns.status.max(), last, history)
