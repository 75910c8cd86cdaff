"""Convert the user's parameters, and the "patterns": arguments that are a scalar or are shaped like the parameters."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxsketch.base import Layout, PyTree, abstract, in_pairs, ravel
from jaxsketch.inputs import as_array, as_floats


def _holds_plain_numbers(node: Any, *containers: type) -> bool:
    """Whether `node` is one of these types of container, and all its leaves are Python numbers."""
    return isinstance(node, containers) and all(
        isinstance(leaf, int | float | complex) for leaf in jax.tree.leaves(node)
    )


def as_parameters(x: Any, name: str, may_be_complex: bool = False) -> PyTree:
    """`x` with its leaves as arrays, checked not to be empty. A list of plain numbers is read as one array.

    A complex array becomes a pair of real ones.
    """
    convert = partial(as_array, name=name, may_be_complex=may_be_complex)
    tree = jax.tree.map(convert, x, is_leaf=lambda node: _holds_plain_numbers(node, list))
    if Layout.of(tree).size == 0:
        raise ValueError(f"`{name}` must hold at least one number.")
    return in_pairs(tree)


def as_pattern(value: Any, name: str) -> PyTree:
    """`value` with its leaves as floating arrays. A list or tuple of plain numbers is read as one array."""
    if value is None:
        raise TypeError(f"`{name}` must be a number, an array or a pytree of them, got None.")
    return jax.tree.map(
        lambda leaf: as_floats(leaf, name), value, is_leaf=lambda node: _holds_plain_numbers(node, list, tuple)
    )


def as_limits(lower: Any, upper: Any) -> tuple[PyTree, PyTree]:
    """The lower and the upper limits as pytrees of floating arrays, with each None replaced by −∞ or +∞."""

    def filled(limit: Any, infinity: float) -> PyTree:
        return jax.tree.map(lambda leaf: infinity if leaf is None else leaf, limit, is_leaf=lambda node: node is None)

    return as_pattern(filled(lower, -math.inf), "lower"), as_pattern(filled(upper, math.inf), "upper")


def _length(tree: PyTree) -> int | None:
    """The length of a vector, or of a list or tuple of scalars; or None for anything else."""
    if isinstance(tree, list | tuple):
        return len(tree) if all(getattr(entry, "shape", None) == () for entry in tree) else None
    return len(tree) if getattr(tree, "ndim", 0) == 1 else None


def spread(pattern: PyTree, x: PyTree, name: str) -> Array:
    """Broadcast `pattern`, a scalar or a pytree prefix of `x`, to a vector as long as the flattened `x`."""

    def over_leaf(piece: Array, leaf: Array) -> Array:
        if piece.ndim not in (0, leaf.ndim):
            raise ValueError
        return jnp.broadcast_to(piece.astype(leaf.dtype), leaf.shape)

    def over_branch(piece: Array, branch: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: over_leaf(piece, leaf), branch)

    # A vector, and a list or tuple of as many scalars, stand for each other.
    if _length(x) is not None and _length(pattern) == _length(x):
        return ravel([jnp.asarray(leaf, jax.tree.leaves(x)[0].dtype) for leaf in jax.tree.leaves(pattern)])
    try:
        return ravel(jax.tree.map(over_branch, pattern, x))
    except (TypeError, ValueError) as error:
        shapes = f"{jax.tree.map(jnp.shape, pattern)} for {jax.tree.map(jnp.shape, x)}"
        raise ValueError(f"`{name}` must be a scalar or be shaped like `x`, got {shapes}.") from error


def in_dtype(x: PyTree, dtype: DTypeLike) -> PyTree:
    """The shapes of `x`'s leaves, each with this `dtype`: the `abstract` parameters that a solver works on."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, dtype), abstract(x))
