"""Pytree records, and flat views of pytrees."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Generic, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

PyTree = Any
T = TypeVar("T")


def static(**options: Any) -> Any:
    """A field of a `record` that belongs to the tree's structure rather than to its leaves."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def record(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass and a pytree."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


@record
class Handle(Generic[T]):
    """What users hold in place of a loss, a set or a constraint. It exposes that object's fields, not its methods."""

    _inner: T

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in vars(self._inner):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return getattr(self._inner, name)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *vars(self._inner)]

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(cls)

    def __repr__(self) -> str:
        return repr(self._inner)


def unwrap(handle: Handle[T]) -> T:
    """The loss, set or constraint inside a user's handle."""
    return handle._inner


def is_float(leaf: Any) -> bool:
    return isinstance(leaf, float) or (hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating))


def working_dtype(*dtypes: DTypeLike) -> jnp.dtype:
    """The widest floating type among these and float32; JAX's default if none is floating."""
    floats = [jnp.dtype(dtype) for dtype in dtypes if jnp.issubdtype(dtype, jnp.floating)]
    if not floats:
        return jnp.result_type(float)
    return jnp.dtype(jnp.float64 if any(dtype.itemsize > 4 for dtype in floats) else jnp.float32)


def cast(tree: T, dtype: DTypeLike) -> T:
    """`tree` with every floating leaf in `dtype`, except inside a node whose class sets `keeps_dtypes`."""

    def convert(leaf: Any) -> Any:
        return jnp.asarray(leaf, dtype) if is_float(leaf) else leaf

    return jax.tree.map(convert, tree, is_leaf=lambda node: getattr(type(node), "keeps_dtypes", False))


def abstract(tree: PyTree, dtype: DTypeLike | None = None, skip: int = 0) -> PyTree:
    """`tree` with a `ShapeDtypeStruct` in place of each leaf.

    Each shape loses its first `skip` axes, and floating leaves take `dtype` if one is given.
    """

    def describe(leaf: Any) -> jax.ShapeDtypeStruct:
        own = leaf.dtype if hasattr(leaf, "dtype") else jnp.result_type(leaf)
        return jax.ShapeDtypeStruct(getattr(leaf, "shape", ())[skip:], dtype if dtype and is_float(leaf) else own)

    return jax.tree.map(describe, tree)


def select(flag: Array, chosen: T, otherwise: T) -> T:
    """`jnp.where` on each pair of leaves of two pytrees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(flag, a, b), chosen, otherwise)


def zeros_like_result(function: Callable[[], T]) -> T:
    """Zeros shaped like the result of `function`, to start the carry of a loop that computes that result."""
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(function))


def ravel(tree: PyTree) -> Array:
    """All the leaves of `tree` as one flat vector."""
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])


@record
class Layout:
    """Where a pytree's leaves lie in a flat vector. Unlike `ravel_pytree`'s closure, it can cross `jit`."""

    structure: Any = static()
    shapes: tuple[tuple[int, ...], ...] = static()

    @classmethod
    def of(cls, tree: PyTree) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(jnp.shape(leaf) for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def unravel(self, vector: Array) -> PyTree:
        """The pytree whose `ravel` is `vector`."""
        # The transpose of a split is one concatenation, where that of slices would be a sum of padded vectors.
        pieces = lax.split(vector, list(map(math.prod, self.shapes)))
        leaves = [piece.reshape(shape) for piece, shape in zip(pieces, self.shapes, strict=True)]
        return jax.tree.unflatten(self.structure, leaves)
