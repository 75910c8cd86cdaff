"""Integer arithmetic that does not wrap around on its way to a float.

`t ** 4` overflows 32 bits from `t = 216`. Converting a model's integer inputs to floats would prevent that, and would
break a model that indexes with them or subtracts large timestamps. So the integers stay, and each result of arithmetic
on them gets a floating copy, which takes its place in a conversion to floats wherever the integer has wrapped.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.base.dependence import REARRANGING
from jaxsketch.base.equations import Apply, reevaluated
from jaxsketch.base.rounding import clear_of_rounding

T = TypeVar("T")

# Primitives whose integer results can wrap around.
_OVERFLOWING = {"add", "sub", "mul", "neg", "integer_pow", "square", "dot_general"}
_OVERFLOWING |= {"reduce_sum", "reduce_prod", "cumsum", "cumprod"}
# Primitives that pass on an operand that may already have wrapped.
_PROPAGATING = REARRANGING | {"abs", "max", "min", "select_n"}


def _is_integer(value: Any) -> bool:
    return isinstance(value, int) or (hasattr(value, "dtype") and jnp.issubdtype(value.dtype, jnp.integer))


def without_wrapping(function: Callable[[], T], arguments: Any) -> T:
    """`function()`, in which integer arithmetic that overflows still converts to the right float.

    `arguments` are the values that `function` closes over. If none is an array of integers, the call is a plain one.
    """
    if not any(hasattr(leaf, "dtype") and _is_integer(leaf) for leaf in jax.tree.leaves(arguments)):
        return function()
    # From an integer array's `id` to the array, held so that no other takes the `id`, and the maker of its float copy.
    float_copies: dict[int, tuple[Any, Callable[[], Array]]] = {}

    def as_float(value: Any) -> Any:
        if id(value) in float_copies:
            return float_copies[id(value)][1]()
        return jnp.asarray(value).astype(float) if _is_integer(value) else value

    def rule(equation: Any, operands: list[Any], apply: Apply) -> list[Any]:
        name, results = equation.primitive.name, apply(operands)
        has_float_copy = any(id(operand) in float_copies for operand in operands)
        if name == "convert_element_type" and has_float_copy and jnp.issubdtype(results[0].dtype, jnp.inexact):
            float_copy = as_float(operands[0])
            is_intact = float_copy == operands[0].astype(float)
            return [jnp.where(is_intact, results[0], float_copy.astype(results[0].dtype))]
        if len(results) != 1 or not _is_integer(results[0]) or (name == "select_n" and _is_integer(operands[0])):
            return results

        def make_float_copy() -> Array:
            floats, own = list(map(as_float, operands)), results[0].astype(float)
            params = {
                key: None if key in ("preferred_element_type", "out_dtype") else value
                for key, value in equation.params.items()
            }
            float_copy = floats[0] if name == "convert_element_type" else equation.primitive.bind(*floats, **params)
            wrapped = jnp.abs(float_copy - own) > clear_of_rounding(own) * jnp.iinfo(results[0].dtype).max
            return jnp.where(wrapped, float_copy, own)

        if name in _OVERFLOWING or (name in _PROPAGATING and has_float_copy):
            float_copies[id(results[0])] = results[0], functools.cache(make_float_copy)
        return results

    return reevaluated(function, rule)
