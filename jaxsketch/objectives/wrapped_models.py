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

_TIES = {
    "statistics": """its examples affect each other, as they do under batch norm in training mode.
Write the loss as a bare function of the parameters, and pass that as `value_fn`: it sees the whole batch.""",
    "randomness": """it draws random numbers for the whole batch from one key, as dropout does.
Give each example a key of its own among the inputs, and leave `batched` as False:
    js.model_loss(loss, lambda p, pair: apply(p, *pair), (inputs, jax.random.split(key, len(inputs))), targets)
Or write the loss as a bare function of the parameters, and pass that as `value_fn`.""",
}


@record
class _OneAtATime:
    """A model of a batch as a model of one example, which `vmap` turns back into the batch."""

    model: Function
    name: str = static()

    def __call__(self, params: PyTree, example: PyTree) -> Array:
        # A model that squeezes its output hides the batch's axis when there is one example.
        batch = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((PROBING_BATCH, *leaf.shape), leaf.dtype), example)
        probe = self.model.traced(abstract(params), batch)
        if getattr(result := probe.computation.results, "shape", ())[:1] != (PROBING_BATCH,):
            raise ValueError(
                f"With `batched=True`, `{self.name}` must return one array with a row for each example; "
                f"{PROBING_BATCH} gave {jax.tree.map(jnp.shape, result)}."
            )
        if tie := what_ties_examples(probe, len(jax.tree.leaves(example))):
            raise ValueError(f"`{self.name}` cannot be used with `batched=True`: {_TIES[tie]}")
        return self.model(params, jax.tree.map(lambda leaf: leaf[None], example)).reshape(result.shape[1:])


def as_model(model: Callable[..., Any], batched: bool, name: str = "model") -> Function:
    """The user's `model` as a function of the parameters and one example."""
    function = Function.of(model, name)
    function = Function.of(_OneAtATime(function, name), name) if as_flag(batched, "batched") else function
    return Function.of(_OnAnyIntegers(function), name)


@record
class _OnAnyIntegers:
    """A model whose arithmetic on integer inputs does not wrap around."""

    model: Function

    def __call__(self, params: PyTree, example: PyTree) -> Array:
        return without_wrapping(lambda: self.model(params, example), example)


@record
class ModelUnits:
    """The units in which a solver sees a model. Each is a power of two, or None for the user's own."""

    parameters: PyTree
    output: Any
    finite_slopes: bool = static()
    """Whether the model's derivatives are to be finite wherever its values are."""

    def parameters_of(self, scaled: PyTree) -> PyTree:
        """The user's parameters, from those in these units."""
        return scaled if self.parameters is None else jax.tree.map(jnp.multiply, scaled, self.parameters)

    def scaled_output(self, output: Array) -> Array:
        if self.output is None:
            return output
        is_complex, output = jnp.iscomplexobj(output), jnp.asarray(output)
        output = output if is_complex else output.astype(self.output.dtype)
        return output * (1 / self.output).astype(output.dtype)


@record
class InUnits(Traced):
    """A traced model that takes its parameters, and gives its outputs, in other units."""

    units: Any = None

    def __call__(self, *arguments: PyTree) -> Any:
        call = partial(Traced.__call__, self, self.units.parameters_of(arguments[0]), *arguments[1:])
        return jax.tree.map(self.units.scaled_output, with_finite_slopes(call) if self.units.finite_slopes else call())


@record
class InRealParts:
    """A model with a last axis on its output for the real and imaginary parts."""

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
