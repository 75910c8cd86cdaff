"""Families for `fit_glm` that take a parameter, and so are not chosen by a string. Both use the log link."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.base import Handle, raise_flaws, record, static, unwrap
from jaxsketch.inputs import as_scalar
from jaxsketch.objectives.losses import Gamma, Logistic, Loss, NegativeBinomial, Poisson, Softmax, Squared, Tweedie

__all__ = ["negative_binomial", "tweedie"]


@record
class Family:
    """A GLM's family: the loss of one row as a function of the linear predictor, and the family's name."""

    loss: Loss
    name: str = static()

    def mean(self, predictor: Array) -> Array:
        """The targets' mean at a linear predictor: the inverse of the link function."""
        if self.loss.has_log_link:
            return jnp.exp(predictor)
        return {"logistic": jax.nn.sigmoid, "multinomial": jax.nn.softmax}.get(self.name, jnp.asarray)(predictor)  # type: ignore[operator]

    @property
    def has_dispersion(self) -> bool:
        """Whether the variance has a scale to estimate."""
        return self.name in ("gaussian", "gamma", "tweedie")

    @property
    def is_canonical(self) -> bool:
        """Whether the link is the canonical one, so that the observed information equals the expected information."""
        return self.name not in ("gamma", "tweedie", "negative binomial")


class PublicFamily(Handle[Family]):
    """One of `js.families`."""


_NAMED = {
    "gaussian": Squared(),
    "logistic": Logistic(),
    "poisson": Poisson(),
    "gamma": Gamma(),
    "multinomial": Softmax(),
}


def as_family(family: Any) -> Family:
    """The `Family` for the user's `family` argument, which is a name or one of `js.families`."""
    if isinstance(family, PublicFamily):
        return unwrap(family)
    if not isinstance(family, str) or family not in _NAMED:
        raise ValueError(f"`family` must be one of {', '.join(map(repr, _NAMED))} or of `js.families`, got {family!r}.")
    return Family(_NAMED[family], family)


def _checked(loss: Loss, name: str) -> PublicFamily:
    """A family for `loss`, after checking the loss's own parameter. A target of 1 is valid for any such loss."""
    raise_flaws(loss.flaws(jnp.ones(1), "y", None))
    return PublicFamily(Family(loss, name))


def tweedie(power: Any) -> PublicFamily:
    """The Tweedie family, whose variance is proportional to `μ^power` for the mean `μ`.

    Args:
        power: A scalar from 1 (Poisson) to 2 (gamma). Below 2, the targets may be zero.

    Returns:
        A family to pass to `fit_glm` or `glm_path`.
    """
    return _checked(Tweedie(as_scalar(power, "power")), "tweedie")


def negative_binomial(dispersion: Any) -> PublicFamily:
    """The negative binomial family, for counts with the mean `μ` and the variance `μ + dispersion μ²`.

    Args:
        dispersion: A positive scalar, which is held fixed and not estimated.

    Returns:
        A family to pass to `fit_glm` or `glm_path`.

    >>> fit = js.fit_glm([[0.0], [0], [1], [1]], [1, 3, 4, 12], js.families.negative_binomial(0.5))
    >>> round(float(jnp.exp(fit.coef[0])), 2)
    4.0
    """
    return _checked(NegativeBinomial(as_scalar(dispersion, "dispersion")), "negative binomial")
