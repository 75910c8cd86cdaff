"""Terms for models that are not linear, with Gauss-Newton curvature."""

import abc
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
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
    Traced,
    UserFunction,
    abstract,
    as_array,
    as_floats,
    finite,
    is_reverse_only,
    ravel,
    real_parts,
    record,
    shards_of,
    static,
    without_wrapping,
    working_dtype,
)
from jaxsketch.linalg import Curvature, Design, Jacobian, ResidualJacobian, on_examples
from jaxsketch.objectives.data_terms import DataTerm, Examples, per_example, with_rows_replaced
from jaxsketch.objectives.losses import Loss, NegatedDensity, Squared, UserLoss, as_loss, squared
from jaxsketch.objectives.objective import Objective
from jaxsketch.objectives.wrapped_models import InRealParts, InUnits, ModelUnits, OfComplex, as_model

_MOST_DENSE_OUTPUTS = 64  # Of one example, for a dense Hessian of a user's loss. With more it would dwarf the model.


def _as_precise(dtype: DTypeLike) -> jnp.dtype:
    return jnp.dtype(jnp.float64 if dtype == jnp.float64 else jnp.float32)


class GaussNewton(DataTerm):
    """A loss of a model's outputs. Its curvature is the loss's own, carried back through the model's Jacobian."""

    model: UserFunction

    @abc.abstractmethod
    def _predictions(self, params: PyTree) -> Array: ...

    @abc.abstractmethod
    def jacobian(self, params: PyTree) -> Design: ...

    @property
    def damped(self) -> bool:
        return not self.convex

    @property
    def reverse_only(self) -> bool:
        return is_reverse_only(self.model)

    @property
    def sums_squares(self) -> bool:
        return isinstance(self.examples.loss, Squared)

    def _examples(self, predictions: Array) -> Examples:
        return self.examples

    def residuals(self, image: PyTree) -> Array:
        predictions = self._predictions(image).astype(jax.tree.leaves(image)[0].dtype)
        return self._examples(predictions).residuals(predictions)

    def counted(self, outputs: Array) -> Array:
        """An array with a row of outputs for each example, set to zero wherever the weight is."""
        if (weights := self.examples.weights) is None:
            return outputs
        return jnp.where(weights.reshape(-1, 1) != 0, outputs.reshape(weights.size, -1), 0.0).reshape(outputs.shape)

    def largest_target(self) -> Array:
        return jnp.abs(self.counted(self.examples.targets.astype(float))).max()

    def in_units(self, units: ModelUnits) -> Self:
        """The term as a function of parameters in these units, divided by the square of the outputs' unit."""
        assert isinstance(self.model, Traced)
        examples = self.examples
        if units.output is not None and examples.loss.is_of_residual:
            examples = replace(
                examples, loss=examples.loss.over(units.output), targets=units.scaled_output(examples.targets)
            )
        return replace(self, model=InUnits(**vars(self.model), units=units), examples=examples)  # type: ignore[type-var]

    def loss_derivatives(self, params: PyTree) -> tuple[Array, Array]:
        """The first and the second derivative of a loss that acts entry by entry, in each of the model's outputs."""
        predictions = self._predictions(params).astype(jax.tree.leaves(params)[0].dtype)
        return jax.jvp(jax.grad(self._examples(predictions).total), (predictions,), (jnp.ones_like(predictions),))

    def value(self, image: PyTree) -> Array:
        predictions = self._predictions(image)
        return self._examples(predictions).total(predictions)

    def curvature(self, image: PyTree) -> Curvature:
        predictions = self._predictions(image).astype(jax.tree.leaves(image)[0].dtype)
        return Curvature.of(self._examples(predictions).root(predictions, self.jacobian(image), Layout.of(image).size))


