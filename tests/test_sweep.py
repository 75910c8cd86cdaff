"""A small share of `make sweep`."""

import numpy as np
import pytest

from sweep import fits, programs
from sweep.cases import outcomes

FAMILIES = programs.FAMILIES | fits.FAMILIES
QUICK = {"linprog", "sdp", "poisson", "box"}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if name in QUICK else pytest.mark.slow) for name in FAMILIES]
)
def test_no_status_is_false_and_nearly_all_are_solved(name, lenient):
    found = outcomes(FAMILIES[name], np.float32, np.arange(200))
    assert not found["false"]
    assert len(found["solved"]) >= 190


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
