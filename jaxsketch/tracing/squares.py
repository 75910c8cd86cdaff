"""Find the sum of squares in a traced scalar function.

A walk goes back from the result through linear operations. It ends at squares, which are the function's residuals,
and at anything else, which is left over. It never reaches a square inside a model, such as a layer norm's.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from jaxsketch.tracing.computation import Computation
from jaxsketch.tracing.dependence import LINEAR, PRODUCTS, Dependence, dependences
from jaxsketch.tracing.equations import inlined, programs_in

# Levels of operations through which two factors are compared. Going deeper finds no more squares.
_COMPARISON_DEPTH = 6


class Square(NamedTuple):
    """An equation that gives `Π factors · |residual|²`, summed over all but its `kept` axes."""

    equation: Any
    residual: Any
    factors: tuple[Any, ...]
    """The constants that multiply the square within the equation's operands."""
    kept: tuple[int, ...]
    dependence: Dependence
    """How the residual depends on the parameters."""


class SumOfSquares:
    """A scalar function split into its `squares` and what is left over.

    The function's arguments are some constants, followed by `num_parameters` arrays of parameters.
    """

    _dependence: Callable[[Any], Dependence]
    _producers: dict[Any, Any]
    """From each variable to the equation that gives it."""
    _twos: set[Any]
    """The arguments that are constants equal to 2, and so make a square when used as an exponent."""

    def __init__(self, computation: Computation, num_parameters: int, twos: frozenset[int]) -> None:
        """Find the squares in `computation`. `twos` are the positions of the constant arguments that equal 2."""
        self.jaxpr = jaxpr = inlined(computation.jaxpr)
        constants = len(jaxpr.invars) - num_parameters
        self._dependence = dependences(jaxpr, constants * [Dependence.CONSTANT] + num_parameters * [Dependence.OWN])
        self._producers = {result: equation for equation in jaxpr.eqns for result in equation.outvars}
        self._twos = {jaxpr.invars[position] for position in twos}
        self.squares: list[Square] = []
        self.left_over = Dependence.CONSTANT
        """The most general dependence of what the function adds to its squares."""
        waiting, seen = list(jaxpr.outvars), set()
        while waiting:
            atom = waiting.pop()
            if self._dependence(atom) and atom not in seen:
                seen.add(atom)
                waiting += self._visit(atom)

    def _visit(self, variable: Any) -> list[Any]:
        """Return the operands in which `variable` is linear, or else record it as a square or as left over."""
        equation = self._producers.get(variable)
        if equation is None or self._dependence(variable) <= Dependence.AFFINE:
            self.left_over = max(self.left_over, self._dependence(variable))
            return []
        name, dependent = equation.primitive.name, [atom for atom in equation.invars if self._dependence(atom)]
        if (
            name in LINEAR
            or (name in PRODUCTS and len(dependent) == 1)
            or (name == "div" and not self._dependence(equation.invars[1]))
        ):
            return dependent
        if (square := self._as_square(equation)) is None:
            # A final product, as in `x log x`, is not a layer of a model, so only its operands are judged.
            judged = dependent if name in PRODUCTS else [variable]
            self.left_over = max(self.left_over, Dependence.CURVED, *map(self._dependence, judged))
        elif self._producer_name(square.residual) == "sqrt":  # The square of a norm.
            return self._producers[square.residual].invars
        else:
            self.squares.append(square)
        return []

    def _producer_name(self, atom: Any) -> str | None:
        """The name of the primitive that computes `atom`, or None for an argument or a literal."""
        return self._producers[atom].primitive.name if isinstance(atom, core.Var) and atom in self._producers else None

    def _as_square(self, equation: Any) -> Square | None:
        """The equation as a `Square`, if it is a second power or a product of two like values; otherwise None."""
        name, operands = equation.primitive.name, equation.invars
        kept = tuple(range(operands[0].aval.ndim))
        if (
            name == "square"
            or (name == "integer_pow" and equation.params["y"] == 2)
            or (name == "pow" and self._is_two(operands[1]))
        ):
            base = operands[0]
            residual = self._producers[base].invars[0] if self._producer_name(base) == "abs" else base
            return Square(equation, residual, (), kept, self._dependence(residual))
        if name == "dot_general":
            (summed, others), (kept, other_kept) = equation.params["dimension_numbers"]
            if (summed, kept) != (others, other_kept) or len(summed) + len(kept) != operands[0].aval.ndim:
                return None
        elif name != "mul":
            return None
        for left, left_factors in self._unscaled(operands[0]):
            for right, right_factors in self._unscaled(operands[1]):
                if left.aval.shape == operands[0].aval.shape and self._are_alike(left, right, _COMPARISON_DEPTH):
                    return Square(equation, left, left_factors + right_factors, tuple(kept), self._dependence(left))
        return None

    def _is_two(self, atom: Any) -> bool:
        if self._producer_name(atom) in ("convert_element_type", "broadcast_in_dim"):
            return self._is_two(self._producers[atom].invars[0])
        return bool(jnp.ndim(atom.val) == 0 and atom.val == 2) if isinstance(atom, core.Literal) else atom in self._twos

    def _unscaled(self, variable: Any) -> list[tuple[Any, tuple[Any, ...]]]:
        """Each pair `(other, factors)` for which `variable` is `other`, or its conjugate, times constant factors."""
        name, ways = self._producer_name(variable), [(variable, ())]
        operands = self._producers[variable].invars if name in ("mul", "conj") else []
        dependent = list(filter(self._dependence, operands))
        if len(dependent) == 1:
            factors = tuple(atom for atom in operands if not self._dependence(atom))
            return ways + [(inner, more + factors) for inner, more in self._unscaled(dependent[0])]
        return ways

    def _are_alike(self, left: Any, right: Any, depth: int) -> bool:
        """Whether two values come from the same operations, compared down to `depth` levels.

        Any two scalar constants count as alike, because tracing makes each use of a number a separate constant.
        """
        if left is right or not (
            left.aval.shape or right.aval.shape or self._dependence(left) or self._dependence(right)
        ):
            return True
        if not depth or self._producer_name(left) is None or self._producer_name(left) != self._producer_name(right):
            return False
        first, second = self._producers[left], self._producers[right]
        same = left.aval == right.aval and first.outvars.index(left) == second.outvars.index(right)
        if (
            not same
            or len(first.invars) != len(second.invars)
            or not (programs_in(first) or first.params == second.params)
        ):
            return False
        return all(self._are_alike(a, b, depth - 1) for a, b in zip(first.invars, second.invars, strict=True))

    def residuals(self, squares: list[Square]) -> Computation:
        """The residuals of these squares, as a computation that takes the whole function's arguments."""
        results = [square.residual for square in squares]
        shapes = [jax.ShapeDtypeStruct(result.aval.shape, result.aval.dtype) for result in results]
        return Computation(self._needed_for(results), shapes)

    def weights(self, squares: list[Square], arguments: list[Any]) -> list[Array]:
        """For each of these squares, the function's derivative in each squared entry of the residual."""
        replaced = [square.equation.outvars[0] for square in squares]
        factors = [factor for square in squares for factor in square.factors]
        tail = self._needed_for([*self.jaxpr.outvars, *factors], replaced)

        def function(values: list[Array]) -> tuple[Array, list[Array]]:
            result, *constants = jax.core.eval_jaxpr(tail, [], *arguments, *values)
            return result, constants

        slopes, constants = jax.grad(function, has_aux=True)([jnp.ones(v.aval.shape, v.aval.dtype) for v in replaced])
        remaining, weights = iter(constants), []
        for square, slope in zip(squares, slopes, strict=True):
            weight = lax.broadcast_in_dim(slope, square.residual.aval.shape, square.kept)
            weights.append(functools.reduce(jnp.multiply, [next(remaining) for _ in square.factors], weight).real)
        return weights

    def _needed_for(self, results: list[Any], given: list[Any] | None = None) -> Any:
        """The program for these `results` alone, with the variables that are `given` as further arguments."""
        needed, equations, given = {atom for atom in results if isinstance(atom, core.Var)}, [], given or []
        for equation in reversed(self.jaxpr.eqns):
            if needed.intersection(equation.outvars).difference(given):
                needed.update(atom for atom in equation.invars if isinstance(atom, core.Var))
                equations.append(equation)
        return self.jaxpr.replace(invars=[*self.jaxpr.invars, *given], outvars=results, eqns=equations[::-1])
