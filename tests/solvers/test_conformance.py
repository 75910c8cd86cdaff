"""Every public solver, with default arguments: it differentiates, says what ran, and fails alone in a batch."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_gradient_matches_differences, logistic_data

import jaxsketch as js

X, labels = logistic_data(40, 3)
t, y = np.linspace(1, 5, 40), X @ [1.0, -2, 0.5] + labels
symmetric = X[:3].T @ X[:3]


def decay(p, t):
    return p[0] * jnp.exp(-p[1] * t)


def normal(p, x):
    return jax.scipy.stats.norm.logpdf(x, p[0], jnp.exp(p[1]))


# Each maps a scale, and a number that is zero or NaN, to a solution.
SOLVES = {
    "curve_fit": lambda s, bad: js.curve_fit(decay, s * t, 3 * np.exp(-t) + y / 100 + bad, [1.0, 1.0]).solution,
    "fit_glm": lambda s, bad: js.fit_glm(s * X, labels + bad, "logistic").solution,
    "minimize": lambda s, bad: js.minimize(js.likelihood_loss(normal, s * y + bad), jnp.zeros(2)),
    "glm_path": lambda s, bad: js.glm_path(s * X, y + bad, "gaussian", l2=[2.0, 1.0]).solution,
    "lstsq": lambda s, bad: js.lstsq(s * X, y + bad),
    "lasso": lambda s, bad: js.lasso(s * X, y + bad, 3.0),
    "svm": lambda s, bad: js.svm(s * X + bad, labels).solution,
    "linprog": lambda s, bad: js.linprog(-(X[0] ** 2) + bad, s * X**2, 1 + labels),
    "quadprog": lambda s, bad: js.quadprog(s * symmetric, X[0] + bad, X, 1 + labels),
    "portfolio": lambda s, bad: js.portfolio(s * (X + 0.5) + bad, 2.0),
    "sdp": lambda s, bad: js.sdp(jnp.ones(1) + bad, s * symmetric, jnp.eye(3)[None]),
    "metric_learning": lambda s, bad: js.metric_learning(s * X[:, :2], np.arange(40).reshape(-1, 2), t[:20] + bad, 0.1),
    "interior_point": lambda s, bad: js.interior_point(
        js.linear_cost(X[0] + bad), jnp.zeros(3), js.constraints.convex(lambda x: x @ x - s)
    ),
}


def test_every_solver_is_listed():
    returns_solutions = {name for name in js.__all__ if "options" in getattr(getattr(js, name), "__annotations__", ())}
    assert returns_solutions - {"explain"} | {"minimize"} == set(SOLVES)


@pytest.mark.parametrize("name", SOLVES)
@pytest.mark.sampled
def test_the_derivative_is_right_and_a_failed_member_of_a_batch_adds_nothing(name, lenient):
    methods = []

    def total(scale):
        solutions = jax.vmap(SOLVES[name], (None, 0))(scale, jnp.array([0, jnp.nan]))
        methods.append(solutions.method)
        sizes = jnp.sum(solutions.x.reshape(2, -1), axis=1) + solutions.value.reshape(2, -1).sum(1)
        return jnp.where(solutions.converged.reshape(2, -1).all(1), sizes, 0.0).sum()

    assert_gradient_matches_differences(total, 1.3, step=1e-2, tolerance=1e-3)
    assert str(methods[0]).startswith(f"The {methods[0].recipe} recipe runs")
