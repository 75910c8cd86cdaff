"""Race the optimizers on the networks: whose loss is least when the time is up?"""

from functools import partial
from pathlib import Path

import equinox
import jax
import lineax
import matplotlib.pyplot as plt
import numpy as np
import optax
import optimistix
import ssbroyden_optimistix

import jaxsketch as js
from benchmarks import networks
from benchmarks.minibatch_peers import OPTIMIZERS
from benchmarks.tasks import TASKS
from benchmarks.trails import optax_run, trail, tuned_trail

SECONDS = 6.0
PICTURE = Path(__file__).parents[1] / "docs" / "training.png"
# optimistix's forward-mode Jacobian holds examples × parameters × width numbers for each layer.
MOST_JACOBIAN_ENTRIES = 2e8
MOST_DENSE_PARAMETERS = 5000  # Self-scaled Broyden holds several dense matrices of this order.
OURS, BY_TERMS = "jaxsketch", "With `model_loss`"
COLUMNS = ("L-BFGS", "SSBroyden", "Adam", "Muon", "SOAP", OURS, BY_TERMS)
COLOURS = {"L-BFGS": "grey", "SSBroyden": "purple", "Adam": "green", "Muon": "orange", "SOAP": "blue", OURS: "crimson"}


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


def race(title, seconds, loss, params, *_):
    """The number of parameters, and each contender's `Trail`."""
    size = sum(leaf.size for leaf in jax.tree.leaves(params))
    bare = networks.as_bare_function(loss)
    runs = {"L-BFGS": optax_run(optax.lbfgs(), bare, 10), OURS: optax_run(js.newton_sketch(), bare)}
    runs[BY_TERMS] = optax_run(js.newton_sketch(), loss)
    with jax.enable_x64(params[0][0].dtype == np.float64):  # optimistix keeps its own numbers in the default dtype.
        if size <= MOST_DENSE_PARAMETERS:
            solver = ssbroyden_optimistix.SSBroyden(0.0, 0.0)
            runs["SSBroyden"] = optimistix_run(solver, lambda p, _: (loss(p), None), params)
        if "classifier" not in title and len(loss.terms[0].inputs) * size * len(params[0][1]) < MOST_JACOBIAN_ENTRIES:
            runs["optimistix's Levenberg-Marquardt"] = levenberg_marquardt_run(loss, params)
        trails = {name: tuned_trail(name, loss, params, seconds) for name in OPTIMIZERS}
        return size, trails | {name: trail(run, loss, params, seconds) for name, run in runs.items()}


def table(races):
    def row(title, size, trails):
        ends = {name: found.losses[-1] for name, found in trails.items()}
        best = min(ends.keys() - {OURS, BY_TERMS}, key=ends.get)
        shown = (f"{ends[name]:.1e}" if name in ends else "" for name in COLUMNS)
        first_calls = f"{trails[OURS].first_call:.0f}; {trails[BY_TERMS].first_call:.0f}; {trails[best].first_call:.1f}"
        return [f"{title}, {size:,}", *shown, f"**{ends[OURS] / ends[best]:.2g}**, {best}", first_calls]

    heads = [
        "Task, parameters",
        *COLUMNS,
        "Ours over the best peer",
        "First call, s: ours; with `model_loss`; that peer",
    ]
    return [heads, *(row(title, *result) for title, result in races.items())]


def draw(races):
    """The first eight races."""
    figure, panels = plt.subplots(2, 4, figsize=(12, 5.6), sharex=True, layout="constrained")
    for panel, (title, (size, trails)) in zip(panels.flat, races.items(), strict=False):
        for name, colour in COLOURS.items():
            if name in trails:
                style = {"drawstyle": "steps-post", "linewidth": 2.5} if name == OURS else {"linewidth": 1}
                panel.semilogy(trails[name].times, trails[name].losses, colour, label=name, **style)
        panel.set_title(f"{title}, {size:,}", fontsize=10)
    figure.supxlabel("Seconds, after compiling")
    figure.supylabel("Loss on all examples")
    figure.legend(*panel.get_legend_handles_labels(), loc="outside upper center", ncols=len(COLOURS), frameon=False)
    figure.savefig(PICTURE, dpi=90)


def training(quick):
    """Each optimizer's loss when the time is up."""
    if quick:
        return table({"Surface": race("Surface", 0.1, *networks.surface(256))})
    draw(races := {title: race(title, SECONDS, *task()) for title, task in TASKS.items()})
    return table(races)
