"""Linear and quadratic programs."""

import math
from dataclasses import replace
from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.base import (
    as_array,
    as_floats,
    as_vector,
    cast,
    is_traced,
    with_zero_rows,
    working_dtype,
)
from jaxsketch.linalg import Dense, Matrix, as_matrix
from jaxsketch.objectives.constraints import Bounds, Constraint, Equality, Linear, TwoSided
from jaxsketch.objectives.function_terms import LinearCost, QuadraticCost, as_square
from jaxsketch.objectives.objective import Objective
from jaxsketch.problems.multipliers import Multipliers
from jaxsketch.solvers.common.rescue import Report, conclude, solver
from jaxsketch.solvers.common.settings import LayerOptions, Settings, make_settings
from jaxsketch.solvers.common.solution import Solution
from jaxsketch.solvers.interior_point import solve_constrained
from jaxsketch.solvers.primal_dual.warm_start import Guess, as_guess


def linprog(
    c: Any,
    A_ub: Any = None,
    b_ub: Any = None,
    A_eq: Any = None,
    b_eq: Any = None,
    bounds: Any = (0, None),
    *,
    warm_start: Solution | None = None,
    **options: Unpack[LayerOptions],
) -> Solution:
    """Minimize `c·x` subject to `A_ub x ≤ b_ub`, `A_eq x = b_eq` and `bounds`, as `scipy.optimize.linprog`.

    `bounds` is one `(lower, upper)` pair, a pair for each variable, or `scipy.optimize.Bounds`; None, NaN
    or an infinity is no bound. `solution.dual` has the fields `inequality`, `equality`, `lower` and `upper`.

    The default is a primal-dual method, to a gap of 1e-10 of the objective (1e-6 in float32), or 1e-7 (1e-3) if
    rounding stops it first. `accelerate=False` runs the barrier method. `options` are those of `interior_point`.

    `warm_start` is an earlier solution of the same shapes; it changes the steps, and never the answer. With
    `smoothing=κ`, `x` is still the optimum, but its derivative is that of the central point at which each slack
    times its multiplier is `κ`, in the objective's units.

    >>> js.linprog([-1.0, -2.0], A_ub=[[1.0, 1.0]], b_ub=[4.0], bounds=(0, 3)).x.round(2)
    Array([1., 3.], dtype=float32)
    """
    settings = make_settings(options, LayerOptions)
    return _solve(settings, None, c, A_ub, b_ub, A_eq, b_eq, _as_bounds(bounds, (0, None)), warm_start)


def quadprog(
    P: Any,
    c: Any,
    A_ub: Any = None,
    b_ub: Any = None,
    A_eq: Any = None,
    b_eq: Any = None,
    bounds: Any = (None, None),
    *,
    warm_start: Solution | None = None,
    **options: Unpack[LayerOptions],
) -> Solution:
    """Minimize `½ xᵀPx + c·x` for a positive semidefinite `P`. All else is as in `linprog`, but `x` is free.

    >>> js.quadprog(jnp.eye(2), jnp.zeros(2), A_eq=[[1.0, 1.0]], b_eq=[1.0]).x.round(3)
    Array([0.5, 0.5], dtype=float32)
    """
    settings = make_settings(options, LayerOptions)
    return _solve(settings, as_square(P, "P"), c, A_ub, b_ub, A_eq, b_eq, _as_bounds(bounds, (None, None)), warm_start)


