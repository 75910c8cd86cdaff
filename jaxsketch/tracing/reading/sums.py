"""Find what a scalar function adds up.

A walk goes back from the result through linear operations, and each of its branches ends at a `Summand`. It never
reaches a square inside a model, such as a layer norm's.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from jaxsketch.tracing.equations import needed_for
from jaxsketch.tracing.reading.graph import LINEAR, PRODUCTS, Dependence, Graph, is_inexact

_COMPARISON_DEPTH = 6  # Levels of operations through which two factors are compared. More find no more squares.


@dataclass(frozen=True, eq=False)
class Summand:
    """A variable whose entries the function adds up with some weights."""

    result: Any
    residual: Any = None
    """If `result` is `Π factors · |residual|²`, summed over all but the `kept` axes, that residual; or None."""
    factors: tuple[Any, ...] = ()
    kept: tuple[int, ...] = ()

    @property
    def is_square(self) -> bool:
        return self.residual is not None

    @property
    def entries(self) -> Any:
        """The variable for whose entries, or their squares, `weights` gives the weights."""
        return self.residual if self.is_square else self.result

    def total(self, weights: Array, entries: Array) -> Array:
        """The summand's part of the function. An entry of weight zero may be NaN."""
        entries = jnp.where(weights != 0, entries, 0)
        return jnp.sum(weights * (entries * entries.conj() if self.is_square else entries)).real


def summands(graph: Graph, twos: set[Any]) -> list[Summand]:
    """What the program's result adds up. `twos` are the arguments that equal 2, and so may be a square's exponent."""
    jaxpr, squares, norms = graph.jaxpr, {}, {}
    of_squares: set[Any] = set()
    for equation in jaxpr.eqns:
        is_of_squares = of_squares.issuperset(filter(graph.has_slope, equation.invars))
        if square := _as_square(graph, equation, twos):
            root = graph.producer(square.residual, "sqrt")
            if root and root.invars[0] in of_squares:  # The square of a norm is a sum itself.
                norms[square.result] = root.invars[0]
            else:
                squares[square.result] = square
        if square or (is_of_squares and (_is_linear(graph, equation) or _is_rescaling(equation))):
            of_squares.update(equation.outvars)

    # A value that is added up and also feeds a summand, as the logits of a cross-entropy do, belongs with that summand.
    found, added, inside = [], set(filter(graph.dependence, jaxpr.outvars)), set()
    for equation in reversed(jaxpr.eqns):
        operands = set(filter(graph.dependence, equation.invars))
        for result in [variable for variable in equation.outvars if variable in added]:
            passes = _is_linear(graph, equation) or (result in of_squares and result not in squares)
            if result in norms:
                added.add(norms[result])
            elif passes and graph.dependence(result) > Dependence.AFFINE and result not in inside:
                added.update(filter(is_inexact if _only_adds(equation) else graph.has_slope, operands))
            else:
                found.append(squares.get(result, Summand(result)))
                inside.add(result)
        if inside.intersection(equation.outvars):
            inside |= operands
    return [*found[::-1], *(Summand(variable) for variable in jaxpr.invars if variable in added)]


def _only_adds(equation: Any) -> bool:
    return equation.primitive.name in ("add", "sub")


def _is_linear(graph: Graph, equation: Any) -> bool:
    """Whether the equation is linear in its operands with a slope, with weights that do not switch entry by entry."""
    name, sloped = equation.primitive.name, list(map(graph.has_slope, equation.invars))
    switches = any(graph.dependence(atom) == Dependence.FLAT and atom.aval.size > 1 for atom in equation.invars)
    is_linear = name in LINEAR or (name in PRODUCTS and sum(sloped) == 1) or (name == "div" and not sloped[1])
    return is_linear and (_only_adds(equation) or not switches)


def _is_rescaling(equation: Any) -> bool:
    """Whether the equation is the root or the logarithm of one number. Either lies below its own tangent."""
    return equation.primitive.name in ("sqrt", "log") and equation.outvars[0].aval.size == 1


