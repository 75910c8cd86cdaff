"""Mean-variance portfolios (the paper's section 5.3)."""

from dataclasses import replace
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.base import non_negative
from jaxsketch.inputs import as_flag, as_floats, as_scalar, as_vector
from jaxsketch.linalg import Dense, as_matrix
from jaxsketch.objectives.constraints import Bounds, Equality, Linear, TwoSided
from jaxsketch.objectives.data_terms import Examples, LinearLoss
from jaxsketch.objectives.function_terms import LinearCost
from jaxsketch.objectives.losses import Squared
from jaxsketch.objectives.objective import Objective
from jaxsketch.solvers.common.rescue import Report, raise_or_warn, solver
from jaxsketch.solvers.common.settings import LayerOptions, Settings, make_settings
from jaxsketch.solvers.common.solution import Solution
from jaxsketch.solvers.interior_point import solve_constrained
from jaxsketch.solvers.primal_dual.warm_start import Guess, as_guess


class PortfolioMultipliers(NamedTuple):
    """The multipliers of a portfolio's constraints: `budget` for the sum of `x`, and `lower` for `x ≥ 0`."""

    budget: Array
    lower: Array


def portfolio(
    returns: Any,
    risk_aversion: Any,
    *,
    expected: Any = None,
    fully_invested: bool = False,
    warm_start: Solution | None = None,
    **options: Unpack[LayerOptions],
) -> Solution:
    """Minimize `risk_aversion · xᵀΣx − μ·x` over `x ≥ 0` and `sum(x) ≤ 1`.

    The returns are sketched, and the constraints stay a diagonal plus one row, so the covariance is not formed when the
    sketch has fewer rows than there are assets. The default is the primal-dual method of `linprog`.

    Args:
        returns: The returns of `d` assets in `n` periods, of shape `(n, d)`. `μ` is their mean, and `Σ` is their
            covariance with the divisor `n`.
        risk_aversion: The weight of the variance.
        expected: A forecast of shape `(d,)` to use as `μ`, in place of the mean.
        fully_invested: Whether to require `sum(x) = 1`.
        warm_start: An earlier solution for as many assets. The barrier method does not use it.
        **options: The options of `interior_point`: `sketch`, `accelerate`, `tol`, `rescue`, `key`, `max_steps`,
            `progress`, `record_iterates`, `sufficient_decrease`, `backtrack`, `barrier_start`, `barrier_growth` and
            `record_path`. The last three are for the barrier method, so they need `accelerate=False`. With the
            primal-dual method, `barrier_start` and `barrier_growth` are ignored with a warning, and `record_path=True`
            is an error. There is also `smoothing`, as in `linprog`.

    Returns:
        A `Solution`, whose `x` holds the fraction to invest in each asset. Its `dual` has the fields `budget` and
        `lower`, the multipliers of the constraints on `sum(x)` and on `x ≥ 0`.

    >>> returns = jnp.array([[0.2, 0.1], [0.0, 0.1], [0.1, 0.2], [0.1, 0.0]])
    >>> js.portfolio(returns, 5.0, fully_invested=True).x.round(2)
    Array([0.5, 0.5], dtype=float32)
    """
    settings = make_settings(options, LayerOptions)
    settings.warn_of_unused_options()
    matrix = as_matrix(as_floats(returns, "returns"), "returns")
    risk_aversion = as_scalar(risk_aversion, "risk_aversion", matrix.dtype)
    expected = None if expected is None else as_vector(expected, "expected", matrix.shape[1], matrix.dtype)
    fully_invested = as_flag(fully_invested, "fully_invested")
    x = jax.ShapeDtypeStruct(matrix.shape[1:], matrix.dtype)
    guess = as_guess(warm_start, x, _per_constraint, (jax.ShapeDtypeStruct((1,), x.dtype), x, x))
    solution, report = _allocate(settings, matrix, risk_aversion, expected, guess, fully_invested=fully_invested)
    return raise_or_warn(solution, report, returns=matrix, expected=expected)


def _per_constraint(dual: PortfolioMultipliers) -> tuple[Any, ...]:
    """An earlier solution's multipliers in the solver's form: one entry for each constraint of `_allocate`."""
    return jnp.asarray(dual.budget)[None], TwoSided(dual.lower, jnp.zeros_like(dual.lower))


@solver
def _allocate(
    settings: Settings,
    returns: Dense,
    risk_aversion: Array,
    expected: Array | None,
    guess: Guess | None,
    *,
    fully_invested: bool,
) -> tuple[Solution, Report]:
    (count, assets), mean = returns.shape, returns.values.mean(0)
    variance = Objective.of(LinearLoss(returns.less(mean), Examples(Squared(), jnp.zeros(count, mean.dtype))))
    gain = mean if expected is None else expected
    objective = 2 * risk_aversion / count * variance + Objective.of(LinearCost(-gain))
    total, one = Dense(jnp.ones((1, assets), mean.dtype)), jnp.ones(1, mean.dtype)
    constraints = [
        Equality(total, one) if fully_invested else Linear(total, one, exact=True),
        Bounds(0 * one[0], jnp.inf * one[0]),
    ]
    x0 = jnp.full_like(mean, 1 / (assets + (not fully_invested)))
    flaws = non_negative(risk_aversion=risk_aversion)
    solution, report = solve_constrained(
        settings, objective, x0, constraints, flaws, quadratic=True, interior=True, guess=guess
    )
    return replace(solution, dual=PortfolioMultipliers(solution.dual[0][0], solution.dual[1].lower)), report
