"""Generalized linear models."""

from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.base import (
    Flaws,
    as_count,
    as_flag,
    as_floats,
    compiled,
    is_traced,
    non_negative,
    precisely,
    raise_flaws,
    record,
    static,
)
from jaxsketch.linalg import as_matrix
from jaxsketch.objectives.data_terms import LinearLoss, linear_term
from jaxsketch.objectives.objective import Objective
from jaxsketch.objectives.penalties import Ridge
from jaxsketch.objectives.proximal import AllButLast, L1Penalty, Proximal
from jaxsketch.objectives.sets import ConvexSet, as_proximal
from jaxsketch.problems.families import FAMILIES, ClassShift, first_intercept, single_class
from jaxsketch.problems.linear_model import (
    LinearFit,
    as_features,
    as_strength,
    linear_predictor,
    per_coefficient,
    recenter,
    split_intercept,
    with_intercept,
    with_rounded_intercept,
)
from jaxsketch.problems.standard_errors import StandardErrors, standard_errors
from jaxsketch.solvers.common.settings import Options, Settings, make_settings
from jaxsketch.solvers.common.solution import conclude, converted
from jaxsketch.solvers.newton.minimize import solve_smooth

# Parameters beyond which the sketch is of low rank, and a row for each feature would outweigh it.
_MOST_SHIFTED = 4096


@record
class _Model:
    """Everything about a GLM but its data."""

    l2: Array
    family: str = static()
    intercept: bool = static()
    classes: int | None = static()
    constrained: bool = static()

    def objective(self, term: LinearLoss) -> tuple[Objective, LinearLoss, tuple[int, ...]]:
        """The penalized loss, its data term on centred columns, and the shape of its parameters."""
        term = replace(term, matrix=with_intercept(term.matrix, self.intercept, term.examples.weights))
        shape = term.matrix.shape[1:] + (() if self.classes is None else (self.classes,))
        objective = Objective.of(term) + Objective.of(Ridge(per_coefficient(self.l2, shape, self.intercept)))
        if self.classes is not None:
            shifts = not self.constrained and shape[0] * self.classes <= _MOST_SHIFTED
            if shifts or self.intercept:
                objective += Objective.of(ClassShift.of(term, self.classes, self.l2 == 0 if shifts else None))
        return objective, term, shape

    def in_user_units(self, term: LinearLoss, x: Array) -> Array:
        # Balancing rounds the coefficients, which the intercept has to follow.
        x = recenter(term.matrix, self.balanced(x), -1)
        return x.at[-1].add(-x[-1].mean()) if self.intercept and self.classes is not None else x

    def balanced(self, x: Array) -> Array:
        """`x` summing to zero over the classes, wherever that changes nothing else."""
        if self.classes is None:
            return x
        balanced = x - x.mean(1, keepdims=True)
        if not self.constrained:
            return balanced
        return x.at[-1].set(balanced[-1]) if self.intercept else x


@record
class GLMFit(LinearFit):
    """A fitted GLM, and a pytree.

    Attributes:
        coef: Shape `(d,)`, or `(d, k)` for the multinomial family.
        intercept: A scalar, or shape `(k,)`; zero with `intercept=False`.
        converged: Whether the solve converged.
        solution: The solver's `Solution`, whose `x` is `coef` with the intercept as a last row.
    """

    _model: _Model

    __repr__ = LinearFit.__repr__

    def predict(self, X: Any, offset: Any = None) -> Array:
        """The mean for each row of `X`: for the logistic and multinomial families, probabilities."""
        return FAMILIES[self._model.family].mean(linear_predictor(self, X, offset))

    def standard_errors(
        self, X: Any, y: Any, weights: Any = None, offset: Any = None, *, sandwich: bool = False
    ) -> StandardErrors:
        """Standard errors in the fields `coef` and `intercept`, from the data that was fitted.

        Classical ones use the Fisher information, with Pearson's dispersion for the gaussian and gamma
        families. `sandwich=True` gives White's (HC0). Weights count repeated rows, and a ridge adds to the
        information. A coefficient that the data does not determine gets infinity.
        """
        if self._model.constrained:
            raise ValueError("Standard errors are not defined for a fit with `l1` or `over`.")
        term = linear_term(FAMILIES[self._model.family].loss, as_features(self, X), y, weights, offset)
        return _standard_errors(self._model, term, jnp.asarray(self.solution.x), sandwich=as_flag(sandwich, "sandwich"))


