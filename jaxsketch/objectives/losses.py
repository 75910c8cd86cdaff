"""Losses of one example, `loss(prediction, target)`. Any convex JAX function of that form can be used as a loss too.

All but `softmax` act entry by entry on a vector prediction, and add the results.
"""

import abc
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxsketch.base import (
    Flaws,
    Handle,
    PyTree,
    divide,
    every,
    finite,
    record,
    safe_sqrt,
    static,
    unwrap,
    where_finite,
    with_derivative_of,
)
from jaxsketch.inputs import as_scalar
from jaxsketch.linalg import Weighting
from jaxsketch.tracing import Function, UserFunction

__all__ = ["gamma", "huber", "logistic", "poisson", "softmax", "squared", "squared_hinge"]
# How far from 1 a row of probabilities may sum: enough for bfloat16, or for a table with three digits.
_SUM_ROUNDING = 0.01

Shape = tuple[int, ...] | None
"""The shape of one example's prediction, or None if the shape is not known."""


class Loss(abc.ABC):
    """A loss of one example's prediction and target, as the solvers see it. Users hold a `PublicLoss` instead."""

    has_linear_tails = False
    """Whether the loss may be linear far from its target, so that most examples can have no curvature."""
    bounded_below = False
    """Whether the loss is known to be bounded below."""
    has_log_link = False
    """Whether the prediction is the logarithm of a mean. Such a loss may be negative."""
    is_of_residual = False
    """Whether the loss depends only on the residual, prediction minus target, and is in the residual's unit squared."""

    @abc.abstractmethod
    def __call__(self, prediction: Any, target: Any) -> Array: ...

    @abc.abstractmethod
    def root(self, prediction: Array, target: PyTree) -> Weighting:
        """A square root of the Hessian in the prediction, with any negative curvature dropped."""

    def in_unit(self, unit: Array) -> Self:
        """For a loss that `is_of_residual`: the loss divided by `unit²`, as a function of residuals over `unit`."""
        return self

    def omitted_constant(self, targets: Array) -> Array | None:
        """For each target, a constant to add when the loss is reported, or None if there is no such constant.

        Solvers leave the constant out, since its rounding error would hide changes in the rest of the loss.
        """
        return None

    def flaws(self, targets: PyTree, name: str, shape: Shape) -> Flaws:
        """The checks of the loss's settings and of all the `targets`, which messages call `name`."""
        return finite(**{name: targets})

    def traced(self, prediction: Any, target: PyTree, dtype: DTypeLike | None) -> Self:
        """The loss with any user's function traced at one example's `abstract` prediction and target."""
        return self


@record
class UserLoss(Loss):
    """A loss given by a user's function. If the function returns an array, the entries are added."""

    function: UserFunction

    isotropic: bool = static(default=False)
    """Whether each vector along the prediction's last axis gets one scalar curvature, in place of a dense Hessian."""
    has_linear_tails = True

    def __call__(self, prediction: Any, target: Any) -> Array:
        return jnp.sum(self.function(prediction, target)).astype(prediction.dtype)

    def derivatives(self, prediction: Array, target: PyTree) -> tuple[Array, Callable[[Array], Array]]:
        """The slope in the prediction, and the product with the Hessian. Neither needs a forward derivative."""
        slope, pullback = jax.vjp(jax.grad(lambda prediction: self(prediction, target)), prediction)
        return slope, lambda vector: pullback(vector)[0]

    def root(self, prediction: Array, target: PyTree) -> Weighting:
        (slope, hessian), size = self.derivatives(prediction, target), prediction.size
        if size == 1:
            return Weighting(safe_sqrt(hessian(jnp.ones_like(slope))).ravel())
        if not self.isotropic:
            units = jnp.eye(size, dtype=slope.dtype).reshape(size, *slope.shape)
            values, vectors = where_finite(jnp.linalg.eigh, jax.vmap(hessian)(units).reshape(size, size))
            return Weighting(safe_sqrt(values), basis=vectors.T)
        # The curvature along the slope, which is where a step will move the prediction.
        probe = divide(slope, jnp.abs(slope).max(-1, keepdims=True), 1.0)
        curvature = jnp.sum(probe * hessian(probe), -1, keepdims=True) / jnp.sum(probe**2, -1, keepdims=True)
        return Weighting(jnp.broadcast_to(safe_sqrt(curvature), prediction.shape).ravel())

    def traced(self, prediction: Any, target: PyTree, dtype: DTypeLike | None) -> Self:
        return replace(self, function=self.function.traced(prediction, target, dtype=dtype))


