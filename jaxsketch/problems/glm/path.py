"""Fit a GLM at each of a sequence of penalty strengths."""

import dataclasses
import math
from dataclasses import replace
from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import half_the_digits, merge_flaws, non_negative, record, select
from jaxsketch.inputs import as_floats
from jaxsketch.linalg import Matrix, Selection
from jaxsketch.objectives.data_terms import LinearLoss
from jaxsketch.problems.glm.families import PublicFamily
from jaxsketch.problems.glm.reading import read_glm
from jaxsketch.problems.glm.result import GLMFit
from jaxsketch.problems.glm.specification import Fitted, Specification
from jaxsketch.problems.linear_model import LinearFit, intercept_tests
from jaxsketch.solvers.common.derivatives import gradient_of, on_constants
from jaxsketch.solvers.common.problem import Problem
from jaxsketch.solvers.common.rescue import Report, raise_or_warn, solver
from jaxsketch.solvers.common.settings import Options, Settings, make_settings
from jaxsketch.solvers.newton.choice import choose
from jaxsketch.solvers.newton.continuation import Forecast
from jaxsketch.solvers.newton.minimize import answer_of, solution_of, solve_smooth
from jaxsketch.solvers.newton.recipe import Carry
from jaxsketch.solvers.state import initial_state
from jaxsketch.tracing import compiled

_AUTO_STRENGTHS = 50  # How many strengths `l1="auto"` takes.
_AUTO_RANGE = 1e-3  # The smallest strength of `l1="auto"`, as a fraction of the largest.
_SOLVES_FOR_A_SKETCH = 3  # Solves for which a path sizes each sketch. More would suit only a fine path.
_Past = tuple[Carry, Forecast]  # The carry of the last converged fit, and the forecast that starts the next fit.


@record
class GLMPath(GLMFit):
    """A batch of fits along the leading axis of `coef`, `intercept`, `converged` and `solution`.

    `path[i]` is one fit, and `jax.vmap` maps over all of them.

    Attributes:
        l1: Each fit's l1 strength, or None if the path has no l1 penalty.
        l2: Each fit's ridge strength.
    """

    l1: Array | None
    l2: Array

    __repr__ = LinearFit.__repr__

    def __len__(self) -> int:
        return len(self.l2)

    def __getitem__(self, index: Any) -> GLMFit:
        if isinstance(index, int) and not -len(self) <= index < len(self):
            raise IndexError(f"The path has {len(self)} fits, and no fit {index}.")
        part = jax.tree.map(lambda leaf: leaf[index], self)
        return (
            part if part.solution.status.ndim else GLMFit(*(getattr(part, f.name) for f in dataclasses.fields(GLMFit)))
        )


def glm_path(
    X: Any,
    y: Any,
    family: str | PublicFamily,
    *,
    l1: Any = None,
    l2: Any = 0,
    weights: Any = None,
    offset: Any = None,
    intercept: bool = True,
    num_classes: int | None = None,
    **options: Unpack[Options],
) -> GLMPath:
    """Fit one GLM, as `fit_glm` does, for each entry of `l1` or `l2`.

    Each fit starts from the trend of the fits before it, and reuses their sketch. Give the `k` strengths from large to
    small. At least one of `l1` and `l2` must be a sequence, and if both are, their lengths must match.

    Args:
        X: An `(n, d)` array, data frame or sparse matrix, which need not be scaled. A pandas or polars frame's text and
            categorical columns are one-hot encoded, less their first level if there is an intercept.
        y: The `n` targets. Binary targets are 0/1, ±1 or booleans; multinomial targets are integers from 0.
        family: "gaussian", "logistic", "poisson", "gamma", "multinomial", or one of `js.families`. Poisson and gamma
            use the log link.
        l1: The l1 strengths: a vector of shape `(k,)`, a `(k, d)` matrix with a column for each coefficient, a scalar
            for every fit, or None. "auto" takes 50 strengths, from the least that zeroes every coefficient down to a
            thousandth of that.
        l2: The ridge strengths: a vector of shape `(k,)`, a `(k, d)` matrix, or a scalar for every fit.
        weights: One for each row; a weight of 2 counts the row twice.
        offset: A scalar, or one for each row, which is added to the linear predictor.
        intercept: Whether to fit an intercept.
        num_classes: The number of classes, for the multinomial family. It is needed if `y` is traced.
        **options: `sketch`, `accelerate`, `tol`, `rescue`, `key`, `max_steps`, `progress`, `record_iterates`,
            `sufficient_decrease` and `backtrack`, as in `minimize`.

    Returns:
        A `GLMPath`, whose `coef`, `intercept` and `solution` have a leading axis of length `k`. `path[i]` is one
        `GLMFit`.

    >>> X = jax.random.normal(jax.random.key(0), (200, 5))
    >>> path = js.glm_path(X, X[:, 0] - X[:, 1] / 2, "gaussian", l1="auto")
    >>> [int(jnp.count_nonzero(path.coef[i])) for i in (0, 2, 20)]
    [0, 1, 2]
    """
    settings = make_settings(options)
    if isinstance(l1, str) and l1 != "auto":
        raise ValueError(f"`l1` must be None, 'auto' or strengths, got {l1!r}.")
    model, term = read_glm(
        X,
        y,
        family,
        l2=0,
        weights=weights,
        offset=offset,
        intercept=intercept,
        num_classes=num_classes,
        constrained=l1 is not None,
    )
    unnamed = replace(model, schema=None, extras=())
    l1 = _auto_strengths(unnamed, term, settings) if isinstance(l1, str) else l1
    l1, l2 = _as_sequences(l1, l2, term.matrix)
    fitted, report = _fit_path(settings, unnamed, term, l1, l2)
    raise_or_warn(fitted.solution, report, X=term.matrix)
    model = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(l2), *jnp.shape(leaf))), model)
    return GLMPath(*fitted[:3], replace(model, l2=l2, intercept_at_origin=fitted.intercept_at_origin), l1, l2)


