"""Standard errors from the true Hessian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from helpers import assert_close, assert_gradient_matches_differences, logistic_data

import jaxsketch as js

pytestmark = pytest.mark.usefixtures("lenient")


def test_a_probit_models_errors_are_those_of_statsmodels_in_any_units():
    X, y = logistic_data(300, 3)
    X *= [1e-4, 1.0, 1e4]

    def probit(coef):
        return -jax.scipy.stats.norm.logcdf((2 * y - 1) * (X @ coef)).sum()

    expected, fit = sm.Probit(y, X).fit(disp=False, tol=1e-12), js.minimize(probit, jnp.zeros(3))
    found = js.laplace(probit, fit.x)
    assert found.positive_definite
    np.testing.assert_allclose([fit.x, found.standard_errors], [expected.params, expected.bse], rtol=1e-6)
    np.testing.assert_allclose(found.covariance, expected.cov_params(), rtol=1e-5)


def normal(sample):
    return js.likelihood_loss(lambda p, x: jax.scipy.stats.norm.logpdf(x, p["mean"], p["scale"]), sample)


def test_a_frozen_parameter_has_no_error_and_the_rest_follow_the_formula():
    sample = np.random.default_rng(0).normal(3, 2, 50)
    peak = {"mean": sample.mean(), "scale": sample.std()}
    found = js.laplace(normal(sample), peak, frozen={"mean": True, "scale": False})
    assert_close(found.standard_errors, {"mean": 0.0, "scale": sample.std() / 10}, 1e-12)
    assert_close(found.covariance, np.diag([0, sample.var() / 100]), 1e-12)


def test_the_errors_have_derivatives():
    def errors(sample):
        return js.laplace(normal(sample), {"mean": sample.mean(), "scale": sample.std()}).standard_errors["mean"]

    assert_gradient_matches_differences(errors, np.random.default_rng(0).normal(3, 2, 20))


@pytest.mark.parametrize("function", [lambda x: x[0] ** 2 - x[1] ** 2, lambda x: (0.1 * x[0] + 0.3 * x[1]) ** 2])
def test_a_hessian_that_is_not_positive_definite_is_reported(function):
    with pytest.warns(UserWarning, match="not positive definite"):
        found = js.laplace(function, jnp.zeros(2))
    assert not found.positive_definite and np.isnan(found.standard_errors).all()
