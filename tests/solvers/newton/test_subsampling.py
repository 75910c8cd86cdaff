"""A very tall fit starts from a subsample of its rows. That may change the time, and never the answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from helpers import assert_close, assert_gradient_matches_differences, correlated
from scipy.special import expit

import jaxsketch as js
from jaxsketch.objectives.subsample import subsample_of
from jaxsketch.sketching.costs import subsample_stride

ROWS, WIDTH = 140_003, 6
EXACT = js.sketches.identity()


def table(kind, seed=0):
    """Features, labels and weights of a logistic regression that is hard on a plain sample of rows."""
    rng = np.random.default_rng(seed)
    X, weights, rare = correlated(rng, ROWS, WIDTH, 0.9), np.ones(ROWS), rng.choice(ROWS, 12, replace=False)
    if kind == "periodic":
        X[:, :3] = np.eye(4)[np.arange(ROWS) % 4, :3]
    if kind == "rare level":
        X[:, 0] = np.isin(np.arange(ROWS), rare)
    if kind == "rare first level":
        X[:, 0] = rng.random(ROWS) < 0.5
        X[:, 1] = 1 - X[:, 0]
        X[rare, :2] = 0
    if kind == "mixed weights":
        weights = 10 ** rng.uniform(-4, 4, ROWS)
        weights[rare] = 1e7
    if kind == "half of no weight":
        weights[: ROWS // 2] = 0
    y = (rng.random(ROWS) < expit(X @ rng.standard_normal(WIDTH) / 2 - 9 * (kind == "rare class"))).astype(float)
    if kind.endswith("level"):
        y[rare] = np.arange(len(rare)) % 2
    order = np.lexsort((X[:, 0], y)) if kind == "sorted" else np.arange(ROWS)
    return X[order], y[order], weights[order]


def true_gap(X, y, weights, fit):
    """Half the squared Newton decrement, in NumPy."""
    X = np.c_[X, np.ones(len(X))]
    chance = expit(X @ np.asarray(fit.solution.x, float))
    gradient = (weights * (chance - y)) @ X
    return gradient @ np.linalg.solve(X.T @ (X * (weights * chance * (1 - chance))[:, None]), gradient) / 2


KINDS = ["sorted", "periodic", "rare level", "rare first level", "rare class", "mixed weights", "half of no weight"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_the_certified_gap_is_true_in_any_order_of_rows(kind):
    X, y, weights = table(kind)
    value = js.fit_glm(X, y, "logistic", weights=weights, tol=np.inf).solution.value
    for key, relative in enumerate([1e-4, 1e-8, 1e-13]):
        fit = js.fit_glm(X, y, "logistic", weights=weights, tol=relative * value, key=key)
        assert fit.converged and true_gap(X, y, weights, fit) <= fit.solution.gap <= relative * value
    assert fit.solution.num_steps <= 14


def test_the_first_step_on_all_rows_starts_near_the_answer():
    X, y, weights = table("sorted")
    value = js.fit_glm(X, y, "logistic", weights=weights, tol=1e-6).solution.value
    assert js.fit_glm(X, y, "logistic", weights=weights, tol=1e-8 * value).solution.num_steps <= 3


@pytest.mark.parametrize("kind", KINDS)
def test_a_subsample_stands_for_the_table_within_its_stated_distortion(kind):
    X, y, weights = table(kind)
    (term,) = js.linear_loss(js.losses.logistic, X, y, weights=weights).terms
    subsample, distortion = jax.jit(lambda term: subsample_of(term.with_row_sizes(), (), 16, jax.random.key(0)))(term)
    rows, drawn_weights = np.asarray(subsample.matrix.values), np.asarray(subsample.examples.weights)
    assert len(np.unique(rows, axis=0)) == len(rows) == -(-ROWS // 16)
    assert drawn_weights.sum() == pytest.approx(weights.sum(), rel=0.2)
    ratios = scipy.linalg.eigvalsh((rows.T * drawn_weights) @ rows, (X.T * weights) @ X)
    assert ratios.min() > 0.2 and ratios.max() <= distortion


def test_small_and_squat_tables_take_no_subsample():
    assert subsample_stride(ROWS, WIDTH, False) and subsample_stride(10**6, 64, True)
    assert not any(subsample_stride(*shape, False) for shape in [(10**5, 4), (10**6, 1000)])
    assert not subsample_stride(10**6, 8, True)


@pytest.mark.slow
def test_a_warm_start_is_kept():
    X, y, _ = table("sorted")
    fit = js.fit_glm(X, y, "logistic")
    assert js.fit_glm(X, y, "logistic", warm_start=fit).solution.num_steps <= 1


@pytest.mark.parametrize(
    "case",
    [
        pytest.param({"family": "logistic", "l1": 300.0}, id="l1"),
        pytest.param({"family": "logistic", "over": js.sets.box(-0.1, 0.1)}, id="box"),
        pytest.param({"family": "multinomial"}, id="multinomial"),
        pytest.param({"family": "poisson", "offset": np.linspace(-3, 3, ROWS)}, id="poisson"),
    ],
)
@pytest.mark.slow
def test_other_models_end_where_exact_newton_does(case):
    X, y, _ = table("sorted")
    y = y.astype(int) + (np.random.default_rng(1).random(ROWS) < 0.1) * (case["family"] != "logistic")
    assert_close(js.fit_glm(X, y, **case).solution.x, js.fit_glm(X, y, **case, sketch=EXACT).solution.x, 1e-6)


@pytest.mark.slow
def test_dependent_columns_and_separable_classes_get_their_statuses():
    X, y, _ = table("sorted")
    repeated = np.c_[X[:, :-1], X[:, 0]]
    fit, expected = js.fit_glm(repeated, y, "logistic"), js.fit_glm(X[:, :-1], y, "logistic", sketch=EXACT)
    assert_close(fit.predict(repeated[:99]), expected.predict(X[:99, :-1]), 1e-6)
    with pytest.warns(js.ConvergenceWarning, match="UNBOUNDED"):
        js.fit_glm(X, (X[:, 0] > 0).astype(float), "logistic")


@pytest.mark.slow
def test_float32_under_vmap(float32):
    tables = [table(kind) for kind in ("sorted", "rare level", "rare class")]
    fits = jax.vmap(lambda X, y, _: js.fit_glm(X, y, "logistic"))(*map(jnp.array, zip(*tables, strict=True)))
    assert fits.converged.all()
    for index, data in enumerate(tables):
        fit = jax.tree.map(lambda leaf, index=index: leaf[index], fits)
        assert true_gap(*data, fit) < 1e-6 * fit.solution.value


@pytest.mark.slow
def test_derivatives_are_those_of_the_whole_table():
    X, y, weights = table("rare level")

    def first_coefficient(l2, weights):
        return js.fit_glm(X, y, "logistic", l2=l2, weights=weights, rescue=False).coef[0]

    assert_gradient_matches_differences(first_coefficient, 1.0, weights, tolerance=1e-3, step=1e-3)


@pytest.mark.slow
def test_least_squares_at_a_loose_tolerance():
    rng = np.random.default_rng(0)
    A = correlated(rng, 400_003, 48, 0.9)
    y = np.sort(A @ rng.standard_normal(48) + rng.standard_normal(len(A)))
    least = np.sum((A @ np.linalg.solve(A.T @ A, y @ A) - y) ** 2) / 2
    solution = js.lstsq(A, y, tol=1e-6 * least)
    assert solution.converged and np.sum((A @ solution.x - y) ** 2) / 2 - least <= solution.gap <= 1e-6 * least


@pytest.mark.slow
def test_no_copy_of_the_table_is_made():
    X, y = jax.ShapeDtypeStruct((1_000_003, 64), float), jax.ShapeDtypeStruct((1_000_003,), float)
    lowered = jax.jit(lambda X, y: js.fit_glm(X, y, "logistic").coef).lower(X, y)
    assert lowered.compile().memory_analysis().temp_size_in_bytes < 0.5 * 8 * X.size
