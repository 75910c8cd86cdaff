"""Ordinary inputs that have broken other solvers."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import assert_close, logistic_data, logistic_minimizer
from scipy.special import expit, log_softmax

import jaxsketch as js

X, y = logistic_data()
counts = np.random.default_rng(0).poisson(np.exp(X[:, 0] / 2)).astype(float)
each_sketch = pytest.mark.parametrize("sketch", [None, js.sketches.hadamard(), js.sketches.uniform()], ids=repr)


def expected(X, y, family=None):
    return sm.GLM(y, sm.add_constant(X), family or sm.families.Binomial()).fit(tol=1e-12).predict()


def with_last(column):
    return np.c_[X[:, :4], column]


@each_sketch
@pytest.mark.sampled
@pytest.mark.slow
def test_poisson_with_a_large_column(sketch):
    scaled = X * [5000, 1, 1, 1, 1]
    fit = js.fit_glm(scaled, counts, "poisson", sketch=sketch)
    assert_close(fit.predict(scaled), expected(X, counts, sm.families.Poisson()), 1e-6)


@each_sketch
@pytest.mark.sampled
def test_extreme_scales(sketch):
    scaled = X * [1e100, 1e-100, 1, 1, 1]
    assert_close(js.fit_glm(scaled, y, "logistic", sketch=sketch).predict(scaled), expected(X, y), 1e-6)


@pytest.mark.slow
def test_float32_with_many_rows_and_a_counter(float32):
    X, y = logistic_data(500_000, 3)
    X[:, 2] = np.arange(500_000) % 10_000
    assert_close(js.fit_glm(X, y, "logistic").predict(X), expected(X, y), 1e-3)


@each_sketch
@pytest.mark.sampled
def test_zero_and_integer_weights(sketch):
    weights = np.arange(2000) % 3
    wild = np.where(weights[:, None] == 0, 1e4 * X, X)
    fit = js.fit_glm(wild, counts, "poisson", weights=weights, sketch=sketch)
    rows = np.repeat(np.arange(2000), weights)
    assert_close(fit.predict(X[rows]), expected(X[rows], counts[rows], sm.families.Poisson()), 1e-6)


@each_sketch
@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.sampled
def test_dependent_columns(sketch, x64):
    one_hot = np.c_[X[:, :2], np.eye(3)[np.arange(2000) % 3]]
    for design in (with_last(0 * y), with_last(0 * y + 3.3), with_last(X[:, 0]), one_hot):
        with jax.enable_x64(x64):
            fit = js.fit_glm(design, y, "logistic", sketch=sketch)
            assert_close(fit.predict(design), expected(design[:, :4], y), 1e-6 if x64 else 3e-3)
        assert fit.converged and np.abs(fit.coef).max() < 10
        np.testing.assert_array_equal(np.asarray(fit.coef) == 0, ~design.any(0))


@pytest.mark.parametrize("sketch", [js.sketches.row_norm(), js.sketches.uniform()], ids=repr)
@pytest.mark.slow
def test_rounding_along_a_null_direction_is_ignored_for_any_key(sketch, float32):
    one_hot = np.c_[X[:, :2], np.eye(3)[np.arange(2000) % 3]]
    fits = jax.vmap(lambda key: js.fit_glm(one_hot, y, "logistic", sketch=sketch, key=key))(np.arange(50))
    assert fits.converged.all() and np.abs(fits.coef).max() < 10


def test_least_squares_near_the_rank_limit_is_never_unbounded(float32):
    spacings = np.geomspace(1e-6, 1e-4, 20)
    tables = np.stack([np.c_[X[:, 0], X[:, 0] + spacing * X[:, 1]] for spacing in spacings])
    fits = jax.vmap(lambda table: js.fit_glm(table, X[:, :3].sum(1), "gaussian"))(tables)
    assert js.Status.UNBOUNDED not in fits.solution.status.tolist()


@pytest.mark.slow
def test_levels_that_a_sample_misses_still_reach_the_tight_tolerance(float32):
    rng = np.random.default_rng(0)
    levels = np.minimum(rng.geometric(0.25, 20_000), 20)
    table = np.c_[rng.standard_normal((20_000, 3)), np.eye(21)[levels, 2:]]
    prices = 4000 * rng.gamma(100, np.exp(table[:, 0] + levels / 20) / 100)
    fits = jax.vmap(lambda key: js.fit_glm(table, prices, "gamma", sketch=js.sketches.uniform(), key=key))(np.arange(8))
    assert fits.converged.all() and np.all(fits.solution.gap < 1e-8 * fits.solution.value)
    best = expected(table, prices, sm.families.Gamma(sm.families.links.Log()))
    np.testing.assert_allclose(jax.vmap(lambda fit: fit.predict(table))(fits) / best[None], 1, atol=5e-3)


@pytest.mark.parametrize("sketch", [None, js.sketches.uniform()], ids=repr)
@pytest.mark.slow
def test_levels_seen_once(sketch):
    rng = np.random.default_rng(0)
    design = np.c_[rng.standard_normal((100_000, 5)), np.zeros((100_000, 50))]
    design[rng.choice(100_000, 50, replace=False), np.arange(5, 55)] = 1
    targets = rng.poisson(2, 100_000) + 1.0
    exact = js.fit_glm(design, targets, "poisson", sketch=js.sketches.identity())
    for key in range(4):
        assert_close(js.fit_glm(design, targets, "poisson", sketch=sketch, key=key).coef, exact.coef, 1e-5)


@each_sketch
@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.sampled
def test_separation(sketch, x64):
    with jax.enable_x64(x64):
        with pytest.warns(js.ConvergenceWarning, match="penalty"):
            assert js.fit_glm(X, X[:, 0] > 0, "logistic", sketch=sketch).solution.status == js.Status.UNBOUNDED
        rare = np.arange(2000) < 6
        fit = js.fit_glm(with_last(rare), y * ~rare, "logistic", sketch=sketch)
        assert np.isfinite(fit.coef).all()
        assert_close(
            fit.predict(with_last(rare)), np.r_[np.zeros(6), expected(X[6:, :4], y[6:])], 1e-5 if x64 else 3e-3
        )


def spoiled(array, value):
    array = array.copy()
    array.flat[11] = value
    return array


BAD_VALUES = [
    ("weights", 0 * y),
    ("weights", spoiled(y, -1)),
    ("y", 0 * y + 1),
    ("y", spoiled(y, -1)),
    ("y", spoiled(y, np.nan)),
    ("y", spoiled(y, np.inf)),
    ("X", spoiled(X, np.nan)),
    ("X", spoiled(X, np.inf)),
    ("l2", -1.0),
]
fit_under_jit = jax.jit(lambda arguments: js.fit_glm(family="logistic", **arguments))


@pytest.mark.parametrize(("name", "value"), BAD_VALUES, ids=[name for name, _ in BAD_VALUES])
def test_bad_values_raise_or_set_the_status(name, value):
    arguments = {"X": X, "y": y, "weights": 1 + y, "l2": 0.0, name: value}
    with pytest.raises(ValueError, match=f"`{name}`"):
        js.fit_glm(family="logistic", **arguments)
    assert int(fit_under_jit(arguments).solution.status) in (js.Status.INVALID_INPUT, js.Status.NON_FINITE)


def test_float32_with_large_integers_and_sentinels_of_weight_zero(float32):
    weights, whole = np.arange(2000) % 3 == 0, np.round(1e9 * X).astype("int64")
    whole[~weights, 0] = 10**18
    fit = js.fit_glm(whole, y, "logistic", weights=weights)
    assert_close(fit.predict(whole[weights]), expected(X[weights], y[weights]), 1e-3)


def test_masked_entries_are_refused():
    with pytest.raises(ValueError, match="`X` has masked"):
        js.fit_glm(np.ma.masked_greater(X, 3), y, "logistic")


def test_negative_count():
    with pytest.raises(ValueError, match="`y` must be non-negative"):
        js.fit_glm(X, spoiled(counts, -1), "poisson")


def test_every_form_of_input():
    whole = np.round(X).astype(int)
    frame = pd.DataFrame(whole).astype({0: float, 1: "int8"})
    clean = js.fit_glm(whole.astype(float), y, "logistic").coef
    forms = [
        (whole, y > 0),
        (whole.tolist(), list(y)),
        (frame, pd.Series(2 * y - 1)),
        (np.asfortranarray(whole), y[:, None]),
    ]
    for design, targets in forms:
        assert_close(js.fit_glm(design, targets, "logistic").coef, clean, 1e-12)
    assert_close(js.fit_glm(X > 0, y, "logistic").predict(X > 0), expected(1.0 * (X > 0), y), 1e-6)


@pytest.mark.parametrize(("n", "d", "name"), [(1, 3, None), (50, 1, None), (4, 30, None), (16385, 64, "sparse")])
@pytest.mark.sampled
def test_edge_shapes(n, d, name):
    design = np.random.default_rng(0).standard_normal((n, d))
    design[-1] *= 3
    targets = expit(design[:, 0] + 1)
    objective = js.linear_loss(js.losses.logistic, design, targets) + js.penalties.ridge(1.0)
    solution = js.minimize(objective, np.zeros(d), sketch=name and js.sketches.sparse())
    assert_close(solution.x, logistic_minimizer(design, targets), 1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"family": "binomial"},
        {"y": np.c_[y, y]},
        {"l2": np.ones(3)},
        {"l1": 1.0, "over": js.sets.nonnegative()},
        {"num_classes": 2},
        {"warm_start": np.zeros(5)},
        {"max_iter": 5},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises((TypeError, ValueError), match=f"`{next(iter(options))}`"):
        js.fit_glm(**{"X": X, "y": y, "family": "logistic", **options})


def fit_to_years(seed, **options):
    """A fit whose intercept is near 80,000, and its true distance from the minimum."""
    rng = np.random.default_rng(seed)
    year = rng.integers(2015, 2025, 20_000).astype(float)
    table, events = np.c_[year, year**2], rng.poisson(np.exp(0.02 * (year - 2020) ** 2))
    fit = js.fit_glm(table, events, "poisson", **options)
    predictors = table @ np.asarray(fit.coef, float) + float(fit.intercept)
    best = np.log(expected(np.c_[year - 2020, (year - 2020) ** 2], events, sm.families.Poisson()))
    return fit.solution, np.sum(np.exp(predictors) - np.exp(best) - events * (predictors - best))


@pytest.mark.slow
def test_the_gap_covers_an_intercept_that_float32_cannot_hold(float32):
    """Any one intercept may happen to round well, so only the worst must show the loss."""
    solutions, excesses = zip(*map(fit_to_years, range(12)), strict=True)
    np.testing.assert_array_less(excesses, [solution.gap for solution in solutions])
    assert max(excesses) > 1e-2


@pytest.mark.slow
def test_a_tolerance_below_the_intercepts_rounding_stalls(float32):
    with pytest.warns(js.ConvergenceWarning, match="STALLED"):
        fit_to_years(0, tol=0.1)
    assert fit_to_years(0, tol=10.0)[0].status == js.Status.CONVERGED


@pytest.mark.slow
def test_the_gap_covers_intercepts_that_are_balanced_over_classes(float32):
    for seed in range(8):
        rng = np.random.default_rng(seed)
        table = np.float32(1e5 + rng.standard_normal((20_000, 1))).astype(float)
        labels = np.argmax((table - 1e5) * [0, 0, 2] + [0, 0.3, -8] + rng.gumbel(size=(20_000, 3)), axis=1)
        fit = js.fit_glm(table, labels, "multinomial", over=js.sets.box(-100.0, 100.0))
        logs = log_softmax(table @ np.asarray(fit.coef, float) + np.asarray(fit.intercept, float), axis=1)
        best = sm.MNLogit(labels, sm.add_constant(table - 1e5)).fit(disp=False).llf
        assert best - logs[np.arange(20_000), labels].sum() < fit.solution.gap


def test_a_frame_names_the_columns_that_are_not_numbers():
    frame = pd.DataFrame({"age": [30, 40], "town": ["Ely", "Rye"]})
    with pytest.raises(TypeError, match=r"`X`.*'town'"):
        js.fit_glm(frame, [0, 1], "logistic")
    with pytest.raises(ValueError, match="`A` holds NaN"):
        js.linear_loss(js.losses.squared, frame.assign(town=pd.array([1, None], "Int64")), [0, 1])


def test_a_batch_of_fits_refuses_to_predict():
    """With as many fits as columns, the shapes alone would let it."""
    fit = js.fit_glm(X, y, "logistic")
    with pytest.raises(ValueError, match="vmap"):
        jax.tree.map(lambda leaf: np.stack([leaf] * X.shape[1]), fit).predict(X)
