"""Generalized linear models."""

from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.base import (
    Flaws,
    as_column,
    as_count,
    as_flag,
    as_floats,
    check_alignment,
    encode,
    is_frame,
    is_traced,
    learn_schema,
    non_negative,
    raise_flaws,
    with_zero_weights,
)
from jaxsketch.linalg import as_matrix
from jaxsketch.objectives.data_terms import LinearLoss, linear_term
from jaxsketch.objectives.proximal import AllButLast, L1Penalty, Proximal
from jaxsketch.objectives.sets import ConvexSet, as_proximal
from jaxsketch.problems.families import Family, PublicFamily, as_family
from jaxsketch.problems.glm_fit import GLMFit
from jaxsketch.problems.linear_model import (
    LinearFit,
    as_strength,
    intercept_tests,
    per_coefficient,
    recenter,
    split_intercept,
)
from jaxsketch.problems.specification import Specification, single_class, weights_of
from jaxsketch.solvers.common.rescue import Report, conclude, solver
from jaxsketch.solvers.common.settings import Options, Settings, make_settings
from jaxsketch.solvers.common.solution import Solution, converted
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
        X: An `(n, d)` array, data frame or sparse matrix, unscaled. A pandas or polars frame's text and categorical
            columns are one-hot encoded, less their first level if there is an intercept.
        y: The targets. Binary ones are 0/1, ±1 or booleans; multinomial ones are integers from 0.
        family: "gaussian", "logistic", "poisson", "gamma", "multinomial", or one of `js.families`. Poisson and gamma
            use the log link.
        l2: A scalar, or one strength for each coefficient.
        l1: Likewise. Coefficients that it removes are exactly zero.
        weights: One for each row; a weight of 2 counts the row twice.
        offset: Added to the linear predictor.
        intercept: Whether to fit one.
        over: A set from `js.sets` for `coef`, in the units of `X`. It excludes `l1`.
        num_classes: For the multinomial family; needed if `y` is traced.
        warm_start: An earlier fit, or a pair `(coef, intercept)`.
        **options: The keywords of `minimize`.

    Without `l1` or `over`, multinomial coefficients sum to zero over the classes.

    >>> X = jnp.arange(6.0)[:, None]
    >>> fit = js.fit_glm(X, 2 * jnp.exp(0.5 * X[:, 0]), "poisson")
    >>> round(float(fit.coef[0]), 3), round(float(fit.predict(X)[0]), 3)
    (0.5, 2.0)
    """
    settings = make_settings(options)
    model, term, l1, proximal = read_glm(X, y, family, l2, l1, weights, offset, intercept, over, num_classes)
    start = None if warm_start is None else as_start(warm_start, model, term)
    # Names have no bearing on the solve, so they must not make it compile again.
    (solution, *parts), report = _fit(settings, replace(model, schema=None, extras=()), term, l1, proximal, start)
    return GLMFit(parts[0], parts[1], conclude(solution, report, X=term.matrix, l2=model.l2), model)


def read_glm(
    X: Any,
    y: Any,
    family: Any,
    l2: Any,
    l1: Any,
    weights: Any,
    offset: Any,
    intercept: Any,
    over: Any,
    num_classes: Any,
) -> tuple[Specification, LinearLoss, Array | None, Proximal | None]:
    family, intercept, proximal = as_family(family), as_flag(intercept, "intercept"), as_proximal(over)
    if over is not None and l1 is not None:
        raise ValueError("`over` and `l1` cannot be used together.")
    check_alignment(X, y=y, weights=weights, offset=offset)
    weights = as_column(weights, "weights")
    y, offset = as_column(y, "y", weights), as_column(offset, "offset")
    schema = learn_schema(X, intercept) if is_frame(X) else None
    extras = weights is not None, offset is not None
    X, weights, y, offset = with_zero_weights(X if schema is None else encode(X, schema), weights, y=y, offset=offset)
    matrix = as_matrix(X, "X")
    term = linear_term(family.loss, matrix, y, weights, offset)
    if term.examples.targets.ndim != 1:
        raise ValueError(f"`y` must be a vector, got {term.examples.targets.shape[1:]} for each row.")
    classes = _count_classes(family, term.examples.targets, num_classes)
    model = Specification(
        as_strength(l2, "l2", matrix), family, intercept, classes, over is not None or l1 is not None, schema, extras
    )
    coef = jax.ShapeDtypeStruct(matrix.shape[1:] + (() if classes is None else (classes,)), matrix.dtype)
    return (
        model,
        term,
        None if l1 is None else as_strength(l1, "l1", matrix),
        proximal and proximal.traced(coef, matrix.dtype),
    )


@solver
def _fit(
    settings: Settings,
    model: Specification,
    term: LinearLoss,
    l1: Array | None,
    over: Proximal | None,
    start: Array | None,
) -> tuple[tuple[Solution, Array, Array], Report]:
    objective, term, shape = model.objective(term)
    x0 = model.start(term, shape) if start is None else recenter(term.matrix, model.balanced(start), +1)
    proximal, flaws = non_smooth_part(model, shape, l1, over), glm_flaws(model, term)
    solution, report = solve_smooth(settings, objective, x0, proximal, None, flaws, intercept_tests(term.matrix))
    return reported(solution, model, term), report


def non_smooth_part(
    model: Specification, shape: tuple[int, ...], l1: Array | None, over: Proximal | None
) -> Proximal | None:
    if l1 is not None:
        return L1Penalty(per_coefficient(l1, shape, model.intercept))
    return AllButLast(over) if over is not None and model.intercept else over


def glm_flaws(model: Specification, term: LinearLoss) -> Flaws:
    return {**single_class(model.family, term), **non_negative(l2=model.l2)}


def reported(solution: Solution, model: Specification, term: LinearLoss) -> tuple[Solution, Array, Array]:
    """The solution in the user's units, with its coefficients and its intercept."""
    solution = converted(solution, partial(model.in_user_units, term))
    if (omitted := model.family.loss.omitted(term.examples.targets.astype(term.dtype))) is not None:
        constant = jnp.where(weights_of(term) > 0, omitted, 0.0) @ weights_of(term)
        history = solution.history._replace(value=solution.history.value + jax.lax.stop_gradient(constant))
        solution = replace(solution, value=solution.value + constant, history=history)
    return solution, *split_intercept(solution.x, model.intercept)


