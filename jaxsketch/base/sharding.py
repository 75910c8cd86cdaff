"""Data whose rows lie on several devices.

The compiler partitions products and sums over rows by itself. It cannot do so for gathers and loops over
blocks, which therefore run on each device's own rows, through `Shards.map`.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
from jax import Array, lax
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec

T = TypeVar("T")


class Shards(NamedTuple):
    """The mesh axes over which an array's rows are split."""

    mesh: AbstractMesh
    axes: tuple[str, ...]

    @property
    def size(self) -> int:
        """The number of pieces into which the rows are split."""
        return math.prod(self.mesh.shape[axis] for axis in self.axes)

    def place(self, array: Array) -> Array:
        """`array`, with a constraint that tells the compiler to split its rows over these axes."""
        return lax.with_sharding_constraint(array, NamedSharding(self.mesh, PartitionSpec(self.axes)))

    def map(self, function: Callable[[T, Array], Any], tree: T, specs: T) -> Any:
        """Stack `function(local tree, device index)` over the devices. `specs` says how each leaf is split."""

        def local(piece: T) -> Any:
            return jax.tree.map(lambda leaf: leaf[None], function(piece, lax.axis_index(self.axes)))

        stacked = PartitionSpec(self.axes)
        return jax.shard_map(local, mesh=self.mesh, in_specs=(specs,), out_specs=stacked, check_vma=False)(tree)


def automatic(mesh: Any) -> Any:
    """The mesh with every axis left to the compiler."""
    return mesh.update(axis_types=(AxisType.Auto,) * len(mesh.axis_names))


def shards_of(array: Array) -> Shards | None:
    """How the rows of `array` are split over devices, or None if they are not split evenly or are in a `shard_map`."""
    traced = isinstance(array, jax.core.Tracer)
    sharding = jax.typeof(array).sharding if traced else array.sharding
    if not isinstance(sharding, NamedSharding) or sharding.mesh.empty:
        return None
    mesh = sharding.mesh.abstract_mesh
    if mesh.manual_axes:
        return None
    axes = sharding.spec[0] if len(sharding.spec) else None
    if traced and axes is None:
        # A tracer does not show how automatic axes split it. A wrong guess costs a reshard, not the answer.
        axes = mesh.auto_axes
    shards = Shards(automatic(mesh), (axes,) if isinstance(axes, str) else tuple(axes or ()))
    return shards if shards.size > 1 and array.shape[0] % shards.size == 0 else None
