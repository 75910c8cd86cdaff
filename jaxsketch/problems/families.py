"""The GLM families, and the statement of a GLM as terms."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.base import Flaws, PyTree, record
from jaxsketch.linalg import Curvature, Root
from jaxsketch.objectives.data_terms import LinearLoss
from jaxsketch.objectives.losses import Gamma, Logistic, Loss, Poisson, Softmax, Squared
from jaxsketch.objectives.objective import Term


class Family(NamedTuple):
    loss: Loss
    mean: Callable[[Array], Array]
    """The inverse link."""


FAMILIES = {
    "gaussian": Family(Squared(), lambda predictor: predictor),
    "logistic": Family(Logistic(), jax.nn.sigmoid),
    "poisson": Family(Poisson(), jnp.exp),
    "gamma": Family(Gamma(), jnp.exp),
    "multinomial": Family(Softmax(), jax.nn.softmax),
}


def weights_of(term: LinearLoss) -> Array:
    return jnp.ones(term.matrix.shape[0], term.dtype) if term.examples.weights is None else term.examples.weights


def first_intercept(family: str, term: LinearLoss) -> Array:
    """The best intercept with no features, for the families whose targets can be of any size."""
    weights, y = weights_of(term), term.examples.targets.astype(term.dtype)
    offset = jnp.zeros_like(y) if term.offset is None else term.offset
    if family == "gaussian":
        return jnp.average(y - offset, weights=weights)
    if family == "poisson":
        level = jnp.log(weights @ y) - jax.nn.logsumexp(offset, b=weights)
    else:
        level = jax.nn.logsumexp(-offset, b=weights * y) - jnp.log(weights.sum())
    return jnp.where(jnp.isfinite(level), level, 0.0)


def single_class(family: str, term: LinearLoss) -> Flaws:
    if family not in ("logistic", "multinomial"):
        return {}
    y, counted = term.examples.targets.astype(term.dtype), weights_of(term) > 0
    low, high = y.min(initial=jnp.inf, where=counted), y.max(initial=-jnp.inf, where=counted)
    single = (low == high) if family == "multinomial" else (low == 1) | (high <= 0)
    return {"`y` must hold more than one class.": single & counted.any()}


@record
class ClassShift(Term):
    """No value, but curvature along the directions that add one number to every class, and so change nothing.

    The gradient has no part along them, so the answer is the same, and the Hessian is no longer singular.
    """

    strengths: Array
    """One for each of the last rows of the parameters."""

    bounded_below = True

    def value(self, image: PyTree) -> Array:
        return jnp.zeros((), image.dtype)

    def curvature(self, image: PyTree) -> Curvature:
        count = len(self.strengths)
        picks = jnp.eye(count, len(image), len(image) - count, dtype=image.dtype) * jnp.sqrt(self.strengths)[:, None]
        return Curvature.of(Root.of(jnp.repeat(picks, image.shape[1], axis=1)))

    @classmethod
    def of(cls, term: LinearLoss, classes: int, free: Array | None) -> "ClassShift":
        """For the intercept, and for the coefficients marked `free` of any penalty."""
        weights = jax.lax.stop_gradient(weights_of(term))
        totals = weights.sum()[None]
        if free is not None:
            squares = jnp.where(free, jax.lax.stop_gradient(term.matrix).squares_times(weights, transpose=True), 0.0)
            totals = jnp.concatenate([squares, totals]) if term.matrix.intercept else squares
        return cls(totals / classes**3)
