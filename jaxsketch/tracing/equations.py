"""Read and rewrite jaxprs, hiding the differences between JAX's versions in how they are stored."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend import core

from jaxsketch.tracing.internals import held_primitive, held_program

T = TypeVar("T")
Apply = Callable[[list[Any]], list[Any]]
"""A function that evaluates one equation: it maps the operands to the results."""
Rule = Callable[[Any, list[Any], Apply], list[Any]]
"""From an equation, its operands and the function that evaluates it in the usual way, to its results."""

_ASSUMED_ITERATIONS = 16  # The iterations that an estimate of work assumes for a `while` loop.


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


def has_custom_derivative(equation: Any) -> bool:
    return name_of(equation).startswith(("customjvp", "customvjp"))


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


def needed_for(jaxpr: Any, results: Sequence[Any], given: Sequence[Any] = ()) -> Any:
    """The program for these `results` alone, with the variables that are `given` as further arguments."""
    names = {variable: core.Var(variable.aval) for variable in given}

    def renamed(atoms: Sequence[Any]) -> list[Any]:
        return [atom if isinstance(atom, core.Literal) else names.get(atom, atom) for atom in atoms]

    needed, equations = {atom for atom in renamed(results) if isinstance(atom, core.Var)}, []
    for equation in reversed(jaxpr.eqns):
        if needed.intersection(equation.outvars):
            equations.append(equation.replace(invars=renamed(equation.invars)))
            needed.update(atom for atom in equations[-1].invars if isinstance(atom, core.Var))
    return jaxpr.replace(invars=[*jaxpr.invars, *names.values()], outvars=renamed(results), eqns=equations[::-1])


def applied(jaxpr: Any, equation: Any, operands: Sequence[Any]) -> list[Any]:
    """The results of one of `jaxpr`'s equations."""
    if not programs_in(equation) and not name_of(equation).startswith("custom"):
        results = equation.primitive.bind(*operands, **equation.params)
        return results if equation.primitive.multiple_results else [results]
    inputs, outputs = ([core.Var(atom.aval) for atom in atoms] for atoms in (equation.invars, equation.outvars))
    alone = equation.replace(invars=inputs, outvars=outputs)
    return jax.core.eval_jaxpr(jaxpr.replace(constvars=[], invars=inputs, outvars=outputs, eqns=[alone]), [], *operands)


def interpreted(program: Any, arguments: Sequence[Any], rule: Rule) -> list[Any]:
    """The results of `program`, with `rule` giving those of each equation.

    The rule also sees the equations inside a nested `jit`, but not those inside a loop or a branch.
    """
    jaxpr = plain_jaxpr(program)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*getattr(program, "consts", ()), *arguments], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    for equation in jaxpr.eqns:
        operands = list(map(read, equation.invars))
        if equation.primitive.name == "jit":
            results = interpreted(equation.params["jaxpr"], operands, rule)
        else:
            results = rule(equation, operands, partial(applied, jaxpr, equation))
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def reevaluated(function: Callable[[], T], rule: Rule) -> T:
    """`function()`, traced and then `interpreted` by `rule`."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    return jax.tree.unflatten(jax.tree.structure(shapes), interpreted(closed, [], rule))