@record
class ModelLoss(GaussNewton):
    model: UserFunction
    inputs: PyTree
    examples: Examples
    shards: Shards | None = static(default=None)
    convex: bool = static(default=False)

    def traced(self, x: PyTree, dtype: DTypeLike | None) -> Self:
        model = self.model.traced(x, abstract(self.inputs, dtype, skip=1), dtype=dtype)
        if not isinstance(result := model.computation.results, jax.ShapeDtypeStruct):
            raise TypeError(f"`model` must return one array, got {type(result).__name__}.")
        if result.dtype.kind == "c" or (self.sums_squares and jnp.iscomplexobj(self.examples.targets)):
            return self._in_real_parts().traced(x, dtype)
        examples, weights = self.examples, self.examples.weights
        if isinstance(examples.loss, UserLoss) and not self.convex:
            outputs = result.size if weights is None else result.size * len(weights) // weights.size
            examples = replace(examples, loss=replace(examples.loss, isotropic=outputs > _MOST_DENSE_OUTPUTS))
        return replace(self, model=model, examples=examples.traced(result.shape, dtype or _as_precise(result.dtype)))

    def _in_real_parts(self) -> Self:
        """The same term, with a last axis on each prediction and target for its real and imaginary parts."""
        loss, targets = self.examples.loss, self.examples.targets
        if isinstance(loss, UserLoss):
            examples = replace(self.examples, loss=UserLoss(Function.of(OfComplex(loss.function), "loss")))
        elif isinstance(loss, Squared):
            examples = replace(self.examples, targets=jnp.stack([jnp.real(targets), jnp.imag(targets)], axis=-1))
        else:
            raise TypeError("For complex predictions or targets, `loss` must be `losses.squared` or your own function.")
        return replace(self, model=Function.of(InRealParts(self.model), "model"), examples=examples)

    @property
    def _read_inputs(self) -> PyTree:
        """The inputs, with those of an example that counts in place of each one whose weights are all zero."""
        if self.examples.weights is None:
            return self.inputs
        counts = jnp.any(self.examples.weights.reshape(len(self.examples.weights), -1) != 0, axis=1)
        return jax.tree.map(partial(with_rows_replaced, ~counts, jnp.argmax(counts)), self.inputs)

    def _predictions(self, params: PyTree) -> Array:
        predictions = on_examples(self.model, params, self._read_inputs, self.shards is not None)
        return predictions.astype(_as_precise(predictions.dtype))

    def jacobian(self, params: PyTree) -> Design:
        return Jacobian(self.model, params, self._read_inputs, self.shards)

    def flaws(self, image: PyTree | None) -> Flaws:
        shape = self.model.computation.results.shape if isinstance(self.model, Traced) else None
        return self.examples.flaws("targets", shape)

    def suspects(self) -> Flaws:
        return finite(**{"examples" if isinstance(self.examples.loss, NegatedDensity) else "inputs": self._read_inputs})


@record
class ResidualLoss(GaussNewton):
    model: UserFunction
    examples: Examples
    """With one target, zero, that stands for all."""

    convex = False

    def traced(self, x: PyTree, dtype: DTypeLike | None) -> Self:
        model = self.model.traced(x, dtype=dtype)
        results = jax.tree.leaves(model.computation.results)
        if not sum(math.prod(result.shape) for result in results):
            raise ValueError("`fn` must return at least one residual.")
        if any(result.dtype.kind == "c" for result in results) and not self.sums_squares:
            raise TypeError("`fn` returns complex residuals, so `loss` must be `losses.squared`.")
        precise = working_dtype(*(jnp.finfo(r.dtype).dtype if r.dtype.kind == "c" else r.dtype for r in results))
        return replace(self, model=model, examples=self.examples.traced((), dtype or precise))

    def _predictions(self, params: PyTree) -> Array:
        results = list(map(real_parts, jax.tree.leaves(self.model(params))))
        return ravel([result.astype(working_dtype(*(part.dtype for part in results))) for result in results])

    def jacobian(self, params: PyTree) -> Design:
        return ResidualJacobian(self.model, params)

    def _examples(self, predictions: Array) -> Examples:
        return replace(self.examples, targets=jnp.zeros_like(predictions))

    def flaws(self, image: PyTree | None) -> Flaws:
        return self.examples.flaws("0", None)


def as_tree(value: Any, name: str) -> PyTree:
    """Arrays in the user's containers, which may be complex or random keys. A list is read as an array."""
    convert = partial(as_array, name=name, may_be_complex=True)
    return jax.tree.map(convert, value, is_leaf=lambda node: isinstance(node, list))


def as_inputs(inputs: Any, name: str = "inputs") -> PyTree:
    inputs = as_tree(inputs, name)
    leaves = jax.tree.leaves(inputs)
    if not leaves or any(leaf.ndim == 0 or len(leaf) != len(leaves[0]) or len(leaf) == 0 for leaf in leaves):
        shapes = [leaf.shape for leaf in leaves]
        raise ValueError(f"Every array in `{name}` must have one row for each example, got shapes {shapes}.")
    return inputs


