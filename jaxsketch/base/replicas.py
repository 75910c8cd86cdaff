"""Keep results equal across the replicas of a `pmap` or a `shard_map`, when each replica sees its own batch."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base.trees import PyTree, is_float
from jaxsketch.base.varying import varying_axes

T = TypeVar("T")
# How JAX names the axis of a `pmap` with no `axis_name`. A user cannot have averaged anything along such an axis.
_UNNAMED_AXIS = "_internal_pmap"


def averaged_over_replicas(results: T, shared: PyTree) -> T:
    """`results`, averaged along each mapped axis on which the devices hold the same `shared` values."""
    for axis in jax.sharding.get_abstract_mesh().manual_axes:
        if _varies(lax.axis_index(axis), axis):  # True if JAX tracks which values vary along this axis.
            if _varies(results, axis) and not _varies(shared, axis):
                results = _averaged(results, axis)
        elif not str(axis).startswith(_UNNAMED_AXIS):
            # JAX does not track this axis, so compare checksums of `shared` at run time.
            sums = jnp.stack([jnp.sum(jnp.abs(leaf), dtype=jnp.float32) for leaf in jax.tree.leaves(shared)])
            equal = jnp.all(lax.pmax(sums, axis) == lax.pmin(sums, axis))
            results = jax.tree.map(
                lambda mean, own, equal=equal: jnp.where(equal, mean, own), _averaged(results, axis), results
            )
    return results


def _varies(tree: PyTree, axis: str) -> bool:
    """Whether JAX marks any leaf of `tree` as differing between the devices along `axis`."""
    return axis in varying_axes(list(map(jax.typeof, jax.tree.leaves(tree))))


def _averaged(tree: T, axis: str) -> T:
    """The mean of each floating leaf over the devices along `axis`, and the maximum of each other leaf."""

    def average(leaf: Array) -> Array:
        return lax.pmean(leaf, axis) if is_float(leaf) else lax.pmax(leaf, axis)

    return jax.tree.map(average, tree)
