"""What a CPU can show of a GPU: its lowered programs, its sizes and loops, and its rounding."""

import re
from functools import partial
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from helpers import SKETCHES, assert_close, in_tf32, logistic_data, logistic_minimizer, logistic_objective, train

import jaxsketch as js
from benchmarks import networks, real_size, waits
from jaxsketch.base import platform, repeat
from jaxsketch.linalg import qr

N, D = 40_000, 6
A, y = logistic_data(N, D, correlation=0.9)
best = logistic_minimizer(A, y)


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
def gpu():
    with waits.as_on_a_gpu():
        yield


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.sampled
def test_lowers_for_accelerators(name, float32, gpu):
    # `export` refuses host callbacks.
    module = jax.export.export(jax.jit(SOLVERS[name]), platforms=["cuda", "tpu"])(A, y).mlir_module()
    products = [line for line in module.splitlines() if "stablehlo.dot_general" in line]
    assert all("HIGHEST" in line for line in products)
    assert products or name in ("fourier", "uniform", "row_norm", "sparse")  # These sketches multiply no matrices.
    assert "lapack" not in module


@pytest.mark.parametrize("name", ["hadamard", "sparse", "identity"])
@pytest.mark.sampled
def test_accelerator_settings_give_the_same_answer(name, gpu):
    assert_close(js.minimize(logistic_objective(A, y), np.zeros(D), sketch=getattr(js.sketches, name)()).x, best, 1e-6)


def test_waits_are_counted_through_calls_and_fixed_loops():
    def branch(x):
        return jax.lax.cond(x > 0, lambda: jax.lax.while_loop(lambda x: x < 5, jnp.exp, x), lambda: x)

    def program(x, trips):
        fixed = jax.lax.fori_loop(0, 3, lambda _, x: jax.jit(branch)(x), x)
        return jax.lax.fori_loop(0, trips, lambda _, x: 2 * x, fixed)

    found = waits.waits_in(program, 1.0, 2)
    assert (found.least, found.inner) == (4, 1)


