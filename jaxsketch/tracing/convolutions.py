"""Fast convolutions inside loops and branches.

XLA's CPU compiler has a fast kernel for one order of a convolution's axes. It transposes others to that order only
outside loops and branches, and a convolution's gradients always have another order.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.tracing.equations import all_equations, is_program, plain_jaxpr

T = TypeVar("T")


def _channels_last(parameters: dict[str, Any], images: Array, kernel: Array) -> Array:
    """The convolution with these `parameters`, computed with the axes in the fast order."""
    (batch, channel, *space), (outputs, inputs, *window), result = parameters["dimension_numbers"]
    last, inner = len(space) + 1, range(1, len(space) + 1)
    fast = lax.ConvDimensionNumbers((0, last, *inner), (last, last - 1, *range(len(space))), (0, last, *inner))
    operands = images.transpose(batch, *space, channel), kernel.transpose(*window, inputs, outputs)
    found = lax.conv_general_dilated_p.bind(*operands, **parameters | {"dimension_numbers": fast})
    return jnp.moveaxis(found, fast.out_spec, result)


def _rewritten(thing: Any) -> Any:
    """A program, or a tuple of them, with every convolution at any depth replaced. Anything else is left as it is."""
    if type(thing) is tuple:
        return tuple(map(_rewritten, thing))
    if not is_program(thing):
        return thing

    def rewrite(equation: Any) -> Any:
        if equation.primitive is not lax.conv_general_dilated_p or equation.params["out_sharding"] is not None:
            return equation.replace(params={name: _rewritten(value) for name, value in equation.params.items()})
        call = jax.jit(partial(_channels_last, equation.params))
        (replacement,) = jax.make_jaxpr(call)(*(atom.aval for atom in equation.invars)).eqns
        return replacement.replace(invars=equation.invars, outvars=equation.outvars)

    jaxpr = plain_jaxpr(thing)
    if not any(equation.primitive is lax.conv_general_dilated_p for equation, _ in all_equations(jaxpr)):
        return thing
    rewritten = jaxpr.replace(eqns=list(map(rewrite, jaxpr.eqns)))
    return rewritten if jaxpr is thing else thing.replace(jaxpr=rewritten)


def with_fast_convolutions(function: Callable[[], T]) -> T:
    """`function()`, with the same value."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    results = jax.core.eval_jaxpr(plain_jaxpr(_rewritten(closed)), closed.consts)
    return jax.tree.unflatten(jax.tree.structure(shapes), map(jnp.asarray, results))