def _as_bounds(bounds: Any, default: tuple[Any, Any]) -> Array | None:
    """One `(lower, upper)` pair, or a row for each variable, with NaN for no limit. None if the call names no limit."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return jnp.stack(jnp.broadcast_arrays(as_floats(bounds.lb, "bounds"), as_floats(bounds.ub, "bounds")), axis=-1)
    if bounds is None or (isinstance(bounds, list | tuple) and not bounds):
        bounds = default
    if isinstance(bounds, list | tuple) and len(bounds) == 2 and all(limit is None for limit in bounds):
        return None
    if is_traced(bounds):
        bounds = jax.tree.map(lambda limit: jnp.nan if limit is None else limit, bounds, is_leaf=lambda b: b is None)
    pairs = as_floats(bounds, "bounds")
    if pairs.shape not in ((2,), (2, 1)) and (pairs.ndim != 2 or pairs.shape[1] != 2):
        raise ValueError(
            f"`bounds` must be one (lower, upper) pair, or one for each variable; got shape {pairs.shape}."
        )
    return pairs


def _as_rows(A: Any, b: Any, suffix: str, width: int) -> tuple[Matrix | None, Any]:
    if (A is None) != (b is None):
        raise ValueError(f"`A_{suffix}` and `b_{suffix}` must be given together.")
    if A is None or (isinstance(A, list | tuple) and not A):
        return None, None
    matrix = as_matrix(A, f"A_{suffix}", may_be_empty=True)
    if matrix.shape[1] != width:
        raise ValueError(f"`A_{suffix}` must have {width} columns, as `c` has entries; got shape {matrix.shape}.")
    b = as_array(b, f"b_{suffix}")
    return matrix, as_vector(b if b.ndim else b[None], f"b_{suffix}", matrix.shape[0], matrix.dtype)


def _solve(
    settings: Settings,
    P: Array | None,
    c: Any,
    A_ub: Any,
    b_ub: Any,
    A_eq: Any,
    b_eq: Any,
    bounds: Array | None,
    warm_start: Any,
) -> Solution:
    settings.warn_of_unused_options()
    c = as_array(c, "c")
    c = c if c.ndim == 1 else jnp.atleast_1d(c.squeeze())
    if c.ndim != 1 or not c.size or (P is not None and len(P) != len(c)):
        raise ValueError(f"`c` must be a vector{'' if P is None else f' of length {len(P)}'}, got shape {c.shape}.")
    if bounds is not None and bounds.size not in (2, 2 * len(c)):
        raise ValueError(f"`bounds` must be for 1 or {len(c)} variables, got {len(bounds)}.")
    given = A_ub
    if settings.accelerate and warm_start is None and b_ub is not None:
        A_ub, b_ub = with_zero_rows(A_ub, b_ub, "b_ub", math.inf)
    count = None if A_ub is given else len(given)
    (A_ub, b_ub), (A_eq, b_eq) = _as_rows(A_ub, b_ub, "ub", len(c)), _as_rows(A_eq, b_eq, "eq", len(c))
    c = c.astype(working_dtype(*([part.dtype for part in (P, A_ub, A_eq) if part is not None] or [c.dtype])))
    shapes = [jax.ShapeDtypeStruct((0,), c.dtype) if b is None else b for b in (b_ub, b_eq)], c, c
    guess = as_guess(
        warm_start, c, lambda dual: (dual.inequality, dual.equality, TwoSided(dual.lower, dual.upper)), shapes
    )
    solution, report = _solve_compiled(settings, P, c, A_ub, b_ub, A_eq, b_eq, bounds, guess)
    if count is not None:
        solution = replace(solution, dual=solution.dual._replace(inequality=solution.dual.inequality[:count]))
    return conclude(solution, report, A_ub=A_ub, A_eq=A_eq)


@solver
def _solve_compiled(
    settings: Settings,
    P: Array | None,
    c: Array,
    A_ub: Any,
    b_ub: Any,
    A_eq: Any,
    b_eq: Any,
    bounds: Array | None,
    guess: Guess | None,
) -> tuple[Solution, Report]:
    objective = Objective.of(LinearCost(c))
    objective += 0 if P is None else Objective.of(QuadraticCost(P))
    no_rows, zeros = (Dense(jnp.zeros((0, len(c)), c.dtype)), c[:0]), jnp.zeros_like(c)
    constraints: list[Constraint] = [
        Linear(*no_rows) if A_ub is None else Linear(A_ub, b_ub, rhs_name="b_ub"),
        Equality(*no_rows) if A_eq is None else Equality(A_eq, b_eq, rhs_name="b_eq"),
    ]
    # Rows for limits that do not exist would cost each step its time. Only a program with no other rows needs them.
    if bounds is not None or not any(matrix is not None and matrix.shape[0] for matrix in (A_ub, A_eq)):
        pairs = jnp.nan if bounds is None else bounds.reshape(-1, 2).astype(c.dtype)
        lower, upper = jnp.broadcast_to(jnp.asarray(pairs, c.dtype), (len(c), 2)).T
        constraints.append(
            Bounds(jnp.where(jnp.isnan(lower), -jnp.inf, lower), jnp.where(jnp.isnan(upper), jnp.inf, upper))
        )
    guess = guess and guess._replace(duals=guess.duals[: len(constraints)])
    objective, constraints = cast((objective, constraints), c.dtype)
    solution, report = solve_constrained(settings, objective, zeros, constraints, {}, quadratic=True, guess=guess)
    limits = solution.dual[2] if len(constraints) > 2 else (zeros, zeros)
    return replace(solution, dual=Multipliers(*solution.dual[:2], *limits)), report
