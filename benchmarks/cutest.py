"""CUTEst's unbounded and bounded problems (Gould, Orban and Toint), from the sif2jax package, in float64."""

import importlib
import importlib.util
import re
import sys
import time
from pathlib import Path
from typing import NamedTuple

import jax
import matplotlib.pyplot as plt
import numpy as np
import optimistix
import scipy.optimize
from jax.flatten_util import ravel_pytree

import jaxsketch as js
from benchmarks.timing import timed

FOLDERS = "_unconstrained_minimisation", "_bounded_minimisation"
MOST_VARIABLES, SECONDS = 10_000, 30.0
CLEARLY = 1e-6  # One value is clearly above another by this fraction of the larger of its size and 1e-3.
OURS, SCIPY, OPTIMISTIX = "jaxsketch", "L-BFGS-B", "optimistix"
PICTURE = Path(__file__).parents[1] / "docs" / "cutest.png"


def problem_names():
    """Each problem's module and class. sif2jax's own `__init__` files build every problem, so they are never run."""
    if "sif2jax" not in sys.modules:
        for name in ("sif2jax", "sif2jax.cutest", *(f"sif2jax.cutest.{folder}" for folder in FOLDERS)):
            sys.modules[name] = importlib.util.module_from_spec(importlib.util.find_spec(name))
    found = []
    for package in (sys.modules[f"sif2jax.cutest.{folder}"] for folder in FOLDERS):
        lines = re.sub(r"#.*", "", Path(package.__file__).read_text(encoding="utf-8"))
        for module, names in re.findall(r"from (\.\w+) import (\([^)]*\)|.*)", lines):
            found += [(package.__name__ + module, name) for name in re.findall(r"(\w+) as", names)]
    return found


class Problem(NamedTuple):
    function: object
    start: np.ndarray
    bounds: tuple | None


def load(module, name):
    problem = getattr(importlib.import_module(module), name)()
    (start, unravel), arguments = ravel_pytree(problem.y0), problem.args
    bounds = getattr(problem, "bounds", None)
    bounds = bounds and tuple(np.asarray(ravel_pytree(limit)[0], float) for limit in bounds)
    return Problem(
        lambda x: problem.objective(unravel(x.astype(start.dtype)), arguments), np.asarray(start, float), bounds
    )


class Result(NamedTuple):
    value: float
    seconds: float
    converged: bool
    first_call: float


def is_above(value, other):
    return not value <= other + CLEARLY * max(abs(other), 1e-3)


def by_scipy(problem):
    """From a start to L-BFGS-B's result. It stops only once it makes no progress, or at its default of 15,000 calls."""
    both = jax.jit(jax.value_and_grad(problem.function))
    first_call = timed(lambda: both(problem.start))[0]

    def solve(start):
        def watch(_):
            if time.perf_counter() > end:
                raise StopIteration

        end, bounds = time.perf_counter() + SECONDS, problem.bounds and scipy.optimize.Bounds(*problem.bounds)
        options = {"jac": True, "method": "L-BFGS-B", "bounds": bounds, "callback": watch, "tol": 1e-13}
        seconds, found = timed(lambda: scipy.optimize.minimize(lambda x: jax.device_get(both(x)), start, **options))
        return Result(float(found.fun), seconds, bool(found.success), first_call)

    return solve


def by_jaxsketch(problem):
    over = problem.bounds and js.sets.box(*problem.bounds)
    start = time.perf_counter()
    compiled = jax.jit(lambda x: js.minimize(problem.function, x, over=over)).lower(problem.start).compile()
    first_call, (seconds, solution) = time.perf_counter() - start, timed(lambda: compiled(problem.start))
    seconds = timed(lambda: compiled(problem.start))[0] if seconds < 1 else seconds
    return Result(float(solution.value), seconds, bool(solution.converged), first_call), solution


