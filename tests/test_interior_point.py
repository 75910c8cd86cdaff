import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import assert_close, correlated, labels, logistic_data

import jaxsketch as js

both_precisions = pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-6), (False, 3e-3)])


def minimum(objective, constraints=()):
    return cp.Problem(cp.Minimize(objective), list(constraints)).solve(cp.CLARABEL, tol_gap_rel=1e-9, tol_gap_abs=1e-10)


@pytest.mark.parametrize("strategy", ["full", "partial", "float32"])
@pytest.mark.slow
def test_every_kind_of_constraint_from_an_infeasible_start(strategy):
    A, y = logistic_data(300, 4)
    G, x = np.random.default_rng(1).standard_normal((50, 4)), cp.Variable(4)
    expected = [
        G @ x <= 1,
        cp.sum(x) == 0.1,
        x >= -0.25,
        cp.bmat([[0.2, x[0]], [x[0], 0.2]]) >> 0,
        cp.sum_squares(x) <= 0.2,
    ]
    value = minimum(cp.sum(cp.logistic(A @ x)) - y @ A @ x, expected)
    with jax.enable_x64(strategy != "float32"):
        rows = js.constraints.linear(G, np.ones(50))
        constraints = [
            js.exact(rows) if strategy == "partial" else rows,
            js.constraints.equality(np.ones((1, 4)), [0.1]),
            js.constraints.bounds(-0.25, None),
            js.constraints.psd(lambda x: jnp.array([[0.2, x[0]], [x[0], 0.2]])),
            js.constraints.convex(lambda x: x @ x - 0.2),
        ]
        objective, options = js.linear_loss(js.losses.logistic, A, y), {"accelerate": strategy != "partial"}
        solution = js.interior_point(objective, np.full(4, 5.0), constraints, sketch=js.sketches.sparse(), **options)
    assert -1e-4 * value < float(solution.value) - value <= float(solution.gap) + 1e-6
    assert_close(solution.value, value, 1e-3 if strategy == "float32" else 1e-7)
    duals = [*solution.dual[:2], solution.dual[2].lower, *solution.dual[3:]]
    assert_close(duals, [constraint.dual_value for constraint in expected], 5e-2 if strategy == "float32" else 1e-3)


@pytest.mark.slow
def test_start_on_a_bound_and_infeasible_constraints():
    def solve(radius):
        constraints = [js.constraints.bounds(1.0, np.inf), js.constraints.convex(lambda x: x @ x - radius**2)]
        return js.interior_point(js.linear_cost([1.0, -1.0]), np.ones(2), constraints)

    solution = jax.vmap(solve)(np.array([5**0.5, 1.0]))
    assert solution.status.tolist() == [js.Status.CONVERGED, js.Status.INFEASIBLE]
    assert_close(solution.x[0], [1, 2], 1e-6)


@pytest.mark.slow
def test_a_weak_slope_is_followed_to_a_distant_bound():
    def solve(c, lower):
        return js.interior_point(
            js.linear_cost(c), np.array([2.0, 0.0]), [js.constraints.bounds(np.array(lower), None)]
        )

    assert_close(solve([1, 1e-12], [1, -1e13]).value, -9, 1e-6)
    assert_close(solve([1.0, 0.0], [1.0, -1.0]).value, 1, 1e-6)  # The optimal face is unbounded.


@pytest.mark.slow
def test_a_distant_start_does_not_loosen_the_tolerance(float32):
    A, y = logistic_data(300, 4)
    objective, constraint = js.linear_loss(js.losses.squared, A, y - 0.5), js.constraints.bounds(0.0, None)
    expected = scipy.optimize.nnls(A, y - 0.5)[1] ** 2 / 2
    assert_close(js.interior_point(objective, np.full(4, 1e6), [constraint]).value, expected, 1e-3)


@pytest.mark.slow
def test_sketched_path_of_the_polygon_approaches_the_exact_one():
    angles = 2 * np.pi * np.arange(32) / 32
    polygon = {
        "c": [1.0, 0.35],
        "A_ub": np.c_[np.cos(angles), np.sin(angles)],
        "b_ub": np.ones(32),
        "bounds": (None, None),
    }
    options = {"accelerate": False, "record_iterates": True, "record_path": True, "barrier_start": 10.0}

    def solve(sketch):
        return jax.tree.map(
            lambda *leaves: np.stack(leaves),
            *(js.linprog(**polygon, sketch=sketch, key=key, **options) for key in range(12)),
        )

    exact, distances = solve(js.sketches.identity()), []
    for size in (2, 8, 32):
        solution = solve(js.sketches.gaussian(size))
        assert solution.converged.all()
        assert_close(solution.x, exact.x, 1e-6)
        assert_close(solution.path[:, :5], exact.path[:, :5], 2e-3)
        distances.append(np.linalg.norm(solution.history.x[:, :8] - exact.history.x[:, :8], axis=2).mean())
    assert distances[0] > distances[1] > distances[2]


@both_precisions
@pytest.mark.sampled
def test_sdp(x64, tolerance):
    M = np.random.default_rng(0).standard_normal((8, 8))
    F, x = np.eye(8)[:, :, None] * np.eye(8)[:, None, :], cp.Variable(8)
    with jax.enable_x64(x64):
        solution = js.sdp(np.ones(8), M + M.T, F)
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