def _as_square(graph: Graph, equation: Any, twos: set[Any]) -> Summand | None:
    """The equation's result as a square, if it is a second power or a product of two like values."""
    if not any(map(graph.has_slope, equation.outvars)):
        return None
    name, operands, result = equation.primitive.name, equation.invars, equation.outvars[0]
    kept = tuple(range(operands[0].aval.ndim))
    is_two = equation.params["y"] == 2 if name == "integer_pow" else name == "pow" and _is_two(graph, operands[1], twos)
    if name == "square" or is_two:
        return Summand(result, (graph.producer(operands[0], "abs") or equation).invars[0], (), kept)
    if name == "dot_general":
        (summed, others), (kept, other_kept) = equation.params["dimension_numbers"]
        if (summed, kept) != (others, other_kept) or len(summed) + len(kept) != operands[0].aval.ndim:
            return None
    elif name != "mul":
        return None
    for left, left_factors in _unscaled(graph, operands[0]):
        for right, right_factors in _unscaled(graph, operands[1]):
            if left.aval.shape == operands[0].aval.shape and _are_equal(graph, left, right, _COMPARISON_DEPTH):
                return Summand(result, left, left_factors + right_factors, tuple(kept))
    return None


def _is_two(graph: Graph, atom: Any, twos: set[Any]) -> bool:
    if copy := graph.producer(atom, "convert_element_type", "broadcast_in_dim"):
        return _is_two(graph, copy.invars[0], twos)
    return bool(jnp.ndim(atom.val) == 0 and atom.val == 2) if isinstance(atom, core.Literal) else atom in twos


def _unscaled(graph: Graph, variable: Any) -> list[tuple[Any, tuple[Any, ...]]]:
    """Each pair `(other, factors)` for which `variable` is `other`, or its conjugate, times constant factors."""
    operands = product.invars if (product := graph.producer(variable, "mul", "conj")) else []
    if len(dependent := list(filter(graph.dependence, operands))) != 1:
        return [(variable, ())]
    factors = tuple(atom for atom in operands if atom is not dependent[0])
    return [(variable, ()), *((inner, more + factors) for inner, more in _unscaled(graph, dependent[0]))]


def _are_equal(graph: Graph, left: Any, right: Any, depth: int) -> bool:
    """Whether two values come from the same variables by the same operations, at most `depth` of them in a row."""
    first, second = graph.producer(left), graph.producer(right)
    if left is right or not (depth and first and second):
        return left is right
    alike = (first.primitive, first.params, len(first.invars)) == (second.primitive, second.params, len(second.invars))
    pairs = zip(first.invars, second.invars, strict=False)
    is_same_result = first.outvars.index(left) == second.outvars.index(right)
    return alike and is_same_result and all(_are_equal(graph, a, b, depth - 1) for a, b in pairs)


def weights(graph: Graph, found: Sequence[Summand], arguments: Sequence[Any]) -> list[Array]:
    """For each summand, the function's derivative in each of its `entries`, or in each one's square."""
    jaxpr, results = graph.jaxpr, [summand.result for summand in found]
    factors = [factor for summand in found for factor in summand.factors]
    tail = needed_for(jaxpr, [*jaxpr.outvars, *factors], results)

    def function(values: list[Array]) -> tuple[Array, list[Array]]:
        total, *constants = jax.core.eval_jaxpr(tail, [], *arguments, *values)
        return total, constants

    slopes, constants = jax.grad(function, has_aux=True)(
        jax.core.eval_jaxpr(needed_for(jaxpr, results), [], *arguments)
    )
    remaining = iter(constants)

    def of_entries(summand: Summand, slope: Array) -> Array:
        if not summand.is_square:
            return slope
        spread = lax.broadcast_in_dim(slope, summand.residual.aval.shape, summand.kept[: slope.ndim])
        return functools.reduce(jnp.multiply, [next(remaining) for _ in summand.factors], spread).real

    return list(map(of_entries, found, slopes))
