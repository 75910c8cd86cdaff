"""Terms for models that are not linear, with Gauss-Newton curvature."""

import abc
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxsketch.base import (
    Flaws,
    Layout,
    PyTree,
    Shards,
    abstract,
    divide,
    finite,
    ravel,
    real_parts,
    record,
    shards_of,
    static,
    when,
    working_dtype,
)
from jaxsketch.inputs import as_array, as_flag, as_floats
from jaxsketch.linalg import Curvature, Design, Jacobian, WholeJacobian, on_examples
from jaxsketch.objectives.batches import batch_of
from jaxsketch.objectives.data_terms import DataTerm, Examples, per_example, with_rows_replaced
from jaxsketch.objectives.function_terms import hessian_of
from jaxsketch.objectives.losses import Loss, NegatedDensity, Squared, UserLoss, as_loss, squared
from jaxsketch.objectives.models import InRealParts, InUnits, ModelUnits, OfComplex, as_model, on_all_examples
from jaxsketch.objectives.objective import Objective
from jaxsketch.tracing import Function, Traced, UserFunction, is_reverse_only, of_one_example

MOST_DENSE_OUTPUTS = 64
"""The most outputs of one example for which a user's loss gets its dense Hessian. With more that would cost far more
than the model, so `UserLoss.isotropic` approximates it."""


def _at_least_float32(dtype: DTypeLike) -> jnp.dtype:
    return jnp.dtype(jnp.float64 if dtype == jnp.float64 else jnp.float32)


class GaussNewton(DataTerm):
    """A loss of a model's outputs, with curvature `JᵀHJ` for the model's Jacobian `J` and the loss's Hessian `H`."""

    model: UserFunction

    takes_complex = True

    @abc.abstractmethod
    def _predictions(self, params: PyTree) -> Array:
        """The model's outputs, with a row for each example."""

    @abc.abstractmethod
    def jacobian(self, params: PyTree) -> Design:
        """The Jacobian of the predictions with respect to the flat parameters."""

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
        """The examples, with a target for each of these predictions."""
        return self.examples

    def residuals(self, image: PyTree) -> Array:
        predictions = self._predictions(image).astype(jax.tree.leaves(image)[0].dtype)
        return self._examples(predictions).residuals(predictions)

    def counted(self, outputs: Array) -> Array:
        """`outputs`, which has a row for each example, with the entries of weight zero set to zero."""
        if (weights := self.examples.weights) is None:
            return outputs
        return jnp.where(weights.reshape(-1, 1) != 0, outputs.reshape(weights.size, -1), 0.0).reshape(outputs.shape)

    def largest_target(self) -> Array:
        """The largest magnitude among the targets whose weight is not zero."""
        return jnp.abs(self.counted(self.examples.targets.astype(float))).max()

    def in_units(self, units: ModelUnits) -> Self:
        """The term as a function of parameters in `units`, divided by the square of the outputs' unit."""
        assert isinstance(self.model, Traced)
        examples = self.examples
        if units.output is not None and examples.loss.is_of_residual:
            examples = replace(
                examples, loss=examples.loss.in_unit(units.output), targets=units.scaled_output(examples.targets)
            )
        return replace(self, model=InUnits(**vars(self.model), units=units), examples=examples)  # type: ignore[type-var]

    def loss_derivatives(self, params: PyTree) -> tuple[Array, Array]:
        """The first and the second derivative of a loss that acts entry by entry, in each of the model's outputs."""
        predictions = self._predictions(params).astype(jax.tree.leaves(params)[0].dtype)
        return jax.jvp(jax.grad(self._examples(predictions).total), (predictions,), (jnp.ones_like(predictions),))

    def value(self, image: PyTree) -> Array:
        predictions = self._predictions(image)
        return self._examples(predictions).total(predictions)

    def reducible(self, image: PyTree) -> Array:
        predictions = self._predictions(image).astype(jax.tree.leaves(image)[0].dtype)
        return self._examples(predictions).reducible(predictions)

    def curvature(self, image: PyTree) -> Curvature:
        predictions = self._predictions(image).astype(jax.tree.leaves(image)[0].dtype)
        return Curvature.of(self._examples(predictions).root(predictions, self.jacobian(image), Layout.of(image).size))


