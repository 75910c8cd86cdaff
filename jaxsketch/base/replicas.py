"""Keep equal the replicas of a `pmap` or a `shard_map` that each see a batch of their own."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base.trees import PyTree, is_float
from jaxsketch.base.varying import varying_axes

T = TypeVar("T")
_UNNAMED = "_internal_pmap"  # The axis of a `pmap` with no `axis_name`, along which a user can have averaged nothing.


def agreed(results: T, shared: PyTree) -> T:
    """`results`, averaged along each mapped axis on which the devices hold the same `shared` values."""
    for axis in jax.sharding.get_abstract_mesh().manual_axes:
        if _varies(lax.axis_index(axis), axis):  # JAX keeps track of what differs between devices.
            if _varies(results, axis) and not _varies(shared, axis):
                results = _averaged(results, axis)
        elif not str(axis).startswith(_UNNAMED):
            sums = jnp.stack([jnp.sum(jnp.abs(leaf), dtype=jnp.float32) for leaf in jax.tree.leaves(shared)])
            equal = jnp.all(lax.pmax(sums, axis) == lax.pmin(sums, axis))
            results = jax.tree.map(
                lambda mean, own, equal=equal: jnp.where(equal, mean, own), _averaged(results, axis), results
            )
    return results


def _varies(tree: PyTree, axis: str) -> bool:
    return axis in varying_axes(list(map(jax.typeof, jax.tree.leaves(tree))))


def _averaged(tree: T, axis: str) -> T:
    def average(leaf: Array) -> Array:
        return lax.pmean(leaf, axis) if is_float(leaf) else lax.pmax(leaf, axis)

    return jax.tree.map(average, tree)
