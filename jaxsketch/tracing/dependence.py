"""How each value in a traced program depends on the parameters."""

import enum
from collections.abc import Callable, Sequence
from typing import Any

from jax.extend import core

from jaxsketch.base import is_float
from jaxsketch.tracing.equations import programs_in


class Dependence(enum.IntEnum):
    """The kinds of function of the parameters that a value can be, ordered from the simplest to the most general."""

    CONSTANT = 0
    OWN = 1
    """Each entry is one parameter, scaled and shifted."""
    AFFINE = 2
    CONVEX = 3
    """Taken to be convex and not negative, so that the square is convex too: `abs`, `exp`, `max`, even powers."""
    CURVED = 4
    """Any other nonlinear function that is not `LAYERED`."""
    LAYERED = 5
    """Made from a product of two different functions of the parameters, as a network's outputs are."""


# Primitives that move, repeat or convert entries, and do no arithmetic.
REARRANGING = frozenset({"reshape", "squeeze", "expand_dims", "transpose", "broadcast_in_dim", "convert_element_type"})
REARRANGING |= {"copy", "copy_p", "concatenate", "stack", "slice", "split", "rev", "sharding_constraint", "reshard"}
# Primitives that are linear in all of their floating operands together.
LINEAR = REARRANGING | {"add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "pad", "select_n", "real", "imag"}
LINEAR |= {"gather", "dynamic_slice", "dynamic_update_slice", "scatter-add", "scatter", "conj", "complex"}
# Primitives that are linear in each of two operands.
PRODUCTS = frozenset({"mul", "dot_general", "conv_general_dilated"})
_CONVEX_PRIMITIVES = frozenset({"abs", "square", "exp", "max"})


def _is_even_power(equation: Any) -> bool:
    return equation.primitive.name == "integer_pow" and equation.params["y"] > 0 and equation.params["y"] % 2 == 0


def dependences(jaxpr: Any, arguments: Sequence[Dependence]) -> Callable[[Any], Dependence]:
    """A function that gives the dependence of any variable or literal of `jaxpr`, given that of each argument."""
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
    """The dependence of an equation's results, given the dependence of each operand."""
    name, highest = equation.primitive.name, max(operands, default=Dependence.CONSTANT)
    dependent = [kind for kind in operands if kind]
    if not dependent or name == "stop_gradient":
        return Dependence.CONSTANT
    if programs := programs_in(equation):
        return max(_of_call(program, operands, loops=name in ("scan", "while")) for program in programs)
    if name in PRODUCTS and len(dependent) == 2:
        is_square = equation.invars[0] is equation.invars[1]
        return max(highest, Dependence.CURVED) if is_square else Dependence.LAYERED
    scales_or_shifts = name in ("add", "sub", "neg", "mul") and len(dependent) == 1
    if name in REARRANGING or (scales_or_shifts and highest == Dependence.OWN):
        return highest
    if name in LINEAR or name in PRODUCTS or (name == "div" and not operands[1]):
        may_lose_convexity = highest == Dependence.CONVEX and name != "reduce_sum"
        return max(highest, Dependence.CURVED if may_lose_convexity else Dependence.AFFINE)
    is_convex = (name in _CONVEX_PRIMITIVES or _is_even_power(equation)) and highest <= Dependence.CONVEX
    return Dependence.CONVEX if is_convex else max(highest, Dependence.CURVED)


def _of_call(program: Any, operands: list[Dependence], loops: bool) -> Dependence:
    """The most general dependence among the results of a `program` that an equation calls.

    The program's arguments are the last of the equation's `operands`. `loops` says that the equation is a loop.
    """
    arguments = operands[max(len(operands) - len(program.invars), 0) :]
    if len(arguments) != len(program.invars):
        return Dependence.LAYERED
    of = dependences(program, arguments)
    if loops:  # The results of one iteration are the arguments of the next.
        carried = {result.aval: of(result) for result in program.outvars}
        pairs = zip(arguments, program.invars, strict=True)
        of = dependences(program, [max(kind, carried.get(variable.aval, kind)) for kind, variable in pairs])
    return max(map(of, program.outvars), default=Dependence.CONSTANT)
