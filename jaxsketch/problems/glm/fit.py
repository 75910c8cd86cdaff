"""Fit one generalized linear model."""

from dataclasses import replace
from typing import Any, Unpack

import jax
from jax import Array

from jaxsketch.objectives.data_terms import LinearLoss
from jaxsketch.objectives.proximal import Proximal
from jaxsketch.objectives.sets import ConvexSet, as_proximal
from jaxsketch.problems.glm.families import PublicFamily
from jaxsketch.problems.glm.reading import as_start, as_strength, read_glm
from jaxsketch.problems.glm.result import GLMFit
from jaxsketch.problems.glm.specification import Fitted, Specification
from jaxsketch.problems.linear_model import intercept_tests, recenter
from jaxsketch.solvers.common.rescue import Report, raise_or_warn, solver
from jaxsketch.solvers.common.settings import Options, Settings, make_settings
from jaxsketch.solvers.newton.minimize import solve_smooth


def fit_glm(
    X: Any,
    y: Any,
    family: str | PublicFamily,
    *,
    l2: Any = 0,
    l1: Any = None,
    weights: Any = None,
    offset: Any = None,
    intercept: bool = True,
    over: ConvexSet | None = None,
    num_classes: int | None = None,
    warm_start: Any = None,
    **options: Unpack[Options],
) -> GLMFit:
    """Fit a GLM: minimize the summed loss `+ ½ l2 ‖coef‖² + l1 ‖coef‖₁`. The intercept is not penalized.

    Args:
        X: An `(n, d)` array, data frame or sparse matrix, which need not be scaled. A pandas or polars frame's text and
            categorical columns are one-hot encoded, less their first level if there is an intercept.
        y: The `n` targets. Binary targets are 0/1, ±1 or booleans; multinomial targets are integers from 0.
        family: "gaussian", "logistic", "poisson", "gamma", "multinomial", or one of `js.families`. Poisson and gamma
            use the log link.
        l2: The ridge strength: a scalar, or one for each coefficient.
        l1: The strength of the l1 penalty: a scalar, or one for each coefficient. Coefficients that the penalty removes
            are exactly zero.
        weights: One for each row; a weight of 2 counts the row twice.
        offset: A scalar, or one for each row, which is added to the linear predictor.
        intercept: Whether to fit an intercept.
        over: A set from `js.sets` to which `coef` is confined, in the units of `X`. It cannot be used with `l1`.
        num_classes: The number of classes, for the multinomial family. It is needed if `y` is traced.
        warm_start: An earlier fit, or a pair `(coef, intercept)`, to start from.
        **options: `sketch`, `accelerate`, `tol`, `rescue`, `key`, `max_steps`, `progress`, `record_iterates`,
            `sufficient_decrease` and `backtrack`, as in `minimize`.

    Returns:
        A `GLMFit`, with `coef`, `intercept`, and methods for predictions and standard errors. Without `l1` or `over`,
        multinomial coefficients sum to zero over the classes.

    >>> X = jnp.arange(6.0)[:, None]
    >>> fit = js.fit_glm(X, 2 * jnp.exp(0.5 * X[:, 0]), "poisson")
    >>> round(float(fit.coef[0]), 3), round(float(fit.predict(X)[0]), 3)
    (0.5, 2.0)
    """
    settings = make_settings(options)
    if over is not None and l1 is not None:
        raise ValueError("`over` and `l1` cannot be used together.")
    proximal, constrained = as_proximal(over), over is not None or l1 is not None
    model, term = read_glm(
        X,
        y,
        family,
        l2=l2,
        weights=weights,
        offset=offset,
        intercept=intercept,
        num_classes=num_classes,
        constrained=constrained,
    )
    l1 = None if l1 is None else as_strength(l1, "l1", term.matrix)
    proximal = proximal and proximal.traced(jax.ShapeDtypeStruct(model.shape(term), term.dtype), term.dtype)
    start = None if warm_start is None else as_start(warm_start, model, term)
    # The columns' names have no bearing on the solve, so they must not make it compile again.
    unnamed = replace(model, schema=None, extras=())
    fitted, report = _fit(settings, unnamed, term, l1, proximal, start)
    raise_or_warn(fitted.solution, report, X=term.matrix, l2=model.l2)
    return GLMFit(*fitted[:3], replace(model, intercept_at_origin=fitted.intercept_at_origin))


@solver
def _fit(
    settings: Settings,
    model: Specification,
    term: LinearLoss,
    l1: Array | None,
    over: Proximal | None,
    start: Array | None,
) -> tuple[Fitted, Report]:
    objective, term, shape = model.objective(term)
    x0 = model.start(term, shape) if start is None else recenter(term.matrix, model.balanced(start), +1, model.origin)
    proximal, flaws = model.non_smooth_part(shape, l1, over), model.flaws(term)
    solution, report = solve_smooth(
        settings, objective, x0, proximal, None, flaws, intercept_tests(term.matrix, model.origin)
    )
    return model.reported(solution, term), report
