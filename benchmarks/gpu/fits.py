"""Tall fits in float32, against their peers in JAX, on data that is made on the device."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxsketch as js
from benchmarks import jax_contenders
from benchmarks.timing import Case, Contender, decades, is_ours, measure

GOAL = 1e-5  # The relative gap to reach.
HEADS = ["Fit", "Shape", "jaxsketch, s", "Exact Newton, s", "Peers, s", "Speed-up", "Our compiling, s"]


@partial(jax.jit, static_argnums=(0, 1))
def table(rows, columns):
    """Normal rows with covariance `0.99^|i − j|`, and a predictor with standard deviation 2."""
    keys, lags = jax.random.split(jax.random.key(0)), np.subtract.outer(np.arange(columns), np.arange(columns))
    A = jax.random.normal(keys[0], (rows, columns)) @ np.linalg.cholesky(0.99 ** np.abs(lags)).T
    predictor = A @ jax.random.normal(keys[1], (columns,))
    return A, 2 * predictor / predictor.std()


def in_float64(objective, A, y):
    """From `x` to the `objective` of the predictions, with no float64 copy of the data."""
    value = jax.jit(lambda x, A, y: objective(jnp.sum(A * x, 1), y.astype(x.dtype)).sum() + x @ x / 2)

    def at(x):
        with jax.enable_x64(True):
            return float(value(np.asarray(x, float), A, y))

    return at


def logistic(rows, columns):
    A, predictor = table(rows, columns)
    y = jax.random.bernoulli(jax.random.key(1), jax.nn.sigmoid(predictor)).astype(A.dtype)
    value = in_float64(lambda u, y: jnp.logaddexp(0, u) - y * u, A, y)
    with jax.default_matmul_precision("highest"):
        least = value(jax_contenders.plain_newton(A, y, 1e-9))

    def solve(**options):
        return js.fit_glm(A, y, "logistic", l2=1.0, intercept=False, **options).coef

    peers = [
        Contender("optax.lbfgs", partial(jax_contenders.lbfgs, A, y), decades(2, 6), True, patience=2),
        Contender("a Newton loop", partial(jax_contenders.plain_newton, A, y), decades(1, 6), True),
    ]
    return Case(lambda x: value(x) / least - 1, jax_contenders.ours(solve, least, GOAL, 1e3) + peers, GOAL)


@partial(jax.jit, static_argnums=2)
def normal_equations(A, y, precision):
    with jax.default_matmul_precision(precision):
        return jax.scipy.linalg.solve(A.T @ A + jnp.eye(A.shape[1]), y @ A, assume_a="pos")


def least_squares(rows, columns):
    A, predictor = table(rows, columns)
    y = predictor + jax.random.normal(jax.random.key(1), (rows,))
    value = in_float64(lambda u, y: (u - y) ** 2 / 2, A, y)
    least = value(normal_equations(A, y, "highest"))
    ours = jax_contenders.ours(lambda **options: js.lstsq(A, y, l2=1.0, **options).x, least, GOAL, 1e3)
    precisions = ("default", "highest")
    peers = [
        Contender(f"normal equations, {p}", lambda _, p=p: normal_equations(A, y, p), compiles=True) for p in precisions
    ]
    return Case(lambda x: value(x) / least - 1, ours + peers, GOAL)


FITS = {"Logistic": (logistic, 512), "Very tall logistic": (logistic, 64), "Least squares": (least_squares, 1024)}


def race(title, entries):
    """A row of the table, for data of about this many entries."""
    build, columns = FITS[title]
    columns = min(columns, math.isqrt(entries // 128))
    results = measure(build(rows := entries // columns, columns))["contenders"]

    def seconds(name):
        return f"{results[name]['seconds']:.3g}" + ("" if results[name]["reached"] else " (short of the goal)")

    ours, peers = results["jaxsketch"], [name for name in results if not is_ours(name)]
    best = min((results[name]["seconds"] for name in peers if results[name]["reached"]), default=np.inf)
    return [
        f"{rows} × {columns}",
        *map(seconds, ("jaxsketch", "exact Newton")),
        "; ".join(f"{name} {seconds(name)}" for name in peers),
        f"{best / ours['seconds']:.2g}×" if ours["reached"] else "**WRONG**",
        f"{ours['compile']:.1f}",
    ]
