"""Linear and quadratic programs."""

import math
from dataclasses import replace
from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxsketch.base import (
    Flaws,
    as_array,
    as_floats,
    as_vector,
    cast,
    compiled,
    is_traced,
    with_zero_rows,
    working_dtype,
)
from jaxsketch.linalg import Dense, Matrix, as_matrix
from jaxsketch.objectives.constraints import Bounds, Equality, Linear, TwoSided
from jaxsketch.objectives.function_terms import LinearCost, QuadraticCost, as_square
from jaxsketch.objectives.objective import Objective
from jaxsketch.problems.multipliers import Multipliers
from jaxsketch.solvers.common.settings import LayerOptions, Settings, make_settings
from jaxsketch.solvers.common.solution import Solution, conclude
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
    solution, flaws, data = _solve(None, c, A_ub, b_ub, A_eq, b_eq, _as_bounds(bounds, (0, None)), settings, warm_start)
    return conclude(solution, flaws, **data)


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
    solution, flaws, data = _solve(
        as_square(P, "P"), c, A_ub, b_ub, A_eq, b_eq, _as_bounds(bounds, (None, None)), settings, warm_start
    )
    return conclude(solution, flaws, **data)


def _as_bounds(bounds: Any, default: tuple[Any, Any]) -> tuple[Any, Any]:
    """Lower and upper limits, each a scalar or a vector."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return bounds.lb, bounds.ub
    if bounds is None or (isinstance(bounds, list | tuple) and not bounds):
        bounds = default
    # As in SciPy, None and NaN both mean that there is no bound.
    if is_traced(bounds):
        pairs = as_floats(
            jax.tree.map(lambda b: jnp.nan if b is None else b, bounds, is_leaf=lambda b: b is None), "bounds"
        )
    else:
        pairs = as_floats(bounds, "bounds")
    if pairs.shape in ((2,), (2, 1)):
        pairs = pairs.reshape(1, 2)
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(
            f"`bounds` must be one (lower, upper) pair, or one for each variable; got shape {pairs.shape}."
        )
    lower, upper = pairs.T
    return jnp.where(jnp.isnan(lower), -jnp.inf, lower), jnp.where(jnp.isnan(upper), jnp.inf, upper)


def _as_rows(A: Any, b: Any, suffix: str, width: int) -> tuple[Matrix | None, Any]:
    if (A is None) != (b is None):
        raise ValueError(f"`A_{suffix}` and `b_{suffix}` must be given together.")
    if A is None or (isinstance(A, list | tuple) and not A):
        return None, None
    matrix = as_matrix(A, f"A_{suffix}", may_be_empty=True)
    if matrix.shape[1] != width:
        raise ValueError(f"`A_{suffix}` must have {width} columns, as `c` has entries; got shape {matrix.shape}.")
    return matrix, as_vector(jnp.atleast_1d(as_array(b, f"b_{suffix}")), f"b_{suffix}", matrix.shape[0], matrix.dtype)


def _per_variable(limit: Any, width: int, dtype: DTypeLike) -> Array:
    limit = as_floats(limit, "bounds", dtype)
    if limit.shape not in ((), (1,), (width,)):
        raise ValueError(f"`bounds` must be for 1 or {width} variables, got {len(limit)}.")
    return jnp.broadcast_to(limit, width)


def _solve(
    P: Array | None,
    c: Any,
    A_ub: Any,
    b_ub: Any,
    A_eq: Any,
    b_eq: Any,
    bounds: tuple[Any, Any],
    settings: Settings,
    warm_start: Any,
) -> tuple[Solution, Flaws, dict[str, Any]]:
    c = jnp.atleast_1d(as_array(c, "c").squeeze())
    if c.ndim != 1 or not c.size or (P is not None and len(P) != len(c)):
        raise ValueError(f"`c` must be a vector{'' if P is None else f' of length {len(P)}'}, got shape {c.shape}.")
    given = A_ub
    if settings.accelerate and warm_start is None and b_ub is not None:
        A_ub, b_ub = with_zero_rows(A_ub, b_ub, "b_ub", math.inf)
    count = None if A_ub is given else len(given)
    (A_ub, b_ub), (A_eq, b_eq) = _as_rows(A_ub, b_ub, "ub", len(c)), _as_rows(A_eq, b_eq, "eq", len(c))
    dtype = working_dtype(*([part.dtype for part in (P, A_ub, A_eq) if part is not None] or [c.dtype]))
    limits = Bounds(_per_variable(bounds[0], len(c), dtype), _per_variable(bounds[1], len(c), dtype))
    shapes = [c[:0] if b is None else b for b in (b_ub, b_eq)], limits.lower, limits.upper
    guess = as_guess(
        warm_start,
        c := c.astype(dtype),
        lambda dual: (dual.inequality, dual.equality, TwoSided(dual.lower, dual.upper)),
        shapes,
    )
    solution, flaws = _solve_compiled(P, c, A_ub, b_ub, A_eq, b_eq, limits, settings, guess)
    if count is not None:
        solution = replace(solution, dual=solution.dual._replace(inequality=solution.dual.inequality[:count]))
    return solution, flaws, {"A_ub": A_ub, "A_eq": A_eq}


@compiled
def _solve_compiled(
    P: Array | None,
    c: Array,
    A_ub: Any,
    b_ub: Any,
    A_eq: Any,
    b_eq: Any,
    bounds: Bounds,
    settings: Settings,
    guess: Guess | None,
) -> tuple[Solution, Flaws]:
    objective = Objective.of(LinearCost(c))
    objective += 0 if P is None else Objective.of(QuadraticCost(P))
    no_rows = Dense(jnp.zeros((0, len(c)), c.dtype)), c[:0]
    inequality = Linear(*no_rows) if A_ub is None else Linear(A_ub, b_ub, rhs_name="b_ub")
    equality = Equality(*no_rows) if A_eq is None else Equality(A_eq, b_eq, rhs_name="b_eq")
    objective, constraints = cast((objective, (inequality, equality, bounds)), c.dtype)
    solution, flaws = solve_constrained(
        objective, jnp.zeros_like(c), constraints, settings, {}, quadratic=True, guess=guess
    )
    return replace(solution, dual=Multipliers(*solution.dual[:2], *solution.dual[2])), flaws
