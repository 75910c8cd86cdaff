"""Evaluate a traced program on values whose types name no mesh.

Under explicit mesh axes, every value's type says how it is split, and inside `shard_map` whether it varies. The solvers
leave the splitting to the compiler, and run parts of a program on a few examples, so they need it without those types.
"""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.sharding import AbstractMesh, NamedSharding

from jaxsketch.base import automatic
from jaxsketch.tracing.equations import (
    Apply,
    has_custom_derivative,
    interpreted,
    is_program,
    name_of,
    plain_jaxpr,
    programs_in,
)
from jaxsketch.tracing.varying import retyped

_ONLY_RETYPE = ("reshard", "meshcast", "shardingconstraint", "pvary", "jaxsketchmark")
_REDUCTIONS: dict[str, Any] = {"psum": jnp.sum, "psuminvariant": jnp.sum, "pmax": jnp.max, "pmin": jnp.min}
_DEVICES = "jaxsketch_devices"  # The name of a `vmap` that stands for the devices.


def outside_meshes() -> contextlib.AbstractContextManager[Any]:
    """A context in which traced programs get no mesh from their surroundings, except that of a `shard_map`."""
    mesh = jax.sharding.get_abstract_mesh()
    return jax.sharding.use_abstract_mesh(mesh if mesh.manual_axes else AbstractMesh((), ()))


def is_explicit(kind: Any) -> bool:
    """Whether an abstract type names explicit mesh axes, outside any `shard_map`."""
    return hasattr(kind, "sharding") and bool(kind.sharding.mesh.explicit_axes) and not kind.sharding.mesh.manual_axes


