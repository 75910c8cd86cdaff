"""`vmap` in pieces, to bound the workspace."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import PyTree

_PRODUCTS_AT_ONCE = 32
"""Hessian-vector products in one batch. More run faster, and each holds a copy of the function's workspace."""


def apply_to_rows(function: Callable[[Any], Array], rows: PyTree, at_once: int = _PRODUCTS_AT_ONCE) -> Array:
    """`vmap(function)(rows)` in equal batches, so that the function is traced and compiled once."""
    count = len(jax.tree.leaves(rows)[0])
    batches = -(-count // max(at_once, 1))
    if batches == 1:
        return jax.vmap(function)(rows)

    def split(leaf: Array) -> Array:
        return jnp.concatenate([leaf, leaf[: -count % batches]]).reshape(batches, -1, *leaf.shape[1:])

    return lax.collapse(lax.map(jax.vmap(function), jax.tree.map(split, rows)), 0, 2)[:count]
