"""Standard errors of a GLM's coefficients, and the table that shows them."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.base import at_full_precision, divide, safe_sqrt, warn
from jaxsketch.linalg import Root, Weighting
from jaxsketch.objectives.data_terms import LinearLoss
from jaxsketch.objectives.objective import term_images, total_curvature
from jaxsketch.problems.covariance import inverse_root, is_undetermined
from jaxsketch.problems.glm.specification import Specification, weights_of
from jaxsketch.problems.linear_model import recenter, split_intercept
from jaxsketch.tracing import compiled


class StandardErrors(NamedTuple):
    """The standard errors of a GLM, each field shaped like the fit's field of that name."""

    coef: Array
    intercept: Array


def check_frequencies(model: Specification, term: LinearLoss, sandwich: bool, explicit: bool) -> None:
    """Raise or warn if the weights are plainly not counts of repeated rows.

    `explicit` says that the user passed `weighting="frequency"`, which silences the warning.
    """
    weights, y = weights_of(term), term.examples.targets.astype(term.dtype)
    advice = "If each row is a mean, or the weights are only relative, pass `weighting='precision'`."
    with jax.ensure_compile_time_eval():
        if (
            model.family.has_dispersion
            and not sandwich
            and weights.sum() <= term.matrix.shape[1] + model.intercept < len(y)
        ):
            raise ValueError(f"The `weights` count {weights.sum():g} rows, too few to estimate a variance. {advice}")
        if sandwich and not explicit and model.family.name == "logistic" and jnp.any((y > 0) & (y < 1)):
            warn(f"`y` holds proportions, but the `weights` are taken to count repeated rows. {advice}")


@compiled
def standard_errors(
    model: Specification, term: LinearLoss, x: Array, *, sandwich: bool, precision: bool
) -> StandardErrors:
    """The standard errors at the fitted parameters `x`, which are in the user's units.

    `sandwich` asks for White's estimate. `precision` says that the weights are precisions, and not counts of rows.
    """
    errors = at_full_precision(partial(_standard_errors, sandwich=sandwich, precision=precision), model, term, x)
    return StandardErrors(*split_intercept(errors, model.intercept))


def _standard_errors(model: Specification, term: LinearLoss, x: Array, *, sandwich: bool, precision: bool) -> Array:
    objective, term, _ = model.objective(term)
    images, weights, loss = term_images(objective, recenter(term.matrix, x, +1)), weights_of(term), term.examples.loss
    curvature, predictions = total_curvature(objective, images), term.predictions(images[0])
    scores = jax.vmap(jax.grad(loss))(predictions, term.examples.targets)
    scores = jnp.where(weights[:, None] > 0, scores.reshape(len(weights), -1), 0.0)
    information = jnp.ones_like(weights)  # Each row's, for a unit weight. Only Pearson's dispersion reads it.
    if not model.family.is_canonical and not sandwich:
        # The Hessian is linear in the target, so its expectation is the Hessian at the mean.
        expected = replace(term.examples, targets=model.family.mean(jnp.where(weights > 0, predictions, 0.0)))
        curvature = replace(curvature, roots=(expected.root(predictions, term.matrix, x.size),))
        information = divide(curvature.roots[0].weighting.strengths()[:, 0], weights)
    rows, null = inverse_root(curvature)
    user_rows = jax.vmap(lambda row: model.in_user_units(term, row.reshape(x.shape)).ravel())(rows)
    determined = jnp.where(null[:, None], 0.0, user_rows)
    if sandwich:
        scale = jnp.broadcast_to(
            (weights if precision else safe_sqrt(weights))[:, None] / scores.shape[1] ** 0.5, scores.shape
        )
        # A root of the sandwich's middle factor, the sum of the outer products of the rows' scores.
        score_root = Root(term.matrix, Weighting(scale, basis=scores[:, None, :]), x.size).compressed()
        variance = jnp.sum((score_root @ rows.T @ determined) ** 2, axis=0)
    else:
        variance = jnp.sum(determined**2, axis=0)
        if model.family.has_dispersion:
            count = jnp.sum(weights > 0).astype(x.dtype) if precision else weights.sum()
            pearson_chi_square = weights @ divide(scores[:, 0] ** 2, information)
            variance *= pearson_chi_square / (count - jnp.sum(~null).astype(x.dtype))
    return jnp.where(is_undetermined(user_rows, null), jnp.inf, jnp.sqrt(variance)).reshape(x.shape)


class Summary(NamedTuple):
    """A GLM's table, with one entry for each coefficient and class. `p` is two-sided, from the normal law."""

    names: list[str]
    coef: Array
    standard_errors: Array
    z: Array
    p: Array

    @classmethod
    def of(cls, names: list[str], coef: Array, errors: Array) -> "Summary":
        names = names if coef.ndim == 1 else [f"{name}, class {k}" for name in names for k in range(coef.shape[1])]
        z = coef.ravel() / errors.ravel()
        return cls(names, coef.ravel(), errors.ravel(), z, jax.scipy.special.erfc(jnp.abs(z) / math.sqrt(2)))

    def __repr__(self) -> str:
        width = max(map(len, self.names))
        rows = zip(self.names, *(column.tolist() for column in self[1:]), strict=True)  # type: ignore[union-attr]
        lines = [f"{name:{width}} {coef:12.5g} {error:12.5g} {z:9.2f} {p:9.3g}" for name, coef, error, z, p in rows]
        return "\n".join([f"{'':{width}} {'coef':>12} {'std err':>12} {'z':>9} {'p':>9}", *lines])
