"""How each value in a flat program depends on the parameters."""

import enum
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax.extend import core

from jaxsketch.tracing.equations import programs_in
from jaxsketch.tracing.reading.axes import ENTRYWISE


class Dependence(enum.IntEnum):
    """The kinds of function of the parameters that a value can be, from the simplest to the most general."""

    CONSTANT = 0
    FLAT = 1
    """It changes with the parameters and has no derivative, as a comparison or a `stop_gradient` does."""
    OWN = 2
    """Each entry is one parameter, scaled and shifted."""
    AFFINE = 3
    CURVED = 4
    """Any nonlinear function that is not `LAYERED`."""
    LAYERED = 5
    """Made from a matrix product of two different functions of the parameters, as a network's outputs are."""


REARRANGING = frozenset(
    """reshape squeeze transpose broadcast_in_dim convert_element_type concatenate stack unstack slice split rev
    tile complex""".split()
)
"""The primitives that move, repeat or convert entries, and do no arithmetic."""
LINEAR = REARRANGING | frozenset(
    """add add_any sub neg reduce_sum cumsum pad select_n real imag conj gather dynamic_slice
    dynamic_update_slice scatter-add scatter""".split()
)
"""The primitives that are linear in all of their floating operands together."""
PRODUCTS = frozenset({"mul", "dot_general", "conv_general_dilated"})
"""The primitives that are linear in each of two operands."""


def is_inexact(atom: Any) -> bool:
    return hasattr(atom.aval, "dtype") and jnp.issubdtype(atom.aval.dtype, jnp.inexact)


class Graph:
    """A jaxpr, with the dependence of each of its variables and the equation that gives it."""

    def __init__(self, jaxpr: Any, arguments: Sequence[Dependence], is_backward: bool = False) -> None:
        self.is_backward = is_backward
        """Whether the program is the backward pass of a custom derivative."""
        self.jaxpr, self._kinds = jaxpr, dict(zip(jaxpr.invars, arguments, strict=True))
        self._producers = {result: equation for equation in jaxpr.eqns for result in equation.outvars}
        for equation in jaxpr.eqns:
            kind = _of_results(equation, list(map(self.dependence, equation.invars)))
            self._kinds |= {v: kind if is_inexact(v) else min(kind, Dependence.FLAT) for v in equation.outvars}

    def dependence(self, atom: Any) -> Dependence:
        return Dependence.CONSTANT if isinstance(atom, core.Literal) else self._kinds.get(atom, Dependence.CONSTANT)

    def has_slope(self, atom: Any) -> bool:
        return self.dependence(atom) > Dependence.FLAT

    def separable(self) -> set[Any]:
        """The variables each of whose entries has a slope in only one entry of the arguments."""
        origins = {variable: variable for variable in self.jaxpr.invars}
        for equation in self.jaxpr.eqns:
            name, own = equation.primitive.name, {origins.get(x) for x in equation.invars if self.has_slope(x)}
            # Two values of one origin have their entries in the same order.
            if (name in ENTRYWISE or name in ("reshape", "squeeze")) and len(own) == 1 and None not in own:
                origins |= dict.fromkeys(equation.outvars, own.pop())
            elif name in REARRANGING and None not in own:
                origins |= {variable: variable for variable in equation.outvars}
        return set(origins)

    def producer(self, atom: Any, *names: str) -> Any:
        """The equation that gives `atom`, if there is one and its primitive has one of any `names` given; or None."""
        equation = None if isinstance(atom, core.Literal) else self._producers.get(atom)
        return equation if equation is not None and (not names or equation.primitive.name in names) else None


def _of_results(equation: Any, operands: list[Dependence]) -> Dependence:
    """The dependence of an equation's results, given the dependence of each operand."""
    name, highest = equation.primitive.name, max(operands, default=Dependence.CONSTANT)
    if not (sloped := sum(kind > Dependence.FLAT for kind in operands)) or name == "stop_gradient":
        return min(highest, Dependence.FLAT)
    if programs := programs_in(equation):
        return max(_of_call(program, operands, loops=name in ("scan", "while")) for program in programs)
    if name in PRODUCTS and sloped == 2:
        return (
            max(highest, Dependence.CURVED)
            if name == "mul" or equation.invars[0] is equation.invars[1]
            else Dependence.LAYERED
        )
    if name in REARRANGING or (name in ("add", "sub", "neg", "mul") and sloped == 1 and highest == Dependence.OWN):
        return highest
    if name in LINEAR or name in PRODUCTS or (name == "div" and operands[1] <= Dependence.FLAT):
        return max(highest, Dependence.AFFINE)
    return max(highest, Dependence.CURVED)


def _of_call(program: Any, operands: list[Dependence], loops: bool) -> Dependence:
    """The most general dependence among the results of a `program`, whose arguments are the last of the `operands`."""
    arguments = operands[max(len(operands) - len(program.invars), 0) :]
    if len(arguments) != len(program.invars):
        return Dependence.LAYERED
    of = Graph(program, arguments).dependence
    if loops:  # The results of one iteration are the arguments of the next.
        carried = {result.aval: of(result) for result in program.outvars}
        pairs = zip(arguments, program.invars, strict=True)
        of = Graph(program, [max(kind, carried.get(variable.aval, kind)) for kind, variable in pairs]).dependence
    # A custom rule may give a slope to a result that has none.
    return max([Dependence.AFFINE, *map(of, program.outvars)])
