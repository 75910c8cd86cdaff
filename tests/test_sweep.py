"""A small part of `make sweep`."""

import warnings

import jax
import numpy as np
import pytest
import scipy.optimize

from sweep import curves, functions
from sweep.__main__ import FAMILIES
from sweep.cases import outcomes

QUICK = {"linprog", "poisson", "peak, curve_fit"}
NAMES = [
    name
    for name in FAMILIES
    if name not in curves.FAMILIES | functions.FAMILIES
    or name.startswith(("peak, c", "peak in a box, m", "saturation, min", "lag, curve", "function, dip"))
]


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if name in QUICK else pytest.mark.slow) for name in NAMES]
)
def test_no_status_is_false_and_nearly_all_are_solved(name, lenient):
    found = outcomes(FAMILIES[name], np.float32, np.arange(200))
    assert not found["false"]
    # Some starts of a curve, or of a dip with no box around it, lead off to a plateau.
    assert len(found["solved"]) >= (170 if name in curves.FAMILIES or name == "function, dip" else 190)


@pytest.mark.parametrize("name", ["linprog", "quadprog", "lstsq", "logistic", "peak in a box, minimize"])
@pytest.mark.sampled
def test_no_status_is_false_without_rescue(name, lenient):
    """Half or more of the convex problems are singular, infeasible or unbounded."""
    found = outcomes(FAMILIES[name], np.float32, np.arange(200), rescue=False)
    assert not found["false"]
    assert len(found["solved"]) >= 40


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "dtype", "seeds"),
    [
        pytest.param("quadprog", np.float64, [2135, 4651], id="a ray that only specks block"),
        pytest.param("l1 ball", np.float64, [609, 1683], id="a faint slope along dependent columns"),
        pytest.param("function, wells", np.float32, [18], id="a maximum at zero, in large units"),
        pytest.param("lstsq", np.float32, [3192], id="rounding in a null vector, in small units"),
        pytest.param("wide box", np.float32, [211], id="rounding in a nearly exact fit's value"),
    ],
)
def test_rare_traps(name, dtype, seeds, lenient):
    assert not outcomes(FAMILIES[name], dtype, np.array(seeds))["false"]


@pytest.mark.slow
def test_a_parameter_whose_influence_is_below_rounding_gets_no_claim(lenient):
    assert outcomes(FAMILIES["dose response, minimize"], np.float32, np.array([700167]), rescue=False)["unsolved"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["two decays", "dose response", "ring-down"])
def test_we_fit_as_many_curves_as_scipy_from_the_same_starts(name, float32, lenient):
    curve = curves.CURVES[name]
    problems = [curves.problem(np.random.default_rng(seed), np.float32, curve) for seed in range(100)]
    batch = {key: np.stack([data[key] for data, _ in problems]) for key in problems[0][0]}
    ours = jax.vmap(lambda data: curves.solve(curve, False, "curve_fit", **data))(batch).x

    def by_scipy(data):
        try:
            return scipy.optimize.curve_fit(lambda x, *p: curve.formula(np, p, x), data["x"], data["y"], data["start"])[
                0
            ]
        except RuntimeError:
            return data["start"]

    def are_best(answers, data, true):
        def squares(p):
            return np.sum((curve.formula(np, np.asarray(p, float), data["x"]) - data["y"]) ** 2)

        least = squares(true * curves.refit(curve, data, true, true, False)[1].x)
        return [squares(p) <= 1.01 * least for p in answers]

    with warnings.catch_warnings(action="ignore"):
        solved = [are_best((x, by_scipy(data)), data, true) for x, (data, true) in zip(ours, problems, strict=True)]
    by_us, by_them = np.sum(solved, axis=0)
    assert by_us >= max(by_them, 90)
