"""Read and rewrite jaxprs, hiding the differences between JAX's versions in how they are stored."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend import core

from jaxsketch.tracing.internals import held_primitive, held_program

T = TypeVar("T")
Apply = Callable[[list[Any]], list[Any]]
"""A function that evaluates one equation: it maps the operands to the results."""

_ASSUMED_ITERATIONS = 16  # The iterations that an estimate of work assumes for a `while` loop.
_CALLS = ("jit", "pjit", "closed_call", "core_call", "checkpoint", "remat2")


def plain_jaxpr(program: Any) -> Any:
    """The plain jaxpr of `program`, which older versions of JAX wrap in a `ClosedJaxpr`."""
    return program if isinstance(program, core.Jaxpr) else program.jaxpr


def is_program(thing: Any) -> bool:
    return isinstance(thing, core.Jaxpr | core.ClosedJaxpr)


def parameters_of(equation: Any) -> dict[str, Any]:
    """The equation's parameters, also where JAX keeps them inside a high-level primitive."""
    held = held_primitive(equation)
    return equation.params if held is None else {"kind": type(held), **held.params}


def programs_in(equation: Any) -> list[Any]:
    """The jaxprs that an equation calls, as the branches of a `cond` or the body of a loop."""
    values = (value if isinstance(value, tuple) else (value,) for value in parameters_of(equation).values())
    found = (held_program(value) for group in values for value in group)
    return [plain_jaxpr(value) for value in found if is_program(value)]


def name_of(equation: Any) -> str:
    """The name of the equation's primitive, in lower case and without underscores.

    In this form, every version's name for `custom_vjp` starts with "customvjp".
    """
    held = held_primitive(equation)
    return (equation.primitive.name if held is None else type(held).__name__).lower().replace("_", "")


def all_equations(jaxpr: Any, repeats: int = 1) -> Iterator[tuple[Any, int]]:
    """Each equation at any depth, and about how often it runs."""
    for equation in jaxpr.eqns:
        yield equation, repeats
        iterations = _ASSUMED_ITERATIONS if equation.primitive.name == "while" else equation.params.get("length", 1)
        for inner in programs_in(equation):
            yield from all_equations(inner, repeats * iterations)


def without_literals(jaxpr: Any) -> tuple[Any, list[Any]]:
    """A jaxpr that takes the constants and numeric literals of `jaxpr` as first arguments, and the literals' values."""
    variables, values = [], []

    def as_argument(atom: Any) -> Any:
        if not isinstance(atom, core.Literal) or (jnp.result_type(atom.val).kind == "b" and not jnp.ndim(atom.val)):
            return atom
        variables.append(core.Var(atom.aval))
        values.append(atom.val)
        return variables[-1]

    equations = [equation.replace(invars=list(map(as_argument, equation.invars))) for equation in jaxpr.eqns]
    results = list(map(as_argument, jaxpr.outvars))
    arguments = [*jaxpr.constvars, *variables, *jaxpr.invars]
    return jaxpr.replace(constvars=[], invars=arguments, outvars=results, eqns=equations), values


def inlined(jaxpr: Any) -> Any:
    """`jaxpr` with each plain call replaced by its body. Functions with custom derivatives stay calls."""
    equations: list[Any] = []

    def expand(body: Any, arguments: list[Any]) -> list[Any]:
        names = dict(zip(body.invars, arguments, strict=True))

        def renamed(atom: Any) -> Any:
            return atom if isinstance(atom, core.Literal) else names[atom]

        for equation in body.eqns:
            inputs = list(map(renamed, equation.invars))
            if equation.primitive.name in _CALLS and not (called := programs_in(equation)[0]).constvars:
                outputs = expand(called, inputs)
            else:
                outputs = [core.Var(variable.aval) for variable in equation.outvars]
                equations.append(equation.replace(invars=inputs, outvars=outputs))
            names.update(zip(equation.outvars, outputs, strict=True))
        return list(map(renamed, body.outvars))

    results = expand(jaxpr, list(jaxpr.invars))
    return jaxpr.replace(eqns=equations, outvars=results)


def reevaluated(function: Callable[[], T], rule: Callable[[Any, list[Any], Apply], list[Any]]) -> T:
    """`function()`, traced and then evaluated with `rule(equation, operands, apply)` giving each equation's results.

    `apply(operands)` evaluates the equation in the usual way. The rule also sees the equations inside a nested `jit`,
    but not those inside a loop or a branch.
    """

    def apply(jaxpr: Any, equation: Any, operands: list[Any]) -> list[Any]:
        if not programs_in(equation) and not name_of(equation).startswith("custom"):
            results = equation.primitive.bind(*operands, **equation.params)
            return results if equation.primitive.multiple_results else [results]
        inputs, outputs = ([core.Var(atom.aval) for atom in atoms] for atoms in (equation.invars, equation.outvars))
        alone = equation.replace(invars=inputs, outvars=outputs)
        return jax.core.eval_jaxpr(
            jaxpr.replace(constvars=[], invars=inputs, outvars=outputs, eqns=[alone]), [], *operands
        )

    def run(jaxpr: Any, arguments: list[Any]) -> list[Any]:
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], arguments, strict=True))

        def read(atom: Any) -> Any:
            return atom.val if isinstance(atom, core.Literal) else values[atom]

        for equation in jaxpr.eqns:
            operands = list(map(read, equation.invars))
            if equation.primitive.name in ("jit", "pjit") and not (called := programs_in(equation)[0]).constvars:
                results = run(called, operands)
            else:
                results = rule(equation, operands, partial(apply, jaxpr, equation))
            values.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    return jax.tree.unflatten(jax.tree.structure(shapes), run(plain_jaxpr(closed), list(closed.consts)))
