"""Losses of one example, `loss(prediction, target)`. Any convex JAX function of that form can stand beside them.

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
    Function,
    Handle,
    PyTree,
    UserFunction,
    as_scalar,
    divide,
    every,
    finite,
    record,
    safe_sqrt,
    static,
    unwrap,
    with_derivative_of,
)
from jaxsketch.linalg import Weighting

__all__ = ["gamma", "huber", "logistic", "poisson", "softmax", "squared", "squared_hinge"]
_SUM_ROUNDING = 0.01  # How far probabilities may sum from 1: enough for bfloat16, or for a table with three digits.

Shape = tuple[int, ...] | None
"""That of one example's prediction, if it is known."""


class Loss(abc.ABC):
    has_linear_tails = False
    """Whether the loss may be linear far from its target, so that most examples can have no curvature."""
    bounded_below = False
    """Whether the loss is known to be bounded below."""
    has_log_link = False
    """Whether the prediction is the logarithm of a mean. Such a loss may be negative."""
    is_of_residual = False
    """Whether the loss depends only on the prediction less the target, and has the square of their unit."""

    @abc.abstractmethod
    def __call__(self, prediction: Any, target: Any) -> Array: ...

    def root(self, prediction: Array, target: PyTree) -> Weighting:
        """A square root of the Hessian in the prediction, with any negative curvature dropped."""
        if prediction.size == 1:
            return self._diagonal_root(prediction, target)
        hessian = jax.hessian(self)(prediction, target).reshape(prediction.size, prediction.size)
        values, vectors = jnp.linalg.eigh(hessian)
        return Weighting(safe_sqrt(values), basis=vectors.T)

    def _diagonal_root(self, prediction: Array, target: PyTree) -> Weighting:
        slope = jax.grad(lambda prediction: self(prediction, target))
        return Weighting(safe_sqrt(jax.jvp(slope, (prediction,), (jnp.ones_like(prediction),))[1]).ravel())

    def over(self, unit: Array) -> Self:
        """For a loss that `is_of_residual`, the same loss of residuals that have been divided by `unit`."""
        return self

    def omitted(self, targets: Array) -> Array | None:
        """For each target, a constant that belongs to the reported loss, but whose rounding would drown the rest."""
        return None

    def flaws(self, targets: PyTree, name: str, shape: Shape) -> Flaws:
        return finite(**{name: targets})

    def traced(self, prediction: Any, target: PyTree, dtype: DTypeLike | None) -> Self:
        return self


@record
class UserLoss(Loss):
    function: UserFunction

    isotropic: bool = static(default=False)
    """Whether to give each run along the last axis one curvature, in place of a dense Hessian of many outputs."""
    has_linear_tails = True

    def __call__(self, prediction: Any, target: Any) -> Array:
        return jnp.sum(self.function(prediction, target)).astype(prediction.dtype)

    def root(self, prediction: Array, target: PyTree) -> Weighting:
        if not self.isotropic:
            return Loss.root(self, prediction, target)
        slope, hessian = jax.linearize(jax.grad(lambda prediction: self(prediction, target)), prediction)
        # The curvature along the slope, which is where a step will move the prediction.
        probe = divide(slope, jnp.abs(slope).max(-1, keepdims=True), 1.0)
        bend = jnp.sum(probe * hessian(probe), -1, keepdims=True) / jnp.sum(probe**2, -1, keepdims=True)
        return Weighting(jnp.broadcast_to(safe_sqrt(bend), prediction.shape).ravel())

    def traced(self, prediction: Any, target: PyTree, dtype: DTypeLike | None) -> Self:
        return replace(self, function=self.function.traced(prediction, target, dtype=dtype))


class Entrywise(Loss):
    bounded_below = True

    @abc.abstractmethod
    def entries(self, prediction: Array, target: Array) -> Array: ...

    def allows(self, targets: Array) -> tuple[str, Array] | None:
        """What the targets must be, and which of them are."""
        return None

    def __call__(self, prediction: Any, target: Any) -> Array:
        prediction = jnp.asarray(prediction)
        prediction = prediction if jnp.issubdtype(prediction.dtype, jnp.floating) else prediction.astype(float)
        target = jnp.asarray(target, prediction.dtype)
        if target.size != prediction.size:
            raise ValueError(f"A prediction has shape {prediction.shape}, but its target `y` has {target.shape}.")
        return jnp.sum(self.entries(prediction, target.reshape(prediction.shape)))

    def root(self, prediction: Array, target: PyTree) -> Weighting:
        return self._diagonal_root(prediction, target)

    def flaws(self, targets: PyTree, name: str, shape: Shape) -> Flaws:
        flaws = finite(**{name: targets})
        if rule := self.allows(jnp.asarray(jnp.real(targets), float)):
            flaws[f"`{name}` must be {rule[0]} for this loss."] = ~every(rule[1] | jnp.isnan(targets))
        return flaws


