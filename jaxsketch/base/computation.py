"""A traced program that equals any other with the same operations."""

import math
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from jaxsketch.base.inputs import digest
from jaxsketch.base.trees import PyTree, abstract, is_float

_ASSUMED_TRIPS = 16  # Of a loop whose length depends on the data, for an estimate of work.


def without_literals(jaxpr: Any) -> tuple[Any, list[Any]]:
    """`jaxpr` with its constants and its floating or array literals as first arguments, and those literals."""
    variables, values = [], []

    def lifted(atom: Any) -> Any:
        if not isinstance(atom, core.Literal) or not (is_float(atom.aval) or jnp.ndim(atom.val)):
            return atom
        variables.append(core.Var(atom.aval))
        values.append(atom.val)
        return variables[-1]

    equations = [equation.replace(invars=list(map(lifted, equation.invars))) for equation in jaxpr.eqns]
    results = list(map(lifted, jaxpr.outvars))
    arguments = [*jaxpr.constvars, *variables, *jaxpr.invars]
    return jaxpr.replace(constvars=[], invars=arguments, outvars=results, eqns=equations), values


def _equations(jaxpr: Any, repeats: int = 1) -> Iterator[tuple[Any, int]]:
    """Each equation at any depth, and about how often it runs."""
    for equation in jaxpr.eqns:
        yield equation, repeats
        trips = _ASSUMED_TRIPS if equation.primitive.name == "while" else equation.params.get("length", 1)
        for inner in core.jaxprs_in_params(equation.params):
            yield from _equations(inner, repeats * trips)


def _entries(equation: Any) -> int:
    return sum(math.prod(getattr(variable.aval, "shape", ())) for variable in equation.outvars)


def _work(equation: Any) -> int:
    outputs = _entries(equation)
    if equation.primitive.name == "dot_general":
        (contracted, _), _ = equation.params["dimension_numbers"]
        return outputs * math.prod(equation.invars[0].aval.shape[axis] for axis in contracted)
    if equation.primitive.name == "conv_general_dilated":
        kernel = equation.invars[1].aval
        return outputs * kernel.size // kernel.shape[equation.params["dimension_numbers"].rhs_spec[0]]
    return 0 if next(core.jaxprs_in_params(equation.params), None) else outputs


def _fingerprint(thing: Any) -> Hashable:
    """Equal for two programs only if they compute the same, custom derivatives aside."""
    if isinstance(thing, core.Jaxpr | core.ClosedJaxpr):
        jaxpr, numbers = getattr(thing, "jaxpr", thing), {}  # type: ignore[var-annotated]

        def name(atom: Any) -> Hashable:
            literal = isinstance(atom, core.Literal)
            return _fingerprint(atom.val) if literal else numbers.setdefault(atom, len(numbers)), atom.aval

        def line(equation: Any) -> Hashable:
            custom = equation.primitive.name.startswith(("custom_jvp", "custom_vjp"))
            params = [pair for pair in equation.params.items() if not custom or pair[0] == "call_jaxpr"]
            return equation.primitive, _fingerprint(params), *map(name, [*equation.invars, *equation.outvars])

        arguments, constants = [*jaxpr.constvars, *jaxpr.invars], _fingerprint(getattr(thing, "consts", ()))
        return constants, tuple(map(name, arguments)), tuple(map(line, jaxpr.eqns)), tuple(map(name, jaxpr.outvars))
    if isinstance(thing, list | tuple):
        return tuple(map(_fingerprint, thing))
    if isinstance(thing, int | float | complex):
        return repr(thing)
    if hasattr(thing, "dtype") and not isinstance(thing, type | jax.core.Tracer | jax.core.ShapedArray):
        return digest(thing)
    try:
        hash(thing)
    except TypeError:
        return id(thing)  # The program keeps it alive, so nothing else can have this identity.
    return thing


class Computation:
    """A jaxpr that closes over nothing, with the `abstract` pytree of its results."""

    def __init__(self, jaxpr: Any, results: PyTree) -> None:
        self.jaxpr, self.results = jaxpr, results
        equations = list(_equations(jaxpr))
        names = {equation.primitive.name for equation, _ in equations}
        self.reverse_only = any(name.startswith("custom_vjp") for name in names)
        self.work = sum(repeats * _work(equation) for equation, repeats in equations)
        """Multiply-adds in one call, roughly."""
        self.entries = sum(repeats * _entries(equation) for equation, repeats in equations)
        """And the numbers that it writes."""
        # Custom rules are Python functions, which only the derivative's own program shows.
        custom = any(name.startswith(("custom_jvp", "custom_vjp")) for name in names)
        self.key = jax.tree.structure(results), _fingerprint(jaxpr), custom and _fingerprint(self._pullback())
        self.hash = hash(self.key)

    def _pullback(self) -> Any:
        def pull(*arguments: Array) -> Any:
            results, pullback = jax.vjp(
                lambda *given: list(filter(is_float, jax.tree.leaves(self(*given)))), *arguments
            )
            return list(filter(is_float, pullback(results)))

        try:
            return jax.make_jaxpr(pull)(*abstract([variable.aval for variable in self.jaxpr.invars]))
        except (ValueError, TypeError, NotImplementedError, RuntimeError):
            return object()  # It has no derivative in some constant, so it is taken to be like no other.

    def __call__(self, *arguments: Any) -> PyTree:
        pairs = zip(arguments, self.jaxpr.invars, strict=True)
        arguments = tuple(
            jnp.asarray(value, wanted.aval.dtype) if is_float(value) else value for value, wanted in pairs
        )
        return jax.tree.unflatten(jax.tree.structure(self.results), jax.core.eval_jaxpr(self.jaxpr, [], *arguments))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Computation) and self.key == other.key

    def __hash__(self) -> int:
        return self.hash
