"""What the notebooks share: one colour for each method, a clock, and the paper's data."""

import os
import time

import jax
import matplotlib.pyplot as plt
import numpy as np

QUICK = bool(os.environ.get("NOTEBOOKS_QUICK"))
"""Whether to run at a reduced size."""

COLORS = {
    "Newton Sketch": "#d62728",
    "exact Newton": "#000000",
    "tuned default": "#1f77b4",
    "tuned sketch": "#ff7f0e",
    "tuned exact Newton": "#1f77b4",
    "growing sketch": "#8c564b",
    "gradient descent": "#7f7f7f",
    "accelerated gradient": "#2ca02c",
    "SGD": "#bcbd22",
    "BFGS": "#9467bd",
    "L-BFGS": "#e377c2",
    "Adam": "#ff7f0e",
}

plt.rcParams.update({"figure.dpi": 85, "figure.constrained_layout.use": True, "axes.grid": True, "grid.alpha": 0.25})


def timed(function, *arguments, repeats=3):
    """The result, and the least time of a few calls after the one that compiles."""
    result, times = jax.block_until_ready(function(*arguments)), []
    for _ in range(repeats):
        start = time.perf_counter()
        jax.block_until_ready(function(*arguments))
        times.append(time.perf_counter() - start)
    return result, min(times)


def correlated_rows(rng, n, d):
    """Normal rows with covariance `2 · 0.99^|i − j|`, built column by column so that `d` can be large."""
    columns = np.sqrt(2) * rng.standard_normal((d, n))
    for j in range(1, d):
        columns[j] = 0.99 * columns[j - 1] + np.sqrt(1 - 0.99**2) * columns[j]
    return jax.device_put(np.ascontiguousarray(columns.T))


def taken(solution, field):
    """A column of the history, without its padding."""
    return np.asarray(getattr(solution.history, field))[: int(solution.num_steps)]