def _model_objective(model: Function, inputs: PyTree, loss: Loss, targets: PyTree, weights: Any) -> Objective:
    first = jax.tree.leaves(inputs)[0]
    per_row = partial(per_example, name="targets", count=len(first), may_be_complex=True)
    weights = None if weights is None else per_example(as_floats(weights, "weights"), "weights", len(first))
    examples = Examples(loss, jax.tree.map(per_row, targets), weights)
    if weights is not None and any(
        leaf.shape[: weights.ndim] != weights.shape for leaf in jax.tree.leaves(examples.targets)
    ):
        raise ValueError(f"`weights` has shape {weights.shape}, so the shape of `targets` must begin with that.")
    return Objective.checked(ModelLoss(model, inputs, examples, shards_of(first)))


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

    Args:
        loss: One of `js.losses`, or any JAX function of one example's prediction and target.
        model: It takes any pytree of parameters and one example's input, and returns a scalar or an array, which
            may be complex.
        inputs: An array, or a tuple or dict of arrays, with one row for each example.
        targets: One row for each example, in the form that `loss` takes.
        weights: One for each example; or one for each position of each example, such as a padding mask of shape
            `(n, time)`, in which case `loss` is applied to each position. Whatever has weight zero is not read.
        batched: Whether `model` takes and returns a batch of any size, as Flax's `apply` does. Its examples must
            not affect each other, as they do under batch norm.

    Returns:
        An objective: a function of the parameters that can be added to others and scaled.

    >>> times = jnp.linspace(0.0, 2.0, 50)
    >>> decay = lambda params, t: params["size"] * jnp.exp(-params["rate"] * t)
    >>> objective = js.model_loss(js.losses.squared, decay, times, 3 * jnp.exp(-0.5 * times))
    >>> round(float(js.minimize(objective, {"size": 1.0, "rate": 1.0}).x["rate"]), 3)
    0.5
    """
    inputs, targets = as_inputs(inputs), as_tree(targets, "targets")
    return _model_objective(as_model(model, batched), inputs, as_loss(loss), targets, weights)


def likelihood_loss(
    log_density: Callable[..., Any], examples: Any, *, weights: Any = None, batched: bool = False
) -> Objective:
    """`−Σ wᵢ log_density(params, exampleᵢ)`, for a density that has no targets, such as a flow or a mixture.

    Its curvature is the sum of the outer products of the scores (Berndt, Hall, Hall and Hausman, 1974), which one
    backward pass sketches.

    Args:
        log_density: It takes any pytree of parameters and one example, and returns a scalar. The entries of an array
            count as independent observations.
        examples: An array, or a tuple or dict of arrays, with one row for each example.
        weights: One for each example. An example of weight zero is not read.
        batched: Whether `log_density` takes and returns a batch of any size.

    Returns:
        An objective: a function of the parameters that can be added to others and scaled.

    >>> normal = lambda p, x: jax.scipy.stats.norm.logpdf(x, p[0], jnp.exp(p[1]))
    >>> round(float(js.minimize(js.likelihood_loss(normal, [1.0, 2, 4, 5, 8]), jnp.zeros(2)).x[0]), 2)
    4.0
    """
    model = as_model(log_density, batched, "log_density")
    return _model_objective(model, as_inputs(examples, "examples"), NegatedDensity(), None, weights)


@record
class _WithArguments:
    function: Function
    arguments: tuple[Any, ...]

    def __call__(self, params: PyTree) -> PyTree:
        return without_wrapping(lambda: self.function(params, *self.arguments), self.arguments)


def residual_loss(fn: Callable[..., Any], *args: Any, loss: Callable[..., Any] = squared) -> Objective:
    """`Σ loss(r, 0)` over every entry of `fn(params, *args)`, an array or a pytree, with Gauss-Newton curvature.

    It is for systems that are not a sum over examples. Where they are one, `model_loss` is faster: its whole
    sketch takes one backward pass, and here each row does. A solve is differentiable in `args`. With the
    default `loss`, residuals may be complex.

    >>> circle_and_line = lambda p, radius: (p @ p - radius**2, p[0] - p[1])
    >>> js.minimize(js.residual_loss(circle_and_line, 2.0), jnp.array([1.0, 0.5])).x.round(3)
    Array([1.414, 1.414], dtype=float32)
    """
    function = Function.of(_WithArguments(Function.of(fn, "fn"), args), "fn")
    return Objective.checked(ResidualLoss(function, Examples(as_loss(loss), jnp.zeros(1))))
