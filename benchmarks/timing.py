"""Time every contender to the same accuracy, each at the loosest tolerance that reaches it."""

import dataclasses
import time
import warnings
from collections.abc import Callable
from functools import partial

import jax
import numpy as np

ROUNDS = 3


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


def is_ours(name):
    return name.startswith(("jaxsketch", "exact Newton"))


def decades(first, last):
    return tuple(10.0**-exponent for exponent in range(first, last + 1))


def timed(function):
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def typical_time(function, seconds=1.0):
    """The median of the calls that fit in about this long, after a pause for other libraries' threads to idle."""
    time.sleep(0.2)
    times = [timed(function)[0]]
    while sum(times) < seconds and len(times) < 200:
        times.append(timed(function)[0])
    return float(np.median(times))


def climb(contender, case):
    """Its first call's extra time, and the `(time, gap)` of each tolerance up to the first that is enough."""
    first = timed(lambda: contender.solve(contender.tolerances[0]))[0] if contender.compiles else None
    trail = []
    for tolerance in contender.tolerances:
        seconds, answer = timed(lambda tolerance=tolerance: contender.solve(tolerance))
        trail.append((seconds, float(case.gap(jax.tree.map(lambda leaf: np.asarray(leaf, float), answer)))))
        if trail[-1][1] <= case.goal or seconds > contender.patience:
            break
    reached = trail[-1][1] <= case.goal
    return {"seconds": seconds, "reached": reached, "compile": first and first - trail[0][0], "trail": trail}


def measure(case):
    results = {contender.name: climb(contender, case) for contender in case.contenders}
    arrived = [contender for contender in case.contenders if results[contender.name]["reached"]]
    fastest_peer = min((results[c.name]["seconds"] for c in arrived if not is_ours(c.name)), default=0)
    finalists = {
        contender.name: partial(contender.solve, contender.tolerances[len(results[contender.name]["trail"]) - 1])
        for contender in arrived
        if is_ours(contender.name) or results[contender.name]["seconds"] < max(1.5 * fastest_peer, 1.0)
    }
    units = {name: function for name in ("gradient", "copy") if (function := getattr(case, name))}
    # They take turns, so that a slow spell of the machine does not fall on one of them alone.
    rounds = [{name: typical_time(run, 0.5) for name, run in (finalists | units).items()} for _ in range(ROUNDS)]
    median = {name: float(np.median([times[name] for times in rounds])) for name in finalists | units}
    for name in finalists:
        result = results[name]
        result["seconds"] = median[name]
        result["trail"][-1] = (result["seconds"], result["trail"][-1][1])
    return {"contenders": results, "gradient": median.get("gradient"), "copy": median.get("copy")}
