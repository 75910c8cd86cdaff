"""A burst: hundreds of cheap steps on minibatches of the whole loss, which start afresh and then cool."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import platform
from jaxsketch.linalg import Curvature, Matrices
from jaxsketch.sketches.signs import SparseSigns
from jaxsketch.sketching.training import GRADIENT_PASSES, gradient_work
from jaxsketch.solvers.common.problem import Point, Problem
from jaxsketch.solvers.newton.cheap_steps import ROWS, STEPS_PER_SKETCH, Descent, Temper, informed, observed, stepped
from jaxsketch.solvers.newton.steering import steering_function

SKETCH = SparseSigns(ROWS)
# The limits on a CPU's batch. The largest is for a model with one output that uses each parameter once. More outputs
# make an example's gradient less noisy, and more uses make it dearer.
_SMALLEST_BATCH, _LARGEST_BATCH = 64, 512
_WORK = 1e11  # The multiply-adds in a burst. A longer burst gains more for its work, and makes an update slower.
_METRIC_WORK = 1000  # What the metric adds to a step's work, in multiply-adds for each parameter.
_FEWEST_STEPS, _MOST_STEPS = 250, 2000  # With fewer, starting afresh costs too much. More put off the hand-over.
# The limits on a burst's passes over the data. With fewer, judging it by the whole loss would cost too much. More would
# overfit examples that are drawn anew.
_FEWEST_PASSES, _MOST_PASSES = 4, 64
_TEMPER = Temper(momentum=0.97, floor=1e-5, output_change=0.4, layer_change=0.03, warm_up=25)
_LONGEST_PATH = 12  # How far a layer may travel in a burst, in its own norms. Further, a sine network turns chaotic.
_STEADY_BATCH = 128  # A smaller batch's noise would fill the layers, so it changes them less.
_COOLING = 0.7  # The last fraction of a burst, over which its steps shrink to nothing and their noise dies away.

_Run = tuple[Matrices, Descent]


class Schedule(NamedTuple):
    """The sizes of a burst."""

    batch: int
    """The examples that a step draws from the largest term."""
    steps: int
    cost: float
    """The work of a burst, in gradients of the whole loss."""

    @classmethod
    def of(cls, problem: Problem, curvature: Curvature) -> "Schedule":
        """The sizes that suit the shapes of a problem that is `in_parts`."""
        count, work = max(term.num_examples for term in problem.objective.terms), gradient_work(curvature)
        uses = work / (GRADIENT_PASSES * count * curvature.width)
        wanted = _LARGEST_BATCH / math.sqrt(uses * math.sqrt(max(root.num_outputs for root in curvature.roots)))
        batch = min(max(round(wanted / _SMALLEST_BATCH), 1) * _SMALLEST_BATCH, _LARGEST_BATCH)
        gain = platform.tuning().batch_gain
        batch = min(gain * batch, count * _MOST_PASSES // _FEWEST_STEPS)
        step_work = (1 + ROWS / STEPS_PER_SKETCH) * work * batch / count + _METRIC_WORK * curvature.width
        step_work += GRADIENT_PASSES * sum(term.fixed_work for term in problem.objective.terms)
        affordable = min(gain * _WORK / step_work, _MOST_PASSES * count / batch, _MOST_STEPS)
        sketches = round(max(affordable, _FEWEST_STEPS, _FEWEST_PASSES * count / batch) / STEPS_PER_SKETCH)
        return cls(batch, steps := sketches * STEPS_PER_SKETCH, steps * step_work / work)


def burst(problem: Problem, point: Point, schedule: Schedule, key: Array, boldness: Array) -> tuple[Array, Array]:
    """Where a burst from `point` ends, and the whole loss there."""
    tiling, steering, first_turn = problem.tiling, steering_function(point), jax.random.bits(key, dtype=jnp.uint32)
    change = min(_TEMPER.layer_change, _LONGEST_PATH / min(schedule.steps, _MOST_STEPS))
    temper = _TEMPER._replace(layer_change=change * min(schedule.batch / _STEADY_BATCH, 1.0))

    parts = problem.in_parts(point.images)

    def batch_for(descent: Descent) -> Problem:
        return parts.on_batch(schedule.batch, first_turn + descent.age.astype(jnp.uint32))

    def step(_: Array, run: _Run) -> _Run:
        layers, descent = run
        batch, left = batch_for(descent), 1 - descent.age.astype(boldness.dtype) / schedule.steps
        gradient = jax.grad(lambda layers: batch.value_at(x := tiling.join(layers)) + steering(x))(layers)
        descent = stepped(descent, layers, gradient, temper, boldness * jnp.minimum(left / _COOLING, 1.0))
        return tuple(map(jnp.add, layers, descent.step)), descent

    def sketch_and_steps(index: Array, run: _Run) -> _Run:
        layers, descent = run
        x, own_key = tiling.join(layers), jax.random.fold_in(key, index)
        descent = informed(
            descent, observed(batch_for(descent), x, tiling.join(descent.step), SKETCH, own_key), x, tiling
        )
        return lax.fori_loop(0, STEPS_PER_SKETCH, step, (layers, descent))

    layers = tiling.split(point.x)
    layers, _ = lax.fori_loop(0, schedule.steps // STEPS_PER_SKETCH, sketch_and_steps, (layers, Descent.blank(layers)))
    return (end := tiling.join(layers)), problem.value_at(end)