class Entrywise(Loss):
    """A loss that is a sum over the entries of the prediction, so that its Hessian is diagonal."""

    bounded_below = True

    @abc.abstractmethod
    def entries(self, prediction: Array, target: Array) -> Array:
        """The loss of each entry, before the sum."""

    def target_rule(self, targets: Array) -> tuple[str, Array] | None:
        """The words for what a target must be, and a mask of the valid targets. None if any finite target is valid."""
        return None

    def __call__(self, prediction: Any, target: Any) -> Array:
        prediction = jnp.asarray(prediction)
        prediction = prediction if jnp.issubdtype(prediction.dtype, jnp.floating) else prediction.astype(float)
        target = jnp.asarray(target, prediction.dtype)
        if target.size != prediction.size:
            raise ValueError(f"A prediction has shape {prediction.shape}, but its target `y` has {target.shape}.")
        return jnp.sum(self.entries(prediction, target.reshape(prediction.shape)))

    def root(self, prediction: Array, target: PyTree) -> Weighting:
        slope = jax.grad(lambda prediction: self(prediction, target))
        return Weighting(safe_sqrt(jax.jvp(slope, (prediction,), (jnp.ones_like(prediction),))[1]).ravel())

    def flaws(self, targets: PyTree, name: str, shape: Shape) -> Flaws:
        flaws = finite(**{name: targets})
        if rule := self.target_rule(jnp.asarray(jnp.real(targets), float)):
            requirement, is_valid = rule
            flaws[f"`{name}` must be {requirement} for this loss."] = ~every(is_valid | jnp.isnan(targets))
        return flaws


@record
class Squared(Entrywise):
    """The squared error, `½ |prediction − target|²`.

    Args:
        prediction: A scalar or an array. A model's prediction may be complex.
        target: The observed value for each entry of `prediction`. For a model it may be complex.

    Returns:
        The loss, a scalar that is summed over the entries.
    """

    is_of_residual = True

    def __call__(self, prediction: Any, target: Any) -> Array:
        if jnp.iscomplexobj(prediction) or jnp.iscomplexobj(target):
            prediction, target = (jnp.stack([jnp.real(z), jnp.imag(z)]) for z in (prediction, target))
        return Entrywise.__call__(self, prediction, target)

    def entries(self, prediction: Array, target: Array) -> Array:
        return (prediction - target) ** 2 / 2


@jax.custom_jvp
def _sigmoids(u: Array) -> tuple[Array, Array]:
    """`σ(u)` and `σ(−u)`. Each value and its derivative stay accurate however near 1 the other value is."""
    odds = jnp.exp(u)
    return 1 / (1 + 1 / odds), 1 / (1 + odds)


@_sigmoids.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    positive, negative = _sigmoids(*primals)
    change = positive * negative * tangents[0]
    return (positive, negative), (change, -change)


@jax.custom_jvp
def _cross_entropy(u: Array, probability: Array) -> Array:
    """The cross-entropy of a logit `u` against a target `probability`, where a label of −1 stands for 0."""
    # On a CPU, XLA vectorizes a sum over this expression. With a `where` in it, the sum takes several times as long.
    probability = jnp.maximum(probability, 0.0)
    return jnp.log1p(jnp.exp(-jnp.abs(u))) + jnp.maximum(u, 0.0) * (1 - probability) - jnp.minimum(u, 0.0) * probability


