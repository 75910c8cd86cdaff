"""Find integer arithmetic that wraps around. The finding can refuse a model, and changes none of its values."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsketch.tracing.equations import Apply, reevaluated

# Hashes and random generators add and multiply unsigned integers in order to wrap, so only these count for them.
_UNSIGNED = frozenset({"sub", "neg", "integer_pow", "square"})
_SIGNED = _UNSIGNED | {"add", "mul", "reduce_sum", "reduce_prod", "cumsum", "cumprod"}


def wraps_around(function: Callable[[], Any]) -> Array:
    """Whether an integer operation in `function()`, outside any loop or branch, has a result beyond its dtype."""
    flags = [jnp.array(False)]

    def rule(equation: Any, operands: list[Any], apply: Apply) -> list[Any]:
        results = apply(operands)
        dtype = getattr(results[0], "dtype", None) if results else None
        if equation.primitive.name in {"i": _SIGNED, "u": _UNSIGNED}.get(getattr(dtype, "kind", ""), ()):
            params = {name: None if name == "out_dtype" else value for name, value in equation.params.items()}
            exact = equation.primitive.bind(*(jnp.asarray(operand, float) for operand in operands), **params)
            flags.append(jnp.any((exact > float(jnp.iinfo(dtype).max)) | (exact < float(jnp.iinfo(dtype).min))))
        return results

    reevaluated(function, rule)
    return jnp.any(jnp.stack(flags))