@pytest.mark.parametrize("title", waits.CASES)
@pytest.mark.sampled
def test_a_step_waits_as_seldom_as_the_docs_say(title, gpu):
    row = waits.row(title)
    assert int(row[2]) <= 5
    assert f"| {' | '.join(row)} |" in (Path(__file__).parents[2] / "docs/gpus.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("trips", [0, 1, 3, 4, 10])
def test_a_loop_in_batches_of_trips_ends_where_a_plain_one_does(trips, gpu):
    assert repeat(lambda pair: pair[0] < trips, lambda pair: (pair[0] + 1, 2 * pair[1]), (0, 1), 3) == (trips, 2**trips)


def test_the_sketch_of_a_large_network_grows_with_the_memory(float32):
    loss, params = real_size.surrogate(n=32768, width=720)

    def rows(memory):
        with waits.as_on_a_gpu(memory):
            return js.explain(loss, params, sketch=js.sketches.sparse(nonzeros=1)).rows

    assert rows(2**31) == 32 < rows(2**33) < rows(2**36)


def test_the_tuning_is_that_of_the_device_which_holds_the_data():
    seen, lookup = [], platform._default_device
    with mock.patch.object(platform, "tuning", lambda: seen.append(lookup()) or platform.CPU):
        assert js.lstsq(jax.device_put(A[:77], jax.devices()[2]), y[:77]).x.devices() == {jax.devices()[2]}
    assert set(seen) == {jax.devices()[2]}


@pytest.mark.parametrize("seed", range(3))
def test_reflections_factor_columns_of_any_size_and_rank(seed, gpu):
    rng = np.random.default_rng(seed)
    matrix = rng.standard_normal((rng.integers(6, 50), 6))
    matrix[:, rng.integers(6)], matrix[:, 5] = 0, matrix[:, 1]
    basis, triangle = qr(jnp.asarray(matrix * (sizes := 10.0 ** rng.integers(-200, 200, 6))))
    assert_close(basis.T @ basis, np.eye(6), 1e-14)
    assert_close(basis @ (np.triu(triangle) / sizes[None, :]), matrix, 1e-14)


def decay(params, time):
    return params[0] * jnp.exp(-params[1] * time)


BATCHED = {
    "curve_fit": lambda A, y: js.curve_fit(decay, A[:, 0], y, jnp.ones(2)).standard_errors,
    "standard errors": lambda A, y: js.fit_glm(A, y, "logistic").standard_errors(A, y),
    "wide lstsq": lambda A, y: js.lstsq(A.T, y[:D]).x,
}


@pytest.mark.parametrize("name", BATCHED)
@pytest.mark.sampled
def test_a_batch_of_healthy_fits_calls_no_library_that_loops_over_it(name, gpu):
    calls = waits.waits_in(jax.vmap(BATCHED[name]), A[:900].reshape(3, 300, D), y[:900].reshape(3, 300)).always
    assert not [call for call in calls if re.search("geqrf|orgqr|svd", call)]


@pytest.mark.parametrize("name", ["lstsq", "lasso", "fit_glm", "linear_loss"])
@pytest.mark.sampled
def test_no_decomposition_is_given_nan(name, monkeypatch):
    seen = []

    def watched(decompose, matrix, *options, **keywords):
        jax.debug.callback(lambda flag: seen.append(bool(flag)), jnp.isfinite(matrix).all())
        return decompose(matrix, *options, **keywords)

    for function in ("eigh", "eigvalsh", "svd"):
        monkeypatch.setattr(jnp.linalg, function, partial(watched, getattr(jnp.linalg, function)))
    solve = {
        "lstsq": lambda X, y: js.lstsq(X, y, l2=1.0),
        "lasso": lambda X, y: js.lasso(X, y, 1.0),
        "fit_glm": lambda X, y: js.fit_glm(X, y, "logistic", l2=1.0).solution,
        "linear_loss": lambda X, y: js.minimize(logistic_objective(X, y), jnp.zeros(X.shape[1])),
    }[name]
    wide = A[:1500, 0].reshape(10, 150).copy()
    wide[3, 4] = np.nan
    assert jax.jit(solve)(wide, np.arange(10.0) % 2).status == js.Status.NON_FINITE
    jax.effects_barrier()
    jax.clear_caches()
    assert all(seen)


def precisions(function, *arguments):
    """For each product in the lowered program, whether it asks for full precision."""
    lines = jax.jit(function).lower(*arguments).as_text().splitlines()
    return [("HIGHEST" in line, line) for line in lines if "stablehlo.dot_general" in line]


def test_a_chosen_precision_holds_in_the_model_and_not_in_the_solver(float32):
    def model(params, example):
        return jnp.tanh(jnp.outer(params, jnp.ones(17)).T @ example).sum()

    def solve(A, y):
        return js.minimize(js.model_loss(js.losses.squared, model, A, y), jnp.ones(D), rescue=False).x

    assert all(is_full for is_full, _ in precisions(solve, A[:99], y[:99]))
    with jax.default_matmul_precision("tensorfloat32"):
        found = precisions(solve, A[:99], y[:99])
    assert {(is_full, "17" in line.partition(" : ")[2]) for is_full, line in found} == {(True, False), (False, True)}


def band(A, y):
    return js.curve_fit(lambda p, a: jnp.tanh(a @ p), A, y, jnp.ones(D), rescue=False).interval(A[:3])[0].sum()


DERIVATIVES = {
    "errors": lambda A, y: js.curve_fit(lambda p, a: jnp.tanh(a @ p), A, y, jnp.ones(D)).standard_errors[0],
    "band": band,
}


@pytest.mark.parametrize("name", DERIVATIVES)
@pytest.mark.sampled
def test_derivatives_ask_for_full_precision(name, float32):
    found = precisions(jax.grad(DERIVATIVES[name]), A[:99], y[:99])
    assert found and [line for is_full, line in found if not is_full] == []


def ends_with_exact_and_rounded_gradients(optimizer, loss, params, steps, passes_grad=False):
    @jax.jit
    def step(params, state, is_rounded):
        grad = jax.tree.map(partial(jnp.where, is_rounded), in_tf32(jax.grad(loss))(params), jax.grad(loss)(params))
        updates, state = optimizer.update(grad, state, params, value_fn=loss, **({"grad": grad} if passes_grad else {}))
        return optax.apply_updates(params, updates), state

    def run(is_rounded):
        carry = params, optimizer.init(params)
        for _ in range(steps):
            carry = step(*carry, is_rounded)
        return carry[0]

    return run(False), run(True)


@pytest.mark.parametrize("before", [optax.identity(), optax.clip_by_global_norm(1e-5)], ids=["alone", "clipped"])
@pytest.mark.sampled
def test_a_gradient_in_tf32_trains_as_an_exact_one(before, float32):
    loss, start = networks.surface(512, 8)
    bare = networks.as_bare_function(loss)
    exact, rounded = ends_with_exact_and_rounded_gradients(optax.chain(before, js.newton_sketch()), bare, start, 60)
    assert loss(rounded) < 3 * loss(exact) < 1e-4 * loss(start)


@pytest.mark.parametrize(("strength", "passes_grad"), [(5e-5, True), (1e-2, False)])
@pytest.mark.sampled
def test_weight_decay_is_found_beside_tf32_rounding(strength, passes_grad, float32):
    X, labels = logistic_data(2000, 20, correlation=0.999)
    optimizer = optax.chain(optax.add_decayed_weights(strength), js.newton_sketch())

    def loss(x):
        return optax.sigmoid_binary_cross_entropy(jnp.asarray(X) @ x, jnp.asarray(labels)).mean()

    exact, rounded = ends_with_exact_and_rounded_gradients(optimizer, loss, jnp.zeros(20), 12, passes_grad)
    expected = logistic_minimizer(X, labels, strength * len(X))
    assert np.abs(logistic_minimizer(X, labels, 0.0) - expected).max() > 0.1 * np.abs(expected).max()
    assert_close([exact, rounded], [expected, expected], 0.02)


@pytest.mark.slow
def test_a_gpu_takes_the_same_steps_as_a_cpu():
    """Its loops differ only in when they are tested."""
    loss, start = networks.surface(4096, 8)
    loss, start = jax.tree.map(lambda leaf: np.asarray(leaf, float) if hasattr(leaf, "dtype") else leaf, (loss, start))
    sparse = scipy.sparse.vstack([np.ones((1, 40)), scipy.sparse.random(999, 40, 0.1, rng=0)])

    def results():
        trained = train(js.newton_sketch(sketch=js.sketches.sparse(64, nonzeros=1)), loss, start, 3)[0]
        return trained, js.fit_glm(sparse, y[:1000], "logistic", l2=1.0).coef

    expected = results()
    with waits.as_on_a_gpu():
        assert_close(results(), expected, 1e-6)
