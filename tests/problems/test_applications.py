"""The ready-made problems of the paper's section 5, against CVXPY."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from convex import minimum
from helpers import assert_close, correlated, labels

import jaxsketch as js

both_precisions = pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-6), (False, 3e-3)])


@both_precisions
@pytest.mark.parametrize("accelerate", [True, False])
@pytest.mark.sampled
def test_sdp(accelerate, x64, tolerance):
    M = np.random.default_rng(0).standard_normal((8, 8))
    F, x = np.eye(8)[:, :, None] * np.eye(8)[:, None, :], cp.Variable(8)
    with jax.enable_x64(x64):
        solution = js.sdp(np.ones(8), M + M.T, F, accelerate=accelerate)
    assert_close(solution.value, minimum(cp.sum(x), [cp.diag(x) >> M + M.T]), tolerance)
    assert_close(np.sum(np.asarray(solution.dual) * (M + M.T)), solution.value, 10 * tolerance)


@both_precisions
@pytest.mark.slow
def test_metric_learning(x64, tolerance):
    rng = np.random.default_rng(0)
    features, pairs = rng.standard_normal((60, 4)) * [1, 3, 0.5, 1], rng.integers(0, 60, (400, 2))
    delta, X = features[pairs[:, 0]] - features[pairs[:, 1]], cp.Variable((4, 4), PSD=True)
    targets = (delta[:, 0] + delta[:, 1]) ** 2 + rng.random(400)
    with jax.enable_x64(x64):
        solution = js.metric_learning(features, pairs, targets, 30.0, sketch=js.sketches.sparse())
    distances = cp.sum(cp.multiply(delta @ X, delta), axis=1)
    assert_close(solution.value, minimum(cp.sum_squares(distances - targets) + 30 * cp.trace(X)), tolerance)
    assert_close(solution.x, X.value, 100 * tolerance)


@both_precisions
@pytest.mark.parametrize(("full", "sketch"), [(False, None), (True, js.sketches.sparse(12))], ids=repr)
@pytest.mark.sampled
def test_portfolio(full, sketch, x64, tolerance):
    returns, x = 0.002 + correlated(np.random.default_rng(0), 500, 30, 0.8) / 50, cp.Variable(30, nonneg=True)
    with jax.enable_x64(x64):
        solution = js.portfolio(returns, 10.0, fully_invested=full, sketch=sketch)
    risk = cp.quad_form(x, np.cov(returns.T, bias=True))
    expected = minimum(1e3 * (10 * risk - returns.mean(0) @ x), [cp.sum(x) == 1 if full else cp.sum(x) <= 1])
    assert_close(solution.value, expected / 1e3, tolerance)


def test_portfolio_with_a_small_sketch_forms_no_covariance():
    solve = jax.jit(lambda returns: js.portfolio(returns, 1.0, sketch=js.sketches.sparse(100)).x)
    assert "9000x9000" not in solve.lower(jax.ShapeDtypeStruct((20000, 9000), float)).as_text()


@both_precisions
@pytest.mark.parametrize("shape", [(300, 10), (20, 400)])
@pytest.mark.sampled
def test_svm(shape, x64, tolerance):
    rng = np.random.default_rng(0)
    X, w, b = correlated(rng, *shape, 0.9), cp.Variable(shape[1]), cp.Variable()
    y = 2 * labels(rng, X) - 1
    expected = minimum(cp.sum_squares(w) / 2 + 0.5 * cp.sum_squares(cp.pos(1 - cp.multiply(y, X @ w + b))))
    with jax.enable_x64(x64):
        fit = js.svm(X, y, 0.5)
        assert_close(fit.solution.value, expected, tolerance)
        assert_close(fit.decision_function(X), X @ w.value + b.value, 10 * tolerance)
        np.testing.assert_array_equal(fit.predict(X), np.sign(X @ w.value + b.value))


@both_precisions
@pytest.mark.parametrize(("shape", "accelerate"), [((300, 20), True), ((20, 600), True), ((20, 600), False)])
@pytest.mark.sampled
def test_lasso(shape, accelerate, x64, tolerance):
    rng = np.random.default_rng(0)
    A, x = correlated(rng, *shape), cp.Variable(shape[1])
    y = A[:, ::7].sum(1) + rng.standard_normal(len(A))
    strength = 0.05 * np.abs(y @ A).max()
    with jax.enable_x64(x64):
        solution = js.lasso(A, y, strength, sketch=js.sketches.sparse(), accelerate=accelerate)
    assert_close(solution.value, minimum(cp.sum_squares(A @ x - y) / 2 + strength * cp.norm1(x)), tolerance)
    if x64:
        np.testing.assert_array_equal(np.asarray(solution.x) == 0, np.abs(x.value) < 1e-5)
    assert np.count_nonzero(solution.x) < 2 * np.count_nonzero(np.abs(x.value) > 1e-5)
