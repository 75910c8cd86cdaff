"""Thresholds of rounding error that several modules share. Each function takes an array, and reads only its dtype."""

from typing import Any, TypeVar

import jax.numpy as jnp

T = TypeVar("T")


def epsilon(array: Any) -> float:
    """The machine epsilon, ε, of the array's dtype."""
    return float(jnp.finfo(array.dtype).eps)


def rank_cutoff(array: Any) -> float:
    """The fraction of the largest singular value below which one counts as zero. A lower cutoff would fit rounding."""
    return 32 * epsilon(array)


def clear_of_rounding(array: Any) -> float:
    """The fraction of a sum's terms above which the sum cannot be mere rounding. A lower one would trust noise."""
    return 100 * epsilon(array)


def half_the_digits(array: Any) -> float:
    """`√ε`, the relative accuracy left by squaring or by one cancellation: negligible, yet well above rounding."""
    return epsilon(array) ** 0.5


def practical_infinity(array: Any) -> float:
    """A ratio so large that it stands for infinity. A much longer step would keep no digit of its starting point."""
    return epsilon(array) ** -0.75


def by_precision(array: Any, double: T, single: T) -> T:
    """`double` for an array of float64, and `single` for any other."""
    return double if array.dtype == jnp.float64 else single
