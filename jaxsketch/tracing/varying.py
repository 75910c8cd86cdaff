"""Run a solver inside a user's `shard_map`, where each device has a problem of its own.

Inside `shard_map`, JAX marks each value with the mesh axes over which it varies. JAX requires a loop's carry to keep
its marks, and sums over devices any gradient in an unmarked value. A solver needs neither rule. So the marks are
removed from its arguments and put back on its results, by a primitive that changes only the type.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import NamedSharding, PartitionSpec

from jaxsketch.base import PyTree
from jaxsketch.tracing.internals import axes_of, with_axes

T = TypeVar("T")


def _marked_type(kind: Any, axes: frozenset) -> Any:
    whole = NamedSharding(jax.sharding.get_abstract_mesh(), PartitionSpec(*[None] * kind.ndim))
    return with_axes(kind.update(sharding=whole), axes)


_mark = Primitive("jaxsketch_mark")
_mark.def_impl(lambda x, axes: x)
_mark.def_abstract_eval(_marked_type)
ad.deflinear2(_mark, lambda cotangent, x, axes: [_mark.bind(cotangent, axes=axes_of(x.aval))])
batching.defvectorized(_mark)
mlir.register_lowering(_mark, lambda _, x, axes: [x])


def marked(tree: T, axes: frozenset) -> T:
    """`tree` with its values unchanged, and each leaf marked as varying over exactly these mesh axes."""
    return jax.tree.map(lambda leaf: leaf if axes_of(jax.typeof(leaf)) == axes else _mark.bind(leaf, axes=axes), tree)


def retyped(array: Any) -> Any:
    """`array` with its value unchanged, and a type that neither varies nor is split."""
    return _mark.bind(array, axes=frozenset())


def varying_axes(kinds: Sequence[Any]) -> frozenset:
    """The mesh axes over which a value of any of these abstract types varies."""
    return frozenset().union(*map(axes_of, kinds))


def on_each_device(function: Callable[..., T], *arguments: PyTree) -> T:
    """`function(*arguments)`, run on unmarked arguments, with the results marked as varying wherever an argument did.

    A `Traced` function among the arguments keeps its own marks, and its `varying` field gives its axes.
    """
    leaves, structure = jax.tree.flatten(arguments, is_leaf=lambda node: hasattr(type(node), "varying"))
    kinds = [None if hasattr(type(leaf), "varying") else jax.typeof(leaf) for leaf in leaves]
    axes = frozenset().union(
        *(axes_of(kind) if kind else leaf.varying for leaf, kind in zip(leaves, kinds, strict=True))
    )
    if not axes:
        return function(*arguments)

    def unmarked(leaf: Any, kind: Any) -> Any:
        # A value that all devices share still gets the sum of their derivatives.
        return marked(lax.pcast(leaf, tuple(axes - axes_of(kind)), to="varying"), frozenset()) if kind else leaf

    return marked(function(*jax.tree.unflatten(structure, map(unmarked, leaves, kinds))), axes)
