"""A cheap step on one batch: momentum in a Kronecker metric that is learned from sketches, with a length of its own.

There is no learning rate. A step may change the outputs of examples that it has not seen by a fraction of their loss,
so steps shorten as the loss falls. It may also change each layer by only a fraction of its norm, since the curvature
says nothing of how far a network is linear.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.base import divide, when
from jaxsketch.linalg import Kronecker, Matrices, Sides, Tiling
from jaxsketch.sketches.embedding import Embedding
from jaxsketch.solvers.common.problem import Problem

ROWS = 4
"""The rows of a batch's sketch. Together they cost one backward pass."""
STEPS_PER_SKETCH = 5
"""The steps that one sketch serves. With more, the metric lags behind the network."""
_SKETCHES_PER_BASIS = 10  # The sketches between two eigendecompositions, each of which costs several steps.
_FORGETTING = 0.2  # The share of each sketch in the running means. More follows the network sooner, and is noisier.
_FIRST_CALIBRATION = 10.0  # The calibration to assume before any step has been measured. It errs towards short steps.
_SMALLEST_LAYER = 0.1  # The least mean square that a layer is taken to have, over that of all the parameters.
_BATCH_GAINS = 32  # A loss of unknown form is taken to exceed its least by this many gains of a search on one batch.


class Temper(NamedTuple):
    """How boldly to step."""

    momentum: float
    """What the momentum keeps of its past. More averages out more noise, and overshoots for longer."""
    floor: float
    """What is added to the curvature, over its mean. Less reaches flatter directions, and fits more noise there."""
    output_change: float
    """The squared change in the outputs that a step may make, over the loss."""
    layer_change: float
    """The change in a layer that a step may make, over the layer's norm."""
    warm_up: int
    """The steps over which the length grows to these limits, while the metric is still rough."""


class Descent(NamedTuple):
    """What cheap steps remember. `MinibatchState` describes the fields."""

    momentum: Matrices
    diagonal: Matrices
    loss: Array
    factors: Sides
    bases: Sides
    step: Matrices
    expected: Array
    calibration: Array
    unit: Array
    age: Array

    @classmethod
    def blank(cls, layers: Matrices) -> "Descent":
        """Before any step, for parameters like these."""
        (factors, bases, zeros), zero = Kronecker.blank(layers), jnp.zeros((), layers[0].dtype)
        return cls(zeros, zeros, zero, factors, bases, zeros, zero, zero + _FIRST_CALIBRATION, zero, jnp.int32(0))

    @property
    def metric(self) -> Kronecker:
        return Kronecker(self.factors, self.bases, self.diagonal)


class Observation(NamedTuple):
    """What a new batch shows at the end of a step."""

    rows: Array
    """A sketch of its curvature's root."""
    penalty: Array
    """Its penalties' diagonal curvature."""
    along_step: Array
    """Its curvature along the step."""
    loss: Array
    """Its loss, less any constant."""


def observed(batch: Problem, x: Array, step: Array, sketch: Embedding, key: Array) -> Observation:
    batch = batch.reweighted(jnp.ones((), x.dtype))
    curvature = batch.curvature(images := batch.images(x))
    roots = [replace(root, design=root.design.for_sketch()) for root in curvature.roots]
    parts = [sketch.sketch_rows(jax.random.fold_in(key, i), root, jnp.int32(0)) for i, root in enumerate(roots)]
    # Sketches with independent signs add up to a sketch of the sum.
    rows = [sum(parts[1:], parts[0])] if len({part.shape for part in parts}) == 1 else parts

    def along(vector: Array) -> Array:
        rest = jnp.abs(vector @ replace(curvature, roots=()).times(vector))
        return sum((jnp.sum((part @ vector) ** 2) for part in rows), rest)

    if rows and not (curvature.operators or curvature.matrices):
        return Observation(jnp.concatenate(rows), curvature.diagonal, along(step), batch.reducible(images))
    # A loss with no root offers its gradient as a row, since a batch's noise is shaped like the curvature.
    point = batch.point(x, images)
    slope = point.gradient @ (probe := jnp.where(step.any(), step, point.gradient))
    gain = divide(slope, seen := along(probe)) * slope + jnp.where(seen > 0, 0.0, point.magnitude)
    rows = [*rows, point.gradient[None] * jnp.sqrt(divide(1.0, gain))]
    loss = batch.reducible(images) + _BATCH_GAINS * gain
    return Observation(jnp.concatenate(rows), curvature.diagonal, divide(slope, gain) * slope, loss)


def informed(descent: Descent, observation: Observation, x: Array, tiling: Tiling) -> Descent:
    """`descent` with an `observation` at `x` in its running means."""
    count = descent.age // STEPS_PER_SKETCH
    share = jnp.maximum(1 / (count + 1).astype(x.dtype), _FORGETTING)
    rows, penalty, along_step, loss = observation
    is_due = (count % _SKETCHES_PER_BASIS == 0) | ((count & (count - 1) == 0) & (count < _SKETCHES_PER_BASIS))
    # The bases come from the stored factors, which replicas share, so that averaging leaves them orthogonal.
    metric = when(is_due & (count > 0), descent.metric.with_new_bases, descent.metric)
    metric = metric.with_rows(jax.vmap(tiling.split)(rows), tiling.split(penalty), share)
    # The metric understates the curvature along a step that it has chosen itself. New examples show by how much.
    calibration = divide(along_step, descent.expected, descent.calibration)
    # A rise in the loss must not soon lengthen the steps that may have caused it.
    loss = jnp.where(descent.loss > 0, descent.loss + share * jnp.minimum(loss - descent.loss, descent.loss), loss)
    return descent._replace(
        **metric._asdict(),
        loss=loss,
        calibration=descent.calibration + share * (calibration - descent.calibration),
        unit=jnp.where(count == 0, jnp.where(x.any(), jnp.mean(x**2), 1.0), descent.unit),
    )


def stepped(descent: Descent, layers: Matrices, gradient: Matrices, temper: Temper, boldness: Array) -> Descent:
    """`descent` with the `step` from `layers` for a batch's `gradient`, at the fraction `boldness` of its length."""
    age, sizes = descent.age.astype(boldness.dtype), jnp.array([layer.size for layer in layers], boldness.dtype)
    kept = jnp.minimum(temper.momentum, age / (age + 3))  # Nesterov's own schedule, until it reaches its limit.
    momentum = tuple(kept * old + new for old, new in zip(descent.momentum, gradient, strict=True))
    direction, curvatures = descent.metric.solve_gently(tuple(map(jnp.add, momentum, gradient)), temper.floor)

    by_outputs = divide(temper.output_change * descent.loss, descent.calibration * curvatures.sum(), jnp.inf)
    norms, lengths = (jnp.array([jnp.sum(matrix**2) for matrix in matrices]) for matrices in (layers, direction))
    norms = jnp.maximum(norms, _SMALLEST_LAYER * sizes * jnp.maximum(norms.sum() / sizes.sum(), descent.unit))
    by_layers = temper.layer_change**2 * divide(norms, lengths)
    rates = boldness * jnp.minimum((age + 1) / temper.warm_up, 1.0) * jnp.sqrt(jnp.minimum(by_outputs, by_layers))
    step = descent.metric.rotated(
        tuple(-rate * matrix for rate, matrix in zip(rates, direction, strict=True)), back=True
    )
    return descent._replace(momentum=momentum, step=step, expected=rates**2 @ curvatures, age=descent.age + 1)
