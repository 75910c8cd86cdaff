"""Terms that sum a loss over examples: of a linear predictor, or of any model."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import (
    Flaws,
    Function,
    Layout,
    PyTree,
    Shards,
    as_array,
    as_floats,
    as_vector,
    cast,
    divide,
    finite,
    non_negative,
    record,
    safe_sqrt,
    shards_of,
    static,
)
from jaxsketch.linalg import Curvature, Design, Jacobian, Matrix, Root, as_matrix
from jaxsketch.objectives.losses import Loss, as_loss
from jaxsketch.objectives.objective import Objective, Term


@record
class Examples:
    """`Σ wᵢ loss(predictionᵢ, targetᵢ)`, as a function of the predictions."""

    loss: Loss
    targets: PyTree
    weights: Array | None = None
    reweighting: Array | None = None

    def _harmless(self, predictions: Array) -> Array:
        """An example of weight zero is as good as deleted, even if its loss overflows."""
        if self.weights is None:
            return predictions
        losses = jax.vmap(self.loss)(*lax.stop_gradient((predictions, self.targets)))
        dropped = (self.weights == 0) & ~(jnp.abs(losses) < jnp.finfo(losses.dtype).max ** 0.5)
        return jnp.where(jnp.expand_dims(dropped, range(1, predictions.ndim)), 0.0, predictions)

    def total(self, predictions: Array) -> Array:
        self = cast(self, predictions.dtype)
        losses = jax.vmap(self.loss)(self._harmless(predictions), self.targets)
        # Fused with the sum, the losses take twice as long on a CPU.
        return jnp.sum(lax.optimization_barrier(losses if self.weights is None else self.weights * losses))

    def root(self, predictions: Array, design: Design, width: int) -> Root:
        self = cast(self, predictions.dtype)
        predictions = self._harmless(predictions)
        weighting = jax.vmap(self.loss.root)(predictions, self.targets)
        if self.reweighting is not None:
            # The curvature of a parabola with this slope that bottoms out at zero, as in reweighted least squares.
            losses, slopes = jax.vmap(jax.value_and_grad(self.loss))(predictions, self.targets)
            bend = divide(jnp.sum(slopes.reshape(len(slopes), -1) ** 2, axis=1), 2 * jnp.abs(losses))
            weighting = replace(
                weighting, scale=safe_sqrt(jnp.maximum(weighting.scale**2, self.reweighting * bend[:, None]))
            )
        root = Root(design, weighting, width)
        return root if self.weights is None else root.scaled(safe_sqrt(self.weights)[:, None])

    def flaws(self, name: str, outputs: int | None) -> Flaws:
        flaws = {**self.loss.flaws(self.targets, name, outputs), **non_negative(weights=self.weights)}
        if self.weights is not None:
            flaws["`weights` must not all be zero."] = jnp.all(self.weights == 0)
        return flaws


@record
class LinearLoss(Term):
    matrix: Matrix
    examples: Examples
    offset: Array | None = None

    has_root = True

    @property
    def dtype(self) -> jnp.dtype:
        return self.matrix.dtype

    @property
    def has_linear_tails(self) -> bool:
        return self.examples.loss.has_linear_tails

    @property
    def bounded_below(self) -> bool:
        return self.examples.loss.bounded_below

    def reweighted(self, reweighting: Array) -> Self:
        return replace(self, examples=replace(self.examples, reweighting=reweighting))

    def image(self, x: PyTree) -> Array:
        if not isinstance(x, jax.Array) or x.ndim not in (1, 2) or len(x) != self.matrix.shape[1]:
            got = x.shape if isinstance(x, jax.Array) else type(x).__name__
            width = self.matrix.shape[1]
            raise ValueError(f"`A` has {width} columns, so `x0` must have shape ({width},) or ({width}, k); got {got}.")
        product = self.matrix.matvec(x.astype(self.dtype))
        return product[:, 0] if x.ndim == 1 else product

    def pull(self, cotangent: Array) -> Array:
        return self.matrix.rmatvec(cotangent.reshape(len(cotangent), -1))

    def predictions(self, image: Array) -> Array:
        if self.offset is None:
            return image
        if self.offset.ndim == 2 and self.offset.shape != image.shape:
            raise ValueError(f"`offset` has shape {self.offset.shape}, but `A @ x` has {image.shape}.")
        return image + jnp.expand_dims(self.offset, range(self.offset.ndim, image.ndim))

    def value(self, image: Array) -> Array:
        return self.examples.total(self.predictions(image))

    def curvature(self, image: Array) -> Curvature:
        width = self.matrix.shape[1] * image[0].size
        return Curvature.of(self.examples.root(self.predictions(image), self.matrix, width))

    def flaws(self, image: Array | None) -> Flaws:
        flaws = {**self.examples.flaws("y", None if image is None else image[0].size), **finite(offset=self.offset)}
        # A solver finds NaN in the matrix in its first gradient, and need not spend a pass on it.
        return {**flaws, **finite(A=self.matrix)} if image is None else flaws

    def measured(self) -> Self:
        return replace(self, matrix=self.matrix.measured())


@record
class ModelLoss(Term):
    model: Function
    inputs: PyTree
    examples: Examples
    shards: Shards | None = static(default=None)
    convex: bool = static(default=False)

    has_root = True

    @property
    def damped(self) -> bool:
        return not self.convex

    @property
    def bounded_below(self) -> bool:
        return self.examples.loss.bounded_below

    def _predictions(self, params: PyTree) -> Array:
        with jax.default_matmul_precision("highest"):
            predictions = jax.vmap(lambda example: self.model(params, example))(self.inputs)
        if not isinstance(predictions, jax.Array):
            raise TypeError(f"`model` must return one array, got {type(predictions).__name__}.")
        return predictions if predictions.dtype == jnp.float64 else predictions.astype(jnp.float32)

    def value(self, image: PyTree) -> Array:
        return self.examples.total(self._predictions(image))

    def curvature(self, image: PyTree) -> Curvature:
        jacobian = Jacobian(self.model, image, self.inputs, self.shards)
        return Curvature.of(self.examples.root(self._predictions(image), jacobian, Layout.of(image).size))

    def flaws(self, image: PyTree | None) -> Flaws:
        return {**self.examples.flaws("targets", None), **finite(inputs=self.inputs)}


def _per_example(value: Any, name: str, count: int) -> Array:
    """An array with one row for each example; a single column becomes a vector."""
    array = as_array(value, name)
    if array.shape[:1] != (count,):
        raise ValueError(f"`{name}` must have one row for each of the {count} examples, got shape {array.shape}.")
    return array.reshape(count) if array.shape == (count, 1) else array


def as_offset(offset: Any, matrix: Matrix) -> Array | None:
    if offset is None:
        return None
    offset = as_floats(offset, "offset", matrix.dtype)
    return _per_example(offset, "offset", matrix.shape[0]) if offset.ndim else jnp.full(matrix.shape[0], offset)


def linear_term(loss: Callable[..., Any], matrix: Matrix, y: Any, weights: Any, offset: Any) -> LinearLoss:
    count = matrix.shape[0]
    weights = None if weights is None else as_vector(weights, "weights", count, matrix.dtype)
    return LinearLoss(matrix, Examples(as_loss(loss), _per_example(y, "y", count), weights), as_offset(offset, matrix))


def linear_loss(loss: Callable[..., Any], A: Any, y: Any, *, weights: Any = None, offset: Any = None) -> Objective:
    """`Σ wᵢ loss(aᵢ·x + offsetᵢ, yᵢ)`, for `x` of shape `(d,)` or `(d, k)`.

    `A` is dense, BCOO, BCSR or a SciPy sparse matrix, and its dtype is that of the solve. `loss` is one of
    `js.losses`, or any convex JAX function of one example's prediction and target.

    >>> objective = js.linear_loss(js.losses.squared, jnp.eye(2), jnp.array([1.0, 2.0]))
    >>> float(objective(jnp.zeros(2)))
    2.5
    """
    return Objective.checked(linear_term(loss, as_matrix(A, "A"), y, weights, offset))


def _as_tree(value: Any, name: str) -> PyTree:
    """Arrays in the user's containers. A list is read as an array."""
    return jax.tree.map(lambda leaf: as_array(leaf, name), value, is_leaf=lambda node: isinstance(node, list))


