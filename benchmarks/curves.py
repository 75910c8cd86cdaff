"""Many small curve fits at once, beside a loop of SciPy's and a batch of optimistix's."""

import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize

import jaxsketch as js
from benchmarks.timing import Case, Contender, decades

POINTS, NOISE = np.linspace(0, 10, 64), 0.1


def peak(p, x, m=jnp):
    return p[0] * m.exp(-(((x - p[1]) / p[2]) ** 2) / 2) + p[3]


def peak_jacobian(x, *p):
    z = (x - p[1]) / p[2]
    bell = np.exp(-(z**2) / 2)
    slope = p[0] / p[2] * bell * z
    return np.array([bell, slope, slope * z, np.ones(len(x))]).T


def noisy_peaks(count):
    """The targets, and starts that are each off by up to a tenth."""
    rng = np.random.default_rng(0)
    true = np.array([5, 4.2, 0.8, 1]) * rng.uniform(0.8, 1.25, (count, 4))
    targets = peak(true.T[:, :, None], POINTS, np) + NOISE * rng.standard_normal((count, len(POINTS)))
    return targets, true * rng.uniform(0.9, 1.1, true.shape)


def by_scipy(targets, starts, tol):
    fit = partial(scipy.optimize.curve_fit, lambda x, *p: peak(p, x, np), POINTS, jac=peak_jacobian, ftol=tol, xtol=tol)
    with warnings.catch_warnings(action="ignore"):
        return np.array([fit(y, start)[0] for y, start in zip(targets, starts, strict=True)])


@partial(jax.jit, static_argnames="rescue")
def by_jaxsketch(targets, starts, tol, rescue):
    """With standard errors, which SciPy's call also computes."""
    fits = jax.vmap(lambda y, start: js.curve_fit(peak, POINTS, y, start, tol=tol, rescue=rescue))(targets, starts)
    return fits.params, fits.standard_errors


@jax.jit
def by_optimistix(targets, starts, tol):
    def fit(y, start):
        solver = optimistix.LevenbergMarquardt(tol, tol)
        return optimistix.least_squares(lambda p, y: peak(p, POINTS) - y, solver, start, y, throw=False).value

    return jax.vmap(fit)(targets, starts)


def many_peaks(count):
    """The gap is that of the worst fit, from SciPy's at its tightest."""
    targets, starts = noisy_peaks(count)
    on_device = jax.device_put((targets, starts))

    def values(params):
        return np.sum((peak(params.T[:, :, None], POINTS, np) - targets) ** 2, axis=1) / 2

    def ours(name, rescue):
        tolerances = tuple(len(POINTS) * NOISE**2 / 2 * tol for tol in decades(4, 10))
        return Contender(name, lambda tol: by_jaxsketch(*on_device, tol, rescue)[0], tolerances, compiles=True)

    least = values(by_scipy(targets, starts, 1e-14))
    contenders = [
        ours("jaxsketch", False),
        ours("jaxsketch with `rescue`", True),
        Contender("SciPy loop", partial(by_scipy, targets, starts), decades(4, 10)),
        Contender("optimistix", partial(by_optimistix, *on_device), decades(1, 10), compiles=True),
    ]
    return Case(lambda params: np.max(values(params) / least - 1), contenders)
