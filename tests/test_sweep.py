"""A small share of `make sweep`."""

import numpy as np
import pytest

from sweep import curves
from sweep.__main__ import FAMILIES
from sweep.cases import outcomes

QUICK = {"linprog", "sdp", "poisson", "box", "peak, curve_fit"}
NAMES = [name for name in FAMILIES if name not in curves.FAMILIES or name.startswith(("peak", "saturation, min"))]


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if name in QUICK else pytest.mark.slow) for name in NAMES]
)
def test_no_status_is_false_and_nearly_all_are_solved(name, lenient):
    found = outcomes(FAMILIES[name], np.float32, np.arange(200))
    assert not found["false"]
    assert len(found["solved"]) >= (170 if name in curves.FAMILIES else 190)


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
        pytest.param("lstsq", np.float32, [3192], id="rounding in a null vector, in small units"),
        pytest.param("wide box", np.float32, [211], id="rounding in a nearly exact fit's value"),
    ],
)
def test_rare_traps(name, dtype, seeds, lenient):
    assert not outcomes(FAMILIES[name], dtype, np.array(seeds))["false"]
