"""Derivatives that stay finite wherever a function's value is.

`(x / c) ** 0.7` at `x = 0` has the derivative zero in `c`, and the chain rule makes that `∞ · 0`. `1 / (1 + exp(u))` is
flat once `exp` overflows, and the chain rule makes that `0 · ∞`. Here each operation's own slope is kept finite, so
that the zero prevails. A slope that really is infinite, as that of `√c` at zero, becomes merely steep.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import is_float, with_lazy_derivative
from jaxsketch.tracing.equations import Apply, reevaluated

T = TypeVar("T")

# The operations that act entry by entry, and whose slopes can be infinite or can meet an infinite operand.
_SINGULAR = {"mul", "div", "pow", "integer_pow", "square", "sqrt", "rsqrt", "cbrt", "exp", "exp2", "expm1", "log"}
_SINGULAR |= {"log1p", "sinh", "cosh", "asin", "acos", "acosh", "atanh", "atan2", "atan", "erf", "erfc"}


def with_finite_slopes(function: Callable[[], T]) -> T:
    """`function()`, with each elementwise operation's slope kept finite when the result is differentiated.

    Loops and branches inside `function` keep their ordinary derivatives.
    """

    def rule(equation: Any, operands: list[Any], apply: Apply) -> list[Any]:
        if equation.primitive.name not in _SINGULAR or not is_float(equation.outvars[0].aval):
            return apply(operands)
        operation = functools.partial(equation.primitive.bind, **equation.params)
        guarded = jax.custom_jvp(lambda *operands: operation(*operands))

        def derivative(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
            return guarded(*primals), _tangent(operation, primals, tangents)

        guarded.defjvp(derivative, symbolic_zeros=True)
        return [guarded(*operands)]

    return reevaluated(function, rule)


def _tangent(operation: Callable[..., Array], primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Array:
    """The tangent of the operation's result: the sum, over the operands, of each tangent times a finite slope."""
    perturbed = [
        i for i, tangent in enumerate(tangents) if not isinstance(tangent, jax.custom_derivatives.SymbolicZero)
    ]

    def slopes_at(operands: tuple[Any, ...]) -> list[Array]:
        def slope(i: int) -> Array:
            def of_one(operand: Array) -> Array:
                return operation(*operands[:i], operand, *operands[i + 1 :])

            return jax.jvp(of_one, (operands[i],), (jnp.ones_like(operands[i]),))[1]

        return list(map(slope, perturbed))

    raw = slopes_at(lax.stop_gradient(primals))
    largest = float(jnp.finfo(raw[0].dtype).max)
    finite = [jnp.nan_to_num(slope, posinf=largest**0.25, neginf=-(largest**0.25)) for slope in raw]
    # The tangent of a huge operand may itself have overflowed, so a slope of zero has to drop it, not multiply it.
    dropped = [(slope == 0) & ~(jnp.abs(primals[i]) < largest**0.5) for i, slope in zip(perturbed, finite, strict=True)]
    dropped = [flags | jnp.isnan(slope) for flags, slope in zip(dropped, raw, strict=True)]

    def for_higher_derivatives(operands: tuple[Any, ...], finite: list[Array], singular: Array) -> list[Array]:
        """The `finite` slopes as a differentiable function of the operands, constant at the `singular` entries."""
        safe_operands = tuple(
            jnp.where(singular, 0.5, operand) if is_float(operand) else operand for operand in operands
        )
        return [
            jnp.where(singular, fixed, slope) for fixed, slope in zip(finite, slopes_at(safe_operands), strict=True)
        ]

    flags = [*dropped, *(jnp.isinf(slope) for slope in raw), *(~jnp.isfinite(operand) for operand in primals)]
    singular = functools.reduce(operator.or_, flags)
    values = [jnp.where(singular, fixed, slope) for fixed, slope in zip(finite, raw, strict=True)]
    slopes = with_lazy_derivative(for_higher_derivatives, values, primals, finite, singular)
    parts = (
        slope * jnp.where(drop, 0.0, tangents[i]) for i, slope, drop in zip(perturbed, slopes, dropped, strict=True)
    )
    return functools.reduce(operator.add, parts)
