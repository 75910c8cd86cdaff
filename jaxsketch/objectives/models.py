"""Users' models in the forms that terms take: real functions of the parameters and of one example, or of all."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import PyTree, record, static
from jaxsketch.tracing import Function, Traced, UserFunction, with_finite_slopes


def as_model(model: Callable[..., Any], name: str = "model") -> Function:
    """The user's `model`, checked to take the parameters and an input."""
    function = Function.of(model, name)
    try:
        inspect.signature(model).bind("params", "input")
    except ValueError:
        pass  # A function written in C may not show its signature.
    except TypeError as error:
        raise TypeError(
            f"`{name}` is called as `{name}(params, input)`, with all the parameters first, in one array or pytree. "
            "For a function in SciPy's order, `f(x, a, b)`, pass `lambda params, x: f(x, *params)`."
        ) from error
    return function


def on_all_examples(model: Callable[..., Any], batched: bool, params: PyTree, inputs: PyTree) -> Any:
    """The model's outputs, with a row for each example. A `batched` model sees all the inputs at once."""
    return model(params, inputs) if batched else jax.vmap(partial(model, params))(inputs)


@record
class ModelUnits:
    """The units in which a solver sees a model's parameters and outputs. Each unit is a power of two."""

    parameters: PyTree
    """The unit of each parameter, or None to keep the user's units."""
    output: Any
    """The unit of the outputs, or None to keep the user's unit."""
    finite_slopes: bool = static()
    """Whether the model's derivatives are to be finite wherever its values are."""

    def parameters_of(self, scaled: PyTree) -> PyTree:
        """The parameters in the user's units, from the `scaled` parameters that the solver sees."""
        return scaled if self.parameters is None else jax.tree.map(jnp.multiply, scaled, self.parameters)

    def scaled_output(self, output: Array) -> Array:
        """A model's output, or a target, divided by the outputs' unit."""
        if self.output is None:
            return output
        is_complex, output = jnp.iscomplexobj(output), jnp.asarray(output)
        output = output if is_complex else output.astype(self.output.dtype)
        return output * (1 / self.output).astype(output.dtype)


@record
class InUnits(Traced):
    """A traced model that takes its parameters, and gives its outputs, in `units`, which is a `ModelUnits`."""

    units: Any = None

    def __call__(self, *arguments: PyTree) -> Any:
        call = partial(Traced.__call__, self, self.units.parameters_of(arguments[0]), *arguments[1:])
        return jax.tree.map(self.units.scaled_output, with_finite_slopes(call) if self.units.finite_slopes else call())


@record
class InRealParts:
    """A model wrapped to give a real output, with a new last axis for the real and imaginary parts."""

    model: UserFunction

    def __call__(self, params: PyTree, example: PyTree) -> Array:
        output = self.model(params, example)
        return jnp.stack([jnp.real(output), jnp.imag(output)], axis=-1)


@record
class OfComplex:
    """A loss of complex predictions, as a loss of the output of `InRealParts`."""

    loss: UserFunction

    def __call__(self, parts: Array, target: PyTree) -> Array:
        return self.loss(lax.complex(parts[..., 0], parts[..., 1]), target)