@_cross_entropy.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (u, target), (positive, negative) = primals, _sigmoids(primals[0])
    probability = with_derivative_of(target, jnp.maximum(target, 0.0))
    return _cross_entropy(u, target), ((1 - probability) * positive - probability * negative) * tangents[
        0
    ] - u * tangents[1]


def _are_signs(targets: Array) -> Array:
    """Whether every target is ±1. Targets are tested together, since a mix of −1, 0 and 1 would be three classes."""
    return every(jnp.abs(targets) == 1)


@record
class Logistic(Entrywise):
    """The cross-entropy of a logit, for two classes.

    Args:
        prediction: The logit (log odds) of the positive class, as a scalar or an array.
        target: A label for each logit, either 0/1 or ±1. A value between 0 and 1 is a proportion.

    Returns:
        The loss, a scalar that is summed over the entries.
    """

    def entries(self, prediction: Array, target: Array) -> Array:
        return _cross_entropy(prediction, target)

    def target_rule(self, targets: Array) -> tuple[str, Array]:
        return "0/1, ±1 or a proportion", _are_signs(targets) | ((targets >= 0) & (targets <= 1))


@record
class Poisson(Entrywise):
    """The Poisson loss for counts, with the log link: `exp(prediction) − target · prediction`.

    Args:
        prediction: The logarithm of the mean, as a scalar or an array.
        target: A non-negative count for each entry of `prediction`.

    Returns:
        The loss, a scalar that is summed over the entries.
    """

    has_log_link = True

    def entries(self, prediction: Array, target: Array) -> Array:
        return jnp.exp(prediction) - target * prediction

    def target_rule(self, targets: Array) -> tuple[str, Array]:
        return "non-negative", targets >= 0


@record
class Gamma(Entrywise):
    """The gamma loss for positive amounts, with the log link: `target · exp(−prediction) + prediction`.

    Args:
        prediction: The logarithm of the mean, as a scalar or an array.
        target: A positive amount for each entry of `prediction`.

    Returns:
        The loss, a scalar that is summed over the entries.
    """

    has_log_link = True

    def entries(self, prediction: Array, target: Array) -> Array:
        return target * jnp.exp(-prediction) + prediction

    def target_rule(self, targets: Array) -> tuple[str, Array]:
        return "positive", targets > 0


@record
class Tweedie(Entrywise):
    """Half the deviance for the variance `μ^power`, less a constant, with the log link."""

    power: Array

    has_log_link = True

    def entries(self, prediction: Array, target: Array) -> Array:
        power = self.power.astype(prediction.dtype)
        return _box_cox(prediction, 2 - power) - target * _box_cox(prediction, 1 - power)

    def target_rule(self, targets: Array) -> tuple[str, Array]:
        return "non-negative, and positive for a power of 2,", (targets > 0) | ((targets == 0) & (self.power < 2))

    def flaws(self, targets: PyTree, name: str, shape: Shape) -> Flaws:
        return {
            "`power` must be from 1 to 2.": ~((self.power >= 1) & (self.power <= 2)),
            **super().flaws(targets, name, shape),
        }


def _box_cox(logarithm: Array, power: Array) -> Array:
    """`(μ^power − 1) / power`, where `logarithm` is `log μ`. At a power of zero the result is `log μ`."""
    nonzero_power = jnp.where(power == 0, 1.0, power)
    # `expm1`'s own derivative, `expm1 + 1`, would lose the curvature of a large mean.
    numerator = with_derivative_of(jnp.exp(power * logarithm), jnp.expm1(power * logarithm))
    return jnp.where(power == 0, logarithm + power * logarithm**2 / 2, numerator / nonzero_power)