@record
class ModelLoss(GaussNewton):
    """A loss of `model(params, input)`, summed over examples: the term of `model_loss` and `likelihood_loss`."""

    model: UserFunction
    inputs: PyTree
    examples: Examples
    shards: Shards | None = static(default=None)
    """How the examples are split across devices, or None if they are not split."""
    convex: bool = static(default=False)
    batched: bool = static(default=False)
    """Whether `model` takes all the inputs at once."""
    for_one: Traced | None = None
    """For a batched model whose examples seem independent, the model of one example, which serves only a sketch."""
    has_safe_inputs: bool = static(default=False)
    """Whether `with_row_sizes` has already replaced every example of weight zero."""

    @property
    def has_scores(self) -> bool:
        return isinstance(self.examples.loss, NegatedDensity)

    @property
    def _output_shape(self) -> tuple[int, ...] | None:
        """The shape of one example's prediction, once the model is traced."""
        return self.model.computation.results.shape[self.batched :] if isinstance(self.model, Traced) else None

    def traced(self, x: PyTree, dtype: DTypeLike | None) -> Self:
        model = self.model.traced(x, abstract(self.inputs, dtype, skip=not self.batched), dtype=dtype)
        if not isinstance(result := model.computation.results, jax.ShapeDtypeStruct):
            raise TypeError(f"`model` must return one array, got {type(result).__name__}.")
        if result.dtype.kind == "c" or (self.sums_squares and jnp.iscomplexobj(self.examples.targets)):
            return self._in_real_parts().traced(x, dtype)
        examples, weights, count = self.examples, self.examples.weights, len(jax.tree.leaves(self.inputs)[0])
        if self.batched and result.shape[:1] != (count,):
            raise ValueError(
                f"With `batched=True`, `model` must return a row for each of the {count} examples, got {result.shape}."
            )
        shape = result.shape[self.batched :]
        if self.batched and dtype and isinstance(self.model, Function):
            self = replace(self, for_one=of_one_example(model, x, abstract(self.inputs, dtype)))
        if isinstance(examples.loss, UserLoss) and not self.convex:
            outputs = math.prod(shape[0 if weights is None else weights.ndim - 1 :])
            examples = replace(examples, loss=replace(examples.loss, isotropic=outputs > MOST_DENSE_OUTPUTS))
        return replace(self, model=model, examples=examples.traced(shape, dtype or _at_least_float32(result.dtype)))

    def in_units(self, units: ModelUnits) -> Self:
        return replace(
            GaussNewton.in_units(self, units), for_one=self.for_one and InUnits(**vars(self.for_one), units=units)
        )

    def _in_real_parts(self) -> Self:
        """An equal term whose complex predictions have become real, with a last axis for their two parts."""
        loss, targets = self.examples.loss, self.examples.targets
        if isinstance(loss, UserLoss):
            examples = replace(self.examples, loss=UserLoss(Function.of(OfComplex(loss.function), "loss")))
        elif isinstance(loss, Squared):
            examples = replace(self.examples, targets=jnp.stack([jnp.real(targets), jnp.imag(targets)], axis=-1))
        else:
            raise TypeError("For complex predictions or targets, `loss` must be `losses.squared` or your own function.")
        return replace(self, model=Function.of(InRealParts(self.model), "model"), examples=examples)

    @property
    def num_examples(self) -> int:
        return 0 if self.batched and self.for_one is None else len(jax.tree.leaves(self.inputs)[0])

    def on_batch(self, size: int, turn: Array) -> Self:
        if self.for_one is not None:
            self = replace(self, model=self.for_one, batched=False, for_one=None)
        rows = partial(batch_of, size=size, turn=turn, shards=self.shards)
        inputs, targets, weights = jax.tree.map(rows, (self.inputs, self.examples.targets, self.examples.weights))
        batch = replace(self, inputs=inputs, examples=replace(self.examples, targets=targets, weights=weights))
        return batch if self.has_safe_inputs else batch.with_row_sizes()

    def reducible(self, image: PyTree) -> Array:
        usual = GaussNewton.reducible(self, image)
        if not self.has_scores:
            return usual
        # The scores' outer products grow with the misfit, and so does the variance of the log densities.
        logs, total = self._predictions(image).astype(usual.dtype), self.examples.total
        return jnp.maximum(usual, -total((logs - divide(total(logs), total(jnp.ones_like(logs)))) ** 2))

    def _is_ignored(self) -> Array:
        """For each example, whether all its weights are zero."""
        assert self.examples.weights is not None
        return jnp.all(self.examples.weights.reshape(len(self.examples.weights), -1) == 0, axis=1)

    def _replacing(self, flags: Array) -> PyTree:
        """The inputs, with the first example that has weight in place of each flagged one."""
        return jax.tree.map(partial(with_rows_replaced, flags, jnp.argmin(self._is_ignored())), self.inputs)

    def _safe_inputs(self, params: PyTree) -> PyTree:
        """The inputs, less any example of weight zero whose outputs or slopes would put NaN into the gradient.

        Every other example stays, since its weight has a derivative, and a batched model may carry it into later rows.
        """
        if self.examples.weights is None or self.has_safe_inputs:
            return self.inputs
        ignored, (model, params, inputs) = self._is_ignored(), lax.stop_gradient((self.model, params, self.inputs))

        def find_broken() -> Array:
            outputs = partial(on_all_examples, model, self.batched, inputs=inputs)
            ones = jax.tree.map(jnp.ones_like, params)
            found = outputs(params) if self.reverse_only else jnp.add(*jax.jvp(outputs, (params,), (ones,)))
            broken = ~jnp.isfinite(found).reshape(len(found), -1).all(1)
            return broken & jnp.all(ignored | ~broken) if self.batched else broken & ignored

        return self._replacing(when(ignored.any(), find_broken, ignored))

    def with_row_sizes(self) -> Self:
        if self.batched or self.examples.weights is None:
            return self
        return replace(self, inputs=self._replacing(self._is_ignored()), has_safe_inputs=True)

    def _predictions(self, params: PyTree) -> Array:
        inputs, sharded = self._safe_inputs(params), self.shards is not None
        predictions = self.model(params, inputs) if self.batched else on_examples(self.model, params, inputs, sharded)
        return predictions.astype(_at_least_float32(predictions.dtype))

    def jacobian(self, params: PyTree) -> Design:
        inputs = self._safe_inputs(params)
        if not self.batched:
            return Jacobian(self.model, params, inputs, self.shards)
        by_example = None if self.for_one is None else Jacobian(self.for_one, params, inputs, self.shards)
        return WholeJacobian(self.model, params, (inputs,), by_example)

    def hessian(self, image: PyTree) -> Curvature:
        return hessian_of(self.value, image, self.reverse_only) if self.has_scores else self.curvature(image)

    def flaws(self, image: PyTree | None) -> Flaws:
        return self.examples.flaws("targets", self._output_shape)

    def flaws_if_not_finite(self) -> Flaws:
        inputs = self.inputs if self.examples.weights is None else self._replacing(self._is_ignored())
        return finite(**{"examples" if self.has_scores else "inputs": inputs})


