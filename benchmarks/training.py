"""Race the optimizers on the networks: who first reaches the loss that the best peer has when the time is up?"""

import time
from functools import partial

import equinox
import jax
import lineax
import numpy as np
import optax
import optimistix

import jaxsketch as js
from benchmarks import networks

SECONDS = 6.0
ADAM_RATES = (3e-3, 1e-2, 3e-2)
# optimistix's forward-mode Jacobian holds examples × parameters × width numbers for each layer.
MOST_JACOBIAN_ENTRIES = 2e8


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
    shapes, fixed = jax.eval_shape(residuals, params, None), {"args": None, "options": {}, "tags": frozenset()}
    first = solver.init(residuals, params, f_struct=shapes[0], aux_struct=None, **fixed)
    advance = equinox.filter_jit(lambda carry: solver.step(residuals, carry[0], state=carry[1], **fixed)[:2])
    return lambda params: (params, first), advance


def trail(run, loss, params, seconds):
    """The first call's seconds, and the least loss so far after each warm call. Reading the loss is not timed."""
    (init, advance), value = run, jax.jit(lambda params: loss(params))
    start = time.perf_counter()
    carry = jax.block_until_ready(advance(init(params)))
    first = time.perf_counter() - start
    jax.block_until_ready((advance(carry), value(params)))  # L-BFGS's weak types compile it a second time.
    carry, times, losses = init(params), [0.0], [float(value(params))]
    while times[-1] < seconds:
        start = time.perf_counter()
        carry = jax.block_until_ready(advance(carry))
        times.append(times[-1] + time.perf_counter() - start)
        losses.append(float(value(carry[0])))
    return first, np.array(times), np.fmin.accumulate(losses)


def tuned_adam(loss, params, seconds, rates):
    """The best of a constant rate, and of several that decay to zero just as the time runs out."""
    constant = trail(optax_run(optax.adam(rates[0]), loss, 10), loss, params, seconds)
    schedules = [optax.cosine_decay_schedule(rate, 10 * len(constant[1])) for rate in rates[1:]]
    decayed = [trail(optax_run(optax.adam(schedule), loss, 10), loss, params, seconds) for schedule in schedules]
    return min([constant, *decayed], key=lambda result: result[2][-1])


def race(title, loss, params, seconds, rates, least_squares):
    size = sum(leaf.size for leaf in jax.tree.leaves(params))
    lbfgs = trail(optax_run(optax.lbfgs(), loss, 10), loss, params, seconds)
    adam = tuned_adam(loss, params, seconds, rates)
    goal = min(lbfgs[2][-1], adam[2][-1])

    def arrival(result):
        """To within a thousandth, so that a plateau at the minimum is dated from its start."""
        return result[1][np.argmax(reached)] if (reached := result[2] <= 1.001 * goal).any() else np.inf

    def show(result):
        return f"{arrival(result):.2f}" if arrival(result) < np.inf else f"over {result[1][-1]:.0f}"

    ours, marquardt = trail(optax_run(js.newton_sketch(), loss), loss, params, seconds), ""
    if least_squares and len(loss.terms[0].inputs) * size * len(params[0][1]) < MOST_JACOBIAN_ENTRIES:
        with jax.enable_x64(params[0][0].dtype == np.float64):  # optimistix keeps its damping in the default dtype.
            marquardt = show(trail(levenberg_marquardt_run(loss, params), loss, params, seconds))
    speed_up = min(arrival(lbfgs), arrival(adam)) / arrival(ours)
    losses = (f"{result[2][-1]:.2e}" for result in (lbfgs, adam, ours))
    verdict = f"**{speed_up:.3g}×**" if speed_up else "A loss"
    return [title, size, *losses, show(ours), verdict, marquardt, f"{ours[0]:.1f}; {lbfgs[0]:.1f}"]


def training(quick):
    """Losses when the time is up, and the time to the better of L-BFGS's and Adam's."""
    tasks = {
        "Surface": networks.surface,
        "Poisson equation": networks.poisson,
        "Diamonds": networks.diamonds,
        "Surface, wide": partial(networks.surface, width=128),
        "Digits classifier": networks.digits,
    }
    if quick:
        tasks = {name: partial(tasks[name], n=256, width=8) for name in ("Surface", "Digits classifier")}
    seconds, rates = (0.1, ADAM_RATES[:1]) if quick else (SECONDS, ADAM_RATES)
    headings = ["Task", "Parameters", "L-BFGS's loss", "Adam's", "Ours", "Our time, s", "Speed-up"]
    rows = [race(title, *task(), seconds, rates, "classifier" not in title) for title, task in tasks.items()]
    return [[*headings, "optimistix's time, s", "First call, s: ours; L-BFGS"], *rows]
