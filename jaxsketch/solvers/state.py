"""The optax optimizers' states, which users store. Users' pickles name this module, so it must not move."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.solvers.common.solution import Status


class NewtonSketchState(NamedTuple):
    """The optimizer's state. It is all that a step needs beyond the objective and the parameters.

    Attributes:
        key: The random key, as raw `uint32` data so that every serializer takes it.
        count: The steps taken.
        damping: What is added to the curvature: a multiple of the identity, or for a model, of its own diagonal.
        status: A `Status`. `MAX_STEPS` means an ordinary step, after which more are needed.
        step_size: The step size that the last line search chose, or zero if it failed.
    """

    key: Array
    count: Array  # type: ignore[assignment]
    damping: Array
    status: Array
    step_size: Array


class MinibatchState(NamedTuple):
    """The optimizer's state with `minibatch=True`. Its vectors have an entry for each parameter that is not frozen.

    Attributes:
        key: The random key, as raw `uint32` data so that every serializer takes it.
        count: The steps taken.
        damping: The multiple of `diagonal`, and of its mean, that is added to the curvature.
        status: A `Status`. `MAX_STEPS` means an ordinary step, after which more are needed.
        step_size: 1, or zero if the last step failed.
        momentum: The last step, before any learning rate.
        diagonal: A running mean of the curvature's diagonal.
        loss: A running mean of the loss's size, which is zero before the first step.
    """

    key: Array
    count: Array  # type: ignore[assignment]
    damping: Array
    status: Array
    step_size: Array
    momentum: Array
    diagonal: Array
    loss: Array


def initial_state(key: Array, dtype: jnp.dtype) -> NewtonSketchState:
    """The state before any step, with no damping."""
    # Two words from any kind of key, so that the state has one shape.
    words, zero = jax.random.bits(key, (2,), jnp.uint32), jnp.zeros((), dtype)
    return NewtonSketchState(words, jnp.int32(0), zero, jnp.int32(Status.MAX_STEPS), zero)


def step_key(state: NewtonSketchState) -> Array:
    """The random key for the next step, which depends only on the state's key and its count of steps."""
    return jax.random.fold_in(jax.random.wrap_key_data(state.key, impl="threefry2x32"), state.count)
