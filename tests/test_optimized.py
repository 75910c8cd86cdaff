"""One solve of each kind with XLA's optimizations on, as users have them. Most other tests compile without them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import assert_close, logistic_data, logistic_minimizer, train

import jaxsketch as js

pytestmark = pytest.mark.usefixtures("float32", "optimized")
A, y = logistic_data()


def test_a_sketched_fit():
    fit = js.fit_glm(A, y, "logistic", l2=1.0, intercept=False, sketch=js.sketches.sparse(100))
    assert_close(fit.coef, logistic_minimizer(A, y), 1e-3)


@pytest.mark.slow
def test_a_fit_from_a_subsample_with_large_column_means():
    """Its centring relies on sums that an optimizing compiler must not reorder."""
    A, y = logistic_data(140_003)
    expected = logistic_minimizer(np.c_[A, np.ones(len(A))], y, 0.0)[:-1]
    assert_close(js.fit_glm(A + 2000, y, "logistic").coef, expected, 2e-3)


def test_least_squares_with_dependent_columns_by_the_careful_method():
    repeated = np.c_[A, A[:, 0]]
    assert_close(js.lstsq(repeated, y).x, np.linalg.lstsq(repeated, y)[0], 1e-4)


def test_a_solve_over_a_set():
    solution = js.minimize(js.linear_loss(js.losses.squared, A, y), np.zeros(5), over=js.sets.nonnegative())
    assert_close(solution.x, scipy.optimize.nnls(A, y)[0], 1e-3)


def test_a_linear_program_and_its_derivative():
    c, limits = A[0], 1 + y[:50]
    expected = scipy.optimize.linprog(c, A[:50], limits, bounds=(None, None))
    value, slopes = jax.value_and_grad(lambda b: js.linprog(c, A[:50], b, bounds=(None, None), rescue=False).value)(
        limits
    )
    assert_close(value, expected.fun, 1e-4)
    assert_close(slopes, expected.ineqlin.marginals, 1e-2)


@pytest.mark.slow
def test_a_semidefinite_program():
    M = np.cov(A[:9].T)
    assert_close(js.sdp([1.0], M, np.eye(5)[None]).value, np.linalg.eigvalsh(M)[-1], 1e-4)


@pytest.mark.slow
def test_the_barrier_method():
    disc = js.constraints.convex(lambda x: x @ x - 1)
    assert_close(js.interior_point(js.linear_cost([3.0, 4.0]), np.zeros(2), [disc]).x, [-0.6, -0.8], 1e-2)


def test_a_curve():
    times = np.linspace(0, 2, 50)
    counts = 3e5 * np.exp(-times / 2) + 1e3 * A[:50, 0]
    expected = scipy.optimize.curve_fit(lambda t, a, b: a * np.exp(-b * t), times, counts, [3e5, 0.5])[0]
    fit = js.curve_fit(lambda p, t: p[0] * jnp.exp(-p[1] * t), times, counts, [1.0, 1.0])
    np.testing.assert_allclose(fit.params, expected, rtol=1e-3)


@pytest.mark.parametrize(("minibatch", "steps", "gain"), [(False, 30, 1e-2), (True, 200, 0.1)])
@pytest.mark.sampled
@pytest.mark.slow
def test_training(minibatch, steps, gain):
    loss = js.model_loss(js.losses.squared, lambda p, x: jnp.tanh(x @ p[0]) @ p[1], A, np.sin(A[:, 0]))
    start = jnp.asarray(A[:40].reshape(5, 40) / 3), jnp.asarray(A[40:80, 0] / 10)
    assert loss(train(js.newton_sketch(minibatch=minibatch), loss, start, steps)[0]) < gain * loss(start)
