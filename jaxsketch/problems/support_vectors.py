"""The support vector machine with the squared hinge."""

from dataclasses import replace
from typing import Any, Unpack

import jax.numpy as jnp
from jax import Array

from jaxsketch.base import Flaws, record
from jaxsketch.inputs import as_array, as_flag, as_scalar, as_vector, check_data
from jaxsketch.linalg import Dense, Matrix, as_matrix
from jaxsketch.objectives.constraints import Bounds, Constraint, Equality
from jaxsketch.objectives.data_terms import Examples, LinearLoss
from jaxsketch.objectives.function_terms import LinearCost
from jaxsketch.objectives.losses import Squared, SquaredHinge
from jaxsketch.objectives.objective import Objective
from jaxsketch.objectives.penalties import Ridge
from jaxsketch.problems.duality import Recovered, solve_by_dual
from jaxsketch.problems.linear_model import (
    LinearFit,
    intercept_tests,
    linear_predictor,
    per_coefficient,
    recenter,
    split_intercept,
    with_intercept,
)
from jaxsketch.solvers.common.rescue import Report, raise_or_warn, solver
from jaxsketch.solvers.common.settings import BarrierOptions, Settings, make_settings
from jaxsketch.solvers.common.solution import Solution, converted
from jaxsketch.solvers.newton.minimize import solve_smooth


@record
class SVMFit(LinearFit):
    """A fitted SVM, and a pytree.

    Attributes:
        coef: The weights `w`, of shape `(d,)`.
        intercept: The scalar `b`; zero with `intercept=False`.
        converged: Whether the solve converged.
        solution: The solver's `Solution`, whose `dual` holds the examples' signed multipliers.
    """

    _labels: Array
    """The negative and the positive label, in the form that was fitted."""

    __repr__ = LinearFit.__repr__

    def decision_function(self, X: Any) -> Array:
        """Score each row. A positive score predicts the positive class.

        Args:
            X: An `(n, d)` array or sparse matrix, with the columns that were fitted.

        Returns:
            `X @ coef + intercept`, of shape `(n,)`.
        """
        return linear_predictor(self, X)

    def predict(self, X: Any) -> Array:
        """Predict each row's class.

        Args:
            X: An `(n, d)` array or sparse matrix, with the columns that were fitted.

        Returns:
            `n` labels, in the form that was fitted: 0/1, ±1 or booleans.
        """
        return jnp.where(self.decision_function(X) > 0, self._labels[1], self._labels[0])


def svm(X: Any, y: Any, C: Any = 1.0, *, intercept: bool = True, **options: Unpack[BarrierOptions]) -> SVMFit:
    """Fit a linear support vector machine: minimize `½ ‖w‖² + C Σ max(0, 1 − yᵢ(xᵢ·w + b))²`.

    Tall data (`n ≥ d`) is solved in the primal, with the examples sketched. Wide data is solved in the dual, with the
    features sketched, by default with the primal-dual method of `linprog`.

    Args:
        X: An `(n, d)` array or sparse matrix.
        y: `n` labels, which are 0/1, ±1 or booleans.
        C: The weight of the loss, a positive scalar. A smaller `C` regularizes more.
        intercept: Whether to fit the intercept `b`, which is not penalized.
        **options: The options of `interior_point`: `sketch`, `accelerate`, `tol`, `rescue`, `key`, `max_steps`,
            `progress`, `record_iterates`, `sufficient_decrease`, `backtrack`, `barrier_start`, `barrier_growth` and
            `record_path`. The last three are for the barrier method, which runs only on wide data with
            `accelerate=False`. Otherwise they are ignored with a warning, except that `record_path=True` is an error on
            wide data.

    Returns:
        An `SVMFit`, with `w` in `coef` and `b` in `intercept`. Its `solution.dual` holds the examples' signed
        multipliers.

    >>> X = jnp.array([[-2.0], [-1.0], [1.0], [2.0]])
    >>> js.svm(X, jnp.array([0, 0, 1, 1])).predict(X).tolist()
    [0, 0, 1, 1]
    """
    settings = make_settings(options, BarrierOptions)
    check_data(X=X, y=y)
    matrix, y = as_matrix(X, "X"), as_array(y, "y")
    settings.warn_of_unused_options(needs_no_constraints=matrix.shape[0] >= matrix.shape[1])
    as_vector(y, "y", matrix.shape[0])  # Only a check: `y` keeps its own dtype, for the predicted labels.
    C = as_scalar(C, "C", matrix.dtype)
    fit, report = _fit(settings, matrix, y.ravel(), C, intercept=as_flag(intercept, "intercept"))
    raise_or_warn(fit.solution, report, X=matrix)
    return fit