def plain_type(kind: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def _plain_value(value: Any) -> Any:
    """A constant of the program without the type that it was traced with. Any other value is plain already."""
    kind = jax.typeof(value)
    if isinstance(value, jax.Array) or kind.ndim:
        return retyped(value) if is_explicit(kind) else value
    return value if kind.sharding.mesh.empty else kind.dtype.type(value)


def named_axes(equation: Any) -> set[str]:
    """The mapped axes that a collective operation, or `axis_index`, acts on."""
    named = equation.params.get("axes", equation.params.get("axis_name"))
    is_collective = name_of(equation) not in _ONLY_RETYPE
    return {axis for axis in jax.tree.leaves(named) if isinstance(axis, str) and is_collective}


@dataclass(frozen=True)
class Retyping:
    """An interpreter for programs that were traced under this `mesh`."""

    mesh: AbstractMesh
    axes: tuple[str, ...] = ()
    """The mesh axes whose devices are the lanes of a `vmap`."""

    def __call__(self, program: Any, *arguments: Any) -> list[Any]:
        return interpreted(program, arguments, self._equation)

    def traced(self, program: Any) -> Any:
        """The program, traced again with plain types."""
        with outside_meshes():
            return jax.make_jaxpr(partial(self, program))(*(plain_type(v.aval) for v in plain_jaxpr(program).invars))

    def on_all_devices(self, program: Any, arguments: Sequence[Any], is_split: Sequence[bool], stacks: Any) -> Any:
        """The results, for `arguments` that have a first axis of devices where they are split.

        A result has that axis where it `stacks`. It raises `ValueError` if another one differs between the devices.
        """
        count = math.prod(self.mesh.shape[axis] for axis in self.axes)
        inner, outer = jax.tree.map(lambda flag: 0 if flag else None, (tuple(is_split), stacks))
        return jax.vmap(partial(self, program), inner, outer, _DEVICES, count)(*arguments)

    def rule(self, function: Callable[..., Any], kinds: Any, *given: Any) -> list[Any]:
        """The flat results of a custom derivative's `function`, which can be traced only with these abstract types."""
        with jax.sharding.use_abstract_mesh(self.mesh):
            program = jax.make_jaxpr(function)(*kinds)
        return self(program, *jax.tree.leaves(given))

    def _equation(self, equation: Any, operands: list[Any], apply: Apply) -> list[Any]:
        name, params = name_of(equation), equation.params
        operands = list(map(_plain_value, operands))
        if name == "shardingconstraint" and not (self.axes or self.mesh.manual_axes or self.mesh.explicit_axes):
            return [lax.with_sharding_constraint(operands[0], params["sharding"])]  # The compiler may need this hint.
        if name in _ONLY_RETYPE:
            return operands
        if named_axes(equation).intersection(self.axes):
            return self._collective(equation, operands)
        if has_custom_derivative(equation):
            return (_with_own_vjp if name.startswith("customvjp") else _with_own_jvp)(self, equation, apply)(*operands)
        if name in ("checkpoint", "remat2"):
            return jax.checkpoint(partial(self, programs_in(equation)[0]))(*operands)
        is_mapped = name == "shardmap"
        params = params | {"mesh": automatic(params["mesh"])} if is_mapped else jax.tree.map(self._parameter, params)
        results = equation.primitive.bind(*operands, **equation.primitive.get_bind_params(params))
        return results if equation.primitive.multiple_results else [results]

    def _parameter(self, value: Any) -> Any:
        if not is_program(value):
            return None if isinstance(value, NamedSharding) else value
        return self.traced(value) if hasattr(value, "consts") else plain_jaxpr(self.traced(value))

    def _collective(self, equation: Any, operands: list[Any]) -> list[Any]:
        name, params = name_of(equation), equation.params
        if named_axes(equation) == set(self.axes) and params.get("axis_index_groups") is None:
            if name in _REDUCTIONS:
                return [_REDUCTIONS[name](_of_all_lanes(x), 0).astype(x.dtype) for x in map(jnp.asarray, operands)]
            if name == "axisindex":
                return [lax.axis_index(_DEVICES)]
            if name in ("allgather", "allgatherinvariant") and len(self.axes) == 1:
                join = jnp.concatenate if params["tiled"] else jnp.stack
                return [join(list(_of_all_lanes(*operands)), params["all_gather_dimension"])]
        raise ValueError(f"`{equation.primitive.name}` needs the devices themselves")


def _of_all_lanes(value: Any) -> Any:
    """Every lane's `value`, stacked. Inside `shard_map`, JAX refuses its own collectives along a `vmap`'s axis."""

    @jax.custom_batching.custom_vmap
    def stacked(value: Any, lane: Any) -> Any:
        return jnp.broadcast_to(value, (count, *value.shape))

    count = lax.axis_size(_DEVICES)
    stacked.def_vmap(lambda _, batched, value, lane: (value if batched[0] else stacked.fun(value, lane), False))
    return stacked(value, lax.axis_index(_DEVICES))


def _of_some(apply: Apply, given: Sequence[Any], moving: Sequence[int]) -> Callable[[list[Any]], list[Any]]:
    """`apply` as a function of the operands at the `moving` positions, with the others as `given`."""
    return lambda values: apply(list((dict(enumerate(given)) | dict(zip(moving, values, strict=True))).values()))


def _with_own_jvp(retyping: Retyping, equation: Any, apply: Apply) -> Any:
    """The function of an equation that has a custom forward derivative, for plain operands."""
    kinds = [atom.aval for atom in equation.invars]

    def derivative(primals: Sequence[Any], tangents: Sequence[Any]) -> tuple[Any, Any]:
        moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]

        def push(given: list[Any], changes: list[Any]) -> Any:
            return jax.jvp(_of_some(apply, given, moving), ([given[i] for i in moving],), (changes,))[1]

        changes = [tangents[i] for i in moving]
        return function(*primals), retyping.rule(push, (kinds, [kinds[i] for i in moving]), primals, changes)

    function = jax.custom_jvp(lambda *given: retyping(programs_in(equation)[0], *given))
    function.defjvp(derivative, symbolic_zeros=True)
    return function


def _with_own_vjp(retyping: Retyping, equation: Any, apply: Apply) -> Any:
    """As `_with_own_jvp`, for a function that has only a reverse derivative."""
    kinds, results = ([atom.aval for atom in atoms] for atoms in (equation.invars, equation.outvars))

    def forward(*primals: Any) -> tuple[Any, Any]:
        given = [primal.value for primal in primals]
        return function(*given), (given, {i: None for i, primal in enumerate(primals) if primal.perturbed})

    def backward(saved: Any, cotangents: list[Any]) -> tuple[Any, ...]:
        given, moving = saved[0], list(saved[1])
        seeded = [i for i, cotangent in enumerate(cotangents) if not isinstance(cotangent, SymbolicZero)]

        def pull(given: list[Any], seeds: list[Any]) -> Any:
            call = _of_some(apply, given, moving)
            return jax.vjp(lambda values: list(map(call(values).__getitem__, seeded)), [given[i] for i in moving])[1](
                seeds
            )

        found = retyping.rule(pull, (kinds, [results[i] for i in seeded]), given, [cotangents[i] for i in seeded])
        return tuple(map(dict(zip(moving, found, strict=True)).get, range(len(given))))

    function = jax.custom_vjp(lambda *given: retyping(programs_in(equation)[0], *given))
    function.defvjp(forward, backward, symbolic_zeros=True)
    return function
