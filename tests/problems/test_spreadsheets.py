"""Tables as `read_csv` returns them, and what their mistakes are told."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
from helpers import assert_close
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import Ridge
from sklearn.model_selection import cross_val_predict

import jaxsketch as js
from jaxsketch.inputs import check_totals
from jaxsketch.sklearn import GLMRegressor

source = np.random.default_rng(0)
table = pd.DataFrame({"dose": source.random(40).round(3), "site": source.choice(["York", "Ely", "Rye"], 40)})
table["yield"] = (table.dose + (table.site == "Rye") + source.random(40)).round(3)
lines = table.to_csv(index=False).splitlines()
design = pd.get_dummies(table[["dose", "site"]], drop_first=True).assign(one=1).to_numpy(float)

READERS = {
    "pandas": pd.read_csv,
    "arrow": lambda file: pd.read_csv(file, dtype_backend="pyarrow"),
    "nullable": lambda file: pd.read_csv(file, dtype_backend="numpy_nullable"),
    "polars": lambda file: pl.read_csv(file, infer_schema_length=None),
}


def fitted(reader, lines):
    frame = READERS[reader](io.StringIO("\n".join(lines)))
    *features, target = frame.columns
    return js.fit_glm(frame[features], frame[target], "gaussian")


def with_cell(row, column, text):
    cells = lines[1 + row].split(",")
    cells[column] = text
    return [*lines[: 1 + row], ",".join(cells), *lines[2 + row :]]


@pytest.mark.parametrize("reader", READERS)
def test_a_text_column_is_categorical_with_sorted_levels(reader):
    fit = fitted(reader, lines)
    assert fit.feature_names == ["dose", "site[Rye]", "site[York]"]
    assert_close(fit.solution.x, np.linalg.lstsq(design, table["yield"])[0], 1e-6)


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (with_cell(7, 0, "n.a."), "`X` has 'n.a.' in column 'dose', row 7: it is not a number"),
        (with_cell(7, 0, '"0,5"'), "'0,5' in column 'dose', row 7: .*decimal"),
        (with_cell(7, 0, ""), "column 'dose', row 7: it is missing"),
        (with_cell(7, 1, ""), "column 'site', row 7: it is missing"),
        (with_cell(9, 2, "#DIV/0!"), "`y` has '#DIV/0!' in column 'yield', row 9"),
        (with_cell(9, 2, ""), "`y` has .* in column 'yield', row 9: it is missing"),
        ([lines[0], "mg,,kg", *lines[1:]], "'kg' in column 'yield', row 0: .*row of units"),
        (["Trial,of,2020", *lines], "'yield' in column '2020', row 0: .*title"),
        ([line.replace(",", ";") for line in lines], "column 'dose;site;yield', row 0: .*separator ';'"),
        (
            [lines[0], *(f"?{line[line.index(',') :]}" for line in lines[1:23]), *lines[23:]],
            "'\\?' in column 'dose', row 0",
        ),
        (
            [f"{'day' if not i else f'2024-03-0{1 + i % 5}'},{line}" for i, line in enumerate(lines)],
            "'day', row 0: .*date",
        ),
        (
            [f"{'day' if not i else f'{1 + i % 5} Mar 24'},{line}" for i, line in enumerate(lines)],
            "'day', row 0: .*date",
        ),
        ([*lines, f"{table.dose.sum():.2f},Total,{table['yield'].sum():.2f}"], "row 40: .*row of totals"),
        (
            [f"plot {i},{line}" for i, line in enumerate(lines)],
            "column 'plot 0', row 0: most rows have a text of their own",
        ),
    ],
    ids=range(14),
)
def test_a_mistake_is_named_by_its_cell_and_its_likely_cause(reader, lines, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fitted(reader, lines)


@pytest.mark.parametrize("name", ["y", "weights", "offset"])
@pytest.mark.parametrize(("bad", "shown"), [("?", "'\\?'"), (None, "None"), (np.nan, "nan")])
def test_every_column_names_its_bad_cell(name, bad, shown):
    with pytest.raises((TypeError, ValueError), match=f"`{name}` has {shown} in row 1"):
        js.fit_glm(np.eye(3), family="gaussian", **{"y": [1.0, 2, 3], name: [1.0, bad, 3]})


def test_a_target_of_weight_zero_may_be_missing():
    fit = js.fit_glm(
        table[["dose", "site"]], table["yield"].where(table.index > 0), "gaussian", weights=table.index > 0
    )
    assert_close(fit.solution.x, np.linalg.lstsq(design[1:], table["yield"][1:])[0], 1e-6)


def test_no_column_is_lost_to_a_repeated_name():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(rng.random((40, 4)), columns=["u", "u.1", "u", "w"])
    assert js.fit_glm(frame, table["yield"], "gaussian").feature_names == ["u", "u.1", "u.2", "w"]


@pytest.mark.parametrize("levels", [["75001", "10115", "02134"], [30, 20, 10]])
def test_an_arrow_dictionary_is_categorical(levels):
    rng = np.random.default_rng(1)
    codes = pa.array(rng.choice(levels, 40).tolist()).dictionary_encode()
    frame = table[["dose"]].assign(code=pd.arrays.ArrowExtensionArray(codes))
    assert js.fit_glm(frame, table["yield"], "gaussian").feature_names == [
        "dose",
        *(f"code[{c}]" for c in levels[1::-1]),
    ]


@pytest.mark.slow
def test_a_negative_binomial_with_huge_means(float32):
    rng = np.random.default_rng(1)
    X = rng.standard_normal((2000, 5))
    y = rng.negative_binomial(2, 2 / (2 + 2e7 * np.exp(X[:, 0] / 3))).astype("float32").astype(float)
    fit = js.fit_glm(X, y, js.families.negative_binomial(0.5))
    expected = sm.GLM(y, np.c_[X, np.ones(2000)], sm.families.NegativeBinomial(alpha=0.5)).fit()
    assert_close(fit.solution.x, expected.params, 1e-4)
    assert_close(fit.solution.value, np.sum((y + 2) * np.log1p(expected.mu / 2) - y * np.log(expected.mu)), 1e-4)


def test_cross_validation_survives_a_level_that_one_fold_has_to_itself():
    X = table[["dose"]].assign(site=pd.Categorical(table.site.where(table.index != 3, "Zell")))
    expected = cross_val_predict(Ridge(), pd.get_dummies(X, drop_first=True), table["yield"], cv=2)
    assert_close(cross_val_predict(GLMRegressor(), X, table["yield"], cv=2), expected, 1e-6)


def test_an_estimator_warns_of_new_levels_and_of_weights_in_another_order():
    rng = np.random.default_rng(1)
    X, weights = table[["dose", "site"]], pd.Series(1 + rng.random(40))
    with pytest.warns(UserWarning, match="`sample_weight` have the same index in another order"):
        estimator = GLMRegressor().fit(X, table["yield"], sample_weight=weights[::-1])
    with pytest.warns(UserWarning, match="'Hull'"):
        assert_close(estimator.predict(X.assign(site="Hull")), estimator.predict(X.assign(site="Ely")), 0)


def test_features_are_selected_by_column_not_by_level():
    rng = np.random.default_rng(1)
    X = table[["site", "dose"]].assign(noise=rng.random(40))
    selector = SelectFromModel(GLMRegressor(), importance_getter="column_importances_", threshold=0.3)
    assert selector.fit(X, table["yield"]).get_feature_names_out().tolist() == ["site", "dose"]


@pytest.mark.parametrize("reader", READERS)
def test_bands_with_underscores_are_categories(reader):
    bands = {"York": "18_24", "Ely": "25_34", "Rye": "35_44"}
    fit = fitted(reader, table.assign(site=table.site.map(bands)).to_csv(index=False).splitlines())
    assert fit.feature_names == ["dose", "site[25_34]", "site[35_44]"]


def test_ordinary_last_rows_are_not_taken_for_totals():
    rng = np.random.default_rng(0)
    draws = lambda n: rng.standard_normal(n), lambda n: rng.poisson(0.3, n), lambda n: rng.choice([-1, 1], n)
    for rows in rng.integers(3, 40, 300):
        check_totals(X=pd.DataFrame({i: draws[i % 3](rows) for i in range(6)}), y=pd.Series(2.0 ** np.arange(rows)))
