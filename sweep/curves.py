"""Everyday curves in any units, from rough starts, with and without a box.

A claim is false if SciPy, started at the answer, goes clearly lower, or if some parameter has no influence there.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares

import jaxsketch as js
from sweep.cases import Case, Family, sometimes

POINTS, NOISE = 60, 0.02


class Curve(NamedTuple):
    formula: Callable
    """Of a NumPy-like module, the parameters and the input."""
    typical: tuple[float, ...]
    """Parameters for inputs from 0 to 10."""
    kinds: str
    """Each parameter's unit: a height, a width, a rate, or none."""
    batched: bool = False
    """Whether the formula is of a whole trajectory, in which each point depends on those before it."""


def lagged(m, gain, rate, x):
    """The response of a first-order lag to a wave, as the sum that its recurrence unrolls to."""
    delays = x[:, None] - x[None, :]
    return gain * rate * x[1] * m.where(delays >= 0, m.exp(-rate * m.abs(delays)), 0) @ (1 + m.sin(x / x[6]))


CURVES = {
    "peak": Curve(lambda m, p, x: p[0] * m.exp(-(((x - p[1]) / p[2]) ** 2) / 2) + p[3], (5, 4.2, 0.8, 1), "hwwh"),
    "lorentzian": Curve(lambda m, p, x: p[0] / (1 + ((x - p[1]) / p[2]) ** 2) + p[3], (5, 5, 0.7, 1), "hwwh"),
    "decay": Curve(lambda m, p, x: p[0] * m.exp(-p[1] * x) + p[2], (5, 0.6, 1), "hrh"),
    "two decays": Curve(lambda m, p, x: p[0] * m.exp(-p[1] * x) + p[2] * m.exp(-p[3] * x), (4, 2, 2, 0.2), "hrhr"),
    "sigmoid": Curve(lambda m, p, x: p[0] / (1 + m.exp(-p[1] * (x - p[2]))), (5, 2, 5), "hrw"),
    "dose response": Curve(lambda m, p, x: p[0] + (p[1] - p[0]) / (1 + (x / p[2]) ** p[3]), (1, 5, 3, 2), "hhwn"),
    "saturation": Curve(lambda m, p, x: p[0] * x / (p[1] + x), (5, 2), "hw"),
    "ring-down": Curve(lambda m, p, x: p[0] * m.exp(-p[1] * x) * m.cos(p[2] * x + p[3]), (5, 0.3, 1.5, 0.6), "hrrn"),
    "lag": Curve(lambda m, p, x: lagged(m, p[0], p[1], x) + p[2], (3, 0.8, 1), "hrh", True),
    "survival": Curve(lambda m, p, x: p[0] * m.cumprod(1 / (1 + p[1] * x / 60)), (5, 0.5), "hr", True),
}


def problem(rng, dtype, curve):
    """The inputs, targets, start and box, and the true parameters."""
    height, width = 10 ** (sometimes(rng) * rng.uniform(-9, 9)), 10 ** (sometimes(rng) * rng.uniform(-3, 3))
    units = np.array([{"h": height, "w": width, "r": 1 / width, "n": 1}[kind] for kind in curve.kinds])
    true, x = units * curve.typical * rng.uniform(0.8, 1.25, len(units)), width * np.linspace(0, 10, POINTS)
    y = curve.formula(np, true, x) + 5 * NOISE * height * rng.standard_normal(POINTS)
    heights = np.array([kind == "h" for kind in curve.kinds])
    start = np.where(heights & sometimes(rng), 1.0, true * rng.uniform(2 / 3, 4 / 3, len(true)))
    if rng.random() < 0.1:  # A guess that is wildly off, as one in the wrong unit is.
        start[rng.integers(len(start))] *= 10 ** rng.uniform(-2, 2)
    reach = 1000 * np.maximum(true, start)
    data = {"x": x, "y": y, "start": start, "lower": -reach * sometimes(rng), "upper": reach}
    return {name: value.astype(dtype).astype(float) for name, value in data.items()}, true


def refit(curve, data, start, true, boxed):
    """SciPy's result from `start`, in units in which the true parameters and the largest target are 1."""

    def residuals(scaled):
        return (curve.formula(np, scaled * true, data["x"]) - data["y"]) / np.abs(data["y"]).max()

    bounds = (data["lower"] / true, data["upper"] / true) if boxed else (-np.inf, np.inf)
    with warnings.catch_warnings(action="ignore"):
        return np.sum(residuals(start / true) ** 2) / 2, least_squares(residuals, start / true, "3-point", bounds)


def draw(rng, dtype, curve, boxed):
    data, true = problem(rng, dtype, curve)

    def is_right(answer, gap):
        try:
            value, refitted = refit(curve, data, answer, true, boxed)
        except ValueError:  # SciPy refuses a point beside which the curve is not finite.
            return False
        influence = np.linalg.norm(refitted.jac, axis=0) * np.maximum(np.abs(refitted.x), 1)
        return refitted.cost > 0.99 * value and np.all(influence > 1e-6 * np.sqrt(value))

    return Case(data, js.Status.CONVERGED, is_right)


def solve(curve, boxed, through, x, y, start, lower, upper, **options):
    model, options = partial(curve.formula, jnp), options | {"over": js.sets.box(lower, upper) if boxed else None}
    if through == "curve_fit":
        return js.curve_fit(model, x, y, start, batched=curve.batched, **options).solution
    return js.minimize(js.model_loss(js.losses.squared, model, x, y, batched=curve.batched), start, **options)


FAMILIES = {
    f"{name}{' in a box' * boxed}, {through}": Family(
        partial(draw, curve=curve, boxed=boxed), partial(solve, curve, boxed, through)
    )
    for name, curve in CURVES.items()
    for boxed in (False, True)
    for through in ("curve_fit", "minimize")
}
