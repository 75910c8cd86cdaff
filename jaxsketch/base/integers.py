"""Integer arithmetic that does not wrap around on its way to a float.

`t ** 4` overflows 32 bits from `t = 216`. Converting a model's integer inputs to floats would prevent that, and would
break a model that indexes with them or subtracts large timestamps. So the integers stay, and each result of arithmetic
on them gets a floating twin, which takes its place in a conversion to floats wherever the integer has wrapped.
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

_OVERFLOWING = {"add", "sub", "mul", "neg", "integer_pow", "square", "dot_general"}
_OVERFLOWING |= {"reduce_sum", "reduce_prod", "cumsum", "cumprod"}
_PASSING_ON = REARRANGING | {"abs", "max", "min", "select_n"}


def _is_integer(value: Any) -> bool:
    return isinstance(value, int) or (hasattr(value, "dtype") and jnp.issubdtype(value.dtype, jnp.integer))


def without_wrapping(function: Callable[[], T], arguments: Any) -> T:
    """`function()`, guarded in this way if any of the `arguments` that it closes over is an array of integers."""
    if not any(hasattr(leaf, "dtype") and _is_integer(leaf) for leaf in jax.tree.leaves(arguments)):
        return function()
    twins: dict[int, tuple[Any, Callable[[], Array]]] = {}  # By identity, with the integer to keep that identity taken.

    def as_float(value: Any) -> Any:
        if id(value) in twins:
            return twins[id(value)][1]()
        return jnp.asarray(value).astype(float) if _is_integer(value) else value

    def rule(equation: Any, operands: list[Any], apply: Apply) -> list[Any]:
        name, results = equation.primitive.name, apply(operands)
        has_twin = any(id(operand) in twins for operand in operands)
        if name == "convert_element_type" and has_twin and jnp.issubdtype(results[0].dtype, jnp.inexact):
            twin = as_float(operands[0])
            return [jnp.where(twin == operands[0].astype(float), results[0], twin.astype(results[0].dtype))]
        if len(results) != 1 or not _is_integer(results[0]) or (name == "select_n" and _is_integer(operands[0])):
            return results

        def make_twin() -> Array:
            floats, own = list(map(as_float, operands)), results[0].astype(float)
            params = {
                key: None if key in ("preferred_element_type", "out_dtype") else value
                for key, value in equation.params.items()
            }
            twin = floats[0] if name == "convert_element_type" else equation.primitive.bind(*floats, **params)
            wrapped = jnp.abs(twin - own) > clear_of_rounding(own) * jnp.iinfo(results[0].dtype).max
            return jnp.where(wrapped, twin, own)

        if name in _OVERFLOWING or (name in _PASSING_ON and has_twin):
            twins[id(results[0])] = results[0], functools.cache(make_twin)
        return results

    return reevaluated(function, rule)
