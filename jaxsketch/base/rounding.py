"""The levels of rounding that several modules judge by. Each takes an array, for its dtype."""

from typing import Any, TypeVar

import jax.numpy as jnp

T = TypeVar("T")


def epsilon(array: Any) -> float:
    return float(jnp.finfo(array.dtype).eps)


def rank_cutoff(array: Any) -> float:
    """The singular value, beside the largest, that counts as zero. A lower one would fit rounding."""
    return 32 * epsilon(array)


def clear_of_rounding(array: Any) -> float:
    """The share of a sum's terms that rounding cannot explain. A lower one would take noise for proof."""
    return 100 * epsilon(array)


def half_the_digits(array: Any) -> float:
    """What survives squaring or one cancellation: small enough to neglect, and large enough to be real."""
    return epsilon(array) ** 0.5


def endless(array: Any) -> float:
    """A stretch that stands for infinity. A longer one would leave no digit of the point that it starts from."""
    return epsilon(array) ** -0.75


def by_precision(array: Any, double: T, single: T) -> T:
    return double if array.dtype == jnp.float64 else single
