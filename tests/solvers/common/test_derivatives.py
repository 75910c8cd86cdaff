import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, assert_gradient_matches_differences, logistic_data, logistic_objective

import jaxsketch as js

source = np.random.default_rng(0)
A, y = logistic_data(300, 6, correlation=0.8)
real, probe, zeros = A @ source.standard_normal(6) + source.standard_normal(300), source.standard_normal(6), np.zeros(6)


def outcome(solution):
    return probe @ solution.x.ravel()[:6] + solution.value / 100


@pytest.mark.slow
def test_in_data_weights_strengths_and_closed_over_values():
    rng = np.random.default_rng(1)

    def solve(A, y, weights, offset, delta, strengths, pull):
        objective = js.linear_loss(js.losses.huber(delta), A, y, weights=weights, offset=offset)
        objective += js.penalties.ridge(strengths) + js.smooth(lambda x: jnp.sum(jnp.exp(pull * x)))
        return outcome(js.minimize(objective, zeros, sketch=js.sketches.sparse(40), tol=1e-20))

    assert_gradient_matches_differences(solve, A, real, rng.random(300) + 0.1, y, 1.0, np.ones(6), 0.5)


@pytest.mark.slow
def test_forward_and_second_order_match_the_closed_form():
    def closed(strength):
        return jnp.linalg.solve(A.T @ A + strength * np.eye(6), A.T @ real)

    def solved(strength):
        objective = js.linear_loss(js.losses.squared, A, real) + js.penalties.ridge(strength)
        return js.minimize(objective, zeros).x

    for transform in (lambda f: jax.jacfwd(jax.jacfwd(f)), lambda f: jax.grad(jax.grad(lambda s: probe @ f(s)))):
        assert_close(jax.jit(transform(solved))(30.0), transform(closed)(30.0), 1e-8)


@pytest.mark.slow
def test_vmap_of_grad_does_not_depend_on_the_key():
    def solve(strength, key):
        return outcome(js.minimize(logistic_objective(A, y, strength), zeros, sketch=js.sketches.sparse(24), key=key))

    both, strengths = jax.jit(jax.vmap(jax.value_and_grad(solve))), np.geomspace(0.1, 100, 4)
    slopes = both(strengths, np.arange(4))[1]
    up, down = (both(strengths * factor, np.arange(4))[0] for factor in (1.01, 0.99))
    np.testing.assert_allclose(slopes, (up - down) / (0.02 * strengths), rtol=2e-3)
    np.testing.assert_allclose(slopes, both(strengths, np.arange(4, 8))[1], rtol=1e-5)


@pytest.mark.slow
def test_through_a_model():
    def solve(inputs, targets):
        loss = js.model_loss(js.losses.squared, lambda x, a: jnp.tanh(a @ x / 4), inputs, targets)
        return outcome(js.minimize(loss + js.penalties.ridge(1.0), zeros, tol=1e-20))

    assert_gradient_matches_differences(solve, A, y - 0.5)


def test_through_fit_glm_with_zero_weights():
    def solve(X, l2, weights):
        fit = js.fit_glm(X + 10, y, "poisson", l2=l2, weights=weights * (np.arange(300.0) % 3), tol=1e-20)
        return probe @ fit.coef + fit.intercept

    assert_gradient_matches_differences(solve, A, 2.0, np.ones(300))


@pytest.mark.parametrize("rows", [300, 4])
@pytest.mark.sampled
def test_through_lstsq(rows):
    assert_gradient_matches_differences(lambda A, y, l2: outcome(js.lstsq(A, y, l2=l2)), A[:rows], real[:rows], 0.5)


@pytest.mark.slow
def test_wide_lstsq_at_no_ridge():
    gram = A[:4] @ A[:4].T
    expected = -A[:4].T @ np.linalg.solve(gram @ gram, real[:4])
    assert_close(jax.jit(jax.jacfwd(lambda l2: js.lstsq(A[:4], real[:4], l2=l2).x))(0.0), expected, 1e-8)


@pytest.mark.parametrize("name", ["box", "simplex", "l1_ball", "l2_ball", "tv_ball", "nuclear_ball"])
@pytest.mark.sampled
def test_through_a_set(name):
    matrix = name == "nuclear_ball"

    def solve(A, size):
        over = js.sets.box(-size, size / 2) if name == "box" else getattr(js.sets, name)(size)
        objective = js.linear_loss(js.losses.squared, A, np.c_[real, 10 * y] if matrix else real)
        return outcome(js.minimize(objective, np.zeros((6, 2)) if matrix else zeros, over=over, tol=1e-18))

    assert_gradient_matches_differences(solve, A, 0.9, tolerance=1e-4)


@pytest.mark.parametrize("rows", [300, 5])
@pytest.mark.slow
def test_through_the_lasso(rows):
    def solve(A, y, strength):
        return outcome(js.lasso(A, y, rows * strength))

    assert_gradient_matches_differences(solve, A[:rows], real[:rows], 0.1, tolerance=1e-3, step=1e-4)


@pytest.mark.parametrize("accelerate", [True, False])
@pytest.mark.sampled
@pytest.mark.slow
def test_through_quadprog(accelerate):
    def solve(root, c, A_ub, b_ub, A_eq, b_eq, upper):
        bounds = jnp.stack([jnp.full(6, -jnp.inf), upper], axis=1)
        solution = js.quadprog(root.T @ root, c, A_ub, b_ub, A_eq, b_eq, bounds, accelerate=accelerate)
        return outcome(solution) + solution.dual.inequality.sum() + solution.dual.equality.sum()

    arguments = A[:8], -8 * probe, A[10:13], np.full(3, 0.1), A[20:21], [0.3], np.full(6, 0.4)
    assert_gradient_matches_differences(solve, *arguments, tolerance=1e-3, step=1e-3)


@pytest.mark.slow
def test_through_portfolio():
    def solve(returns, aversion, expected):
        return outcome(js.portfolio(returns, aversion, expected=expected))

    assert_gradient_matches_differences(solve, A / 3, 1.0, np.linspace(0.6, 0.4, 6), tolerance=1e-3, step=1e-4)


@pytest.mark.slow
def test_through_sdp():
    def solve(c, M):
        return js.sdp(c, M + M.T, np.eye(4)[:, :, None] * np.eye(4)[:, None, :]).value

    assert_gradient_matches_differences(solve, np.arange(1.0, 5), A[:4, :4], tolerance=1e-3, step=1e-3)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.slow
def test_predictions_from_dependent_columns_for_any_key(x64):
    """For a linear model the derivative is a row of the hat matrix."""
    rng = np.random.default_rng(0)
    table, targets = np.c_[rng.standard_normal((3000, 3)), np.eye(15)[rng.geometric(0.3, 3000) % 15]], rng.random(3000)

    def prediction(targets, key):
        return js.fit_glm(table, targets, "gaussian", sketch=js.sketches.uniform(), key=key).predict(table[:1])[0]

    with jax.enable_x64(x64):
        gradients = jax.vmap(jax.grad(prediction), (None, 0))(targets, np.arange(40))
    assert_close(gradients, np.tile(table[0] @ np.linalg.pinv(table), 40), 1e-8 if x64 else 2e-3)
