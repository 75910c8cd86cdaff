"""Terms for models that are not linear, with Gauss-Newton curvature."""

import abc
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxsketch.base import (
    Flaws,
    Function,
    Layout,
    PyTree,
    Shards,
    UserFunction,
    abstract,
    as_array,
    as_flag,
    as_vector,
    finite,
    is_reverse_only,
    ravel,
    record,
    shards_of,
    static,
    working_dtype,
)
from jaxsketch.linalg import Curvature, Design, Jacobian, ResidualJacobian
from jaxsketch.objectives.data_terms import DataTerm, Examples, per_example
from jaxsketch.objectives.losses import as_loss, squared
from jaxsketch.objectives.objective import Objective


def _as_precise(dtype: DTypeLike) -> jnp.dtype:
    return jnp.dtype(jnp.float64 if dtype == jnp.float64 else jnp.float32)


class _GaussNewton(DataTerm):
    model: UserFunction

    @abc.abstractmethod
    def _predictions(self, params: PyTree) -> Array: ...

    @abc.abstractmethod
    def _jacobian(self, params: PyTree) -> Design: ...

    @property
    def damped(self) -> bool:
        return not self.convex

    @property
    def reverse_only(self) -> bool:
        return is_reverse_only(self.model)

    def _examples(self, predictions: Array) -> Examples:
        return self.examples

    def value(self, image: PyTree) -> Array:
        predictions = self._predictions(image)
        return self._examples(predictions).total(predictions)

    def curvature(self, image: PyTree) -> Curvature:
        predictions = self._predictions(image).astype(jax.tree.leaves(image)[0].dtype)
        return Curvature.of(self._examples(predictions).root(predictions, self._jacobian(image), Layout.of(image).size))


@record
class ModelLoss(_GaussNewton):
    model: UserFunction
    inputs: PyTree
    examples: Examples
    shards: Shards | None = static(default=None)
    convex: bool = static(default=False)

    def traced(self, x: PyTree, dtype: DTypeLike | None) -> Self:
        model = self.model.traced(x, abstract(self.inputs, dtype, skip=1), dtype=dtype)
        if not isinstance(result := model.computation.results, jax.ShapeDtypeStruct):
            raise TypeError(f"`model` must return one array, got {type(result).__name__}.")
        return replace(
            self, model=model, examples=self.examples.traced(result.shape, dtype or _as_precise(result.dtype))
        )

    def _predictions(self, params: PyTree) -> Array:
        predictions = jax.vmap(lambda example: self.model(params, example))(self.inputs)
        return predictions.astype(_as_precise(predictions.dtype))

    def _jacobian(self, params: PyTree) -> Design:
        return Jacobian(self.model, params, self.inputs, self.shards)

    def flaws(self, image: PyTree | None) -> Flaws:
        return {**self.examples.flaws("targets", None), **finite(inputs=self.inputs)}


@record
class ResidualLoss(_GaussNewton):
    model: UserFunction
    examples: Examples
    """With one target, zero, that stands for all."""

    convex = False

    def traced(self, x: PyTree, dtype: DTypeLike | None) -> Self:
        model = self.model.traced(x, dtype=dtype)
        results = jax.tree.leaves(model.computation.results)
        if not sum(math.prod(result.shape) for result in results):
            raise ValueError("`fn` must return at least one residual.")
        precise = working_dtype(*(result.dtype for result in results))
        return replace(self, model=model, examples=self.examples.traced((), dtype or precise))

    def _predictions(self, params: PyTree) -> Array:
        results = jax.tree.leaves(self.model(params))
        return ravel([result.astype(working_dtype(*(part.dtype for part in results))) for result in results])

    def _jacobian(self, params: PyTree) -> Design:
        return ResidualJacobian(self.model, params)

    def _examples(self, predictions: Array) -> Examples:
        return replace(self.examples, targets=jnp.zeros_like(predictions))

    def flaws(self, image: PyTree | None) -> Flaws:
        return self.examples.flaws("0", None)


