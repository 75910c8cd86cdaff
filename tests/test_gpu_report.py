"""The stored answers of `make gpu` are other solvers' answers, and its report survives what goes wrong."""

import json
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
from helpers import assert_close, logistic_minimizer

from benchmarks.gpu import checks
from benchmarks.gpu.__main__ import Report

X, RESPONSE, LABELS = (array.astype(float) for array in (checks.X, checks.RESPONSE, checks.LABELS))


def by_cvxpy(objective, constraints=lambda x: []):
    x = cp.Variable(32)
    cp.Problem(cp.Minimize(objective(x)), constraints(x)).solve(cp.CLARABEL)
    return x.value


def curve(counts):
    params, covariance = scipy.optimize.curve_fit(lambda t, a, b: a * np.exp(-b * t), checks.TIMES, counts)
    return [*params, *100 * np.sqrt(np.diag(covariance))]


REFERENCES = {
    "surface": lambda: checks.HEIGHTS,
    "decayed": lambda: logistic_minimizer(X, LABELS, checks.DECAY * len(X)),
    "logistic": lambda: logistic_minimizer(X, LABELS),
    "sparse": lambda: logistic_minimizer(X * (X > 1), LABELS),
    "tall": lambda: logistic_minimizer(*(array.astype(float) for array in checks.table(*checks.TALL)[::2])),
    "slope": lambda: (logistic_minimizer(X, LABELS, 1.01) - logistic_minimizer(X, LABELS, 0.99)) / 0.02,
    "lstsq": lambda: np.linalg.lstsq(X, RESPONSE)[0],
    "wide": lambda: np.linalg.lstsq(X[:16], RESPONSE[:16])[0],
    "lasso": lambda: by_cvxpy(lambda x: cp.quad_form(x, X.T @ X) / 2 - RESPONSE @ X @ x + 100 * cp.norm1(x)),
    "linprog": lambda: scipy.optimize.linprog(X[0], X[:512], 1 + LABELS[:512], bounds=(-1, 1)).fun,
    "quadprog": lambda: by_cvxpy(
        lambda x: cp.sum_squares(x) / 2 + X[0] @ x, lambda x: [X[:512] @ x <= 1 + LABELS[:512]]
    ),
    "sdp": lambda: np.linalg.eigvalsh(checks.COVARIANCE.astype(float))[-1],
    "disc": lambda: [-0.6, -0.8],
    "curves": lambda: list(map(curve, checks.DECAYS)),
    "valley": lambda: (
        scipy.optimize.minimize(
            scipy.optimize.rosen, np.zeros(8), jac=scipy.optimize.rosen_der, bounds=8 * [(None, 0.5)], tol=1e-15
        ).x
    ),
}


@pytest.mark.parametrize("name", {check.answer: None for check in checks.CHECKS.values()})
def test_a_stored_answer_is_another_solvers(name):
    stored = json.loads(checks.ANSWERS.read_text(encoding="utf-8"))[name]
    assert_close(np.array(stored), np.ravel(REFERENCES[name]())[: checks.STORED], 1e-5)


def test_the_report_names_what_it_skips_and_what_fails(tmp_path):
    report = Report(tmp_path / "report.md", seconds=np.inf)
    report.add("First", ["Job", "Result"], {"Fine": lambda: ["1"], "Bare": lambda: __import__("no_such_package.data")})
    assert not report.has_failed
    report.add("Second", ["Job", "Result"], {"Broken": lambda: 1 / 0})
    report.seconds = -1
    report.add("Third", ["Job", "Result"], {"Late": lambda: ["2"]})
    text = report.path.read_text(encoding="utf-8")
    rows = "| Fine | 1 |", "| Bare | skipped: needs `no_such_package` |", "| Late | skipped: no time left |"
    assert report.has_failed and all(
        part in text for part in (*rows, "ZeroDivisionError", "Something failed", "jaxlib")
    )


@pytest.mark.slow
def test_it_imports_only_what_the_package_needs():
    program = "import sys, benchmarks.gpu.__main__; print(*{name.partition('.')[0] for name in sys.modules})"
    imported = subprocess.check_output(
        [sys.executable, "-c", program], cwd=Path(__file__).parents[1], text=True
    ).split()
    assert "jaxsketch" in imported
    assert not {"equinox", "matplotlib", "mlxtend", "optimistix", "pandas", "sklearn", "tqdm"}.intersection(imported)
