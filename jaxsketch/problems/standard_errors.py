"""Standard errors, from the unsketched Hessian."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.base import epsilon, safe_sqrt
from jaxsketch.linalg import Curvature, Root, Weighting, check_dense_size, factorize
from jaxsketch.objectives.data_terms import LinearLoss
from jaxsketch.objectives.objective import Objective, term_images, total_curvature
from jaxsketch.problems.families import weights_of

_UNDETERMINED = 0.25  # The power of ε at which a coefficient's share in the null space is more than rounding.


class StandardErrors(NamedTuple):
    coef: Array
    intercept: Array


def inverse_root(curvature: Curvature) -> tuple[Array, Array]:
    """Rows whose Gram matrix is the curvature's inverse, and which of them stand for its null space."""
    check_dense_size(width := curvature.width)
    identity = jnp.eye(width, dtype=curvature.diagonal.dtype)
    factor = factorize(curvature, unsquared=True, dense=True)
    return jax.vmap(factor.unwhiten)(identity), factor.lifted


def is_undetermined(rows: Array, lifted: Array) -> Array:
    """Which columns of an `inverse_root` reach into the null space."""
    null, rest = (jnp.sum(rows**2, axis=0, where=chosen[:, None]) for chosen in (lifted, ~lifted))
    return null > epsilon(rows) ** _UNDETERMINED * rest


def standard_errors(
    objective: Objective, term: LinearLoss, x: Array, family: str, sandwich: bool, report: Callable[[Array], Array]
) -> Array:
    """The standard errors of the linear map `report` of `x`. `term` is the objective's first, the data's."""
    images = term_images(objective, x)
    curvature, weights = total_curvature(objective, images), weights_of(term)
    scores = jax.vmap(jax.grad(term.examples.loss))(term.predictions(images[0]), term.examples.targets)
    scores = jnp.where(weights[:, None] > 0, scores.reshape(len(weights), -1), 0.0)
    if family == "gamma" and not sandwich:
        # The only family here whose expected information differs from the observed.
        curvature = replace(curvature, roots=(Root(term.matrix, Weighting(safe_sqrt(weights)[:, None]), x.size),))
    columns, lifted = inverse_root(curvature)
    reported = jax.vmap(lambda column: report(column.reshape(x.shape)).ravel())(columns)
    spread = jnp.where(lifted[:, None], 0.0, reported)
    if sandwich:
        outputs = scores.shape[1]
        scale = jnp.broadcast_to(safe_sqrt(weights / outputs)[:, None], scores.shape)
        meat = Root(term.matrix, Weighting(scale, basis=scores[:, None, :]), x.size).compressed()
        variance = jnp.sum((meat @ columns.T @ spread) ** 2, axis=0)
    else:
        variance = jnp.sum(spread**2, axis=0)
        if family in ("gaussian", "gamma"):
            rank = jnp.sum(~lifted).astype(x.dtype)
            variance *= weights @ scores[:, 0] ** 2 / (weights.sum() - rank)
    return jnp.where(is_undetermined(reported, lifted), jnp.inf, jnp.sqrt(variance)).reshape(x.shape)
