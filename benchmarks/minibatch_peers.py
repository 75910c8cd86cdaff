"""SOAP, Muon and Adam as people run them: on batches of 256, with a warm-up and a linear decay, at a tuned rate."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxsketch as js
from benchmarks.soap import soap
from benchmarks.timing import timed

BATCH, WARM_UP = 256, 0.05
OPTIMIZERS = {"SOAP": soap, "Muon": optax.contrib.muon, "Adam": optax.adam}
FIRST_RATES = {"SOAP": 1e-2, "Muon": 3e-2, "Adam": 3e-3}


def schedule(fraction):
    """The fraction of the peak rate, after this fraction of the run."""
    return jnp.minimum(fraction / WARM_UP, (1 - fraction) / (1 - WARM_UP))


def on_a_batch(loss, key, batch):
    """An unbiased estimate of `loss`, from rows drawn with replacement for each of its sums over examples."""
    total = 0
    for term, scale, own in zip(loss.terms, loss.scales, jax.random.split(key, len(loss.terms)), strict=True):
        if hasattr(term, "inputs"):
            rows = jax.random.randint(own, (batch,), 0, len(term.inputs))
            part = js.model_loss(term.examples.loss, term.model, term.inputs[rows], term.examples.targets[rows])
            total += scale * len(term.inputs) / batch * part
        else:
            total += scale * js.penalties.ridge(term.strength)
    return total


def runner(name, loss, params, batch):
    """The first carry, and from a carry, a rate, a run's length and a range of its steps, to the next carry."""
    # `releases.py` imports this module beside packages that lack the name.
    from jaxsketch.tracing import with_fast_convolutions

    optimizer = OPTIMIZERS[name](1.0)

    @jax.jit
    def advance(loss, carry, rate, length, first, last):
        def step(count, carry):
            gradient = jax.grad(on_a_batch(loss, jax.random.key(count), batch))(carry[0])
            updates, state = optimizer.update(gradient, carry[1], carry[0])
            return optax.apply_updates(
                carry[0], optax.tree.scale(rate * schedule((count + 1) / length), updates)
            ), state

        # A peer that is stepped from Python has fast convolutions, and must not lose them in this loop.
        return with_fast_convolutions(lambda: jax.lax.fori_loop(first, last, step, carry))

    return (params, optimizer.init(params)), lambda *arguments: advance(loss, *arguments)


def tuned(losses_at, rate):
    """The best rate on a grid of factors of 3, found by walking from `rate` until both its neighbours are worse."""
    found = {}

    def at(power):
        if power not in found:
            found[power] = np.nan_to_num(losses_at(rate * 3.0**power), nan=np.inf)
        return found[power]

    best = 0
    while (better := min((best, best - 1, best + 1), key=at)) != best:
        best = better
    return rate * 3.0**best


def timed_runs(name, loss, params, seconds, batch, marks=12):
    """The first call's time; a count of steps that should take `seconds`; and from a rate and a count to a run.

    A run is the times and the losses along it.
    """
    (start, advance), value = runner(name, loss, params, batch), jax.jit(lambda params: loss(params))
    first_call, trial = timed(lambda: advance(start, 0.0, 100, 0, 1))[0], 100
    steps = max(int(trial * seconds / timed(lambda: advance(start, 1e-4, trial, 0, trial))[0]), marks)

    def run(rate, length):
        carry, times, losses = start, [0.0], [float(value(params))]
        for first, last in zip(edges := np.linspace(0, length, marks + 1, dtype=int).tolist(), edges[1:], strict=False):
            duration, carry = timed(lambda c=carry, a=first, b=last: advance(c, rate, length, a, b))
            times.append(times[-1] + duration)
            losses.append(float(value(carry[0])))
        return np.array(times), np.array(losses)

    return first_call, steps, run
