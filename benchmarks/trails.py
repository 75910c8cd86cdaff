"""Record an optimizer's loss against time."""

import functools
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import optax

from benchmarks.minibatch_peers import BATCH, FIRST_RATES, timed_runs, tuned
from benchmarks.timing import timed

SHORTEST, LONGEST = 0.95, 1.1  # A peer's run that takes another fraction of the time is repeated at the right length.


def optax_run(optimizer, loss, steps_at_once=1):
    """`init` and `advance`. Cheap steps run several at once, so that Python's overhead does not count."""
    optimizer = optax.with_extra_args_support(optimizer)

    def step(carry, _):
        params, state = carry
        if optax.tree.get(state, "grad") is None:
            value, grad = jax.value_and_grad(loss)(params)
        else:
            value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
        updates, state = optimizer.update(grad, state, params, value=value, grad=grad, value_fn=loss)
        return (optax.apply_updates(params, updates), state), None

    def advance(carry):
        return step(carry, None)[0] if steps_at_once == 1 else jax.lax.scan(step, carry, length=steps_at_once)[0]

    return lambda params: (params, optimizer.init(params)), jax.jit(advance)


class Trail(NamedTuple):
    first_call: float
    times: np.ndarray
    losses: np.ndarray
    """The least so far, after each warm call."""


def trail(run, loss, params, seconds):
    """Reading the loss is not timed, and a call that ends after the time is up does not count."""
    (init, advance), value = run, jax.jit(lambda params: loss(params))
    first, carry = timed(lambda: advance(init(params)))
    if any(getattr(leaf, "weak_type", False) for leaf in jax.tree.leaves(init(params))):
        jax.block_until_ready(advance(carry))  # L-BFGS's weak types compile it a second time.
    times, losses, carry = [0.0], [float(value(params))], init(params)
    while True:
        duration, carry = timed(partial(advance, carry))
        if times[-1] + duration > seconds:
            return Trail(first, np.array(times), np.array(losses))
        times.append(times[-1] + duration)
        losses.append(float(np.fmin(value(carry[0]), losses[-1])))


def tuned_trail(name, loss, params, seconds, batch=BATCH):
    """A minibatch peer's run at its best rate. The runs at other rates are not charged to it."""
    first_call, steps, run = timed_runs(name, loss, params, seconds, batch)
    run = functools.cache(run)
    times, losses = run(rate := tuned(lambda rate: run(rate, steps)[1][-1], FIRST_RATES[name]), steps)
    if not SHORTEST < times[-1] / seconds < LONGEST:
        times, losses = run(rate, max(int(steps * seconds / times[-1]), len(times)))
    return Trail(first_call, times, np.fmin.accumulate(losses))