@record
class Squared(Entrywise):
    """`½ |prediction − target|²`. For a model, both may be complex."""

    is_of_residual = True

    def __call__(self, prediction: Any, target: Any) -> Array:
        if jnp.iscomplexobj(prediction) or jnp.iscomplexobj(target):
            prediction, target = (jnp.stack([jnp.real(z), jnp.imag(z)]) for z in (prediction, target))
        return Entrywise.__call__(self, prediction, target)

    def entries(self, prediction: Array, target: Array) -> Array:
        return (prediction - target) ** 2 / 2


@jax.custom_jvp
def _sigmoids(u: Array) -> tuple[Array, Array]:
    """`σ(u)` and `σ(−u)`, each accurate however near 1 the other is, and so is their derivative."""
    odds = jnp.exp(u)
    return 1 / (1 + 1 / odds), 1 / (1 + odds)


@_sigmoids.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    up, down = _sigmoids(*primals)
    change = up * down * tangents[0]
    return (up, down), (change, -change)


@jax.custom_jvp
def _cross_entropy(u: Array, chance: Array) -> Array:
    """Of a logit `u` against a `chance`, where a label of −1 stands for a chance of 0."""
    # XLA vectorizes a sum of this form on a CPU. With a `where` in it, the sum takes several times as long.
    chance = jnp.maximum(chance, 0.0)
    return jnp.log1p(jnp.exp(-jnp.abs(u))) + jnp.maximum(u, 0.0) * (1 - chance) - jnp.minimum(u, 0.0) * chance


@_cross_entropy.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (u, target), (up, down) = primals, _sigmoids(primals[0])
    chance = with_derivative_of(target, jnp.maximum(target, 0.0))
    return _cross_entropy(u, target), ((1 - chance) * up - chance * down) * tangents[0] - u * tangents[1]


def _are_signs(targets: Array) -> Array:
    """All of them must be: −1 beside 0 is a third class."""
    return every(jnp.abs(targets) == 1)


@record
class Logistic(Entrywise):
    """The cross-entropy of a logit. Targets are 0/1 or ±1; one between 0 and 1 is a proportion."""

    def entries(self, prediction: Array, target: Array) -> Array:
        return _cross_entropy(prediction, target)

    def allows(self, targets: Array) -> tuple[str, Array]:
        return "0/1, ±1 or a proportion", _are_signs(targets) | ((targets >= 0) & (targets <= 1))


@record
class Poisson(Entrywise):
    """`exp(prediction) − target · prediction`: counts, with the log link."""

    has_log_link = True

    def entries(self, prediction: Array, target: Array) -> Array:
        return jnp.exp(prediction) - target * prediction

    def allows(self, targets: Array) -> tuple[str, Array]:
        return "non-negative", targets >= 0


@record
class Gamma(Entrywise):
    """`target · exp(−prediction) + prediction`: positive amounts, with the log link."""

    has_log_link = True

    def entries(self, prediction: Array, target: Array) -> Array:
        return target * jnp.exp(-prediction) + prediction

    def allows(self, targets: Array) -> tuple[str, Array]:
        return "positive", targets > 0


@record
class Tweedie(Entrywise):
    """Half the deviance for the variance `μ^power`, less a constant, with the log link."""

    power: Array

    has_log_link = True

    def entries(self, prediction: Array, target: Array) -> Array:
        power = self.power.astype(prediction.dtype)
        return _box_cox(prediction, 2 - power) - target * _box_cox(prediction, 1 - power)

    def allows(self, targets: Array) -> tuple[str, Array]:
        return "non-negative, and positive for a power of 2,", (targets > 0) | ((targets == 0) & (self.power < 2))

    def flaws(self, targets: PyTree, name: str, shape: Shape) -> Flaws:
        return {
            "`power` must be from 1 to 2.": ~((self.power >= 1) & (self.power <= 2)),
            **super().flaws(targets, name, shape),
        }


def _box_cox(logarithm: Array, power: Array) -> Array:
    """`(μ^power − 1) / power`, which at a power of zero is `log μ`."""
    safe = jnp.where(power == 0, 1.0, power)
    # `expm1`'s own derivative, `expm1 + 1`, would lose the curvature of a large mean.
    power_of_mean = with_derivative_of(jnp.exp(power * logarithm), jnp.expm1(power * logarithm))
    return jnp.where(power == 0, logarithm + power * logarithm**2 / 2, power_of_mean / safe)


@record
class NegativeBinomial(Entrywise):
    """The negative log-likelihood for the variance `μ + dispersion μ²`, less a constant, with the log link."""

    dispersion: Array

    has_log_link = True

    def entries(self, prediction: Array, target: Array) -> Array:
        dispersion = self.dispersion.astype(prediction.dtype)
        odds, zero = prediction + jnp.log(dispersion), jnp.zeros_like(target)
        return target * _cross_entropy(-odds, zero) + _cross_entropy(odds, zero) / dispersion

    def omitted(self, targets: Array) -> Array:
        return targets * jnp.log(self.dispersion.astype(targets.dtype))

    def allows(self, targets: Array) -> tuple[str, Array]:
        return "non-negative", targets >= 0

    def flaws(self, targets: PyTree, name: str, shape: Shape) -> Flaws:
        valid = (self.dispersion > 0) & jnp.isfinite(self.dispersion)
        return {"`dispersion` must be positive and finite.": ~valid, **super().flaws(targets, name, shape)}


