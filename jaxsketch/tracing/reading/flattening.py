"""Trace a function again as one flat list of equations, with the same value and the same first derivative."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core

from jaxsketch.base import is_float
from jaxsketch.tracing.equations import (
    Apply,
    all_equations,
    has_custom_derivative,
    interpreted,
    name_of,
    needed_for,
    plain_jaxpr,
    programs_in,
    reevaluated,
)
from jaxsketch.tracing.meshes import as_vmap


class Flat(NamedTuple):
    """A jaxpr whose first arguments are the `constants` that it closed over."""

    jaxpr: Any
    constants: tuple[Any, ...]

    @classmethod
    def of(cls, function: Callable[..., Any], avals: Sequence[Any], custom_rules: bool = True) -> "Flat":
        """`function` of arrays of these abstract types. Without `custom_rules`, only its value is kept."""
        rule = partial(_opened, custom_rules)
        closed = jax.make_jaxpr(lambda *given: interpreted(jax.make_jaxpr(function)(*given), given, rule))(*avals)
        jaxpr = plain_jaxpr(closed)
        jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
        return cls(needed_for(jaxpr, jaxpr.outvars), tuple(closed.consts))

    @classmethod
    def of_program(cls, program: Any, custom_rules: bool = True) -> "Flat":
        call = partial(jax.core.eval_jaxpr, plain_jaxpr(program), getattr(program, "consts", ()))
        return cls.of(call, [variable.aval for variable in plain_jaxpr(program).invars], custom_rules)

    @property
    def arguments(self) -> list[Any]:
        """The variables for the function's own arguments."""
        return self.jaxpr.invars[len(self.constants) :]


def scan_sizes(equation: Any) -> tuple[int, int]:
    """How many of a scan's operands are fixed, and how many are carried. Only the others have an axis of steps."""
    (body,) = programs_in(equation)

    def count_unstacked(outer: Any, inner: Any) -> int:
        return sum(whole.aval.ndim == part.aval.ndim for whole, part in zip(outer, inner, strict=True))

    carried = count_unstacked(equation.outvars, body.outvars)
    return count_unstacked(equation.invars, body.invars) - carried, carried


def _opened(custom_rules: bool, equation: Any, operands: list[Any], apply: Apply) -> list[Any]:
    name = name_of(equation)
    if name in ("checkpoint", "remat2", "closedcall") or (has_custom_derivative(equation) and not custom_rules):
        return interpreted(programs_in(equation)[0], operands, partial(_opened, custom_rules))
    if name in ("copy", "name", "shardingconstraint"):
        return operands
    if name == "shardmap":
        return reevaluated(partial(as_vmap, equation, operands), partial(_opened, custom_rules))
    if name == "cond" and _may_run_unasked(equation):
        return _all_branches(equation.params["branches"], *operands)
    return _split_scan(equation, operands) if name == "scan" and _may_run_unasked(equation) else apply(operands)


def _may_run_unasked(equation: Any) -> bool:
    """Whether the programs that the equation calls surely end, and do nothing but give their results."""
    names = (name_of(inner) for program in programs_in(equation) for inner, _ in all_equations(program))
    return not equation.effects and not any(name == "while" or "callback" in name for name in names)


def _all_branches(branches: Sequence[Any], index: Any, *operands: Any) -> list[Any]:
    """A `cond` as a choice among its branches' results. No NaN from another branch reaches a gradient."""

    def run(number: int, branch: Any) -> list[Any]:
        own = [lax.select(index == number, x, lax.stop_gradient(x)) if is_float(x) else x for x in operands]
        return interpreted(branch, own, partial(_opened, True))

    results = [run(number, branch) for number, branch in enumerate(branches)]
    return [lax.select_n(index, *cases) for cases in zip(*results, strict=True)]


def _is_running_sum(body: Any, start: Any, end: Any) -> bool:
    """Whether the scan's `body` only adds to the carry that it gets as `start`, and returns as `end`."""
    while True:
        users = [equation for equation in body.eqns for atom in equation.invars if atom is start]
        returns = sum(atom is start for atom in body.outvars)
        if len(users) + returns != 1 or returns:
            return len(users) + returns == 1 and start is end
        if not (name_of(users[0]) == "add" or (name_of(users[0]) == "sub" and users[0].invars[0] is start)):
            return False
        start = users[0].outvars[0]


def _split_scan(equation: Any, operands: list[Any]) -> list[Any]:
    """A scan as a loop over its true state alone, and then its outputs and running sums for all steps at once."""
    (fixed, carried), (body, constants) = scan_sizes(equation), Flat.of_program(equation.params["jaxpr"])
    shared, first, inputs = [*constants, *operands[:fixed]], operands[fixed:][:carried], operands[fixed + carried :]
    sums = {i for i in range(carried) if _is_running_sum(body, body.invars[len(shared) + i], body.outvars[i])}
    states = {i: body.outvars[i] for i in range(carried) if i not in sums}
    produced = {result for inner in body.eqns for result in inner.outvars}
    reused = {atom: i for i, atom in states.items() if isinstance(atom, core.Var) and atom in produced}

    def arguments(state: dict[int, Any], step: list[Any]) -> list[Any]:
        return [*shared, *(state[i] if i in state else jnp.zeros_like(first[i]) for i in range(carried)), *step]

    def advance(state: dict[int, Any], step: list[Any]) -> tuple[Any, Any]:
        found = jax.core.eval_jaxpr(needed_for(body, list(states.values())), [], *arguments(state, step))
        return (after := dict(zip(states, found, strict=True))), (state, after)

    def outputs(before: dict[int, Any], after: dict[int, Any], step: list[Any]) -> list[Any]:
        rest = needed_for(body, body.outvars, list(reused))
        return jax.core.eval_jaxpr(rest, [], *arguments(before, step), *(after[i] for i in reused.values()))

    length, reverse = equation.params["length"], equation.params["reverse"]
    last, (before, after) = lax.scan(advance, {i: first[i] for i in states}, inputs, length, reverse)
    stacked = jax.vmap(outputs, axis_size=length)(before, after, inputs)
    totals = {i: first[i] + stacked[i].sum(0, dtype=stacked[i].dtype) for i in sums}
    return [*((last | totals)[i] for i in range(carried)), *stacked[carried:]]
