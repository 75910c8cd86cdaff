"""Rows that are split over four simulated devices."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import assert_close, collectives, logistic_data, logistic_minimizer, logistic_objective
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxsketch as js

N, D = 40_000, 6
A, y = logistic_data(N, D, correlation=0.9)
best = logistic_minimizer(A, y)
each_mesh = pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto], ids=["explicit", "automatic"])


def sharded(kind, *arrays):
    return jax.device_put(arrays, NamedSharding(jax.make_mesh((4,), ("rows",), (kind,)), PartitionSpec("rows")))


def run_checking_collectives(function, *arguments, most=N / 8):
    compiled = jax.jit(function).lower(*arguments).compile()
    assert max(math.prod(shape) for _, shape in collectives(compiled)) < most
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
