"""The logistic regression of the paper's section 5.4: 16384 × 100, with sketches of 6d rows."""

import numpy as np
import pytest
from helpers import SKETCHES, assert_close, labels, logistic_data, logistic_objective
from sklearn.linear_model import LogisticRegression

import jaxsketch as js


@pytest.fixture(scope="module")
def problem():
    A, y = logistic_data(16384, 100, correlation=0.99)
    return A, y, LogisticRegression(solver="newton-cholesky", fit_intercept=False, tol=1e-12).fit(A, y).coef_[0]


@pytest.fixture(scope="module")
def conditioned():
    rng = np.random.default_rng(1)
    left, right = (np.linalg.qr(rng.standard_normal((rows, 100)))[0] for rows in (16384, 100))
    return [100 * (left * np.geomspace(1, 1 / kappa, 100)) @ right for kappa in (1, 1e5)], labels(rng, left)


@pytest.mark.parametrize("accelerate", [True, False])
@pytest.mark.parametrize("name", [*reversed(SKETCHES), "identity"])
@pytest.mark.sampled
def test_reaches_scikit_learns_answer_whatever_the_conditioning(name, accelerate, problem, conditioned, request):
    A, y, expected = problem
    if name in ("gaussian", "rademacher"):
        request.getfixturevalue("optimized")
    sketch = js.sketches.identity() if name == "identity" else getattr(js.sketches, name)(600)

    def solve(A, y, l2, **options):
        return js.minimize(logistic_objective(A, y, l2), np.zeros(100), sketch=sketch, accelerate=accelerate, **options)

    solution = solve(A, y, 1.0, tol=1e-11)
    assert solution.converged
    assert_close(solution.x, expected, 1e-5)
    if name in ("gaussian", "rademacher") and not accelerate:
        return  # Ten million random numbers a step are slow to draw, and these two are invariant by construction.
    easy, hard = (solve(A, conditioned[1], 0.0, tol=1e-4) for A in conditioned[0])
    assert easy.converged
    assert hard.converged
    assert hard.num_steps <= easy.num_steps + 3