@compiled
def _standard_errors(model: _Model, term: LinearLoss, x: Array, *, sandwich: bool) -> StandardErrors:
    def errors_at(model: _Model, term: LinearLoss, x: Array) -> Array:
        objective, term, _ = model.objective(term)
        report = partial(model.in_user_units, term)
        return standard_errors(objective, term, recenter(term.matrix, x, +1), model.family, sandwich, report)

    errors = precisely(errors_at, model, term, x)
    return StandardErrors(*split_intercept(errors, model.intercept))


@compiled
def _fit(
    model: _Model, term: LinearLoss, l1: Array | None, over: Proximal | None, start: Array | None, settings: Settings
) -> tuple[GLMFit, Flaws]:
    objective, term, shape = model.objective(term)
    if start is not None:
        x0 = recenter(term.matrix, model.balanced(start), +1)
    elif model.intercept and model.family in ("gaussian", "poisson", "gamma"):
        x0 = jnp.zeros(shape, term.dtype).at[-1].set(first_intercept(model.family, term))
    else:
        x0 = jnp.zeros(shape, term.dtype)
    proximal = AllButLast(over) if over is not None and model.intercept else over
    if l1 is not None:
        proximal = L1Penalty(per_coefficient(l1, shape, model.intercept))
    flaws = {**single_class(model.family, term), **non_negative(l2=model.l2)}
    solution, flaws = solve_smooth(objective, x0, proximal, settings, flaws)
    solution = with_rounded_intercept(solution, objective, term, settings)
    solution = converted(solution, lambda x: model.in_user_units(term, x))
    return GLMFit(*split_intercept(solution.x, model.intercept), solution, model), flaws


def fit_glm(
    X: Any,
    y: Any,
    family: str,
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
        X: An `(n, d)` array, data frame or sparse matrix, unscaled. Columns count by position, not by name.
        y: The targets. Binary ones are 0/1, ±1 or booleans; multinomial ones are integers from 0.
        family: "gaussian", "logistic", "poisson", "gamma" or "multinomial". Poisson and gamma use the log link.
        l2: A scalar, or one strength for each column.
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
    if not isinstance(family, str) or family not in FAMILIES:
        raise ValueError(f"`family` must be one of {', '.join(map(repr, FAMILIES))}, got {family!r}.")
    if over is not None and l1 is not None:
        raise ValueError("`over` and `l1` cannot be used together.")
    matrix, intercept = as_matrix(X, "X"), as_flag(intercept, "intercept")
    term = linear_term(FAMILIES[family].loss, matrix, y, weights, offset)
    if term.examples.targets.ndim != 1:
        raise ValueError(f"`y` must have shape ({matrix.shape[0]},), got {term.examples.targets.shape}.")
    classes = _count_classes(family, term.examples.targets, num_classes)
    model = _Model(as_strength(l2, "l2", matrix), family, intercept, classes, over is not None or l1 is not None)
    l1 = None if l1 is None else as_strength(l1, "l1", matrix)
    start = None if warm_start is None else _as_start(warm_start, model, term)
    coef = jax.ShapeDtypeStruct(matrix.shape[1:] + (() if classes is None else (classes,)), matrix.dtype)
    proximal = as_proximal(over)
    fit, flaws = _fit(model, term, l1, proximal and proximal.traced(coef, matrix.dtype), start, settings)
    conclude(fit.solution, flaws, X=matrix, l2=model.l2)
    return fit


def _count_classes(family: str, y: Array, num_classes: int | None) -> int | None:
    if family != "multinomial":
        if num_classes is not None:
            raise ValueError("`num_classes` is for the multinomial family.")
        return None
    if num_classes is not None:
        return as_count(num_classes, "num_classes", least=2)
    if is_traced(y):
        raise ValueError("`num_classes` must be given when `y` is traced.")
    with jax.ensure_compile_time_eval():
        raise_flaws(FAMILIES[family].loss.flaws(y, "y", None))
        return max(int(y.max()) + 1, 2)


def _as_start(warm_start: Any, model: _Model, term: LinearLoss) -> Array:
    pair = (warm_start.coef, warm_start.intercept) if isinstance(warm_start, LinearFit) else warm_start
    if not isinstance(pair, tuple) or len(pair) != 2:
        raise TypeError("`warm_start` must be an earlier fit or a pair `(coef, intercept)`.")
    coef, intercept = (as_floats(part, "warm_start", term.dtype) for part in pair)
    shape = term.matrix.shape[1:] + (() if model.classes is None else (model.classes,))
    if coef.shape != shape or intercept.shape not in ((), shape[1:]):
        raise ValueError(f"`warm_start` must have `coef` of shape {shape}, got {coef.shape} and {intercept.shape}.")
    return jnp.concatenate([coef, jnp.broadcast_to(intercept, (1, *shape[1:]))]) if model.intercept else coef