def by_optimistix(problem):
    def solve(x):
        solver = optimistix.LBFGS(1e-10, 1e-12)
        found = optimistix.minimise(lambda x, _: problem.function(x), solver, x, max_steps=15_000, throw=False)
        return problem.function(found.value), found.result == optimistix.RESULTS.successful

    start = time.perf_counter()
    compiled = jax.jit(solve).lower(problem.start).compile()
    first_call, (seconds, (value, converged)) = time.perf_counter() - start, timed(lambda: compiled(problem.start))
    return Result(float(value), seconds, bool(converged), first_call)


class Race(NamedTuple):
    size: int
    results: dict
    is_false: bool
    """Whether we claimed a minimum, and L-BFGS-B went clearly lower from a nudge."""


def race(problem):
    (ours, solution), peer = by_jaxsketch(problem), by_scipy(problem)
    results = {OURS: ours, SCIPY: peer(problem.start)} | (
        {} if problem.bounds else {OPTIMISTIX: by_optimistix(problem)}
    )
    nudged = np.asarray(solution.x) * (1 + 1e-6 * np.random.default_rng(0).standard_normal(len(problem.start)))
    nudged += 1e-9 * np.random.default_rng(1).standard_normal(len(nudged))
    is_false = ours.converged and is_above(ours.value, np.fmin(peer(nudged).value, ours.value))
    return Race(len(problem.start), results, is_false)


def time_to_best(result, results):
    """Infinite unless the result is in time, and as low as any."""
    least = np.nanmin([other.value for other in results.values()])
    return np.inf if is_above(result.value, least) or result.seconds > SECONDS else result.seconds


def table(races):
    def row(title, chosen):
        pairs = [(found.results[OURS], found.results[SCIPY]) for found in chosen]
        in_time = [(ours, theirs) for ours, theirs in pairs if ours.seconds <= SECONDS]
        above = [ours.converged for ours, theirs in in_time if is_above(ours.value, theirs.value)]
        counts = len(pairs), sum(ours.converged for ours, _ in in_time)
        counts += sum(is_above(theirs.value, ours.value) for ours, theirs in in_time), sum(above)
        counts += (above.count(False) + len(pairs) - len(in_time),)
        first_call = np.median([ours.first_call for ours, _ in pairs])
        return [title, *map(str, counts), str(sum(found.is_false for found in chosen)), f"{first_call:.1f}"]

    heads = ["Problems", "Count", "`CONVERGED`", "Below L-BFGS-B", "Above it, at another minimum"]
    heads += ["Above it and unconverged, or out of time", "False claims", "Median first call, s"]
    groups = {"Unbounded": [], "Bounded": []}
    for found in races.values():
        groups["Unbounded" if OPTIMISTIX in found.results else "Bounded"].append(found)
    return [heads, *(row(title, chosen) for title, chosen in groups.items() if chosen)]


def draw(races):
    """Performance profiles (Dolan and Moré, 2002)."""
    figure, panels = plt.subplots(1, 2, figsize=(10, 3.6), sharey=True, layout="constrained")
    for panel, names in zip(panels, [(OURS, SCIPY, OPTIMISTIX), (OURS, SCIPY)], strict=True):
        chosen = [found.results for found in races.values() if len(found.results) == len(names)]
        times = np.array([[time_to_best(results[name], results) for name in names] for results in chosen])
        factors, least = np.geomspace(1, 1000, 200), np.minimum(times.min(1), SECONDS)
        for name, column, colour in zip(names, times.T, ("crimson", "grey", "blue"), strict=False):
            panel.semilogx(factors, (column[:, None] <= factors * least[:, None]).mean(0), colour, label=name)
        panel.set(title=f"{len(chosen)} {'unbounded' if len(names) == 3 else 'bounded'} problems", ylim=(0, 1))
        panel.legend(frameon=False)
    figure.supxlabel("Warm time, over the fastest solver's")
    panels[0].set_ylabel("Share solved to the least value")
    figure.savefig(PICTURE, dpi=90)


def cutest(quick):
    """CUTEst's problems of up to 10,000 variables, beside SciPy's L-BFGS-B."""
    races = {}
    for module, name in problem_names():
        if (not quick or name == "ROSENBR") and len((problem := load(module, name)).start) <= MOST_VARIABLES:
            races[name] = race(problem)
            jax.clear_caches()
    if not quick:
        draw(races)
    return table(races)
