"""One solve of each kind, in float32 and with the device's default precision.

`answers.json` holds the first entries of each answer, as other solvers give them in float64.
"""

import json
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.experimental import sparse

import jaxsketch as js
from benchmarks import networks

ANSWERS = Path(__file__).with_name("answers.json")
STORED = 8  # The entries of an answer that are compared.


def table(rows, columns):
    """Correlated columns, a noisy response and its signs. This generator's numbers are the same in every NumPy."""
    rng = np.random.RandomState(0)
    X = rng.standard_normal((rows, columns)) + rng.standard_normal((rows, 1))
    response = X @ rng.standard_normal(columns) / columns**0.5 + rng.standard_normal(rows)
    return X.astype("float32"), response.astype("float32"), (response > 0).astype("float32")


X, RESPONSE, LABELS = table(4096, 32)
TALL = 140_003, 8
TIMES = np.linspace(0, 2, 200, dtype="float32")
DECAYS = 3 * np.exp(-np.outer([0.5, 1.0], TIMES)) + RESPONSE[:400].reshape(2, -1) / 50
COVARIANCE = np.cov(X[:, :5].T).astype("float32")
POINTS = np.tanh(X[:, :2] / 2)
HEIGHTS = np.sin(3 * POINTS[:, 0] + POINTS[:, 1]) * np.cos(2 * POINTS[:, 1])
DECAY = 0.01


def logistic(X=X, labels=LABELS, l2=1.0, **options):
    return js.fit_glm(X, labels, "logistic", l2=l2, intercept=False, **options).coef


def on_all_devices():
    mesh = jax.make_mesh((np.gcd(jax.device_count(), len(X)),), ("rows",))
    with jax.set_mesh(mesh):
        return logistic(*jax.device_put((X, LABELS), jax.P("rows")))


def curves():
    def fit(counts):
        found = js.curve_fit(lambda p, t: p[0] * jnp.exp(-p[1] * t), TIMES, counts, jnp.ones(2))
        return found.params, 100 * found.standard_errors

    return jnp.hstack(jax.vmap(fit)(DECAYS))


def valley(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def log_loss(x):
    return optax.sigmoid_binary_cross_entropy(X @ x, LABELS).mean()


def train(optimizer, loss, params, steps):
    """The caller's gradient has the device's default precision, as in any user's loop."""

    def step(carry, _):
        value, grad = jax.value_and_grad(loss)(carry[0])
        updates, state = optimizer.update(grad, carry[1], carry[0], value=value, grad=grad, value_fn=loss)
        return (optax.apply_updates(carry[0], updates), state), None

    return jax.lax.scan(step, (params, optimizer.init(params)), length=steps)[0][0]


def surface(width, steps, **options):
    def loss(params):
        return jnp.mean((networks.network(params, POINTS)[:, 0] - HEIGHTS) ** 2)

    params = train(
        js.newton_sketch(**options), loss, networks.initial_layers([2, width, width, 1], "float32", 0), steps
    )
    with jax.default_matmul_precision("highest"):
        return networks.network(params, POINTS)


class Check(NamedTuple):
    solve: object
    answer: str
    """The name of its stored answer."""
    tolerance: float = 3e-3
    """The error allowed, over the answer's largest entry."""


CHECKS = {
    "Training by bursts": Check(partial(surface, 48, 6), "surface", 5e-3),
    "Training by Levenberg-Marquardt": Check(partial(surface, 16, 80), "surface", 5e-3),
    "Training with `minibatch=True`": Check(partial(surface, 16, 500, minibatch=True), "surface", 0.1),
    "Weight decay in a chain": Check(
        lambda: train(optax.chain(optax.add_decayed_weights(DECAY), js.newton_sketch()), log_loss, jnp.zeros(32), 10),
        "decayed",
        1e-2,
    ),
    "`fit_glm`": Check(logistic, "logistic"),
    "`fit_glm`, sparse signs": Check(partial(logistic, sketch=js.sketches.sparse(512)), "logistic"),
    "`fit_glm`, Hadamard sketch": Check(partial(logistic, sketch=js.sketches.hadamard(512)), "logistic"),
    "`fit_glm`, sparse data": Check(lambda: logistic(sparse.BCOO.fromdense(X * (X > 1))), "sparse"),
    "`fit_glm`, from a subsample": Check(lambda: logistic(*table(*TALL)[::2]), "tall"),
    "`fit_glm`, on all devices": Check(on_all_devices, "logistic"),
    "A derivative of `fit_glm`": Check(lambda: jax.jacfwd(lambda l2: logistic(l2=l2))(1.0), "slope", 1e-2),
    "`lstsq`": Check(lambda: js.lstsq(X, RESPONSE).x, "lstsq", 1e-4),
    "`lstsq`, wide": Check(lambda: js.lstsq(X[:16], RESPONSE[:16]).x, "wide", 1e-4),
    "`lasso`": Check(lambda: js.lasso(X, RESPONSE, 100.0).x, "lasso"),
    "`linprog`": Check(lambda: js.linprog(X[0], X[:512], 1 + LABELS[:512], bounds=(-1, 1)).value, "linprog"),
    "`quadprog`": Check(lambda: js.quadprog(np.eye(32), X[0], X[:512], 1 + LABELS[:512]).x, "quadprog", 1e-2),
    "`sdp`": Check(lambda: js.sdp([1.0], COVARIANCE, np.eye(5)[None]).value, "sdp"),
    "The barrier method": Check(
        lambda: (
            js.interior_point(js.linear_cost([3.0, 4.0]), np.zeros(2), [js.constraints.convex(lambda x: x @ x - 1)]).x
        ),
        "disc",
        1e-2,
    ),
    "`curve_fit` under `vmap`": Check(curves, "curves"),
    "`minimize` in a box": Check(lambda: js.minimize(valley, jnp.zeros(8), over=js.sets.box(None, 0.5)).x, "valley"),
}


def check(title):
    """The error, the error allowed, and the verdict."""
    solve, answer, tolerance = CHECKS[title]
    expected = np.array(json.loads(ANSWERS.read_text(encoding="utf-8"))[answer])
    error = np.abs(np.ravel(solve())[:STORED] - expected).max() / np.abs(expected).max()
    return [f"{error:.1e}", f"{tolerance:.0e}", "right" if error <= tolerance else "**WRONG**"]
