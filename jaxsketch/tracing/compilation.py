"""Compile the solvers: `jit` with full matmul precision, and with support for sharded arguments."""

import functools
import inspect
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.extend.core import get_opaque_trace_state
from jax.sharding import PartitionSpec

from jaxsketch.base import platform
from jaxsketch.tracing.varying import on_each_device

T = TypeVar("T")


def _on_automatic_axes(function: Callable[..., T], args: tuple[Any, ...]) -> T:
    """`function(*args)`, with any explicit mesh axes made automatic, so that the compiler chooses the shardings.

    A result with as many rows as a sharded argument is split as that argument is. All other results are replicated.
    """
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


def compiled(function: Callable[..., T], around: Callable[..., Any] = operator.call) -> Callable[..., T]:
    """`jax.jit` for a solver, tuned for its arguments' device, with full matmul precision and automatic mesh axes.

    Keyword-only arguments are static. `around(function, *arguments)` makes the call, inside the compiled program.
    """

    @functools.wraps(function)
    def run(*args: Any, **static: Any) -> T:
        with jax.default_matmul_precision("highest"):
            call = functools.partial(around, functools.partial(function, **static))
            return _on_automatic_axes(functools.partial(on_each_device, call), args)

    jitted = jax.jit(run, static_argnames=inspect.getfullargspec(function).kwonlyargs)

    @functools.wraps(function)
    def call(*args: Any, **static: Any) -> T:
        with platform.on_device_of(args):
            return jitted(*args, **static)

    return call


def is_outermost() -> bool:
    """Whether no `jit`, `vmap` or `grad` is tracing this call."""
    state = get_opaque_trace_state()
    with jax.core.eval_context():
        return state == get_opaque_trace_state()
