"""Arguments that are a scalar or are shaped like the parameters."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.linalg.inputs import as_floats
from jaxsketch.linalg.trees import PyTree, ravel


def as_pattern(value: Any, name: str) -> PyTree:
    """Floating arrays in the user's containers. A list or tuple of plain numbers is read as an array."""

    def is_array(node: Any) -> bool:
        plain = lambda leaf: isinstance(leaf, int | float)  # noqa: E731
        return isinstance(node, list | tuple) and all(map(plain, jax.tree.leaves(node)))

    if value is None:
        raise TypeError(f"`{name}` must be a number, an array or a pytree of them, got None.")
    return jax.tree.map(lambda leaf: as_floats(leaf, name), value, is_leaf=is_array)


def spread(pattern: PyTree, x: PyTree, name: str) -> Array:
    """One entry of `pattern` for each entry of the flattened `x`."""

    def over_leaf(piece: Array, leaf: Array) -> Array:
        if piece.ndim not in (0, leaf.ndim):
            raise ValueError
        return jnp.broadcast_to(piece.astype(leaf.dtype), leaf.shape)

    def over_branch(piece: Array, branch: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: over_leaf(piece, leaf), branch)

    try:
        return ravel(jax.tree.map(over_branch, pattern, x))
    except (TypeError, ValueError) as error:
        shapes = f"{jax.tree.map(jnp.shape, pattern)} for {jax.tree.map(jnp.shape, x)}"
        raise ValueError(f"`{name}` must be a scalar or be shaped like `x`, got {shapes}.") from error
