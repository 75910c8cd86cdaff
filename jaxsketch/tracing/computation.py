"""A traced program that equals any other with the same operations."""

import hashlib
import math
from collections.abc import Hashable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jaxsketch.base import PyTree, abstract, is_float
from jaxsketch.tracing.equations import (
    all_equations,
    has_custom_derivative,
    is_program,
    name_of,
    parameters_of,
    plain_jaxpr,
    programs_in,
)

_CONVOLUTION_COST = 4  # How many multiply-adds of a matrix product take as long as one of a convolution.


def _entries(equation: Any) -> int:
    """How many numbers the equation's results hold."""
    return sum(math.prod(getattr(variable.aval, "shape", ())) for variable in equation.outvars)


def _work(equation: Any) -> int:
    """The equation's multiply-adds, roughly. A call or a loop counts as zero, since its body is counted separately."""
    outputs = _entries(equation)
    if equation.primitive.name == "dot_general":
        (contracted, _), _ = equation.params["dimension_numbers"]
        return outputs * math.prod(equation.invars[0].aval.shape[axis] for axis in contracted)
    if equation.primitive.name == "conv_general_dilated":
        kernel = equation.invars[1].aval
        return (
            _CONVOLUTION_COST * outputs * kernel.size // kernel.shape[equation.params["dimension_numbers"].rhs_spec[0]]
        )
    return 0 if programs_in(equation) else outputs


def _digest(array: Any) -> tuple[Any, ...]:
    """A small key that stands for an array's contents."""
    is_key = jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
    with jax.ensure_compile_time_eval():
        host = np.asarray(jax.random.key_data(array) if is_key else array)
    return str(array.dtype), host.shape, hashlib.blake2b(host.tobytes()).digest()


def _fingerprint(thing: Any) -> Hashable:
    """A hashable key for a program, or for a parameter of an equation.

    Two programs have equal keys only if they compute the same values. Custom derivative rules are not compared.
    """
    if is_program(thing):
        jaxpr, numbers = plain_jaxpr(thing), {}  # type: ignore[var-annotated]

        def name(atom: Any) -> Hashable:
            literal = isinstance(atom, core.Literal)
            return _fingerprint(atom.val) if literal else numbers.setdefault(atom, len(numbers)), atom.aval

        def line(equation: Any) -> Hashable:
            custom = has_custom_derivative(equation)
            params = programs_in(equation) if custom else list(parameters_of(equation).items())
            return equation.primitive, _fingerprint(params), *map(name, [*equation.invars, *equation.outvars])

        arguments, constants = [*jaxpr.constvars, *jaxpr.invars], _fingerprint(getattr(thing, "consts", ()))
        return constants, tuple(map(name, arguments)), tuple(map(line, jaxpr.eqns)), tuple(map(name, jaxpr.outvars))
    if isinstance(thing, list | tuple):
        return tuple(map(_fingerprint, thing))
    if isinstance(thing, int | float | complex):
        return repr(thing)
    if hasattr(thing, "dtype") and not isinstance(thing, type | jax.core.Tracer | jax.core.ShapedArray):
        return _digest(thing)
    try:
        hash(thing)
    except TypeError:
        return id(thing)  # The program keeps `thing` alive, so no other object can take its identity.
    return thing


class Computation:
    """A jaxpr that closes over nothing, with the `abstract` pytree of its results.

    Two computations with the same operations compare equal, so `jit` can reuse the code compiled for either.
    """

    def __init__(self, jaxpr: Any, results: PyTree, compared: bool = True) -> None:
        """One that is not `compared` equals only itself, which saves tracing its derivative."""
        self.jaxpr, self.results = jaxpr, results
        equations = list(all_equations(jaxpr))
        names = {name_of(equation) for equation, _ in equations}
        # Behind `jit`, each derivative of the program is traced once, however often a solver uses it. A `while` loop
        # fuses with nothing, so where JAX allows it, XLA is asked to simplify such a program before it makes copies.
        late: dict[str, Any] = {"inline": jax.Inline.XLA_LATE} if "while" in names and hasattr(jax, "Inline") else {}
        self._run = jax.jit(partial(jax.core.eval_jaxpr, jaxpr, []), **late)
        self.reverse_only = any(name.startswith("customvjp") for name in names)
        """Whether the program holds a `custom_vjp`, which has no forward derivative."""
        self.has_powers = "pow" in names
        """Whether the program uses `pow`, whose exponent is an operand and may turn out to be 2."""
        self.work = sum(repeats * _work(equation) for equation, repeats in equations)
        """Multiply-adds in one call, roughly."""
        self.entries = sum(repeats * _entries(equation) for equation, repeats in equations)
        """How many numbers one call writes, intermediate results included."""
        # Custom rules are Python functions, which only the derivative's own program shows.
        custom = any(has_custom_derivative(equation) for equation, _ in equations)
        self.key = compared and (_fingerprint(jaxpr), custom and _fingerprint(self._pullback()))
        self.key = jax.tree.structure(results), self.key or object()
        self.hash = hash(self.key)

    def _pullback(self) -> Any:
        """The program of the reverse-mode derivative, or a unique object if tracing the derivative fails."""

        def pull(*arguments: Array) -> Any:
            results, pullback = jax.vjp(
                lambda *given: list(filter(is_float, jax.tree.leaves(self(*given)))), *arguments
            )
            return list(filter(is_float, pullback(results)))

        try:
            return jax.make_jaxpr(pull)(*abstract([variable.aval for variable in self.jaxpr.invars]))
        except (ValueError, TypeError, NotImplementedError, RuntimeError):
            return object()  # Some argument has no derivative, so this computation will equal no other.

    def typed(self, *arguments: Any) -> list[Any]:
        """The arguments, with each float in the dtype that it was traced in."""
        pairs = zip(arguments, self.jaxpr.invars, strict=True)
        return [jnp.asarray(value, wanted.aval.dtype) if is_float(value) else value for value, wanted in pairs]

    def __call__(self, *arguments: Any) -> PyTree:
        results = self._run(*self.typed(*arguments))
        return jax.tree.unflatten(jax.tree.structure(self.results), results)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Computation) and self.key == other.key

    def __hash__(self) -> int:
        return self.hash
