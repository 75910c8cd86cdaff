"""The training tasks as bare functions, against tuned SOAP, Muon and Adam."""

from functools import partial

import jax

import jaxsketch as js
from benchmarks import networks, real_size, tasks
from benchmarks.minibatch_peers import BATCH, OPTIMIZERS
from benchmarks.trails import optax_run, trail, tuned_trail
from jaxsketch.base import platform

HEADS = ["Task", "Parameters", *OPTIMIZERS, "jaxsketch", "Ours over the best peer", "Our updates", "Our first call, s"]
TASKS = {"Surrogate, large": partial(real_size.surrogate, n=2**17, width=704), **tasks.TASKS}


def race(task, seconds):
    """A row of the table. The peers' batches grow with the device, as ours do."""
    with jax.enable_x64(True):  # The equations are in float64.
        loss, params = task()[:2]
    with jax.enable_x64(params[0][0].dtype == "float64"):
        ours = trail(optax_run(js.newton_sketch(), networks.as_bare_function(loss)), loss, params, seconds)
        batch = BATCH * platform.tuning().batch_gain
        peers = [tuned_trail(name, loss, params, seconds, batch).losses[-1] for name in OPTIMIZERS]
    return [
        f"{sum(leaf.size for leaf in jax.tree.leaves(params)):,}",
        *(f"{end:.1e}" for end in (*peers, ours.losses[-1])),
        f"{ours.losses[-1] / min(peers):.2g}",
        str(len(ours.times) - 1),
        f"{ours.first_call:.0f}",
    ]
