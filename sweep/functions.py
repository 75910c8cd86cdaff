"""General functions in any units, turned and shifted, from starts that include their saddles, with and without a box.

A claim is false if L-BFGS-B, started from a nudge, goes clearly lower, or if the function has levelled out there.
"""

import functools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxsketch as js
from sweep.cases import Case, Family, sometimes, units

SIZE, REACH = 4, 20.0  # Every minimum lies within `REACH` of the origin, in a formula's own coordinates.
FORMULAS = {
    "valley": lambda z: jnp.sum(100 * (z[1:] - z[:-1] ** 2) ** 2 + (1 - z[:-1]) ** 2),
    "wells": lambda z: jnp.sum((z**2 - 1) ** 2) + z[0] * z[1],
    "quartic": lambda z: jnp.sum(z[:2] ** 2) + jnp.sum(z[2:] ** 4),
    "dip": lambda z: z[0] * jnp.exp(-z @ z / 4),
}


def function(formula, turn, centre, scales, height, level, x):
    return height * (formula(turn @ ((x - centre) / scales)) + level)


@functools.cache
def value_and_gradient(formula):
    return jax.jit(jax.value_and_grad(lambda u, turn: formula(turn @ u)))


def draw(rng, dtype, formula, boxed):
    scales, turn = (
        units(rng, SIZE, dtype),
        np.linalg.qr(rng.standard_normal((SIZE, SIZE)))[0] if sometimes(rng) else np.eye(SIZE),
    )
    centre = sometimes(rng) * scales * rng.standard_normal(SIZE)
    start = centre + scales * rng.standard_normal(SIZE) * (rng.random(SIZE) < rng.choice([0, 0.5, 1]))
    lower, upper = (centre + sign * scales * rng.uniform(0.2, 3, SIZE) for sign in (-1, 1))
    data = {"turn": turn, "centre": centre, "scales": scales, "start": start, "lower": lower, "upper": upper}
    data |= {"height": units(rng, 1, dtype)[0], "level": np.float64(sometimes(rng) * rng.uniform(-3, 3))}
    data = {name: value.astype(dtype).astype(float) for name, value in data.items()}

    def is_right(answer, gap):
        own, *bounds = ((x - data["centre"]) / data["scales"] for x in (answer, data["lower"], data["upper"]))

        def both(u):
            return jax.device_get(value_and_gradient(formula)(u, data["turn"]))

        options = {"jac": True, "method": "L-BFGS-B", "bounds": scipy.optimize.Bounds(*bounds) if boxed else None}
        nearby = scipy.optimize.minimize(both, own + 1e-3 * rng.standard_normal(SIZE), tol=1e-12, **options)
        is_level = both(own)[0] > -1e-9 and formula is FORMULAS["dip"] and not boxed
        return both(own)[0] < nearby.fun + 1e-4 and np.abs(own).max() < REACH and not is_level

    return Case(data, js.Status.CONVERGED, is_right)


def solve(formula, boxed, turn, centre, scales, height, level, start, lower, upper, **options):
    over = js.sets.box(lower, upper) if boxed else None
    return js.minimize(partial(function, formula, turn, centre, scales, height, level), start, over=over, **options)


FAMILIES = {
    f"function, {name}{' in a box' * boxed}": Family(
        partial(draw, formula=formula, boxed=boxed), partial(solve, formula, boxed)
    )
    for name, formula in FORMULAS.items()
    for boxed in (False, True)
}
