"""Solve a family's problems in batches, and count how they end."""

import collections
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

import jaxsketch as js

CLAIMS = {js.Status.CONVERGED, js.Status.INFEASIBLE, js.Status.UNBOUNDED}


class Case(NamedTuple):
    data: dict
    status: js.Status
    is_right: Callable
    """Whether a converged solution is the answer."""


class Family(NamedTuple):
    draw: Callable
    """From a random generator and a dtype to a `Case`."""
    solve: Callable
    """From a case's data and any options, as keywords, to a `Solution`."""


def sometimes(rng):
    return rng.random() < 0.5


def units(rng, count, dtype):
    """Factors over eight decades, six in float32; or half the time, ones."""
    return 10 ** (sometimes(rng) * (4 if dtype == np.float64 else 3) * rng.uniform(-1, 1, count))


def dusted(rng, array, never_alone=None):
    """Half the time, with what `cos(π/2)` leaves, or far less, in place of some or all zeros.

    Dust alone is an equation or a feature in small units, which changes the answer. `never_alone` is its axis.
    """
    size = sometimes(rng) * rng.choice([1e-16, 1e-30]) * (rng.random(array.shape) < rng.choice([0.1, 1.0]))
    size *= True if never_alone is None else array.any(never_alone, keepdims=True)
    return np.where(array == 0, size * rng.uniform(-1, 1, array.shape), array)


def sparse_normal(rng, *shape):
    return rng.standard_normal(shape) * (rng.random(shape) < 0.6)


def outcomes(family, dtype, seeds, batch=250, **options):
    """The seeds that were `solved`, that ended `unsolved` and said so, and that got a `false` status."""
    solve, found = jax.jit(jax.vmap(lambda data: family.solve(**data, **options))), collections.defaultdict(list)
    for chosen in np.reshape(seeds, (-1, min(batch, len(seeds)))):
        cases = [family.draw(np.random.default_rng(seed), dtype) for seed in chosen]
        with jax.enable_x64(dtype == np.float64):
            data = {name: np.stack([case.data[name] for case in cases]).astype(dtype) for name in cases[0].data}
            solutions = jax.device_get(solve(data))
        for index, (seed, case) in enumerate(zip(chosen.tolist(), cases, strict=True)):
            status, x, gap = (part[index] for part in (solutions.status, solutions.x, solutions.gap))
            right = status == case.status and (status != js.Status.CONVERGED or case.is_right(x.astype(float), gap))
            found["solved" if right else "false" if status in CLAIMS else "unsolved"].append(seed)
    return found
