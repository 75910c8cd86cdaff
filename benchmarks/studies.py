"""Measurements of jaxsketch against itself. Each returns the rows of a table, headings first."""

import jax
import numpy as np

import jaxsketch as js
from benchmarks import data
from benchmarks.glm_cases import lbfgs
from benchmarks.timing import best_time, timed


def fit(A, y, sketch=None):
    return js.fit_glm(A, y, "logistic", l2=1.0, sketch=sketch)


def grid(quick):
    """The default's time over exact Newton's, at default tolerances. "=" marks one and the same program."""
    heights, widths = (
        ([100, 10_000], [2, 64]) if quick else ([100, 1000, 10**4, 10**5, 10**6], [2, 8, 32, 128, 512, 2048])
    )

    def ratio(n, d):
        if n * d > 2.1e8:
            return ""
        A = data.rows(n, d)
        arguments = jax.device_put((A, data.binary_labels(A)))
        programs = [
            jax.jit(lambda A, y, s=s: fit(A, y, s).coef).lower(*arguments) for s in (None, js.sketches.identity())
        ]
        if programs[0].as_text() == programs[1].as_text():
            return "="
        compiled = [program.compile() for program in programs]
        default, exact = np.min([[best_time(lambda c=c: c(*arguments), 0.5) for c in compiled] for _ in range(3)], 0)
        return f"{default / exact:.2f}"

    return [["n \\ d", *widths], *([n, *(ratio(n, d) for d in widths)] for n in heights)]


def cold_start(quick):
    """What a first call pays, beside an `optax.lbfgs` loop for the same loss."""
    rows = [["Shape", "`fit_glm` compiles in, s", "`optax.lbfgs` loop, s", "Ratio", "Warm from NumPy, s", "Warm, s"]]
    for n, d in [(2000, 20)] if quick else [(16384, 100), (131072, 512)]:
        A = data.rows(n, d)
        y = data.binary_labels(A)
        arguments = jax.device_put((A, y))

        def compile_time(function, arguments=arguments):
            jax.clear_caches()
            return timed(lambda: jax.jit(function).lower(*arguments).compile())[0]

        turns = [[compile_time(f) for f in (fit, lambda A, y: lbfgs(A, y, 1e-6))] for _ in range(4)]
        ours, theirs = np.min(turns, axis=0)
        fit(*arguments)
        warm = [best_time(lambda given=given: fit(*given)) for given in ((A, y), arguments)]
        rows.append([f"{n} × {d}", *(f"{value:.3g}" for value in (ours, theirs, ours / theirs, *warm))])
    return rows


def scale(quick):
    """Time and workspace as the rows grow tenfold."""
    rows = [["Shape", "Data, MB", "Workspace, MB", "Time, s", "Steps"]]
    for n in [10**4, 10**5] if quick else [10**5, 10**6, 10**7]:
        A = data.rows(n, 64)
        arguments = jax.device_put((A, data.binary_labels(A)))
        del A
        compiled = jax.jit(fit).lower(*arguments).compile()
        solution, workspace = compiled(*arguments).solution, compiled.memory_analysis().temp_size_in_bytes
        assert solution.converged
        seconds = best_time(lambda compiled=compiled, arguments=arguments: compiled(*arguments), 6.0)
        sizes = np.round([arguments[0].nbytes / 1e6, workspace / 1e6]).astype(int)
        rows.append([f"{n} × 64", *sizes.tolist(), f"{seconds:.3g}", int(solution.num_steps)])
    return rows