@record
class NegativeBinomial(Entrywise):
    """The negative log-likelihood for the variance `μ + dispersion μ²`, less a constant, with the log link."""

    dispersion: Array

    has_log_link = True

    def entries(self, prediction: Array, target: Array) -> Array:
        dispersion = self.dispersion.astype(prediction.dtype)
        log_odds, zero = prediction + jnp.log(dispersion), jnp.zeros_like(target)
        return target * _cross_entropy(-log_odds, zero) + _cross_entropy(log_odds, zero) / dispersion

    def omitted_constant(self, targets: Array) -> Array:
        return targets * jnp.log(self.dispersion.astype(targets.dtype))

    def target_rule(self, targets: Array) -> tuple[str, Array]:
        return "non-negative", targets >= 0

    def flaws(self, targets: PyTree, name: str, shape: Shape) -> Flaws:
        valid = (self.dispersion > 0) & jnp.isfinite(self.dispersion)
        return {"`dispersion` must be positive and finite.": ~valid, **super().flaws(targets, name, shape)}


@record
class SquaredHinge(Entrywise):
    """The squared hinge loss, `max(0, 1 − label · prediction)²`, for a label of ±1.

    Args:
        prediction: A score that is positive for the positive class, as a scalar or an array.
        target: A label for each score, either 0/1 or ±1. A target of 0 stands for the label −1.

    Returns:
        The loss, a scalar that is summed over the entries.
    """

    def entries(self, prediction: Array, target: Array) -> Array:
        shortfall = 1 - jnp.where(target > 0, prediction, -prediction)
        return jnp.where(shortfall <= 0, 0.0, shortfall) ** 2

    def target_rule(self, targets: Array) -> tuple[str, Array]:
        return "0/1 or ±1", _are_signs(targets) | (targets == 0) | (targets == 1)


@record
class Huber(Entrywise):
    """`½ r²` for a residual `|r| ≤ delta`, and `delta (|r| − ½ delta)` beyond."""

    delta: Array

    has_linear_tails = is_of_residual = True

    def in_unit(self, unit: Array) -> Self:
        return replace(self, delta=self.delta / unit)

    def entries(self, prediction: Array, target: Array) -> Array:
        residual, delta = prediction - target, self.delta.astype(prediction.dtype)
        return jnp.where(jnp.abs(residual) <= delta, residual**2 / 2, delta * (jnp.abs(residual) - delta / 2))

    def flaws(self, targets: PyTree, name: str, shape: Shape) -> Flaws:
        return {"`delta` must be positive.": ~(self.delta > 0), **finite(**{name: targets})}


def _soft_cross_entropy(logits: Array, probabilities: Array, /) -> Array:
    """The cross-entropy of one vector of logits against a vector of class probabilities."""
    top = jnp.arange(len(logits), dtype=jnp.int32) == jnp.argmax(logits).astype(jnp.int32)
    margins = logits - jnp.where(top, logits, 0.0).sum()
    rest = jnp.log1p(jnp.where(top, 0.0, jnp.exp(margins)).sum())
    return probabilities.sum() * rest - probabilities @ jnp.where(
        jnp.isneginf(margins) & (probabilities == 0), 0.0, margins
    )


def _hard_cross_entropy(logits: Array, label: Array, /) -> Array:
    """The cross-entropy of one vector of logits against an integer label. A label out of range gives NaN."""
    chosen = jnp.arange(len(logits), dtype=jnp.int32) == label
    margins = logits - jnp.where(chosen, logits, 0.0).sum()
    top = lax.stop_gradient(margins.max())
    # The label's own term stays out of the sum, so that a small loss keeps its digits.
    loss = top + jnp.log1p(jnp.where(chosen, 0.0, jnp.exp(margins - top)).sum() + jnp.expm1(-top))
    return jnp.where(chosen.any(), loss, jnp.nan)