@solver
def _fit(settings: Settings, matrix: Matrix, y: Array, C: Array, *, intercept: bool) -> tuple[SVMFit, Report]:
    signs = jnp.where(y.astype(C.dtype) > 0, 1.0, -jnp.ones_like(C))
    flaws = {**SquaredHinge().flaws(y, "y", None), "`C` must be positive and finite.": ~((C > 0) & (jnp.inf > C))}
    flaws["`y` must hold more than one class."] = jnp.all(signs == signs[0]) & intercept
    solve = _solve_primal if matrix.shape[0] >= matrix.shape[1] else _solve_dual
    solution, report = solve(matrix, signs, C, intercept, settings, flaws)
    labels = jnp.stack([jnp.minimum(y.min(), jnp.zeros_like(y[0])), jnp.ones_like(y[0])])
    return SVMFit(*split_intercept(solution.x, intercept), solution, labels), report


def _solve_primal(
    matrix: Matrix, signs: Array, C: Array, intercept: bool, settings: Settings, flaws: Flaws
) -> tuple[Solution, Report]:
    term = LinearLoss(with_intercept(matrix, intercept), Examples(SquaredHinge(), signs))
    shape = term.matrix.shape[1:]
    objective = C * Objective.of(term) + Objective.of(Ridge(per_coefficient(jnp.ones_like(C), shape, intercept)))
    start, tests = jnp.zeros(shape, C.dtype), intercept_tests(term.matrix)
    solution, report = solve_smooth(settings, objective, start, flaws=flaws, tests=tests)
    solution = replace(solution, dual=2 * C * signs * jnp.maximum(1 - signs * term.image(solution.x), 0.0))
    return converted(solution, lambda x: recenter(term.matrix, x, -1)), report


def _solve_dual(
    matrix: Matrix, signs: Array, C: Array, intercept: bool, settings: Settings, flaws: Flaws
) -> tuple[Solution, Report]:
    """Minimize `½ ‖Xᵀβ‖² + ‖β‖² / 4C − y·β` over `yᵢβᵢ ≥ 0`. The intercept is the multiplier of `Σ β = 0`."""
    features = LinearLoss(matrix.transposed(), Examples(Squared(), jnp.zeros(matrix.shape[1], C.dtype)))
    objective = Objective.of(features) + Objective.of(Ridge(1 / (2 * C))) + Objective.of(LinearCost(-signs))
    zeros = jnp.zeros_like(signs)
    constraints: list[Constraint] = [
        Bounds(jnp.where(signs > 0, zeros, -jnp.inf), jnp.where(signs > 0, jnp.inf, zeros))
    ]
    if intercept:
        constraints.append(Equality(Dense(jnp.ones_like(signs)[None, :]), zeros[:1]))

    def recover(point: Array, multipliers: tuple[Any, ...]) -> Recovered:
        coef, bias = features.image(point), multipliers[1] if intercept else zeros[:0]
        value = coef @ coef / 2 + C * SquaredHinge()(matrix.matvec(coef)[:, 0] + bias.sum(), signs)
        return Recovered(jnp.concatenate([coef, bias]), value, (signs - point / (4 * C)) @ point - coef @ coef / 2)

    # Each class's entries sum to ±½, so the start is strictly feasible.
    start = signs / (len(signs) + signs * signs.sum())
    return solve_by_dual(settings, objective, start, constraints, flaws, recover)