def model_loss(
    loss: Callable[..., Any], model: Callable[..., Any], inputs: Any, targets: Any, *, weights: Any = None
) -> Objective:
    """`Σ wᵢ loss(model(params, inputᵢ), targetᵢ)`, with Gauss-Newton curvature.

    `model` takes any pytree of parameters and one example, and returns a scalar or an array. `inputs` and
    `targets` are arrays, or tuples or dicts of arrays, with one row for each example.

    >>> times = jnp.linspace(0.0, 2.0, 50)
    >>> decay = lambda params, t: params["size"] * jnp.exp(-params["rate"] * t)
    >>> objective = js.model_loss(js.losses.squared, decay, times, 3 * jnp.exp(-0.5 * times))
    >>> round(float(js.minimize(objective, {"size": 1.0, "rate": 1.0}).x["rate"]), 3)
    0.5
    """
    inputs = _as_tree(inputs, "inputs")
    leaves = jax.tree.leaves(inputs)
    if not leaves or any(leaf.ndim == 0 or len(leaf) != len(leaves[0]) or len(leaf) == 0 for leaf in leaves):
        shapes = [leaf.shape for leaf in leaves]
        raise ValueError(f"Every array in `inputs` must have one row for each example, got shapes {shapes}.")
    count = len(leaves[0])
    targets = jax.tree.map(lambda leaf: _per_example(leaf, "targets", count), _as_tree(targets, "targets"))
    weights = None if weights is None else as_vector(weights, "weights", count)
    examples = Examples(as_loss(loss), targets, weights)
    return Objective.checked(ModelLoss(Function.of(model, "model"), inputs, examples, shards_of(leaves[0])))