@record
class Softmax(Loss):
    """The cross-entropy of a vector of logits, for any number of classes.

    Args:
        prediction: Logits of shape `(..., k)`, whose last axis holds the `k` classes.
        target: For each vector of logits, an integer label from 0 to `k − 1`, or a vector of `k` probabilities.

    Returns:
        The loss, a scalar that is summed over all the vectors of logits.
    """

    bounded_below = True

    def __call__(self, prediction: Any, target: Any) -> Array:
        logits, target = jnp.asarray(prediction), jnp.asarray(target)
        if logits.ndim and logits.shape[-1] > 1 and target.shape == logits.shape:
            entropy, target = _soft_cross_entropy, target.astype(logits.dtype).reshape(-1, logits.shape[-1])
        elif logits.ndim and target.squeeze().shape == tuple(length for length in logits.shape[:-1] if length != 1):
            entropy, target = _hard_cross_entropy, target.astype(jnp.int32).ravel()
        else:
            raise ValueError(
                "`softmax` takes logits of shape (..., k), as an `x` of shape (d, k) gives, and a label or "
                f"k probabilities for each k of them; got {logits.shape} and {target.shape}."
            )
        if logits.ndim == 1:
            return entropy(logits, target[0])
        return jax.vmap(entropy)(logits.reshape(-1, logits.shape[-1]), target).sum()

    def root(self, prediction: Array, target: PyTree) -> Weighting:
        probabilities = jax.nn.softmax(prediction).ravel()
        return Weighting(
            jnp.sqrt(probabilities), center=probabilities, positions=prediction.size // prediction.shape[-1]
        )

    def flaws(self, targets: PyTree, name: str, shape: Shape) -> Flaws:
        values, classes = jnp.asarray(targets, float), shape[-1] if shape else jnp.inf
        are_labels = every((values >= 0) & (values == jnp.round(values)) & (values < classes))
        if values.ndim == 1 or (shape is not None and values.shape[1:] != shape):
            return {f"`{name}` must hold integer labels from 0 to one less than the number of classes.": ~are_labels}
        are_probabilities = every((values.min(-1) >= 0) & (jnp.abs(values.sum(-1) - 1) <= _SUM_ROUNDING))
        message = f"Each row of `{name}` must hold probabilities that sum to 1"
        return (
            {f"{message}.": ~are_probabilities}
            if shape
            else {f"{message}, or labels.": ~(are_probabilities | are_labels)}
        )


@record
class NegatedDensity(Loss):
    """Minus a prediction that is a log density.

    The loss's curvature is taken to be 1, so that the Gauss-Newton matrix is the sum of the scores' outer products.
    """

    def __call__(self, prediction: Any, target: Any) -> Array:
        return -jnp.sum(prediction)

    def root(self, prediction: Array, target: PyTree) -> Weighting:
        return Weighting(jnp.ones_like(prediction).ravel())


class PublicLoss(Handle[Loss]):
    # A loss as users hold it. Each instance shows the docstring of the loss that it wraps.
    __doc__ = property(lambda self: unwrap(self).__doc__)  # type: ignore[assignment]

    def __call__(self, prediction: Any, target: Any) -> Array:
        return unwrap(self)(prediction, target)


squared, logistic, poisson, gamma = map(PublicLoss, (Squared(), Logistic(), Poisson(), Gamma()))
squared_hinge, softmax = map(PublicLoss, (SquaredHinge(), Softmax()))


def as_loss(loss: Callable[..., Any]) -> Loss:
    """The solvers' `Loss` for one of `js.losses` or for a user's function."""
    if isinstance(loss, PublicLoss):
        return unwrap(loss)
    return loss if isinstance(loss, Loss) else UserLoss(Function.of(loss, "loss"))


def huber(delta: Any) -> PublicLoss:
    """The Huber loss: `½ r²` for a residual `|r| ≤ delta`, and `delta (|r| − ½ delta)` beyond.

    Args:
        delta: The positive size of residual at which the loss turns from quadratic to linear.

    Returns:
        A loss, called as `loss(prediction, target)`, whose residual is `r = prediction − target`.

    >>> float(js.losses.huber(1.0)(3.0, 0.0))
    2.5
    """
    return PublicLoss(Huber(as_scalar(delta, "delta")))