def _as_sequences(l1: Any, l2: Any, matrix: Matrix) -> tuple[Array | None, Array]:
    """`l1` and `l2`, checked, each with one entry for each fit. An `l1` of None stays None."""
    named = {"l2": l2} if l1 is None else {"l1": l1, "l2": l2}
    given = {name: as_floats(value, name, matrix.dtype) for name, value in named.items()}
    lengths = {len(value) for value in given.values() if value.ndim}
    if (
        len(lengths) != 1
        or 0 in lengths
        or any(value.shape[1:] not in ((), matrix.shape[1:]) for value in given.values())
    ):
        shapes = {name: value.shape for name, value in given.items()}
        raise ValueError(
            f"`l1` or `l2` must have shape (k,) or (k, {matrix.shape[1]}), and the other as many or none; got {shapes}."
        )
    sequences = {name: value if value.ndim else jnp.full(min(lengths), value) for name, value in given.items()}
    return sequences.get("l1"), sequences["l2"]


@compiled
def _auto_strengths(model: Specification, term: LinearLoss, settings: Settings) -> Array:
    """The strengths of `l1="auto"`. The first is the largest slope in any coefficient at the intercept-only fit."""
    objective, term, shape = model.objective(term)
    x, classes = model.start(term, shape), math.prod(shape[1:])
    if model.intercept:
        intercepts = Selection(((x.size - classes, x.size),), x.size)
        x = solve_smooth(Settings(settings.key, rescue=False), objective, x, free=intercepts)[0].x
    problem, flat = Problem.of(objective, x)
    # The margin keeps the first fit clear of the kink, where rounding would decide what is zero.
    largest = jnp.abs(gradient_of(problem)(flat)[: x.size - model.intercept * classes]).max() * (1 + half_the_digits(x))
    return lax.stop_gradient(largest) * jnp.geomspace(1, _AUTO_RANGE, _AUTO_STRENGTHS, dtype=x.dtype)


@solver
def _fit_path(
    settings: Settings, model: Specification, term: LinearLoss, l1: Array | None, l2: Array
) -> tuple[Fitted, Report]:
    """The fits for each pair of strengths in turn, stacked along a leading axis; and the solver's report."""
    _, term, shape = model.objective(term)
    term = replace(term, matrix=term.matrix.with_row_sizes())

    def problem_and_start(strengths: tuple[Array | None, Array]) -> tuple[Problem, Array]:
        objective = replace(model, l2=strengths[1]).penalized(term, shape)
        return Problem.of(objective, model.start(term, shape), model.non_smooth_part(shape, strengths[0], None))

    def fit(past: _Past, strengths: tuple[Array | None, Array]) -> tuple[_Past, tuple[Fitted, Array | bool]]:
        (problem, _), (carry, forecast) = problem_and_start(strengths), past
        start, images = on_constants(lambda: forecast.best_start(problem))
        tests = intercept_tests(term.matrix, model.origin)
        answer, _ = answer_of(recipe, problem, start, flaws, tests=tests, earlier=carry.resumed(start, images))
        result = model.reported(solution_of(answer, problem), term)
        past = select(
            result.solution.converged,
            (answer.carry, forecast.after(answer.x, answer.carry.images_under(problem))),
            past,
        )
        return past, (result, answer.needs_rescue)

    first, x = problem_and_start(jax.tree.map(lambda strengths: strengths[0], (l1, l2)))
    flaws = merge_flaws(model.flaws(term), non_negative(l1=l1, l2=l2), first.flaws(x), settings.flaws())
    recipe, state = (
        choose(first, x, replace(settings, solves=_SOLVES_FOR_A_SKETCH)),
        initial_state(settings.key, x.dtype),
    )
    start = on_constants(lambda: (recipe.init(first, x, state), Forecast.constant(x, first)))
    fits, needs_rescue = lax.scan(fit, start, (l1, l2))[1]
    return fits, Report(flaws, jnp.any(needs_rescue))
