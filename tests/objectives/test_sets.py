import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, correlated, labels

import jaxsketch as js

source = np.random.default_rng(0)
A = correlated(source, 400, 12) * np.geomspace(0.1, 10, 12)
y, edges = labels(source, A), np.c_[np.arange(11), np.arange(1, 12)]

SETS = {
    "box": (lambda: js.sets.box(-0.05, np.linspace(0, 0.2, 12)), lambda x: [x >= -0.05, x <= np.linspace(0, 0.2, 12)]),
    "nonnegative": (js.sets.nonnegative, lambda x: [x >= 0]),
    "simplex": (lambda: js.sets.simplex(0.5), lambda x: [x >= 0, cp.sum(x) == 0.5]),
    "l1": (lambda: js.sets.l1_ball(0.3), lambda x: [cp.norm1(x) <= 0.3]),
    "l2": (lambda: js.sets.l2_ball(0.2), lambda x: [cp.norm2(x) <= 0.2]),
    "tv": (lambda: js.sets.tv_ball(0.3), lambda x: [cp.tv(x) <= 0.3]),
    "user": (lambda: js.sets.from_projection(lambda x: jnp.clip(x, -0.05, 0.05)), lambda x: [cp.abs(x) <= 0.05]),
}
PENALTIES = {
    "graph": (lambda: js.penalties.graph(edges, 50.0), lambda x: 25 * cp.sum_squares(cp.diff(x))),
    "p=1.5": (lambda: js.penalties.lp_norm(1.5, 20.0), lambda x: 20 * cp.pnorm(x, 1.5)),
    "p=4": (lambda: js.penalties.lp_norm(4, 20.0), lambda x: 20 * cp.pnorm(x, 4)),
    "at the kink": (lambda: js.penalties.lp_norm(2, 1e4), lambda x: 1e4 * cp.norm2(x)),
}
both_precisions = pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-6), (False, 1e-3)])


def logistic(predictor):
    return cp.sum(cp.logistic(predictor)) - y @ predictor


def minimum(objective, constraints=()):
    return cp.Problem(cp.Minimize(objective), list(constraints)).solve(cp.CLARABEL)


@both_precisions
@pytest.mark.parametrize("name", SETS)
@pytest.mark.sampled
def test_sets_match_cvxpy(name, x64, tolerance):
    build, constraints = SETS[name]
    with jax.enable_x64(x64):
        objective, sketch = js.linear_loss(js.losses.logistic, A, y), js.sketches.sparse(80)
        solution = js.minimize(objective, np.linspace(-1, 1, 12), over=build(), sketch=sketch, record_iterates=True)
    x = cp.Variable(12)
    assert_close(solution.value, minimum(logistic(A @ x), constraints(x)), tolerance)
    for x.value in np.asarray(solution.history.x, float)[: int(solution.num_steps)]:
        assert all(np.max(constraint.violation()) < tolerance / 100 for constraint in constraints(x))


@pytest.mark.parametrize("name", SETS)
@pytest.mark.sampled
def test_projections_match_cvxpy(name):
    build, constraints = SETS[name]
    point, x = np.random.default_rng(1).standard_normal(12) / 4, cp.Variable(12)
    minimum(cp.sum_squares(x - point), constraints(x))
    np.testing.assert_allclose(jax.jit(build().project)(point), x.value, atol=1e-4)


@both_precisions
@pytest.mark.slow
def test_nuclear_ball(x64, tolerance):
    Y, X = A @ np.random.default_rng(1).standard_normal((12, 3)) / 30 + y[:, None], cp.Variable((12, 3))
    with jax.enable_x64(x64):
        objective = js.linear_loss(js.losses.squared, A, Y)
        solution = js.minimize(objective, np.zeros((12, 3)), over=js.sets.nuclear_ball(0.1))
    assert_close(solution.value, minimum(cp.sum_squares(A @ X - Y) / 2, [cp.normNuc(X) <= 0.1]), tolerance)


@both_precisions
@pytest.mark.parametrize("name", PENALTIES)
@pytest.mark.sampled
def test_penalties_match_cvxpy(name, x64, tolerance):
    build, expression = PENALTIES[name]
    with jax.enable_x64(x64):
        solution = js.minimize(js.linear_loss(js.losses.logistic, A, y) + build(), np.zeros(12))
    x = cp.Variable(12)
    assert_close(solution.value, minimum(logistic(A @ x) + expression(x)), tolerance)


@pytest.mark.slow
def test_structured_penalty_with_a_sketch_smaller_than_d():
    wide, x = correlated(np.random.default_rng(1), 400, 60, 0.9), cp.Variable(60)
    objective = js.linear_loss(js.losses.logistic, wide, y) + js.penalties.lp_norm(1.5, 5.0)
    solution = js.minimize(objective, np.zeros(60), sketch=js.sketches.sparse(30))
    assert_close(solution.value, minimum(logistic(wide @ x) + 5 * cp.pnorm(x, 1.5)), 1e-6)


@both_precisions
@pytest.mark.sampled
def test_elastic_net_has_exact_zeros(x64, tolerance):
    x, intercept = cp.Variable(12), cp.Variable()
    for l2 in (0.0, 5.0):
        with jax.enable_x64(x64):
            fit = js.fit_glm(A + 20, y, "logistic", l1=8.0, l2=l2)
        expected = minimum(logistic(A @ x + intercept) + 8 * cp.norm1(x) + l2 / 2 * cp.sum_squares(x))
        assert_close(fit.solution.value, expected, tolerance)
        np.testing.assert_array_equal(np.asarray(fit.coef) == 0, np.abs(x.value) < 1e-6)


@pytest.mark.slow
def test_fit_glm_over_a_set_leaves_the_intercept_free():
    x, intercept = cp.Variable(12), cp.Variable()
    fit = js.fit_glm(A + 20, y, "logistic", over=js.sets.l1_ball(0.3))
    assert_close(fit.solution.value, minimum(logistic(A @ x + intercept), [cp.norm1(x) <= 0.3]), 1e-6)


@pytest.mark.slow
def test_gap_is_honest_on_an_unbounded_set():
    x = cp.Variable(12)
    least = minimum(logistic(A @ x), [x >= 0])
    objective, over = js.linear_loss(js.losses.logistic, A, y), js.sets.nonnegative()
    for key, tol in enumerate(np.geomspace(10, 1e-5, 7)):
        assert js.minimize(objective, np.zeros(12), over=over, tol=tol, key=key).value - least <= 2 * tol
    with pytest.warns(js.ConvergenceWarning):
        assert js.minimize(js.linear_cost([1.0, -1.0]), np.zeros(2), over=over).status == js.Status.UNBOUNDED
