"""The optax optimizers' states, which users store. Users' pickles name this module, so it must not move."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.solvers.common.solution import Status


class Pace(NamedTuple):
    """What decides between cheap steps and dear curvature. All are zero at first."""

    boldness: Array
    """The fraction of their full length that the next burst's steps get."""
    burst_gain: Array
    """The logarithm of the factor by which the next burst is expected to cut the loss."""
    marquardt_gain: Array
    """A running mean of the same for Levenberg-Marquardt, over as much work."""
    loss: Array
    """The size of the loss when the last update ended."""
    credit: Array
    """For L-BFGS moves, how many have been made since the Hessian was formed; negated once they have come to an end."""


class NewtonSketchState(NamedTuple):
    """The optimizer's state. It is all that a step needs beyond the objective and the parameters.

    Attributes:
        key: The random key, as raw `uint32` data so that every serializer takes it.
        count: The steps taken.
        damping: What is added to the curvature: a multiple of the identity, or for a model, of its own diagonal.
        status: A `Status`. `MAX_STEPS` means an ordinary step, after which more are needed.
        step_size: The step size that the last line search chose, or zero if it failed.
        pace: Five numbers that size the cheap steps, and decide when curvature is worth its cost.
        value: The loss at the new parameters, as `optax.lbfgs` keeps it. It is infinite before the first step.
        grad: The gradient there, with zeros for frozen parameters.
    """

    key: Array
    count: Array  # type: ignore[assignment]
    damping: Array
    status: Array
    step_size: Array
    pace: Any = None
    value: Any = None
    grad: Any = None


class ScaleByNewtonSketchState(NamedTuple):
    """The state of `scale_by_newton_sketch`. It leaves the names `value` and `grad` to a line search in the same chain.

    Attributes:
        key: The random key, as raw `uint32` data so that every serializer takes it.
        count: The steps taken.
        damping: The multiple of the identity that is added to the curvature.
        status: A `Status`. `MAX_STEPS` means an ordinary step, after which more are needed.
        step_size: The step size that suited the last direction, or zero if none did.
    """

    key: Array
    count: Array  # type: ignore[assignment]
    damping: Array
    status: Array
    step_size: Array


class MinibatchState(NamedTuple):
    """The optimizer's state with `minibatch=True`. Its tuples have an entry for each layer that is not frozen.

    Attributes:
        key: The random key, as raw `uint32` data so that every serializer takes it.
        count: The steps taken.
        damping: What the last step's full length was divided by. It grows, so that the noise dies away.
        status: A `Status`. `MAX_STEPS` means an ordinary step, after which more are needed.
        step_size: 1, or zero if the last step failed.
        momentum: A fading sum of the gradients.
        diagonal: A running mean of the curvature's diagonal, in the `bases`.
        loss: A running mean of the loss, less any constant in it.
        factors: Running means of the curvature's Kronecker factors.
        bases: Their eigenvectors.
        step: The last step, before any learning rate.
        expected: The curvature along that step, as `diagonal` had it.
        calibration: A running mean of what new batches show of that curvature, over what was expected.
        unit: The parameters' mean square at the start, which sizes the steps of layers that are near zero.
        age: The steps that these running means have seen, turned back whenever the loss jumps.
        value: Infinite, so that `optax.value_and_grad_from_state` evaluates each new batch.
        grad: The last batch's gradient, as it was given.
    """

    key: Array
    count: Array  # type: ignore[assignment]
    damping: Array
    status: Array
    step_size: Array
    momentum: Any
    diagonal: Any
    loss: Array
    factors: Any = None
    bases: Any = None
    step: Any = None
    expected: Any = None
    calibration: Any = None
    unit: Any = None
    age: Any = None
    value: Any = None
    grad: Any = None


def initial_state(key: Array, dtype: jnp.dtype) -> NewtonSketchState:
    """The state before any step, with no damping."""
    # Two words from any kind of key, so that the state has one shape.
    words, zero = jax.random.bits(key, (2,), jnp.uint32), jnp.zeros((), dtype)
    return NewtonSketchState(words, jnp.int32(0), zero, jnp.int32(Status.MAX_STEPS), zero, Pace(*5 * [zero]))


def step_key(state: NewtonSketchState) -> Array:
    """The random key for the next step, which depends only on the state's key and its count of steps."""
    return jax.random.fold_in(jax.random.wrap_key_data(state.key, impl="threefry2x32"), state.count)
