"""Race the optimizers on the networks: who first reaches the loss that the best peer has when the time is up?"""

import itertools
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox
import jax
import lineax
import numpy as np
import optax
import optimistix
import ssbroyden_optimistix

import jaxsketch as js
from benchmarks import equations, networks
from benchmarks.timing import ROUNDS, timed

SECONDS = 6.0
ADAM_RATES = (3e-3, 1e-2, 3e-2)
# optimistix's forward-mode Jacobian holds examples × parameters × width numbers for each layer.
MOST_JACOBIAN_ENTRIES = 2e8
MOST_DENSE_PARAMETERS = 5000  # Self-scaled Broyden holds several dense matrices of this order.
TASKS = {
    "Surface": (networks.surface, SECONDS),
    "Poisson equation": (equations.poisson, SECONDS),
    "Helmholtz equation": (equations.helmholtz, 2 * SECONDS),
    "Burgers' equation": (equations.burgers, 2 * SECONDS),
    "Diamonds": (networks.diamonds, SECONDS),
    "Surface, wide": (partial(networks.surface, width=128), SECONDS),
    "Digits classifier": (networks.digits, SECONDS),
}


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


def levenberg_marquardt_run(loss, params):
    def residuals(params, _):
        pairs = zip(loss.terms, loss.scales, strict=True)
        return [
            s**0.5 * (jax.vmap(partial(t.model, params))(t.inputs).ravel() - t.examples.targets) for t, s in pairs
        ], None

    solver = optimistix.LevenbergMarquardt(0.0, 0.0, linear_solver=lineax.Normal(lineax.Cholesky()))
    return optimistix_run(solver, residuals, params)


def optimistix_run(solver, function, params):
    shapes, fixed = jax.eval_shape(function, params, None), {"args": None, "options": {}, "tags": frozenset()}
    first = solver.init(function, params, f_struct=shapes[0], aux_struct=None, **fixed)
    advance = equinox.filter_jit(lambda carry: solver.step(function, carry[0], state=carry[1], **fixed)[:2])
    return lambda params: (params, first), advance


class Trail(NamedTuple):
    first_call: float
    times: np.ndarray
    losses: np.ndarray
    """The least so far, after each warm call."""
    best: list
    repeat: Callable
    """From a count of calls to the times at which they end, when they are made again from the start."""


def trail(run, loss, params, seconds):
    """Reading the loss is not timed."""
    (init, advance), value = run, jax.jit(lambda params: loss(params))
    first, carry = timed(lambda: advance(init(params)))
    jax.block_until_ready((advance(carry), value(params)))  # L-BFGS's weak types compile it a second time.

    def calls():
        carry = init(params)
        while True:
            duration, carry = timed(partial(advance, carry))
            yield duration, carry[0]

    def repeat(count):
        return np.cumsum([0.0, *(duration for duration, _ in itertools.islice(calls(), count))])

    times, losses, best = [0.0], [float(value(params))], params
    for duration, reached in calls():
        times.append(times[-1] + duration)
        new = float(value(reached))
        best = reached if new < losses[-1] else best
        losses.append(float(np.fmin(new, losses[-1])))
        if times[-1] >= seconds:
            break
    return Trail(first, np.array(times), np.array(losses), best, repeat)


def speed_up(result, peer):
    """In the time to within a thousandth of the peer's last loss, so that a plateau is dated from its start.

    Each time is the median of three runs of the same steps. The result is the ratio, and our time.
    """
    goal = 1.001 * peer.losses[-1]
    if result.losses[-1] > goal:
        return "Slower", ""
    runs = [(run, int(np.argmax(run.losses <= goal))) for run in (peer, result)]
    repeats = [[run.repeat(count)[-1] for run, count in runs] for _ in range(ROUNDS - 1)]
    theirs, ours = np.median([[run.times[count] for run, count in runs], *repeats], axis=0)
    return f"{theirs / ours:.2g}×", f"{ours:.2g} s against {theirs:.2g}"


def tuned_adam(loss, params, seconds, rates):
    """The best of a constant rate, and of several that decay to zero just as the time runs out."""
    constant = trail(optax_run(optax.adam(rates[0]), loss, 10), loss, params, seconds)
    schedules = [optax.cosine_decay_schedule(rate, 10 * len(constant.times)) for rate in rates[1:]]
    decayed = [trail(optax_run(optax.adam(schedule), loss, 10), loss, params, seconds) for schedule in schedules]
    return min([constant, *decayed], key=lambda result: result.losses[-1])


def race(title, seconds, rates, loss, params, error=None):
    size = sum(leaf.size for leaf in jax.tree.leaves(params))
    peers = {"L-BFGS": trail(optax_run(optax.lbfgs(), loss, 10), loss, params, seconds)}
    peers["Adam"] = tuned_adam(loss, params, seconds, rates)
    with jax.enable_x64(params[0][0].dtype == np.float64):  # optimistix keeps its own numbers in the default dtype.
        if size <= MOST_DENSE_PARAMETERS:
            run = optimistix_run(ssbroyden_optimistix.SSBroyden(0.0, 0.0), lambda p, _: (loss(p), None), params)
            peers["SSBroyden"] = trail(run, loss, params, seconds)
        if "classifier" not in title and len(loss.terms[0].inputs) * size * len(params[0][1]) < MOST_JACOBIAN_ENTRIES:
            peers["optimistix's Levenberg-Marquardt"] = trail(
                levenberg_marquardt_run(loss, params), loss, params, seconds
            )
    ours, bare = (trail(optax_run(js.newton_sketch(), f), loss, params, seconds) for f in (loss, lambda p: loss(p)))
    best = min(peers, key=lambda name: peers[name].losses[-1])

    def end(result):
        return "" if result is None else f"{result.losses[-1]:.1e}" + (f"; {error(result.best):.0e}" if error else "")

    ends = [end(result) for result in (peers["L-BFGS"], peers["Adam"], peers.get("SSBroyden"), ours)]
    (ratio, times), bare_ratio = speed_up(ours, peers[best]), speed_up(bare, peers["L-BFGS"])[0]
    speeds = f"**{ratio}**, {best}" + (times and f": {times}"), bare_ratio
    return [f"{title}, {size}", seconds, *ends, *speeds, f"{ours.first_call:.1f}; {peers['L-BFGS'].first_call:.1f}"]


def training(quick):
    """Each optimizer's loss, and for an equation its error, when the time is up."""
    tasks = TASKS
    if quick:
        tasks = {name: (partial(tasks[name][0], n=256, width=8), 0.1) for name in ("Surface", "Digits classifier")}
    rows = [
        race(title, seconds, ADAM_RATES[: 1 if quick else None], *task()) for title, (task, seconds) in tasks.items()
    ]
    speeds = ["Speed-up over the best peer", "With a bare function, over L-BFGS", "First call, s: ours; L-BFGS"]
    return [["Task, parameters", "Seconds", "L-BFGS", "Adam", "SSBroyden", "Ours", *speeds], *rows]
