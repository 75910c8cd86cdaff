"""What a first call costs, and small problems by the hundred. Each first call is timed in a process of its own."""

import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import qpax

import jaxsketch as js
from benchmarks import data
from benchmarks.timing import timed, typical_time


def lbfgs(A, y):
    optimizer = optax.lbfgs()

    def loss(x):
        return optax.losses.sigmoid_binary_cross_entropy(A @ x, y).sum() + x @ x / 2

    def step(carry):
        x, state = carry
        value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
        updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        return x + updates, state

    x = jnp.zeros(A.shape[1], A.dtype)
    return jax.lax.while_loop(lambda carry: optax.tree.get(carry[1], "count") < 1, step, (x, optimizer.init(x)))[0]


def fit(A, y, rescue=True):
    return js.fit_glm(A, y, "logistic", l2=1.0, rescue=rescue).coef


def peak(p, x):
    return p[0] * jnp.exp(-(((x - p[1]) / p[2]) ** 2) / 2) + p[3]


def plain_newton(A, y):
    A = jnp.c_[A, jnp.ones(len(A))]
    ridge = jnp.ones(A.shape[1]).at[-1].set(0)

    def step(carry):
        chance = jax.nn.sigmoid(A @ carry[0])
        gradient = (chance - y) @ A + ridge * carry[0]
        move = jnp.linalg.solve(A.T @ (A * (chance * (1 - chance))[:, None]) + jnp.diag(ridge), gradient)
        return carry[0] - move, gradient @ move

    return jax.lax.while_loop(lambda carry: carry[1] > 1e-7, step, (0 * ridge, jnp.inf))[0]


def programs(count):
    rng = np.random.default_rng(0)
    roots, c, G = (rng.standard_normal((count, *shape), "float32") for shape in ((20, 20), (20,), (40, 20)))
    return roots.mT @ roots / 20 + np.eye(20, dtype="float32")[None] / 10, c, G, 1 + rng.random((count, 40), "float32")


def layer(solve):
    return jax.jit(jax.vmap(jax.grad(lambda *program: jnp.sum(solve(*program) ** 2), (0, 1, 2, 3))))


LAYERS = {
    "jaxsketch": lambda P, c, G, h: js.quadprog(P, c, G, h).x,
    "lean": lambda P, c, G, h: js.quadprog(P, c, G, h, rescue=False).x,
    "qpax": lambda P, c, G, h: qpax.solve_qp_primal(P, c, G[:0], h[:0], G, h, solver_tol=1e-4, target_kappa=1e-4),
}


ON_A_TABLE = {
    "eager": fit,
    "jit": jax.jit(fit),
    "lean jit": jax.jit(partial(fit, rescue=False)),
    "lbfgs": jax.jit(lbfgs),
    "lstsq": lambda A, y: js.lstsq(A, y).x,
    "linprog": lambda A, y: js.linprog(A[0, :20], A[:200, :20], 1 + y[:200]).x,
    "curve_fit": lambda A, y: (
        js.curve_fit(peak, A[:60, 0], np.exp(-(A[:60, 0] ** 2)) + y[:60] / 9, [1.0, 0, 1, 0]).params
    ),
}


def first_call(name, rows):
    """In this process: the seconds of the first call, and for an eager fit, of a call with one more row."""
    jax.config.update("jax_enable_x64", name not in LAYERS)
    jnp.ones(2).block_until_ready()  # Starting the backend is nobody's first call.
    if name in LAYERS:
        return [timed(partial(layer(LAYERS[name]), *programs(256)))[0]]
    A = data.rows(rows + 1, 100)
    y = data.binary_labels(A)
    return [timed(partial(ON_A_TABLE[name], A[:n], y[:n]))[0] for n in (rows, rows + 1)[: 1 + (name == "eager")]]


def in_new_process(name, rows):
    command = [sys.executable, "-m", "benchmarks.first_calls", name, str(rows)]
    return np.array(subprocess.run(command, capture_output=True, text=True, check=True).stdout.split(), float)


def first_calls(quick):
    """First calls, and batches of small problems, each beside its yardstick."""
    names, rows = [*ON_A_TABLE, *LAYERS], 300 if quick else 16381
    if quick:
        first = {name: first_call(name, rows) for name in names}
        jax.config.update("jax_enable_x64", True)
    else:
        rounds = [[in_new_process(name, rows) for name in names] for _ in range(3)]
        first = {name: np.median(runs, axis=0) for name, runs in zip(names, zip(*rounds, strict=True), strict=True)}
    with jax.enable_x64(False):
        A = np.random.default_rng(0).standard_normal((8 if quick else 512, 200, 8), "float32")
        tables, batch = jax.device_put(((A, np.float32(np.stack(list(map(data.binary_labels, A))))), programs(256)))
        runs = [partial(layer(solve), *batch) for solve in LAYERS.values()]
        runs += [
            partial(jax.jit(jax.vmap(solve)), *tables) for solve in (fit, partial(fit, rescue=False), plain_newton)
        ]
        warm = np.median([[typical_time(run, 0.3) for run in runs] for _ in range(1 if quick else 5)], axis=0)
    loop, qps, fits = (
        "An `optax.lbfgs` loop's",
        "256 float32 QPs of 20 × 40",
        f"{len(A)} float32 logistic fits of 200 × 8",
    )
    cases = [
        (f"First eager `fit_glm`, {rows} × 100", first["eager"][0], loop, first["lbfgs"][0]),
        ("First `fit_glm` inside `jit`", first["jit"][0], loop, first["lbfgs"][0]),
        ("First `fit_glm` inside `jit`, `rescue=False`", first["lean jit"][0], loop, first["lbfgs"][0]),
        ("An eager `fit_glm` with one more row", first["eager"][1], "Our first call", first["eager"][0]),
        *(
            (f"First eager `{name}`", first[name][0], loop, first["lbfgs"][0])
            for name in ("lstsq", "linprog", "curve_fit")
        ),
        (f"{qps}, `jit(vmap(grad))`", warm[0], "qpax", warm[2]),
        ("Those QPs with `rescue=False`", warm[1], "qpax", warm[2]),
        ("First call of those QPs", first["jaxsketch"][0], "qpax", first["qpax"][0]),
        ("First call of those QPs with `rescue=False`", first["lean"][0], "qpax", first["qpax"][0]),
        (f"{fits}, `vmap`", warm[3], "A plain Newton loop", warm[5]),
        ("Those fits with `rescue=False`", warm[4], "A plain Newton loop", warm[5]),
    ]
    rows = [
        [title, f"{ours:.3g}", peer, f"{theirs:.3g}", f"{ours / theirs:.2g}"] for title, ours, peer, theirs in cases
    ]
    return [["Case", "jaxsketch, s", "Yardstick", "Its time, s", "Ratio"], *rows]


if __name__ == "__main__":
    print(*first_call(sys.argv[1], int(sys.argv[2])))