@record
class SquaredHinge(Entrywise):
    """`max(0, 1 − label · prediction)²`. Targets are 0/1 or ±1."""

    def entries(self, prediction: Array, target: Array) -> Array:
        shortfall = 1 - jnp.where(target > 0, prediction, -prediction)
        return jnp.where(shortfall <= 0, 0.0, shortfall) ** 2

    def allows(self, targets: Array) -> tuple[str, Array]:
        return "0/1 or ±1", _are_signs(targets) | (targets == 0) | (targets == 1)


@record
class Huber(Entrywise):
    delta: Array

    has_linear_tails = is_of_residual = True

    def over(self, unit: Array) -> Self:
        return replace(self, delta=self.delta / unit)

    def entries(self, prediction: Array, target: Array) -> Array:
        residual, delta = prediction - target, self.delta.astype(prediction.dtype)
        return jnp.where(jnp.abs(residual) <= delta, residual**2 / 2, delta * (jnp.abs(residual) - delta / 2))

    def flaws(self, targets: PyTree, name: str, shape: Shape) -> Flaws:
        return {"`delta` must be positive.": ~(self.delta > 0), **finite(**{name: targets})}


def _soft_cross_entropy(logits: Array, chances: Array, /) -> Array:
    top = jnp.arange(len(logits), dtype=jnp.int32) == jnp.argmax(logits).astype(jnp.int32)
    margins = logits - jnp.where(top, logits, 0.0).sum()
    rest = jnp.log1p(jnp.where(top, 0.0, jnp.exp(margins)).sum())
    return chances.sum() * rest - chances @ jnp.where(jnp.isneginf(margins) & (chances == 0), 0.0, margins)


def _hard_cross_entropy(logits: Array, label: Array, /) -> Array:
    chosen = jnp.arange(len(logits), dtype=jnp.int32) == label
    margins = logits - jnp.where(chosen, logits, 0.0).sum()
    top = lax.stop_gradient(margins.max())
    # The label's own term stays out of the sum, so that a small loss keeps its digits.
    loss = top + jnp.log1p(jnp.where(chosen, 0.0, jnp.exp(margins - top)).sum() + jnp.expm1(-top))
    return jnp.where(chosen.any(), loss, jnp.nan)


@record
class Softmax(Loss):
    """The cross-entropy of logits whose last axis holds the classes, summed over any other axes.

    For each vector of logits the target has an integer label from 0, or a vector of probabilities.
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
        chances = jax.nn.softmax(prediction).ravel()
        return Weighting(jnp.sqrt(chances), center=chances, positions=prediction.size // prediction.shape[-1])

    def flaws(self, targets: PyTree, name: str, shape: Shape) -> Flaws:
        values, classes = jnp.asarray(targets, float), shape[-1] if shape else jnp.inf
        are_labels = every((values >= 0) & (values == jnp.round(values)) & (values < classes))
        if values.ndim == 1 or (shape is not None and values.shape[1:] != shape):
            return {f"`{name}` must hold integer labels from 0 to one less than the number of classes.": ~are_labels}
        are_chances = every((values.min(-1) >= 0) & (jnp.abs(values.sum(-1) - 1) <= _SUM_ROUNDING))
        message = f"Each row of `{name}` must hold probabilities that sum to 1"
        return {f"{message}.": ~are_chances} if shape else {f"{message}, or labels.": ~(are_chances | are_labels)}


@record
class NegatedDensity(Loss):
    """Minus a prediction that is a log density. Its curvature is 1, which leaves the outer products of the scores."""

    def __call__(self, prediction: Any, target: Any) -> Array:
        return -jnp.sum(prediction)

    def root(self, prediction: Array, target: PyTree) -> Weighting:
        return Weighting(jnp.ones_like(prediction).ravel())


class PublicLoss(Handle[Loss]):
    __doc__ = property(lambda self: unwrap(self).__doc__)  # type: ignore[assignment]

    def __call__(self, prediction: Any, target: Any) -> Array:
        return unwrap(self)(prediction, target)


squared, logistic, poisson, gamma = map(PublicLoss, (Squared(), Logistic(), Poisson(), Gamma()))
squared_hinge, softmax = map(PublicLoss, (SquaredHinge(), Softmax()))


def as_loss(loss: Callable[..., Any]) -> Loss:
    if isinstance(loss, PublicLoss):
        return unwrap(loss)
    return loss if isinstance(loss, Loss) else UserLoss(Function.of(loss, "loss"))


def huber(delta: Any) -> PublicLoss:
    """`½ r²` for a residual `|r| ≤ delta`, and `delta (|r| − ½ delta)` beyond.

    >>> float(js.losses.huber(1.0)(3.0, 0.0))
    2.5
    """
    return PublicLoss(Huber(as_scalar(delta, "delta")))
