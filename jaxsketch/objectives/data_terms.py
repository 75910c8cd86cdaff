"""A loss summed over examples, and the term for a linear predictor."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxsketch.base import Flaws, PyTree, abstract, cast, divide, every, finite, non_negative, record, safe_sqrt, static
from jaxsketch.inputs import as_array, as_floats, as_vector, check_data
from jaxsketch.linalg import Curvature, Design, Matrix, Root, Weighting, as_matrix
from jaxsketch.objectives.losses import Loss, Shape, as_loss
from jaxsketch.objectives.objective import Objective, Term

# The largest fraction by which a last step may change any fitted mean. A smaller one would refuse sound float32 fits.
_SETTLED_FRACTION = 0.01


@record
class Examples:
    """`Σ wᵢ loss(predictionᵢ, targetᵢ)`, as a function of the predictions."""

    loss: Loss
    targets: PyTree
    weights: Array | None = None
    """A weight for each example. With further axes, a weight for each position (such as a time step) of each one."""
    reweighting: Array | None = None
    """For a loss with linear tails, a floor on its curvature, as a fraction of reweighted least squares' curvature."""
    has_safe_targets: bool = static(default=False)
    """Whether `with_safe_targets` has already replaced the targets of weight zero."""

    def with_safe_targets(self) -> Self:
        """The examples with every target of weight zero replaced in advance, for use in a solver's loop.

        The result is quicker to evaluate, but its derivative with respect to a weight of zero is not meaningful.
        """
        if self.weights is None:
            return self
        return replace(self, targets=self._targets_replacing(self.weights == 0), has_safe_targets=True)

    @property
    def _position_axes(self) -> int:
        """The number of axes that the weights have after the axis of examples."""
        return 0 if self.weights is None else self.weights.ndim - 1

    def _by_position(self) -> Self:
        """The examples reshaped so that each weighted position is an example of its own."""
        if self.weights is None or not self._position_axes:
            return self
        count, axes = self.weights.size, self.weights.ndim
        targets = jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[axes:]), self.targets)
        return replace(self, targets=targets, weights=self.weights.ravel())

    def _targets_replacing(self, dropped: Array) -> PyTree:
        """The targets, with each `dropped` one replaced by the target of the first example of positive weight."""
        assert self.weights is not None
        return jax.tree.map(partial(with_rows_replaced, dropped, jnp.argmax(self.weights > 0)), self.targets)

    def _safe_by_position(self, predictions: Array) -> tuple[Self, Array]:
        """The examples and the predictions, both with one row for each position.

        Where the weight is zero, a prediction and target that could make the sum NaN or infinite are replaced.
        """
        predictions = lax.collapse(predictions, 0, 1 + self._position_axes)
        self = cast(self._by_position(), predictions.dtype)
        if self.weights is None:
            return self, predictions
        if self.has_safe_targets:
            return self, jnp.where(jnp.expand_dims(self.weights == 0, range(1, predictions.ndim)), 0.0, predictions)
        losses = jax.vmap(self.loss)(*lax.stop_gradient((predictions, self.targets)))
        # An example of weight zero stays if its loss is moderate, so that the derivative in its weight is right.
        dropped = (self.weights == 0) & ~(jnp.abs(losses) < jnp.finfo(losses.dtype).max ** 0.5)
        safe_predictions = jnp.where(jnp.expand_dims(dropped, range(1, predictions.ndim)), 0.0, predictions)
        return replace(self, targets=self._targets_replacing(dropped)), safe_predictions

    def total(self, predictions: Array) -> Array:
        """The weighted sum of the losses."""
        self, predictions = self._safe_by_position(predictions)
        losses = jax.vmap(self.loss)(predictions, self.targets)
        return jnp.sum(losses if self.weights is None else self.weights * losses)

    def residuals(self, predictions: Array) -> Array:
        """The predictions less their targets, with a row for each example."""
        count, (self, predictions) = len(predictions), self._safe_by_position(predictions)
        return (predictions - self.targets.astype(predictions.dtype).reshape(predictions.shape)).reshape(count, -1)

    def reducible(self, predictions: Array) -> Array:
        """What a step in the predictions along their gradient would gain. For squares, that is the whole loss."""
        slopes = jax.grad(self.total)(predictions).reshape(len(predictions), -1)
        unit = divide(slopes, jnp.linalg.norm(slopes))
        return divide(jnp.sum(slopes**2), 2 * jnp.sum(self._weighting(predictions).apply(unit) ** 2))

    def root(self, predictions: Array, design: Design, width: int) -> Root:
        """The root of the sum's curvature in `width` parameters, where `design` is the Jacobian of the predictions."""
        return Root(design, self._weighting(predictions), width)

    def _weighting(self, predictions: Array) -> Weighting:
        count, (self, predictions) = len(predictions), self._safe_by_position(predictions)
        weighting = jax.vmap(self.loss.root)(predictions, self.targets)
        if self.reweighting is not None:
            # Reweighted least squares' curvature: that of a parabola with the loss's value and slope, and minimum 0.
            losses, slopes = jax.vmap(jax.value_and_grad(self.loss))(predictions, self.targets)
            reweighted = divide(jnp.sum(slopes.reshape(len(slopes), -1) ** 2, axis=1), 2 * jnp.abs(losses))
            weighting = replace(
                weighting, scale=safe_sqrt(jnp.maximum(weighting.scale**2, self.reweighting * reweighted[:, None]))
            )
        if self.weights is not None:
            weighting = replace(weighting, scale=weighting.scale * safe_sqrt(self.weights)[:, None])
        return weighting.grouped(len(predictions) // count)

    def traced(self, shape: tuple[int, ...], dtype: DTypeLike) -> Self:
        """The examples with their loss traced, given the `shape` and `dtype` of one example's prediction."""
        axes = self._position_axes
        if self.weights is not None and shape[:axes] != self.weights.shape[1:]:
            raise ValueError(f"`weights` has shape {self.weights.shape}, but one example's prediction has {shape}.")
        prediction, target = jax.ShapeDtypeStruct(shape[axes:], dtype), abstract(self.targets, dtype, skip=1 + axes)
        return replace(self, loss=self.loss.traced(prediction, target, dtype))

    def flaws(self, name: str, shape: Shape) -> Flaws:
        """The checks of the weights and of the targets, which messages call `name`. `shape` is one prediction's."""
        if self.weights is None:
            return self.loss.flaws(self.targets, name, shape)
        shape, by_position = shape and shape[self._position_axes :], self._by_position()
        flaws = self.loss.flaws(by_position._targets_replacing(self.weights.ravel() == 0), name, shape)
        return {
            **non_negative(weights=self.weights),
            "`weights` must not all be zero.": every(self.weights == 0),
            **flaws,
        }


def with_rows_replaced(flags: Array, source: Array, array: Array) -> Array:
    """`array`, with its row at the index `source` in place of each flagged one."""
    return jnp.where(jnp.expand_dims(flags, range(1, array.ndim)), array[source][None], array)


class DataTerm(Term):
    """A term that sums a loss over examples, and takes its traits from that loss."""

    examples: Examples

    has_root = True

    @property
    def has_linear_tails(self) -> bool:
        return self.examples.loss.has_linear_tails

    @property
    def bounded_below(self) -> bool:
        return self.examples.loss.bounded_below

    @property
    def non_negative(self) -> bool:
        return self.bounded_below and not self.examples.loss.has_log_link

    def reweighted(self, reweighting: Array) -> Self:
        return replace(self, examples=replace(self.examples, reweighting=reweighting))  # type: ignore[type-var]


@record
class LinearLoss(DataTerm):
    """The loss of the linear predictions `matrix @ x + offset`. The image is `matrix @ x`."""

    matrix: Matrix
    examples: Examples
    offset: Array | None = None

    @property
    def dtype(self) -> jnp.dtype:
        return self.matrix.dtype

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
        """The image plus the offset."""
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

    def reducible(self, image: Array) -> Array:
        return self.examples.reducible(self.predictions(image))

    def flaws(self, image: Array | None) -> Flaws:
        flaws = {**self.examples.flaws("y", None if image is None else image.shape[1:]), **finite(offset=self.offset)}
        if self.examples.loss.is_of_residual:
            largest, info = jnp.abs(self.examples.targets.astype(self.dtype)).max(), jnp.finfo(self.dtype)
            flaws["`y` is so small that its squares underflow. Rescale it."] = (largest > 0) & (
                largest < (info.tiny / info.eps) ** 0.5
            )
        # A solver, which passes an image, sees any NaN in the matrix in its first gradient, so it skips this check.
        return {**flaws, **finite(A=self.matrix)} if image is None else flaws

    def traced(self, x: PyTree, dtype: DTypeLike | None) -> Self:
        return replace(self, examples=self.examples.traced(getattr(x, "shape", ())[1:], dtype or self.dtype))

    def changes_too_much(self, change: Array) -> Array | bool:
        if not self.examples.loss.has_log_link:
            return False
        # The fitted mean of a target of zero may fall towards zero for ever, so only positive targets are tested.
        counted = self.examples.targets.astype(change.dtype).reshape(change.shape) > 0
        if self.examples.weights is not None:
            counted &= jnp.expand_dims(self.examples.weights > 0, range(1, change.ndim))
        return jnp.any(counted & (jnp.abs(change) > _SETTLED_FRACTION))

    def with_row_sizes(self) -> Self:
        return replace(self, matrix=self.matrix.with_row_sizes(), examples=self.examples.with_safe_targets())


def per_example(value: Any, name: str, count: int, *, may_be_complex: bool = False) -> Array:
    """`value` as an array with one row for each of `count` examples. A single column becomes a vector."""
    array = as_array(value, name, may_be_complex=may_be_complex)
    if array.shape[:1] != (count,):
        raise ValueError(f"`{name}` must have one row for each of the {count} examples, got shape {array.shape}.")
    return array.reshape(count) if array.shape == (count, 1) else array


def as_offset(offset: Any, matrix: Matrix) -> Array | None:
    """The user's `offset` with one row for each row of `matrix`, or None. A scalar is repeated."""
    if offset is None:
        return None
    offset = as_floats(offset, "offset", matrix.dtype)
    return per_example(offset, "offset", matrix.shape[0]) if offset.ndim else jnp.full(matrix.shape[0], offset)


def linear_term(loss: Callable[..., Any], matrix: Matrix, y: Any, weights: Any, offset: Any) -> LinearLoss:
    """The term of `linear_loss`, from a converted `matrix` and the user's other arguments. Values are not checked."""
    count = matrix.shape[0]
    weights = None if weights is None else as_vector(weights, "weights", count, matrix.dtype)
    return LinearLoss(matrix, Examples(as_loss(loss), per_example(y, "y", count), weights), as_offset(offset, matrix))


def linear_loss(loss: Callable[..., Any], A: Any, y: Any, *, weights: Any = None, offset: Any = None) -> Objective:
    """The loss of a linear model, `Σ wᵢ loss(aᵢ·x + offsetᵢ, yᵢ)`, for `x` of shape `(d,)` or `(d, k)`.

    Args:
        loss: One of `js.losses`, or any convex JAX function of one example's prediction and target.
        A: The `(n, d)` matrix whose rows are the `aᵢ`: dense, BCOO, BCSR or a SciPy sparse matrix. Its dtype sets the
            dtype of the solve.
        y: The targets, with one row for each example, in the form that `loss` takes.
        weights: A non-negative weight `wᵢ` for each example. None gives every example a weight of 1.
        offset: A scalar, or an array of shape `(n,)` or `(n, k)`, that is added to the predictions.

    Returns:
        An objective: a function of the parameters that can be added to others and scaled.

    >>> objective = js.linear_loss(js.losses.squared, jnp.eye(2), jnp.array([1.0, 2.0]))
    >>> float(objective(jnp.zeros(2)))
    2.5
    """
    check_data(A=A, y=y)
    return Objective.checked(linear_term(loss, as_matrix(A, "A"), y, weights, offset))
