"""Flaws: failed checks of an input's values. A concrete flaw raises an error, and a traced one sets a status."""

import inspect
import warnings
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.base.numerics import every
from jaxsketch.base.trees import is_float

Flaws = dict[str, Array]
"""Error messages, each with a flag that is set if the message applies."""


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def raise_flaws(flaws: Flaws) -> None:
    """Raise `ValueError` for the first flaw whose flag is concrete and set. Traced flags are left to the status."""
    for message, flag in flaws.items():
        if not is_traced(flag) and flag:
            raise ValueError(message)


def merge_flaws(*groups: Flaws) -> Flaws:
    """All the groups' flaws together. A message in several groups is flagged if any of them flags it."""
    merged: Flaws = {}
    for flaws in groups:
        merged |= {message: flag | merged.get(message, False) for message, flag in flaws.items()}
    return merged


def any_flaw(flaws: Flaws) -> Array:
    return jnp.any(jnp.array([False, *flaws.values()]))


def finite(**arrays: Any) -> Flaws:
    """A flaw for each named array or matrix, flagged if it holds NaN or infinity. None is skipped."""

    def flawed(value: Any) -> Array:
        # A sum of zeros is NaN exactly when an entry is not finite, and needs no mask of the data's size.
        leaves = filter(is_float, jax.tree.leaves(value))
        return jnp.any(jnp.array([jnp.isnan(jnp.sum(leaf - leaf)) for leaf in leaves], bool))

    return {f"`{name}` holds NaN or infinity.": flawed(a) for name, a in arrays.items() if a is not None}


def non_negative(**arrays: Any) -> Flaws:
    """A flaw for each named array, flagged if an entry is negative or not finite. None is skipped."""
    return {
        f"`{name}` must be finite and not negative.": ~every(jnp.isfinite(array) & (array >= 0))
        for name, array in arrays.items()
        if array is not None
    }


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning that points at the first caller outside the package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("jaxsketch."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