@record
class ResidualLoss(GaussNewton):
    """A loss of every entry of `model(params)` against a target of zero: the term of `residual_loss`."""

    model: UserFunction
    examples: Examples
    """The loss, with a single target of zero that stands for the targets of all the residuals."""

    convex = False

    def traced(self, x: PyTree, dtype: DTypeLike | None) -> Self:
        model = self.model.traced(x, dtype=dtype)
        results = jax.tree.leaves(model.computation.results)
        if not sum(math.prod(result.shape) for result in results):
            raise ValueError("`fn` must return at least one residual.")
        if any(result.dtype.kind == "c" for result in results) and not self.sums_squares:
            raise TypeError("`fn` returns complex residuals, so `loss` must be `losses.squared`.")
        residual_dtype = working_dtype(*(jnp.finfo(r.dtype).dtype if r.dtype.kind == "c" else r.dtype for r in results))
        return replace(self, model=model, examples=self.examples.traced((), dtype or residual_dtype))

    def _predictions(self, params: PyTree) -> Array:
        results = list(map(real_parts, jax.tree.leaves(self.model(params))))
        return ravel([result.astype(working_dtype(*(part.dtype for part in results))) for result in results])

    def jacobian(self, params: PyTree) -> Design:
        return WholeJacobian(self.model, params)

    def _examples(self, predictions: Array) -> Examples:
        return replace(self.examples, targets=jnp.zeros_like(predictions))

    def flaws(self, image: PyTree | None) -> Flaws:
        return self.examples.flaws("0", None)


def as_tree(value: Any, name: str) -> PyTree:
    """`value` with its leaves as arrays, which may be complex or hold random keys. A list is read as one array."""
    convert = partial(as_array, name=name, may_be_complex=True)
    return jax.tree.map(convert, value, is_leaf=lambda node: isinstance(node, list))


def as_inputs(inputs: Any, name: str = "inputs") -> PyTree:
    """`inputs` as a pytree of arrays, checked to have equal and non-zero numbers of rows."""
    inputs = as_tree(inputs, name)
    leaves = jax.tree.leaves(inputs)
    if not leaves or any(leaf.ndim == 0 or len(leaf) != len(leaves[0]) or len(leaf) == 0 for leaf in leaves):
        shapes = [leaf.shape for leaf in leaves]
        raise ValueError(f"Every array in `{name}` must have one row for each example, got shapes {shapes}.")
    return inputs


