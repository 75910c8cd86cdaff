import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from helpers import assert_close
from jax.experimental import sparse
from scipy.special import expit, logsumexp

import jaxsketch as js

source = np.random.default_rng(0)
A, x, X = source.standard_normal((30, 4)), source.standard_normal(4) / 2, source.standard_normal((4, 3))
weights, offset = source.random(30) * (source.random(30) > 0.2), source.standard_normal(30)
real, binary, classes = source.standard_normal(30), source.integers(0, 2, 30), source.integers(0, 3, 30)
u, positive = A @ x + offset, source.random(30) + 0.1

LOSSES = {
    "squared": (js.losses.squared, real, (u - real) ** 2 / 2),
    "logistic": (js.losses.logistic, binary, np.logaddexp(0, u) - binary * u),
    "poisson": (js.losses.poisson, classes, np.exp(u) - classes * u),
    "gamma": (js.losses.gamma, positive, positive * np.exp(-u) + u),
    "hinge": (js.losses.squared_hinge, 2 * binary - 1, np.maximum(0, 1 - (2 * binary - 1) * u) ** 2),
    "huber": (js.losses.huber(0.7), real, scipy.special.huber(0.7, u - real)),
    "optax": (optax.losses.log_cosh, real, np.log(np.cosh(u - real))),
}


def assert_root_reproduces_hessian(objective, point):
    root, hessian = jax.jit(lambda x: (js.hessian_sqrt(objective, x), jax.hessian(objective)(x)))(point)
    assert_close(root.T @ root, hessian.reshape(point.size, -1), 1e-12)


@pytest.mark.parametrize("name", LOSSES)
def test_linear_loss(name):
    loss, y, expected = LOSSES[name]
    objective = js.linear_loss(loss, A, y, weights=weights, offset=offset)
    assert_close(jax.jit(objective)(x), weights @ expected, 1e-13)
    assert_root_reproduces_hessian(objective, x)


@pytest.mark.parametrize("loss", [js.losses.softmax, optax.losses.softmax_cross_entropy_with_integer_labels])
def test_vector_predictions(loss):
    objective = js.linear_loss(loss, A, classes)
    assert_close(jax.jit(objective)(X), np.sum(logsumexp(A @ X, axis=1) - (A @ X)[np.arange(30), classes]), 1e-13)
    assert_root_reproduces_hessian(objective, X)


def test_softmax_takes_probabilities():
    rng = np.random.default_rng(1)
    chances = np.r_[rng.dirichlet(np.ones(3), 20), np.eye(3)[classes[20:]]]
    objective = js.linear_loss(js.losses.softmax, A, chances)
    assert_close(objective(X), np.sum(logsumexp(A @ X, axis=1)) - np.sum(chances * (A @ X)), 1e-13)
    assert_root_reproduces_hessian(objective, X)
    with pytest.raises(ValueError, match="`y` must hold probabilities"):
        js.linear_loss(js.losses.softmax, A, 2 * chances)


@pytest.mark.parametrize("convert", [scipy.sparse.csc_array, sparse.BCOO.fromdense, sparse.BCSR.fromdense])
def test_sparse_matrices(convert, lenient):
    dense = A * (np.abs(A) > 0.8)
    objective = js.linear_loss(js.losses.softmax, convert(dense), classes)
    assert_close(jax.jit(objective)(X), jax.jit(js.linear_loss(js.losses.softmax, dense, classes))(X), 1e-13)
    assert_root_reproduces_hessian(objective, X)


def test_terms_add_and_scale():
    edges, P = np.array([[0, 1], [1, 3], [2, 0]]), A.T @ A
    objective = (
        0.5 * js.linear_loss(js.losses.squared, A, real)
        + js.exact(js.quadratic_cost(P))
        + js.linear_cost(x)
        + js.penalties.ridge(np.arange(4.0)) * 2
        + js.penalties.graph(edges, 3.0)
        + js.penalties.lp_norm(1.5, 0.3)
        + js.smooth(lambda x: jnp.sum(jnp.exp(x)))
    )
    expected = np.sum((A @ x - real) ** 2) / 4 + x @ P @ x / 2 + x @ x + np.arange(4) @ x**2 + np.exp(x).sum()
    expected += 1.5 * np.sum(np.diff(x[edges]) ** 2) + 0.3 * np.linalg.norm(x, 1.5)
    assert_close(jax.jit(objective)(x), expected, 1e-13)
    assert_root_reproduces_hessian(objective, x)


def test_model_loss_has_gauss_newton_curvature():
    def model(params, a):
        return jnp.tanh(a @ params)

    root = jax.jit(js.hessian_sqrt)(js.model_loss(js.losses.squared, model, A, A[:, :3], weights=weights), X)
    jacobian = np.asarray(jax.jit(jax.jacfwd(model))(X, A)).reshape(90, 12)
    assert_close(root.T @ root, jacobian.T @ (np.repeat(weights, 3)[:, None] * jacobian), 1e-12)


def test_logistic_curvature_survives_large_predictors():
    column = np.array([[40.0], [-40.0]])
    root = jax.jit(js.hessian_sqrt)(js.linear_loss(js.losses.logistic, column, [1, 0]), np.ones(1))
    np.testing.assert_allclose(root**2, 1600 * expit(column) * expit(-column), rtol=1e-12)


@pytest.mark.parametrize(
    ("name", "build"),
    [
        ("A", lambda: js.linear_loss(js.losses.squared, A * np.nan, real)),
        ("A", lambda: js.linear_loss(js.losses.squared, A[0], real)),
        ("A", lambda: js.linear_loss(js.losses.squared, "table", real)),
        ("y", lambda: js.linear_loss(js.losses.squared, A, real[1:])),
        ("y", lambda: js.linear_loss(js.losses.poisson, A, real)),
        ("y", lambda: js.linear_loss(js.losses.logistic, A, classes)),
        ("loss", lambda: js.linear_loss("logistic", A, binary)),
        ("weights", lambda: js.linear_loss(js.losses.squared, A, real, weights=-weights)),
        ("P", lambda: js.quadratic_cost(np.diag([1.0, -0.01]))),
        ("strength", lambda: js.penalties.ridge(-1.0)),
        ("strength", lambda: js.penalties.ridge(np.ones(3))(x)),
        ("p", lambda: js.penalties.lp_norm(1.0, 1.0)),
        ("edges", lambda: js.penalties.graph([[0.5, 1.0]], 1.0)),
        ("factor", lambda: -1 * js.penalties.ridge(1.0)),
        ("inputs", lambda: js.model_loss(js.losses.squared, jnp.dot, (A, A[1:]), real)),
        ("lower", lambda: js.sets.box(1.0, 0.0)),
        ("r", lambda: js.sets.l1_ball(-1.0)),
    ],
)
def test_bad_arguments_are_named(name, build):
    with pytest.raises((TypeError, ValueError), match=f"`{name}`"):
        build()