def _count_classes(family: Family, y: Array, num_classes: int | None) -> int | None:
    if family.name != "multinomial":
        if num_classes is not None:
            raise ValueError("`num_classes` is for the multinomial family.")
        return None
    if num_classes is not None:
        return as_count(num_classes, "num_classes", least=2)
    if is_traced(y):
        raise ValueError("`num_classes` must be given when `y` is traced.")
    with jax.ensure_compile_time_eval():
        raise_flaws(family.loss.flaws(y, "y", None))
        return max(int(y.max()) + 1, 2)


def as_start(warm_start: Any, model: Specification, term: LinearLoss) -> Array:
    pair = (warm_start.coef, warm_start.intercept) if isinstance(warm_start, LinearFit) else warm_start
    if not isinstance(pair, tuple) or len(pair) != 2:
        raise TypeError("`warm_start` must be an earlier fit or a pair `(coef, intercept)`.")
    coef, intercept = (as_floats(part, "warm_start", term.dtype) for part in pair)
    shape = term.matrix.shape[1:] + (() if model.classes is None else (model.classes,))
    if coef.shape != shape or intercept.shape not in ((), shape[1:]):
        raise ValueError(f"`warm_start` must have `coef` of shape {shape}, got {coef.shape} and {intercept.shape}.")
    return jnp.concatenate([coef, jnp.broadcast_to(intercept, (1, *shape[1:]))]) if model.intercept else coef
