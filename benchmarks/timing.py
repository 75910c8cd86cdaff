"""Time every contender to the same accuracy, each at the loosest tolerance that reaches it."""

import dataclasses
import time
import warnings
from collections.abc import Callable

import jax
import numpy as np


@dataclasses.dataclass
class Contender:
    name: str
    solve: Callable
    """From a tolerance to an answer."""
    tolerances: tuple = (None,)
    """From loose to tight."""
    compiles: bool = False
    patience: float = 60.0
    """It stops tightening its tolerance once a run has taken this many seconds."""


@dataclasses.dataclass
class Case:
    gap: Callable
    """From an answer to its relative objective gap, in NumPy."""
    contenders: list[Contender]
    goal: float = 1e-8
    gradient: Callable | None = None
    """One gradient in JAX, the unit of cost."""
    copy: Callable | None = None
    """Moves the data from NumPy to the device."""


def decades(first, last):
    return tuple(10.0**-exponent for exponent in range(first, last + 1))


def timed(function):
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def best_time(function, seconds=1.0):
    """The least of the runs that fit in about this long, after a pause for other libraries' threads to idle."""
    time.sleep(0.2)
    times = [timed(function)[0]]
    while sum(times) < seconds and len(times) < 200:
        times.append(timed(function)[0])
    return min(times)


def race(contender, case):
    """Its warm time, its first call's extra time, and the `(time, gap)` of every tolerance that was tried."""
    first = timed(lambda: contender.solve(contender.tolerances[0]))[0] if contender.compiles else None
    trail = []
    for tolerance in contender.tolerances:
        seconds, answer = timed(lambda tolerance=tolerance: contender.solve(tolerance))
        trail.append((seconds, float(case.gap(jax.tree.map(lambda leaf: np.asarray(leaf, float), answer)))))
        if trail[-1][1] <= case.goal or seconds > contender.patience:
            break
    reached = trail[-1][1] <= case.goal
    if reached and seconds < 8:
        seconds = min(seconds, best_time(lambda: contender.solve(tolerance), min(3.0, 50 * seconds)))
        trail[-1] = (seconds, trail[-1][1])
    return {"seconds": seconds, "reached": reached, "compile": first and first - trail[0][0], "trail": trail}


def measure(case):
    results = {contender.name: race(contender, case) for contender in case.contenders}
    units = {name: getattr(case, name) and best_time(getattr(case, name), 1.0) for name in ("gradient", "copy")}
    return {"contenders": results, **units}
