"""How each value in a traced program depends on the parameters."""

import enum
from collections.abc import Callable, Sequence
from typing import Any

from jax.extend import core

from jaxsketch.base.equations import programs_in
from jaxsketch.base.trees import is_float


class Dependence(enum.IntEnum):
    """Each kind includes those before it."""

    CONSTANT = 0
    OWN = 1
    """Each entry is one parameter, scaled and shifted."""
    AFFINE = 2
    BOWL = 3
    """Convex and not negative, so that its square is convex too."""
    CURVED = 4
    LAYERED = 5
    """Made from a product of two different functions of the parameters, as a network's outputs are."""


REARRANGING = frozenset({"reshape", "squeeze", "expand_dims", "transpose", "broadcast_in_dim", "convert_element_type"})
REARRANGING |= {"copy", "copy_p", "concatenate", "stack", "slice", "split", "rev", "sharding_constraint", "reshard"}
LINEAR = REARRANGING | {"add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "pad", "select_n", "real", "imag"}
LINEAR |= {"gather", "dynamic_slice", "dynamic_update_slice", "scatter-add", "scatter", "conj", "complex"}
PRODUCTS = frozenset({"mul", "dot_general", "conv_general_dilated"})
_BOWLS = frozenset({"abs", "square", "exp", "max"})


def is_even_power(equation: Any) -> bool:
    return equation.primitive.name == "integer_pow" and equation.params["y"] > 0 and equation.params["y"] % 2 == 0


def dependences(jaxpr: Any, arguments: Sequence[Dependence]) -> Callable[[Any], Dependence]:
    """From each variable or literal of `jaxpr` to its dependence, given those of the arguments."""
    known = dict(zip(jaxpr.invars, arguments, strict=True))

    def of(atom: Any) -> Dependence:
        return Dependence.CONSTANT if isinstance(atom, core.Literal) else known.get(atom, Dependence.CONSTANT)

    for equation in jaxpr.eqns:
        kind = _of_results(equation, list(map(of, equation.invars)))
        known.update((result, kind) for result in equation.outvars if _is_inexact(result))
    return of


def _is_inexact(variable: Any) -> bool:
    return is_float(variable.aval) or getattr(getattr(variable.aval, "dtype", None), "kind", "") == "c"


def _of_results(equation: Any, operands: list[Dependence]) -> Dependence:
    name, highest = equation.primitive.name, max(operands, default=Dependence.CONSTANT)
    moving = [kind for kind in operands if kind]
    if not moving or name == "stop_gradient":
        return Dependence.CONSTANT
    if programs := programs_in(equation):
        return max(_of_call(program, operands, loops=name in ("scan", "while")) for program in programs)
    if name in PRODUCTS and len(moving) == 2:
        is_square = equation.invars[0] is equation.invars[1]
        return max(highest, Dependence.CURVED) if is_square else Dependence.LAYERED
    if name in REARRANGING or (name in ("add", "sub", "neg", "mul") and len(moving) == 1 and highest == Dependence.OWN):
        return highest
    if name in LINEAR or name in PRODUCTS or (name == "div" and not operands[1]):
        keeps_bowl = name == "reduce_sum" or highest != Dependence.BOWL
        return max(highest, Dependence.AFFINE if keeps_bowl else Dependence.CURVED)
    is_bowl = (name in _BOWLS or is_even_power(equation)) and highest <= Dependence.BOWL
    return Dependence.BOWL if is_bowl else max(highest, Dependence.CURVED)


def _of_call(program: Any, operands: list[Dependence], loops: bool) -> Dependence:
    """A program's arguments are the last of its equation's operands."""
    arguments = operands[max(len(operands) - len(program.invars), 0) :]
    if len(arguments) != len(program.invars):
        return Dependence.LAYERED
    of = dependences(program, arguments)
    if loops:  # What one trip returns, the next one takes.
        carried = {result.aval: of(result) for result in program.outvars}
        pairs = zip(arguments, program.invars, strict=True)
        of = dependences(program, [max(kind, carried.get(variable.aval, kind)) for kind, variable in pairs])
    return max(map(of, program.outvars), default=Dependence.CONSTANT)
