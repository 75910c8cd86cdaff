"""Run `vmap` in batches, to bound the memory that intermediate values take."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import PyTree, platform, with_derivative_of, with_lazy_derivative
from jaxsketch.tracing import Traced, UserFunction

_PRODUCTS_AT_ONCE = 32
"""Hessian-vector products in one batch. More run faster, but each holds a copy of the function's workspace."""
# A gradient whose workspace has more bytes than this times the platform's `block_entries` is faster in batches, even
# though the model then runs twice.
_BYTES_PER_BLOCK_ENTRY = 64
# The workspace of one batch, in multiples of `block_entries`. More means fewer batches, and more cache misses.
_BLOCKS_AT_ONCE = 3
# The fewest examples to aim for in a batch, however large the model, so that products stay efficient.
_FEWEST_EXAMPLES = 64


def apply_to_rows(function: Callable[[Any], Array], rows: PyTree, at_once: int = _PRODUCTS_AT_ONCE) -> Array:
    """`vmap(function)(rows)` in batches of at most `at_once` rows. The batches are equal, so only one is compiled."""
    count = len(jax.tree.leaves(rows)[0])
    batches = -(-count // max(at_once, 1))
    if batches == 1:
        return jax.vmap(function)(rows)

    # A derivative computes each batch again, and does not keep every batch's workspace.
    on_batch = jax.checkpoint(jax.vmap(function), prevent_cse=False)

    def split(leaf: Array) -> Array:
        return jnp.concatenate([leaf, leaf[: -count % batches]]).reshape(batches, -1, *leaf.shape[1:])

    return lax.collapse(lax.map(on_batch, jax.tree.map(split, rows)), 0, 2)[:count]


def on_examples(model: UserFunction, params: PyTree, inputs: PyTree, sharded: bool) -> Array:
    """The output of `model` on each example of `inputs`.

    If the workspace is far larger than the cache and the inputs are not `sharded`, derivatives run in batches.
    """

    def whole(model: UserFunction, params: PyTree, inputs: PyTree) -> Array:
        return jax.vmap(partial(model, params))(inputs)

    count, block = len(jax.tree.leaves(inputs)[0]), platform.tuning().block_entries
    if sharded or not isinstance(model, Traced):
        return whole(model, params, inputs)
    entries, itemsize = model.computation.entries, model.computation.results.dtype.itemsize
    if count * entries * itemsize <= _BYTES_PER_BLOCK_ENTRY * block:
        return whole(model, params, inputs)

    def in_blocks(outputs: Array, model: UserFunction, params: PyTree, inputs: PyTree) -> Array:
        at_once = max(_BLOCKS_AT_ONCE * block // entries, _FEWEST_EXAMPLES)
        return with_derivative_of(apply_to_rows(partial(model, params), inputs, at_once), outputs)

    outputs = whole(*lax.stop_gradient((model, params, inputs)))
    return with_lazy_derivative(in_blocks, outputs, outputs, model, params, inputs)
