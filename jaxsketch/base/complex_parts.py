"""Complex parameters as pairs of real arrays, which is all that a solver sees of them."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxsketch.base.trees import PyTree, record


@record
class _Pair:
    real: Any
    imag: Any


def _is_pair(node: Any) -> bool:
    return isinstance(node, _Pair)


def in_pairs(tree: PyTree) -> PyTree:
    """`tree` with a pair of real arrays in place of each complex one."""
    return jax.tree.map(lambda leaf: _Pair(jnp.real(leaf), jnp.imag(leaf)) if jnp.iscomplexobj(leaf) else leaf, tree)


def from_pairs(tree: PyTree) -> PyTree:
    """The inverse of `in_pairs`."""
    return jax.tree.map(
        lambda node: lax.complex(node.real, node.imag) if _is_pair(node) else node, tree, is_leaf=_is_pair
    )


def has_pairs(tree: PyTree) -> bool:
    return any(map(_is_pair, jax.tree.leaves(tree, is_leaf=_is_pair)))
