"""Columns far from zero, such as timestamps, which float32 would round away."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import statsmodels.api as sm
from helpers import assert_close

import jaxsketch as js

pytestmark = pytest.mark.usefixtures("float32")
seconds = np.arange(200)
stamps, y = 1_700_000_000 + seconds, 0.5 * seconds + np.sin(seconds)
line = sm.OLS(y, np.c_[seconds, np.ones(200)]).fit()


@pytest.mark.parametrize(
    "form",
    [np.asarray, lambda X: X.astype(float), pd.DataFrame, scipy.sparse.csr_array, jax.numpy.asarray],
    ids=["integers", "floats", "frame", "sparse", "on the device"],
)
@pytest.mark.slow
def test_a_glm_is_centred_before_it_is_rounded(form):
    X = form(stamps[:, None])
    fit = pickle.loads(pickle.dumps(js.fit_glm(X, y, "gaussian")))
    assert_close(fit.coef, line.params[:1], 1e-5)
    assert fit.intercept == pytest.approx(line.params[1] - 1.7e9 * line.params[0], rel=1e-5)
    assert_close(fit.predict(X), line.fittedvalues, 1e-5)
    np.testing.assert_allclose(np.r_[*fit.standard_errors(X, y)], line.bse[0] * np.array([1, 1.7e9]), rtol=1e-2)
    assert_close(fit.leave_one_out(X, y), y - line.get_influence().resid_press, 1e-4)


@pytest.mark.slow
def test_so_is_a_traced_column_a_path_and_a_table_that_is_held_sparse():
    assert_close(jax.jit(lambda X: js.fit_glm(X, y, "gaussian").predict(X))(stamps[:, None]), line.fittedvalues, 1e-5)
    path = js.glm_path(stamps[:, None], y, "gaussian", l2=[1.0, 0.0])
    assert_close(path[1].predict(stamps[:, None]), line.fittedvalues, 1e-5)
    frame = pd.DataFrame({"time": stamps, "site": pd.Categorical(seconds % 37)})
    design = np.c_[seconds, np.eye(37)[seconds % 37]]
    assert_close(js.fit_glm(frame, y, "gaussian").predict(frame), design @ np.linalg.lstsq(design, y)[0], 1e-4)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("inputs", lambda: js.curve_fit(lambda p, t: p[0] * (t - 1.7e9) + p[1], stamps, y, [1.0, 0])),
        ("inputs", lambda: js.curve_fit(lambda p, t: p * t["day"], {"day": 2459000 + seconds / 10}, y, 1.0)),
        ("targets", lambda: js.curve_fit(lambda p, t: p + t, seconds, stamps, 1.0)),
        ("X", lambda: js.fit_glm(stamps[:, None], y, "gaussian", intercept=False)),
        ("y", lambda: js.fit_glm(y[:, None], stamps, "gaussian")),
        ("A", lambda: js.lstsq(np.c_[np.ones(200), stamps], y)),
        ("X", lambda: js.svm(stamps[:, None], seconds > 99)),
    ],
)
def test_elsewhere_the_error_names_the_rounding(name, call):
    with pytest.raises(ValueError, match=f"`{name}` has values.* rounding them to float32"):
        call()


@pytest.mark.slow
def test_traced_timestamps_are_a_curves_invalid_input():
    fit = jax.jit(lambda t: js.curve_fit(lambda p, t: p[0] * (t - 1.7e9) + p[1], t, y, [1.0, 0]).solution)
    assert fit(stamps).status == js.Status.INVALID_INPUT


def test_squares_that_underflow_are_never_taken_for_an_exact_fit():
    with pytest.raises(ValueError, match="`y` is so small"):
        js.lstsq(seconds[:, None] * 1e-20, y * 1e-25)
    status = jax.jit(lambda x: js.minimize(lambda x: (x - 1e-25) ** 2, x).status)(0.0)
    assert status != js.Status.CONVERGED
