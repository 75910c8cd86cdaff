"""Users' models in the one form that terms take: a real function of the parameters and one example."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import (
    PROBING_BATCH,
    Function,
    PyTree,
    Traced,
    UserFunction,
    abstract,
    as_flag,
    record,
    static,
    what_ties_examples,
    with_finite_slopes,
    without_wrapping,
)

# The end of the error message for each way in which `what_ties_examples` can find a batch's examples to be coupled.
_COUPLING_MESSAGES = {
    "statistics": """its examples affect each other, as they do under batch norm in training mode.
Write the loss as a bare function of the parameters, and pass that as `value_fn`: it sees the whole batch.""",
    "randomness": """it draws random numbers for the whole batch from one key, as dropout does.
Give each example a key of its own among the inputs, and leave `batched` as False:
    js.model_loss(loss, lambda p, pair: apply(p, *pair), (inputs, jax.random.split(key, len(inputs))), targets)
Or write the loss as a bare function of the parameters, and pass that as `value_fn`.""",
}


@record
class _OneAtATime:
    """A model that takes a batch, wrapped to take one example. `vmap` then turns the examples back into a batch."""

    model: Function
    name: str = static()
    """What error messages call the model."""

    def __call__(self, params: PyTree, example: PyTree) -> Array:
        # Find the output's shape from a larger batch: a model that squeezes its output drops a batch axis of length 1.
        batch = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((PROBING_BATCH, *leaf.shape), leaf.dtype), example)
        probe = self.model.traced(abstract(params), batch)
        if getattr(result := probe.computation.results, "shape", ())[:1] != (PROBING_BATCH,):
            raise ValueError(
                f"With `batched=True`, `{self.name}` must return one array with a row for each example; "
                f"{PROBING_BATCH} gave {jax.tree.map(jnp.shape, result)}."
            )
        if coupling := what_ties_examples(probe, len(jax.tree.leaves(example))):
            raise ValueError(f"`{self.name}` cannot be used with `batched=True`: {_COUPLING_MESSAGES[coupling]}")
        return self.model(params, jax.tree.map(lambda leaf: leaf[None], example)).reshape(result.shape[1:])


def as_model(model: Callable[..., Any], batched: bool, name: str = "model") -> Function:
    """The user's `model` as a function of the parameters and one example."""
    function = Function.of(model, name)
    function = Function.of(_OneAtATime(function, name), name) if as_flag(batched, "batched") else function
    return Function.of(_WithoutIntegerWrapping(function), name)


@record
class _WithoutIntegerWrapping:
    """A model whose arithmetic on integer inputs does not wrap around."""

    model: Function

    def __call__(self, params: PyTree, example: PyTree) -> Array:
        return without_wrapping(lambda: self.model(params, example), example)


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