def _model_objective(
    model: Function, inputs: PyTree, loss: Loss, targets: PyTree, weights: Any, batched: Any
) -> Objective:
    """The objective of one `ModelLoss`, once the targets and weights are checked against the number of inputs."""
    first = jax.tree.leaves(inputs)[0]
    per_row = partial(per_example, name="targets", count=len(first), may_be_complex=True)
    weights = None if weights is None else per_example(as_floats(weights, "weights"), "weights", len(first))
    examples = Examples(loss, jax.tree.map(per_row, targets), weights)
    if weights is not None and any(
        leaf.shape[: weights.ndim] != weights.shape for leaf in jax.tree.leaves(examples.targets)
    ):
        raise ValueError(f"`weights` has shape {weights.shape}, so the shape of `targets` must begin with that.")
    return Objective.checked(ModelLoss(model, inputs, examples, shards_of(first), batched=as_flag(batched, "batched")))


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
        model: A function of any pytree of parameters and one example's input. It returns a scalar or an array, which
            may be complex.
        inputs: An array, or a tuple or dict of arrays, with one row for each example.
        targets: The targets, with one row for each example, in the form that `loss` takes.
        weights: A weight for each example; or for each position of each example, such as a padding mask of shape
            `(n, time)`, in which case `loss` is applied to each position. Whatever has weight zero is ignored.
        batched: Whether `model` takes all the inputs at once, and returns a row for each, as Flax's `apply` does. The
            examples may then affect each other, as in a filter or under batch norm, which makes a sketch dearer.

    Returns:
        An objective: a function of the parameters that can be added to others and scaled.

    >>> times = jnp.linspace(0.0, 2.0, 50)
    >>> decay = lambda params, t: params["size"] * jnp.exp(-params["rate"] * t)
    >>> objective = js.model_loss(js.losses.squared, decay, times, 3 * jnp.exp(-0.5 * times))
    >>> round(float(js.minimize(objective, {"size": 1.0, "rate": 1.0}).x["rate"]), 3)
    0.5
    """
    inputs, targets = as_inputs(inputs), as_tree(targets, "targets")
    return _model_objective(as_model(model), inputs, as_loss(loss), targets, weights, batched)


def likelihood_loss(
    log_density: Callable[..., Any], examples: Any, *, weights: Any = None, batched: bool = False
) -> Objective:
    """`−Σ wᵢ log_density(params, exampleᵢ)`, for a density that has no targets, such as a flow or a mixture.

    With many parameters, steps use the sum of the outer products of the scores, the gradients of the examples' log
    densities (Berndt, Hall, Hall and Hausman, 1974), which one backward pass sketches. With few parameters, and for any
    claim of convergence, the true Hessian is used.

    Args:
        log_density: A function of any pytree of parameters and one example that returns a scalar. If it returns an
            array, the entries count as independent observations.
        examples: An array, or a tuple or dict of arrays, with one row for each example.
        weights: A weight for each example. An example of weight zero is ignored.
        batched: Whether `log_density` takes all the examples at once, and returns a row for each.

    Returns:
        An objective: a function of the parameters that can be added to others and scaled.

    >>> normal = lambda p, x: jax.scipy.stats.norm.logpdf(x, p[0], jnp.exp(p[1]))
    >>> round(float(js.minimize(js.likelihood_loss(normal, [1.0, 2, 4, 5, 8]), jnp.zeros(2)).x[0]), 2)
    4.0
    """
    model = as_model(log_density, "log_density")
    return _model_objective(model, as_inputs(examples, "examples"), NegatedDensity(), None, weights, batched)


@record
class _WithArguments:
    """`function(params, *arguments)` as a function of `params`."""

    function: Function
    arguments: tuple[Any, ...]

    def __call__(self, params: PyTree) -> PyTree:
        return self.function(params, *self.arguments)


def residual_loss(fn: Callable[..., Any], *args: Any, loss: Callable[..., Any] = squared) -> Objective:
    """`Σ loss(r, 0)` over every entry `r` of `fn(params, *args)`, with Gauss-Newton curvature.

    Use this for systems that are not a sum over examples. For a sum over examples `model_loss` is faster: it takes one
    backward pass for the whole sketch, where `residual_loss` takes one for each row of the sketch.

    Args:
        fn: A JAX function of the parameters and `args` that returns the residuals, as an array or a pytree.
        *args: Further arguments for `fn`. A solve is differentiable with respect to them.
        loss: One of `js.losses`, or any JAX function of one residual and a target of zero. With the default,
            `js.losses.squared`, residuals may be complex.

    Returns:
        An objective: a function of the parameters that can be added to others and scaled.

    >>> circle_and_line = lambda p, radius: (p @ p - radius**2, p[0] - p[1])
    >>> js.minimize(js.residual_loss(circle_and_line, 2.0), jnp.array([1.0, 0.5])).x.round(3)
    Array([1.414, 1.414], dtype=float32)
    """
    function = Function.of(_WithArguments(Function.of(fn, "fn"), args), "fn")
    return Objective.checked(ResidualLoss(function, Examples(as_loss(loss), jnp.zeros(1))))
