"""Linear and quadratic programs."""

import math
from dataclasses import replace
from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.base import cast, is_traced, working_dtype
from jaxsketch.inputs import as_array, as_floats, as_vector, with_zero_rows
from jaxsketch.linalg import Dense, Matrix, as_matrix
from jaxsketch.objectives.constraints import Bounds, Constraint, Equality, Linear, TwoSided
from jaxsketch.objectives.function_terms import LinearCost, QuadraticCost, as_square
from jaxsketch.objectives.objective import Objective
from jaxsketch.problems.multipliers import Multipliers
from jaxsketch.solvers.common.rescue import Report, raise_or_warn, solver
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
    """Minimize `c·x` subject to `A_ub x ≤ b_ub`, `A_eq x = b_eq` and `bounds`, as `scipy.optimize.linprog` does.

    The default is a primal-dual method, to a gap of 1e-10 of the objective (1e-6 in float32), or 1e-7 (1e-3) if
    rounding stops it first. `accelerate=False` runs the barrier method.

    Args:
        c: The costs, of shape `(d,)`.
        A_ub: The inequalities' matrix, an `(m, d)` array or sparse matrix, or None.
        b_ub: The inequalities' right-hand side, of shape `(m,)`.
        A_eq: The equalities' matrix, a `(p, d)` array or sparse matrix, or None.
        b_eq: The equalities' right-hand side, of shape `(p,)`.
        bounds: One `(lower, upper)` pair, a pair for each variable, or `scipy.optimize.Bounds`. Within a pair, None,
            NaN or an infinity is no bound. The default is `x ≥ 0`.
        warm_start: An earlier solution of a problem with the same shapes. It changes the steps, and never the answer.
            The barrier method does not use it.
        **options: The options of `interior_point`: `sketch`, `accelerate`, `tol`, `rescue`, `key`, `max_steps`,
            `progress`, `record_iterates`, `sufficient_decrease`, `backtrack`, `barrier_start`, `barrier_growth` and
            `record_path`. The last three are for the barrier method, so they need `accelerate=False`. With the
            primal-dual method, `barrier_start` and `barrier_growth` are ignored with a warning, and `record_path=True`
            is an error. There is also `smoothing`, for the primal-dual method only. With `smoothing=κ`, `x` is still
            the optimum, but its derivative is that of the central point at which each slack times its multiplier is
            `κ`, in the objective's units.

    Returns:
        A `Solution`, whose `dual` holds the constraints' multipliers in the fields `inequality`, `equality`, `lower`
        and `upper`.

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
    """Minimize `½ xᵀPx + c·x` subject to `A_ub x ≤ b_ub`, `A_eq x = b_eq` and `bounds`.

    The methods and their default tolerances are those of `linprog`: a primal-dual method, or with `accelerate=False`
    the barrier method.

    Args:
        P: A positive semidefinite `(d, d)` array.
        c: The linear costs, of shape `(d,)`.
        A_ub: The inequalities' matrix, an `(m, d)` array or sparse matrix, or None.
        b_ub: The inequalities' right-hand side, of shape `(m,)`.
        A_eq: The equalities' matrix, a `(p, d)` array or sparse matrix, or None.
        b_eq: The equalities' right-hand side, of shape `(p,)`.
        bounds: One `(lower, upper)` pair, a pair for each variable, or `scipy.optimize.Bounds`. Within a pair, None,
            NaN or an infinity is no bound. By default `x` is free, unlike in `linprog`.
        warm_start: An earlier solution of a problem with the same shapes. It changes the steps, and never the answer.
            The barrier method does not use it.
        **options: The options of `interior_point`: `sketch`, `accelerate`, `tol`, `rescue`, `key`, `max_steps`,
            `progress`, `record_iterates`, `sufficient_decrease`, `backtrack`, `barrier_start`, `barrier_growth` and
            `record_path`. The last three are for the barrier method, so they need `accelerate=False`. With the
            primal-dual method, `barrier_start` and `barrier_growth` are ignored with a warning, and `record_path=True`
            is an error. There is also `smoothing`, as in `linprog`.

    Returns:
        A `Solution`, whose `dual` holds the constraints' multipliers in the fields `inequality`, `equality`, `lower`
        and `upper`.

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
    """The checked matrix and right-hand side that the user calls `A_{suffix}` and `b_{suffix}`, or two Nones."""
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
    """Check the arguments of `quadprog`, or of `linprog` if `P` is None, and solve."""
    settings.warn_of_unused_options()
    c = as_array(c, "c")
    c = c if c.ndim == 1 else jnp.atleast_1d(c.squeeze())
    if c.ndim != 1 or not c.size or (P is not None and len(P) != len(c)):
        raise ValueError(f"`c` must be a vector{'' if P is None else f' of length {len(P)}'}, got shape {c.shape}.")
    if bounds is not None and bounds.size not in (2, 2 * len(c)):
        raise ValueError(f"`bounds` must be for 1 or {len(c)} variables, got {len(bounds)}.")
    # Padding lets problems with nearly as many rows share compiled code. The padding's multipliers are dropped below.
    unpadded = A_ub
    if settings.accelerate and warm_start is None and b_ub is not None:
        A_ub, b_ub = with_zero_rows(A_ub, b_ub, "b_ub", math.inf)
    num_unpadded_rows = None if A_ub is unpadded else len(unpadded)
    (A_ub, b_ub), (A_eq, b_eq) = _as_rows(A_ub, b_ub, "ub", len(c)), _as_rows(A_eq, b_eq, "eq", len(c))
    c = c.astype(working_dtype(*([part.dtype for part in (P, A_ub, A_eq) if part is not None] or [c.dtype])))
    dual_shapes = [jax.ShapeDtypeStruct((0,), c.dtype) if b is None else b for b in (b_ub, b_eq)], c, c
    guess = as_guess(
        warm_start, c, lambda dual: (dual.inequality, dual.equality, TwoSided(dual.lower, dual.upper)), dual_shapes
    )
    solution, report = _solve_compiled(settings, P, c, A_ub, b_ub, A_eq, b_eq, bounds, guess)
    if num_unpadded_rows is not None:
        inequality = solution.dual.inequality[:num_unpadded_rows]
        solution = replace(solution, dual=solution.dual._replace(inequality=inequality))
    return raise_or_warn(solution, report, A_ub=A_ub, A_eq=A_eq)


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
    # Infinite bounds would slow each step, so with no `bounds` they are added only to a program that has no other rows.
    if bounds is not None or not any(matrix is not None and matrix.shape[0] for matrix in (A_ub, A_eq)):
        pairs = jnp.nan if bounds is None else bounds.reshape(-1, 2).astype(c.dtype)
        lower, upper = jnp.broadcast_to(jnp.asarray(pairs, c.dtype), (len(c), 2)).T
        constraints.append(
            Bounds(jnp.where(jnp.isnan(lower), -jnp.inf, lower), jnp.where(jnp.isnan(upper), jnp.inf, upper))
        )
    guess = guess and guess._replace(duals=guess.duals[: len(constraints)])
    objective, constraints = cast((objective, constraints), c.dtype)
    solution, report = solve_constrained(settings, objective, zeros, constraints, {}, quadratic=True, guess=guess)
    bound_multipliers = solution.dual[2] if len(constraints) > 2 else (zeros, zeros)
    return replace(solution, dual=Multipliers(*solution.dual[:2], *bound_multipliers)), report
