"""Turn a program that was written for a mesh into one that the solvers can run as they run any other."""

import contextlib
import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
from jax import lax

from jaxsketch.tracing.equations import all_equations, name_of, plain_jaxpr, programs_in, without_literals
from jaxsketch.tracing.retyping import Retyping, is_explicit, named_axes, outside_meshes, plain_type
from jaxsketch.tracing.varying import marked, varying_axes


class Opened(NamedTuple):
    """A jaxpr that closes over nothing, and the values of its first arguments."""

    jaxpr: Any
    constants: tuple[Any, ...]

    @classmethod
    def of(cls, closed: Any, constants: Sequence[Any] = ()) -> "Opened":
        """A traced program whose first arguments are these `constants`, with all that it closes over added to them."""
        jaxpr, literals = without_literals(plain_jaxpr(closed))
        return cls(jaxpr, (*closed.consts, *literals, *constants))


def without_mesh(program: Opened) -> Opened:
    """A program with the same values and derivatives, which needs no mesh around it and has no explicit axes."""
    mesh = jax.sharding.get_abstract_mesh()
    if (mesh.empty or mesh.manual_axes) and not _has_explicit_axes(program.jaxpr):
        return program
    program = Opened.of(Retyping(mesh).traced(program.jaxpr), program.constants)
    # Arrays that inner programs closed over are now arguments too, and still have their own types.
    with outside_meshes():
        return without_mesh(program)


def _has_explicit_axes(jaxpr: Any) -> bool:
    atoms = (atom for equation, _ in all_equations(jaxpr) for atom in (*equation.invars, *equation.outvars))
    return any(is_explicit(atom.aval) for atom in atoms)


def collective_axes(jaxpr: Any) -> tuple[str, ...]:
    """The axes of the surrounding `shard_map` or `pmap` along which the program's devices exchange values."""
    equations = (equation for equation, _ in all_equations(jaxpr) if name_of(equation) != "axisindex")
    named = set().union(*map(named_axes, equations))
    return tuple(axis for axis in jax.sharding.get_abstract_mesh().manual_axes if axis in named)


def on_gathered_constants(program: Opened, axes: tuple[str, ...]) -> tuple[Opened, bool]:
    """A program that each device can run alone, in place of one with collectives; and whether all get the same results.

    Devices could otherwise wait for each other in loops of different lengths. The arguments that follow the constants
    are taken to be equal on all devices.
    """
    (jaxpr, constants), index = program, lax.axis_index(axes)
    is_tracked = bool(varying_axes([jax.typeof(index)]))
    is_own = [bool(varying_axes([jax.typeof(c)])) if is_tracked else isinstance(c, jax.core.Tracer) for c in constants]
    gather = partial(lax.all_gather, axis_name=axes, to="invarying" if is_tracked else "varying")
    constants = tuple(gather(constant) if own else constant for constant, own in zip(constants, is_own, strict=True))
    types = [*map(jax.typeof, constants), *(variable.aval for variable in jaxpr.invars[len(constants) :])]
    is_split = is_own + [False] * (len(types) - len(constants))

    def traced(is_shared: bool) -> tuple[Opened, bool]:
        def run(index: Any, *arguments: Any) -> list[Any]:
            retyping = Retyping(jax.sharding.get_abstract_mesh(), axes)
            results = retyping.on_all_devices(jaxpr, arguments, is_split, not is_shared)
            return results if is_shared else [result[index] for result in results]

        closed = jax.make_jaxpr(run)(*map(plain_type, [jax.typeof(index), *types]))
        return Opened.of(closed, (0 if is_shared else marked(index, frozenset()), *constants)), is_shared

    for is_shared in (True, False):
        with contextlib.suppress(ValueError):
            return traced(is_shared)
    if is_tracked and not varying_axes([atom.aval for atom in jaxpr.outvars]):
        return program, False  # JAX has shown that all devices get one value, so their loops keep in step.
    raise ValueError(f"Along {axes}, `objective` may use only `psum`, `pmean`, `pmax`, `pmin` and `all_gather`.")


def as_vmap(equation: Any, operands: Sequence[Any]) -> list[Any]:
    """The results of a `shard_map` that splits its arrays along their first axis, with a lane for each device."""
    mesh, specs = equation.params["mesh"], (equation.params["in_specs"], equation.params["out_specs"])
    splits = {tuple(jax.tree.leaves(spec[0])) for group in specs for spec in group if any(spec)}
    if len(splits) != 1 or any(any(spec[1:]) for group in specs for spec in group):
        raise ValueError("a `shard_map` splits its arrays in several ways")
    axes, (is_split, stacks) = splits.pop(), ([any(spec) for spec in group] for group in specs)
    count, (body,) = math.prod(mesh.shape[axis] for axis in axes), programs_in(equation)
    pieces = [x.reshape(count, -1, *x.shape[1:]) if flag else x for x, flag in zip(operands, is_split, strict=True)]
    # Inside the body, the mesh's axes are manual.
    inside = next((variable.aval.sharding.mesh for variable in body.invars), mesh)
    results = Retyping(inside, axes).on_all_devices(body, pieces, is_split, True)
    return [lax.collapse(x, 0, 2) if flag else x[0] for x, flag in zip(results, stacks, strict=True)]
