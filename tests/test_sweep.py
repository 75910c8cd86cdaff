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
