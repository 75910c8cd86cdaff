"""Keep results equal across the replicas of a `pmap` or a `shard_map`, when each replica sees its own batch."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import PyTree, is_float, select
from jaxsketch.tracing.internals import is_unnamed
from jaxsketch.tracing.varying import varying_axes

T = TypeVar("T")


def averaged_over_replicas(results: T, shared: PyTree, own: PyTree) -> T:
    """`results`, averaged along each mapped axis whose devices are replicas.

    Replicas hold the same `shared` values, the parameters and an averaged gradient, and each has its `own` gradient.
    """
    for axis in jax.sharding.get_abstract_mesh().manual_axes:
        if _varies(lax.axis_index(axis), axis):  # True if JAX tracks which values vary along this axis.
            if _varies(results, axis) and not _varies(shared, axis):
                results = _averaged(results, axis)
        elif not is_unnamed(axis):  # Nothing can have been averaged along an axis with no name.
            results = select(are_equal(shared, axis) & ~are_equal(own, axis), _averaged(results, axis), results)
    return results


def are_equal(tree: PyTree, axis: str | tuple[str, ...]) -> Array:
    """Whether all devices along `axis` hold the same value in every entry of `tree`."""
    return jnp.array([jnp.all(lax.pmax(leaf, axis) == lax.pmin(leaf, axis)) for leaf in jax.tree.leaves(tree)]).all()


def _varies(tree: PyTree, axis: str) -> bool:
    """Whether JAX marks any leaf of `tree` as differing between the devices along `axis`."""
    return axis in varying_axes(list(map(jax.typeof, jax.tree.leaves(tree))))


def _averaged(tree: T, axis: str) -> T:
    """The mean of each floating leaf over the devices along `axis`, and the maximum of each other leaf."""

    def average(leaf: Array) -> Array:
        return lax.pmean(leaf, axis) if is_float(leaf) else lax.pmax(leaf, axis)

    return jax.tree.map(average, tree)
