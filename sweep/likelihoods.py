"""Maximum likelihood in any units, from zeros or from a rough guess.

A claim is false if SciPy, started at the true parameters, finds a log-likelihood higher by a tenth.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import jax.scipy.stats
import numpy as np
import scipy.optimize
import scipy.stats

import jaxsketch as js
from sweep.cases import Case, Family, sometimes

POINTS = 200


class Law(NamedTuple):
    log_density: Callable
    """Of a module like `scipy.stats`, one like NumPy, the parameters and a point."""
    sample: Callable
    """From a generator and the true parameters."""
    has_location: bool
    """Whether the first parameter is a location, and not the logarithm of a shape. The second is that of a scale."""


LAWS = {
    "normal": Law(
        lambda stats, m, p, x: stats.norm.logpdf(x, p[0], m.exp(p[1])),
        lambda rng, p: rng.normal(p[0], np.exp(p[1]), POINTS),
        True,
    ),
    "student": Law(
        lambda stats, m, p, x: stats.t.logpdf(x, 4.0, p[0], m.exp(p[1])),
        lambda rng, p: p[0] + np.exp(p[1]) * rng.standard_t(4, POINTS),
        True,
    ),
    "gamma": Law(
        lambda stats, m, p, x: stats.gamma.logpdf(x, m.exp(p[0]), scale=m.exp(p[1])),
        lambda rng, p: rng.gamma(*np.exp(p), POINTS),
        False,
    ),
}


def draw(rng, dtype, law):
    scale = 10 ** (sometimes(rng) * rng.uniform(-6, 6))
    true = np.array([scale * rng.uniform(-20, 20) if law.has_location else rng.uniform(0, 3), np.log(scale)])
    units = np.array([scale if law.has_location else 1.0, 1.0])
    x = law.sample(rng, true).astype(dtype).astype(float)
    start = sometimes(rng) * (true + units * rng.standard_normal(2))

    def loss(scaled):
        return -law.log_density(scipy.stats, np, scaled * units, x).sum()

    def is_right(answer, gap):
        with warnings.catch_warnings(action="ignore"):
            return loss(answer / units) < 0.1 + scipy.optimize.minimize(loss, true / units).fun

    return Case({"x": x, "start": start}, js.Status.CONVERGED, is_right)


def solve(law, x, start, **options):
    return js.minimize(js.likelihood_loss(partial(law.log_density, jax.scipy.stats, jnp), x), start, **options)


FAMILIES = {f"likelihood, {name}": Family(partial(draw, law=law), partial(solve, law)) for name, law in LAWS.items()}