@record
class _OneAtATime:
    """A model of a batch as a model of one example, which `vmap` turns back into the batch."""

    model: Function

    def __call__(self, params: PyTree, example: PyTree) -> Array:
        def on_copies(count: int) -> Array:
            return self.model(params, jax.tree.map(lambda leaf: jnp.stack([leaf] * count), example))

        # A model that squeezes its output hides the batch's axis when there is one example.
        pair = jax.eval_shape(lambda: on_copies(2))
        if getattr(pair, "shape", ())[:1] != (2,):
            got = jax.tree.map(jnp.shape, pair)
            raise ValueError(
                f"With `batched=True`, `model` must return one array with a row for each example; 2 gave {got}."
            )
        return on_copies(1).reshape(pair.shape[1:])


def as_model(model: Callable[..., Any], batched: bool) -> Function:
    function = Function.of(model, "model")
    return Function.of(_OneAtATime(function), "model") if as_flag(batched, "batched") else function


def as_tree(value: Any, name: str) -> PyTree:
    """Arrays in the user's containers. A list is read as an array."""
    return jax.tree.map(lambda leaf: as_array(leaf, name), value, is_leaf=lambda node: isinstance(node, list))


def as_inputs(inputs: Any) -> PyTree:
    inputs = as_tree(inputs, "inputs")
    leaves = jax.tree.leaves(inputs)
    if not leaves or any(leaf.ndim == 0 or len(leaf) != len(leaves[0]) or len(leaf) == 0 for leaf in leaves):
        shapes = [leaf.shape for leaf in leaves]
        raise ValueError(f"Every array in `inputs` must have one row for each example, got shapes {shapes}.")
    return inputs


def model_loss(
    loss: Callable[..., Any],
    model: Callable[..., Any],
    inputs: Any,
    targets: Any,
    *,
    weights: Any = None,
    batched: bool = False,
) -> Objective:
    """`Σ wᵢ loss(model(params, inputᵢ), targetᵢ)`, with Gauss-Newton curvature.

    `model` takes any pytree of parameters and one example, and returns a scalar or an array. `inputs` and
    `targets` are arrays, or tuples or dicts of arrays, with one row for each example. With `batched=True`, `model`
    takes and returns a batch of any size, as Flax's `apply` does; its examples must not affect each other.

    >>> times = jnp.linspace(0.0, 2.0, 50)
    >>> decay = lambda params, t: params["size"] * jnp.exp(-params["rate"] * t)
    >>> objective = js.model_loss(js.losses.squared, decay, times, 3 * jnp.exp(-0.5 * times))
    >>> round(float(js.minimize(objective, {"size": 1.0, "rate": 1.0}).x["rate"]), 3)
    0.5
    """
    inputs = as_inputs(inputs)
    leaves = jax.tree.leaves(inputs)
    count = len(leaves[0])
    targets = jax.tree.map(lambda leaf: per_example(leaf, "targets", count), as_tree(targets, "targets"))
    weights = None if weights is None else as_vector(weights, "weights", count)
    examples = Examples(as_loss(loss), targets, weights)
    return Objective.checked(ModelLoss(as_model(model, batched), inputs, examples, shards_of(leaves[0])))


@record
class _WithArguments:
    function: Function
    arguments: tuple[Any, ...]

    def __call__(self, params: PyTree) -> PyTree:
        return self.function(params, *self.arguments)


def residual_loss(fn: Callable[..., Any], *args: Any, loss: Callable[..., Any] = squared) -> Objective:
    """`Σ loss(r, 0)` over every entry of `fn(params, *args)`, an array or a pytree, with Gauss-Newton curvature.

    It is for systems that are not a sum over examples. Where they are one, `model_loss` is faster: its whole
    sketch takes one backward pass, and here each row does. A solve is differentiable in `args`.

    >>> circle_and_line = lambda p, radius: (p @ p - radius**2, p[0] - p[1])
    >>> js.minimize(js.residual_loss(circle_and_line, 2.0), jnp.array([1.0, 0.5])).x.round(3)
    Array([1.414, 1.414], dtype=float32)
    """
    function = Function.of(_WithArguments(Function.of(fn, "fn"), args), "fn")
    return Objective.checked(ResidualLoss(function, Examples(as_loss(loss), jnp.zeros(1))))
