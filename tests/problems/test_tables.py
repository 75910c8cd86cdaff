"""Frames by their names, further families, and the choice of a model."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import assert_close, assert_gradient_matches_differences, logistic_data, logistic_minimizer
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.utils.estimator_checks import check_estimator

import jaxsketch as js
from jaxsketch.sklearn import GLMClassifier, GLMRegressor

source = np.random.default_rng(0)
columns = {
    "age": source.uniform(20, 70, 400),
    "postcode": source.choice(["10115", "02134", "75001"], 400),
    "size": source.random(400),
}
table = pd.DataFrame(columns).astype({"postcode": "category"})
counts = pd.Series(source.poisson(np.exp(table.age / 50 + (table.postcode == "10115") * source.random(400))))
as_polars = pl.DataFrame({name: values.tolist() for name, values in columns.items()}).cast({"postcode": pl.Categorical})


@pytest.mark.parametrize("frame", [table, as_polars], ids=["pandas", "polars"])
def test_a_frame_is_encoded_and_matched_by_name(frame):
    fit, expected = (
        js.fit_glm(frame, counts, "poisson"),
        smf.poisson("y ~ age + postcode + size", table.assign(y=counts)).fit(disp=0),
    )
    assert fit.feature_names == ["age", "postcode[10115]", "postcode[75001]", "size"]
    shuffled, order = frame[["size", "postcode", "age"]], [3, 1, 2, 4, 0]
    assert_close(fit.predict(shuffled), expected.predict(), 1e-6)
    assert_close(fit.predict(shuffled[:1]), expected.predict()[:1], 1e-6)
    summary = fit.summary(shuffled, counts)
    wanted = [
        column.to_numpy()[order] for column in (expected.params, expected.bse, expected.tvalues, expected.pvalues)
    ]
    np.testing.assert_allclose(summary[1:], wanted, rtol=1e-4)
    assert str(summary).splitlines()[2].split()[:2] == ["postcode[10115]", f"{wanted[0][1]:.5g}"]


def test_mistakes_that_still_run_are_flagged():
    fit = js.fit_glm(table, counts, "poisson")
    with pytest.warns(UserWarning, match="by position"):
        assert_close(fit.predict(table.rename(columns={"age": "years"})), fit.predict(table), 0)
    with pytest.warns(UserWarning, match="'Ely' and 'ely '"):
        js.fit_glm(
            table.assign(postcode=table.postcode.cat.rename_categories(["Ely", "Rye", "ely "])), counts, "poisson"
        )
    with pytest.warns(UserWarning, match="index"):
        js.fit_glm(table, counts[::-1], "poisson")
    with pytest.warns(UserWarning, match="`weights`"):
        js.fit_glm(table, counts, "poisson", weights=1 + counts).standard_errors(table, counts)


@pytest.mark.parametrize("library", [pd, pl], ids=["pandas", "polars"])
@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([1.0, np.nan, 3.0], "'b', row 1: .*NaN"),
        ([1.0, 2.0, None], "'b', row 2: .*NaN"),
        (["900", "1,200", "3"], "'1,200' in column 'b', row 1"),
        (["Ely", "Rye", "York"], "'b', row 0: .*categorical"),
        (np.arange(3).astype("timedelta64[ms]"), "'b', row 0: .*durations"),
        (np.arange(3).astype("datetime64[D]"), "'b', row 0: dates"),
        (np.arange(3).astype("datetime64[ms]"), "'b', row 0: dates"),
    ],
)
def test_a_refusal_names_the_column_and_the_row(values, message, library):
    with pytest.raises((TypeError, ValueError), match=message):
        js.fit_glm(library.DataFrame({"a": [1, 2, 4], "b": values}), [0, 1, 0], "logistic")


def test_a_new_level_is_refused():
    with pytest.raises(ValueError, match="'99' in column 'postcode', row 1: the fit did not see"):
        js.fit_glm(table, counts, "poisson").predict(table[:2].assign(postcode=["10115", "99"]))


@pytest.mark.slow
def test_a_wide_block_is_held_sparse():
    levels = pd.DataFrame({"id": pd.Categorical(np.arange(200_000) % 50_000)})  # Dense, it would take 80 GB.
    fit = js.fit_glm(levels, np.ones(200_000), "gaussian", l2=4.0, intercept=False)
    assert_close(fit.coef, np.full(50_000, 0.5), 1e-6)


@pytest.mark.slow
def test_proportions_need_precision_weights():
    X, y, weights = np.arange(4.0)[:, None], np.array([0.1, 0.4, 0.5, 0.9]), np.full(4, 100)
    fit = js.fit_glm(X, y, "logistic", weights=weights)
    assert fit.standard_errors(X, y, weights, sandwich=True, weighting="precision").coef[0] == pytest.approx(
        0.165, abs=1e-3
    )
    with pytest.warns(UserWarning, match="precision"):
        fit.standard_errors(X, y, weights, sandwich=True)
    with pytest.raises(ValueError, match="weighting"):
        js.fit_glm(X, y, "gaussian", weights=weights / 400).standard_errors(X, y, weights / 400)


FAMILIES = {
    "tweedie": (lambda: js.families.tweedie(1.5), sm.families.Tweedie(var_power=1.5)),
    "gamma": (lambda: js.families.tweedie(2), sm.families.Gamma(sm.families.links.Log())),
    "negative binomial": (lambda: js.families.negative_binomial(0.7), sm.families.NegativeBinomial(alpha=0.7)),
    "gaussian": (lambda: "gaussian", sm.families.Gaussian()),
}


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.sampled
def test_families_and_precision_weights_match_statsmodels(name):
    X, y, weights = table[["age", "size"]], counts + (name == "gamma"), 0.1 + np.random.default_rng(0).random(400)
    fit = js.fit_glm(X, y, FAMILIES[name][0](), weights=weights)
    for sandwich in (False, True):
        model = sm.GLM(y, X.assign(one=1.0), FAMILIES[name][1], var_weights=weights)
        expected = model.fit(tol=1e-13, cov_type="HC0" if sandwich else "nonrobust")
        errors = fit.standard_errors(X, y, weights, sandwich=sandwich, weighting="precision")
        np.testing.assert_allclose(
            [fit.solution.x, np.r_[errors.coef, errors.intercept]], [expected.params, expected.bse], rtol=1e-5
        )


@pytest.mark.slow
def test_a_path_starts_at_zero_and_matches_single_fits():
    X, y = logistic_data(500, 8, correlation=0.8)
    path = js.glm_path(X + 3, y, "logistic", l1="auto")
    assert path.coef.shape == (50, 8) and not path.coef[0].any() and path.coef[1].any()
    assert_close(path.l1[0], np.abs((y - y.mean()) @ X).max(), 1e-6)
    for index in (10, 49):
        expected = LogisticRegression(
            C=1 / float(path.l1[index]), l1_ratio=1, solver="saga", tol=1e-10, max_iter=10**5
        ).fit(X, y)
        assert_close(path[index].predict(X + 3), expected.predict_proba(X)[:, 1], 1e-5)


@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=pytest.mark.slow)])
def test_an_even_path_starts_each_fit_near_its_end_and_an_uneven_one_is_as_right(dtype):
    (X, y), even = logistic_data(500, 8, correlation=0.8), np.geomspace(1e3, 1, 40)
    steps = []
    for strengths in (even, np.random.default_rng(0).permutation(even)):
        path = js.glm_path(X.astype(dtype), y, "logistic", l2=strengths, intercept=False)
        expected = [logistic_minimizer(X, y, l2) for l2 in strengths[-3:]]
        assert_close(path.coef[-3:], expected, 1e-6 if dtype == "float64" else 1e-3)
        steps.append(path.solution.num_steps[10:].mean())
    assert steps[0] < 2.5 < steps[1]


@pytest.mark.slow
def test_a_ridge_path_and_its_derivative():
    (X, y), strengths = logistic_data(3000, 8, correlation=0.8), np.geomspace(1e3, 1, 6)

    def coefficients(strengths):
        return js.glm_path(X, y, "logistic", l2=strengths, intercept=False, sketch=js.sketches.sparse()).coef

    assert_close(coefficients(strengths), [logistic_minimizer(X, y, l2) for l2 in strengths], 1e-6)
    assert_gradient_matches_differences(lambda s: coefficients(s).sum(), strengths, step=1e-2, tolerance=1e-3)


@pytest.mark.slow
def test_leave_one_out_is_near_true_refits_and_differentiable():
    X, y = logistic_data(300, 30)

    def loss(l2):
        chances = js.fit_glm(X, y, "logistic", l2=l2, intercept=False, tol=1e-20).leave_one_out(X, y)
        return -jnp.log(jnp.where(y > 0, chances, 1 - chances)).mean()

    refits = expit([X[i] @ logistic_minimizer(np.delete(X, i, 0), np.delete(y, i), 3.0) for i in range(300)])
    assert_close(js.fit_glm(X, y, "logistic", l2=3.0, intercept=False).leave_one_out(X, y), refits, 0.01)
    assert_gradient_matches_differences(loss, np.full(30, 3.0), step=1e-4)


@pytest.mark.parametrize(("n", "d", "tolerance"), [(20_000, 240, 5e-3), (50, 80, 1e-9)])
@pytest.mark.slow
def test_leave_one_out_of_a_ridge_matches_the_closed_form(n, d, tolerance):
    X, y = logistic_data(n, d, correlation=0.9)
    X[:, 0] = np.arange(n) < 2  # Two rows of high leverage.
    full = np.c_[X, np.ones(n)]
    solved = np.linalg.solve(full.T @ full + np.diag(np.r_[np.ones(d), 0]), full.T)
    expected = y - (y - full @ (solved @ y)) / (1 - np.sum(full * solved.T, axis=1))
    assert_close(js.fit_glm(X, y, "gaussian", l2=1.0).leave_one_out(X, y), expected, tolerance)


@pytest.mark.slow
def test_leave_one_out_gives_nan_where_only_rounding_is_left(float32):
    X, y = logistic_data(30, 60)
    assert np.isnan(js.fit_glm(100 * X, y, "gaussian", l2=0.01).leave_one_out(100 * X, y)).all()


def test_fits_with_and_without_weights_stack_and_a_name_may_repeat():
    twice = table.set_axis(["a", "b", "a"], axis=1)
    fits = [js.fit_glm(twice, counts, "poisson", weights=weights) for weights in (None, np.full(400, 2))]
    assert_close(*jax.tree.map(lambda *leaves: jnp.array(leaves), *fits).coef, 1e-6)


@pytest.mark.slow
def test_leave_one_out_holds_no_second_copy_even_for_its_derivative():
    def loss(l2, X, y):
        return js.fit_glm(X, y, "logistic", l2=l2).leave_one_out(X, y).sum()

    shapes = jax.ShapeDtypeStruct((400_000, 200), float), jax.ShapeDtypeStruct((400_000,), float)
    assert (
        jax.jit(jax.grad(loss)).lower(1.0, *shapes).compile().memory_analysis().temp_size_in_bytes < 8 * 400_000 * 100
    )


def test_the_estimators_take_frames_and_string_labels(float32):
    labels = np.where(counts > 3, "high", "low")
    design = pd.get_dummies(table, drop_first=True)
    expected = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(design, labels)
    ours = GLMClassifier().fit(table, labels)
    assert_close(ours.predict_proba(table), expected.predict_proba(design), 1e-6)
    np.testing.assert_array_equal(ours.predict(table), expected.predict(design))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("estimator", [GLMRegressor(), GLMClassifier()], ids=repr)
def test_scikit_learns_own_checks(estimator, lenient):
    results = check_estimator(estimator, on_fail=None)
    assert len(results) > 40
    assert not [(result["check_name"], result["exception"]) for result in results if result["status"] == "failed"]
