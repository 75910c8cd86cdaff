"""Measurements of jaxsketch against itself. Each returns the rows of a table, headings first."""

from functools import partial

import glum
import jax
import numpy as np

import jaxsketch as js
from benchmarks import data, networks
from benchmarks.timing import timed, typical_time


def fit(A, y, sketch=None):
    return js.fit_glm(A, y, "logistic", l2=1.0, sketch=sketch)


def grid(quick):
    """The default's time over exact Newton's, at default tolerances. "=" marks one and the same program."""
    heights = [100, 10_000] if quick else [101, 1009, 10_007, 100_003, 1_000_003]
    widths = [2, 64] if quick else [2, 8, 32, 128, 512, 2048]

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
        default, exact = np.median(
            [[typical_time(lambda c=c: c(*arguments), 0.5) for c in compiled] for _ in range(3)], 0
        )
        return f"{default / exact:.2f}"

    return [["n \\ d", *widths], *([n, *(ratio(n, d) for d in widths)] for n in heights)]


def scale(quick):
    """Time and workspace of a fit as the rows grow tenfold, and of one training step on a large network."""
    rows = [["Shape", "Data, MB", "Workspace, MB", "Time, s", "Steps"]]
    for n in [10**4, 10**5] if quick else [100_003, 1_000_003, 10_000_019]:
        A = data.rows(n, 64)
        arguments = jax.device_put((A, data.binary_labels(A)))
        del A
        compiled = jax.jit(fit).lower(*arguments).compile()
        solution, workspace = compiled(*arguments).solution, compiled.memory_analysis().temp_size_in_bytes
        assert solution.converged
        seconds = typical_time(lambda compiled=compiled, arguments=arguments: compiled(*arguments), 3.0)
        sizes = np.round([arguments[0].nbytes / 1e6, workspace / 1e6]).astype(int)
        rows.append([f"{n} × 64", *sizes.tolist(), f"{seconds:.3g}", int(solution.num_steps)])
    loss, params = networks.surface(512, width=30 if quick else 1000)
    optimizer, size = js.newton_sketch(), sum(leaf.size for leaf in jax.tree.leaves(params))
    step = jax.jit(lambda p: optimizer.update(jax.grad(loss)(p), optimizer.init(p), p, value_fn=loss))
    compiled = step.lower(params).compile()
    workspace, seconds = compiled.memory_analysis().temp_size_in_bytes, typical_time(partial(compiled, params))
    return [*rows, [f"A network of {size} parameters", "", round(workspace / 1e6), f"{seconds:.3g}", 1]]


def choosing(quick):
    """A path of 50 strengths, and leave-one-out predictions, each in cold fits at the path's middle strength."""
    n, d = (1000, 10) if quick else (65521, 256)
    A = data.rows(n, d)
    y = data.binary_labels(A, density=0.5)
    X, labels = jax.device_put((A, y))
    paths = {"l2": np.geomspace(1e4, 1, 50), "l1": np.abs((y - y.mean()) @ A).max() * np.geomspace(1, 1e-3, 50)}
    rows = [[f"Logistic {n} × {d}", "jaxsketch, s", "In cold fits", "First call, s", "glum, s"]]

    def row(title, run, cold, peer):
        first, _ = timed(run), timed(cold)
        ours, unit = np.median([[typical_time(function, 0.5) for function in (run, cold)] for _ in range(3)], axis=0)
        rows.append([title, f"{ours:.3g}", f"{ours / unit:.3g}", f"{first[0]:.1f}", peer])

    for name, strengths in list(paths.items())[quick:]:
        options = {"alpha": list(strengths / n), "alpha_search": True, "l1_ratio": float(name == "l1")}
        model = glum.GeneralizedLinearRegressor(family="binomial", gradient_tol=1e-6, **options)
        path = partial(js.glm_path, X, labels, "logistic", **{name: strengths})
        cold = partial(js.fit_glm, X, labels, "logistic", **{name: strengths[25]})
        row(f"`glm_path`, `{name}`", path, cold, f"{timed(partial(model.fit, A, y))[0]:.3g}")
    row("`leave_one_out`", partial(fit(X, labels).leave_one_out, X, labels), partial(fit, X, labels), "")
    return rows
