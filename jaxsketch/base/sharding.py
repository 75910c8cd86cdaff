"""Data whose rows lie on several devices.

The compiler partitions products and sums over rows by itself. It cannot do so for gathers and loops over
blocks, which therefore run on each device's own rows, through `Shards.map`.
"""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
from jax import Array, lax
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec

from jaxsketch.base.varying import on_each_device

T = TypeVar("T")


class Shards(NamedTuple):
    """The mesh axes over which an array's rows are split."""

    mesh: AbstractMesh
    axes: tuple[str, ...]

    @property
    def size(self) -> int:
        return math.prod(self.mesh.shape[axis] for axis in self.axes)

    def place(self, array: Array) -> Array:
        """Tell the compiler to split the rows of `array` in this way."""
        return lax.with_sharding_constraint(array, NamedSharding(self.mesh, PartitionSpec(self.axes)))

    def map(self, function: Callable[[T, Array], Any], tree: T, specs: T) -> Any:
        """Stack `function(local tree, device index)` over the devices."""

        def local(piece: T) -> Any:
            return jax.tree.map(lambda leaf: leaf[None], function(piece, lax.axis_index(self.axes)))

        stacked = PartitionSpec(self.axes)
        return jax.shard_map(local, mesh=self.mesh, in_specs=(specs,), out_specs=stacked, check_vma=False)(tree)


def _automatic(mesh: AbstractMesh) -> AbstractMesh:
    return mesh.update(axis_types=(AxisType.Auto,) * len(mesh.axis_names))


def shards_of(array: Array) -> Shards | None:
    """How the rows of `array` are split, or None if they are on one device."""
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
    shards = Shards(_automatic(mesh), (axes,) if isinstance(axes, str) else tuple(axes or ()))
    return shards if shards.size > 1 and array.shape[0] % shards.size == 0 else None


def _on_automatic_axes(function: Callable[..., T], args: tuple[Any, ...]) -> T:
    """Results with one row for each example are split as the data is, and all others are replicated."""
    types = [jax.typeof(leaf) for leaf in jax.tree.leaves(args)]
    meshes = [*(kind.sharding.mesh for kind in types), jax.sharding.get_abstract_mesh()]
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        return function(*args)
    splits = {kind.shape[:1]: kind.sharding.spec[:1] for kind in types if any(kind.sharding.spec[:1])}
    with jax.sharding.use_abstract_mesh(mesh):
        automatic = functools.partial(jax.sharding.auto_axes, function, axes=mesh.explicit_axes)
        shapes = jax.eval_shape(automatic(out_sharding=PartitionSpec()), *args)
        specs = jax.tree.map(lambda result: PartitionSpec(*splits.get(result.shape[:1], ())), shapes)
        return automatic(out_sharding=specs)(*args)


def compiled(function: Callable[..., T]) -> Callable[..., T]:
    """`jax.jit` for a solver, with full matmul precision and explicit mesh axes left to the compiler.

    Keyword-only arguments are static.
    """

    @functools.wraps(function)
    def run(*args: Any, **static: Any) -> T:
        with jax.default_matmul_precision("highest"):
            return _on_automatic_axes(functools.partial(on_each_device, functools.partial(function, **static)), args)

    return jax.jit(run, static_argnames=inspect.getfullargspec(function).kwonlyargs)
