"""Minibatches of an array's rows, drawn with no shuffle, so that their cost does not grow with the data."""

import itertools
import math

import jax.numpy as jnp
from jax import Array

from jaxsketch.base import Shards

_GOLDEN = (math.sqrt(5) - 1) / 2


def batch_of(array: Array, size: int, turn: Array, shards: Shards | None) -> Array:
    """About `size` rows, of which each device gives an equal number of its own.

    Consecutive turns take consecutive stretches of one cycle through all the rows. Its stride is the golden section of
    their count, so a batch is spread evenly even over sorted data.
    """
    pieces = shards.size if shards else 1
    count, size = len(array) // pieces, -(-size // pieces)
    stride = next(stride for stride in itertools.count(int(_GOLDEN * count)) if math.gcd(stride, count) == 1)
    # If this product overflows, the batch merely starts elsewhere in the cycle.
    first = turn % count * (stride * size % count) % count
    rows = (first + jnp.array([stride * index % count for index in range(size)], turn.dtype)) % count
    batch = array.reshape(pieces, count, *array.shape[1:]).at[:, rows].get(mode="promise_in_bounds")
    return batch.reshape(pieces * size, *array.shape[1:])
