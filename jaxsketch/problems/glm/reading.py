"""Check a GLM's arguments, and turn its data into a loss term."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.base import is_traced, raise_flaws
from jaxsketch.inputs import (
    as_column,
    as_count,
    as_flag,
    as_floats,
    check_alignment,
    check_data,
    check_totals,
    encode,
    is_frame,
    is_series,
    learn_schema,
    less_origin,
    origin_of,
    with_zero_weights,
)
from jaxsketch.linalg import Matrix, as_matrix
from jaxsketch.objectives.data_terms import LinearLoss, linear_term
from jaxsketch.problems.glm.families import Family, as_family
from jaxsketch.problems.glm.specification import Specification
from jaxsketch.problems.linear_model import LinearFit


def read_glm(
    X: Any,
    y: Any,
    family: Any,
    *,
    l2: Any,
    weights: Any,
    offset: Any,
    intercept: Any,
    num_classes: Any,
    constrained: bool,
) -> tuple[Specification, LinearLoss]:
    """The model that `fit_glm`'s arguments describe, and the loss on its data, with no intercept or penalty yet.

    `constrained` says whether the fit has an l1 penalty or a set.
    """
    family, intercept = as_family(family), as_flag(intercept, "intercept")
    check_alignment(X, y=y, weights=weights, offset=offset)
    weights = as_column(weights, "weights")
    targets, offset = as_column(y, "y", weights), as_column(offset, "offset")
    schema = learn_schema(X, intercept) if is_frame(X) else None
    has_table = is_frame(X) or is_frame(y) or is_series(y)
    if has_table and (weights is None or is_traced(weights) or jnp.ndim(weights) != 1 or jax.device_get(weights)[-1]):
        check_totals(X=X, y=y)
    X = X if schema is None else encode(X, schema)
    origin = origin_of(X, "X") if intercept else None
    X, extras = X if origin is None else less_origin(X, origin, "X"), (weights is not None, offset is not None)
    check_data(X=X, y=targets)
    X, weights, y, offset = with_zero_weights(X, weights, y=targets, offset=offset)
    matrix = as_matrix(X, "X")
    term = linear_term(family.loss, matrix, y, weights, offset)
    if term.examples.targets.ndim != 1:
        raise ValueError(f"`y` must be a vector, got {term.examples.targets.shape[1:]} for each row.")
    classes = _count_classes(family, term.examples.targets, num_classes)
    l2 = as_strength(l2, "l2", matrix)
    return Specification(l2, family, intercept, classes, constrained, schema, extras, origin), term


def as_strength(value: Any, name: str, X: Matrix) -> Array:
    """A penalty's strength, which is a scalar or has one entry for each column of `X`."""
    strength = as_floats(value, name, X.dtype)
    if strength.shape not in ((), X.shape[1:]):
        raise ValueError(f"`{name}` must be a scalar or have shape {X.shape[1:]}, got {strength.shape}.")
    return strength


def as_start(warm_start: Any, model: Specification, term: LinearLoss) -> Array:
    """The user's `warm_start` as one array of parameters, with the intercept as a last row if the model has one."""
    pair = (warm_start.coef, warm_start.intercept) if isinstance(warm_start, LinearFit) else warm_start
    if not isinstance(pair, tuple) or len(pair) != 2:
        raise TypeError("`warm_start` must be an earlier fit or a pair `(coef, intercept)`.")
    coef, intercept = (as_floats(part, "warm_start", term.dtype) for part in pair)
    shape = model.shape(term)
    if coef.shape != shape or intercept.shape not in ((), shape[1:]):
        raise ValueError(f"`warm_start` must have `coef` of shape {shape}, got {coef.shape} and {intercept.shape}.")
    return jnp.concatenate([coef, jnp.broadcast_to(intercept, (1, *shape[1:]))]) if model.intercept else coef


def _count_classes(family: Family, y: Array, num_classes: int | None) -> int | None:
    """The number of classes, from `num_classes` or else the largest label. None unless the family is multinomial."""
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
