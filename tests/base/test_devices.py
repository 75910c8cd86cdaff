"""Four simulated devices, and lowering for accelerators that are not here."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import SKETCHES, assert_close, logistic_data, logistic_minimizer, logistic_objective
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxsketch as js
from jaxsketch.base import platform

N, D = 40_000, 6
A, y = logistic_data(N, D, correlation=0.9)
best = logistic_minimizer(A, y)
each_mesh = pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto], ids=["explicit", "automatic"])


def sharded(kind, *arrays):
    return jax.device_put(arrays, NamedSharding(jax.make_mesh((4,), ("rows",), (kind,)), PartitionSpec("rows")))


def run_checking_collectives(function, *arguments, most=N / 8):
    compiled = jax.jit(function).lower(*arguments).compile()
    results = re.findall(
        r"= (.*?) (?:all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter)", compiled.as_text()
    )
    shapes = [shape for result in results for shape in re.findall(r"\[([\d,]*)\]", result)]
    assert shapes
    assert max(math.prod(map(int, filter(None, shape.split(",")))) for shape in shapes) < most
    return compiled(*arguments)


@each_mesh
@pytest.mark.parametrize("name", [None, "hadamard", "sparse", "gaussian"])
@pytest.mark.sampled
def test_minimize(name, kind):
    sketch = name and getattr(js.sketches, name)()
    solution = run_checking_collectives(
        lambda A, y: js.minimize(logistic_objective(A, y), jnp.zeros(D), sketch=sketch), *sharded(kind, A, y)
    )
    assert solution.converged
    assert_close(solution.x, best, 1e-6)


@each_mesh
@pytest.mark.slow
def test_fit_glm_and_its_derivative(kind):
    def slope(X, y):
        return jax.grad(lambda l2: js.fit_glm(X, y, "logistic", l2=l2, intercept=False).coef[0])(1.0)

    difference = (logistic_minimizer(A, y, 1.01) - logistic_minimizer(A, y, 0.99))[0] / 0.02
    assert_close(run_checking_collectives(slope, *sharded(kind, A, y)), difference, 1e-5)
    X, targets = sharded(kind, A + 50, y)
    expected = 1 / (1 + np.exp(-np.c_[A, np.ones(N)] @ logistic_minimizer(np.c_[A, np.ones(N)], y, 0.0)))
    assert_close(js.fit_glm(X, targets, "logistic").predict(X), expected, 1e-6)


@each_mesh
@pytest.mark.slow
def test_lstsq_and_linprog(kind):
    assert_close(run_checking_collectives(js.lstsq, *sharded(kind, A, y)).x, np.linalg.lstsq(A, y)[0], 1e-10)
    solution = run_checking_collectives(lambda A, b: js.linprog(best, A, b, bounds=(-1, 1)), *sharded(kind, A, 1 + y))
    assert_close(solution.x, scipy.optimize.linprog(best, A, 1 + y, bounds=(-1, 1)).x, 1e-6)


@each_mesh
@pytest.mark.slow
def test_optimizer_with_a_model(kind):
    optimizer = js.newton_sketch(sketch=js.sketches.sparse())

    def train(inputs, targets):
        loss = js.model_loss(js.losses.logistic, jnp.dot, inputs, targets) + js.penalties.ridge(1.0)

        def step(carry, _):
            params, state = carry
            updates, state = optimizer.update(jax.grad(loss)(params), state, params, value_fn=loss)
            return (params + updates, state), None

        return jax.lax.scan(step, (jnp.zeros(D), optimizer.init(jnp.zeros(D))), length=20)[0][0]

    assert_close(run_checking_collectives(train, *sharded(kind, A, y)), best, 1e-6)


@each_mesh
@pytest.mark.sampled
@pytest.mark.slow
def test_training_a_network(kind):
    optimizer, params = (
        js.newton_sketch(sketch=js.sketches.sparse(64, nonzeros=1)),
        (A[:D] @ A[:20].T / 20, A[:20, 0] / 10),
    )

    def train(inputs, targets):
        loss = js.model_loss(js.losses.squared, lambda p, a: jnp.tanh(a @ p[0]) @ p[1], inputs, targets)

        def step(carry, _):
            updates, state = optimizer.update(jax.grad(loss)(carry[0]), carry[1], carry[0], value_fn=loss)
            return (jax.tree.map(jnp.add, carry[0], updates), state), loss(carry[0])

        return jax.lax.scan(step, (params, optimizer.init(params)), length=30)[1]

    losses = run_checking_collectives(train, *sharded(kind, A, np.sin(A[:, 0])), most=N / 4)
    assert losses[-1] < losses[0] / 100


def test_devices_draw_independent_randomness():
    half = np.random.default_rng(0).standard_normal((64, 2))
    (M,) = sharded(AxisType.Auto, np.r_[half, -half, half, -half])
    assert np.sum(js.sketches.gaussian(2000).apply(0, M) ** 2) == pytest.approx(4 * np.sum(half**2), rel=0.1)


def optimizer_step(A, y):
    optimizer, x = js.newton_sketch(), jnp.zeros(D)
    return optimizer.update(x + 1, optimizer.init(x), x, value_fn=js.model_loss(js.losses.squared, jnp.dot, A, y))[0]


SOLVERS = {
    "minimize": lambda A, y: js.minimize(logistic_objective(A, y), jnp.zeros(D), over=js.sets.l1_ball(1.0)).x,
    "newton_sketch": optimizer_step,
    "fit_glm": jax.grad(lambda A, y: js.fit_glm(A, y, "logistic").intercept),
    "sparse data": lambda A, y: js.fit_glm(scipy.sparse.eye(N, D), y, "logistic").coef,
    "lstsq": lambda A, y: js.lstsq(A, y).x,
    "linprog": lambda A, y: js.linprog(A[0], A, y).x,
    "quadprog": lambda A, y: js.quadprog(jnp.eye(D), A[0], A, y, A[:1], y[:1], accelerate=False).x,
    "sdp": lambda A, y: js.sdp(y[:1], jnp.diag(A[0]), jnp.eye(D)[None]).x,
    "lasso": lambda A, y: js.lasso(A.T, A[0], 1.0).x,
    "svm": lambda A, y: js.svm(A, y).coef,
    "portfolio": lambda A, y: js.portfolio(A, 1.0).x,
    "metric_learning": lambda A, y: js.metric_learning(A, jnp.arange(N).reshape(-1, 2), y[::2], 1.0).x,
    **{name: lambda A, y, name=name: getattr(js.sketches, name)().apply(0, A) for name in SKETCHES},
}


@pytest.fixture
def accelerator_tuning(monkeypatch):
    monkeypatch.setattr(platform, "CPU", platform.ACCELERATOR)
    jax.clear_caches()


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.sampled
def test_lowers_for_accelerators(name, float32, accelerator_tuning):
    # `export` refuses host callbacks.
    module = jax.export.export(jax.jit(SOLVERS[name]), platforms=["cuda", "tpu"])(A, y).mlir_module()
    products = [line for line in module.splitlines() if "stablehlo.dot_general" in line]
    assert all("HIGHEST" in line for line in products)
    assert products or name in ("fourier", "uniform", "row_norm", "sparse")  # These sketches multiply no matrices.
    assert "lapack" not in module


@pytest.mark.parametrize("name", ["hadamard", "sparse", "identity"])
@pytest.mark.sampled
def test_accelerator_settings_give_the_same_answer(name, accelerator_tuning):
    assert_close(js.minimize(logistic_objective(A, y), np.zeros(D), sketch=getattr(js.sketches, name)()).x, best, 1e-6)
