"""`linprog` and `quadprog`, against HiGHS and Clarabel."""

import warnings

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from helpers import assert_close

import jaxsketch as js

STATUSES = {"optimal": js.Status.CONVERGED, "infeasible": js.Status.INFEASIBLE, "unbounded": js.Status.UNBOUNDED}
KINDS = ["feasible", "degenerate", "infeasible", "unbounded"]


def random_program(kind, seed, n=60, d=12):
    rng = np.random.default_rng(seed)
    A, E, x = rng.standard_normal((n, d)), rng.standard_normal((3, d)), rng.random(d)
    root, c, slack = rng.standard_normal((5, d)), rng.standard_normal(d), rng.random(n)
    bounds = np.c_[np.where(np.arange(d) % 3, 0, -np.inf), np.where(np.arange(d) % 4 == 1, 2, np.inf)]
    if kind == "degenerate":
        slack[:20], A[1], E[2] = 0, -A[0], E[0] + E[1]
        c = -A[:4].sum(0)
    if kind == "infeasible":
        A[0], slack[0] = -A[1:4].sum(0), -slack[1:4].sum() - 0.1
    if kind == "unbounded":
        A[:, 0], E[:, 0], root[:, 0], c[0] = -np.abs(A[:, 0]), 0, 0, -0.1
    return root.T @ root, {"c": c, "A_ub": A, "b_ub": A @ x + slack, "A_eq": E, "b_eq": E @ x, "bounds": bounds}


def reference(P, c, A_ub, b_ub, A_eq, b_eq, bounds):
    x, (low, high) = cp.Variable(len(c)), np.isfinite(bounds).T
    constraints = [A_ub @ x <= b_ub, A_eq @ x == b_eq, x[low] >= bounds[low, 0], x[high] <= bounds[high, 1]]
    problem = cp.Problem(cp.Minimize(c @ x + (0 if P is None else cp.quad_form(x, P, True) / 2)), constraints)
    problem.solve(cp.SCIPY if P is None else cp.CLARABEL)
    return STATUSES[problem.status], problem.value


def solve(P, program, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", js.ConvergenceWarning)
        return js.linprog(**program, **options) if P is None else js.quadprog(P, **program, **options)


def in_other_units(P, program, seed):
    s, r, e = (10 ** np.random.default_rng(seed).uniform(-4, 4, len(program[k])) for k in ("c", "b_ub", "b_eq"))
    factors = {"c": s, "A_ub": np.outer(r, s), "b_ub": r, "A_eq": np.outer(e, s), "b_eq": e, "bounds": 1 / s[:, None]}
    return P if P is None else P * np.outer(s, s), {name: program[name] * factors[name] for name in program}


@pytest.mark.parametrize("x64", [pytest.param(True, marks=pytest.mark.slow), False])
@pytest.mark.parametrize("quadratic", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_random_programs_in_any_units(kind, quadratic, x64):
    for seed in range(8):
        P, program = random_program(kind, seed)
        P = P if quadratic else None
        status, value = reference(P, **program)
        for problem in ((P, program), in_other_units(P, program, seed)):
            with jax.enable_x64(x64):
                solution = solve(*problem)
            assert int(solution.status) == status, seed
            if status == js.Status.CONVERGED:
                assert float(solution.value) == pytest.approx(
                    value, rel=1e-6 if x64 else 2e-3, abs=1e-7 if x64 else 1e-3
                )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_barrier_method_on_random_programs(kind):
    """A degenerate program may have no strict interior. It then stalls, and says why."""
    for seed in range(5):
        program = random_program(kind, seed)[1]
        (status, value), solution = reference(None, **program), solve(None, program, accelerate=False)
        if kind == "degenerate" and not solution.converged:
            assert solution.status == js.Status.STALLED
            assert "strict interior" in solution.message
        else:
            assert solution.status == status, seed
            assert not solution.converged or solution.value == pytest.approx(value, rel=1e-6)


@pytest.mark.parametrize("accelerate", [True, False])
@pytest.mark.sampled
def test_duals_and_gap(accelerate):
    program = random_program("feasible", 0)[1]
    solution, expected = solve(None, program, accelerate=accelerate), scipy.optimize.linprog(**program)
    duals = -expected.ineqlin.marginals, -expected.eqlin.marginals, expected.lower.marginals, -expected.upper.marginals
    assert_close(tuple(solution.dual), duals, 1e-5)
    assert abs(solution.value - expected.fun) <= solution.gap < 1e-6


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.sampled
def test_tall_program_is_sketched(sparse):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((5000, 16)) * (rng.random((5000, 16)) < 0.3)
    program = {"c": rng.standard_normal(16), "b_ub": 1 + rng.random(5000), "bounds": (None, None)}
    rows, expected = scipy.sparse.csr_array(A) if sparse else A, scipy.optimize.linprog(A_ub=A, **program).x
    first, second = (js.linprog(A_ub=rows, sketch=js.sketches.sparse(), key=key, **program) for key in (0, 1))
    assert_close([first.x, second.x], [expected, expected], 1e-6)
    # Only a sketch draws on the key.
    assert np.abs(first.history.value[:3] / second.history.value[:3] - 1).max() > 1e-6


@pytest.mark.parametrize(
    "bounds", [None, (0, 1), [(-1, None)], [(0, 1), (None, 2)], np.array([[0, np.inf], [1, 1]]), [(np.nan, 1), (0, 3)]]
)
def test_every_form_of_bounds(bounds):
    program = {"c": [-1.0, -2.0], "A_ub": [[1.0, 1.0], [-1.0, 1.0]], "b_ub": [4.0, 3.0], "bounds": bounds}
    assert_close(js.linprog(**program).x, scipy.optimize.linprog(**program).x, 1e-8)


def test_scipys_bounds_class_and_no_rows():
    solution = js.linprog([1.0, -1.0], np.zeros((0, 2)), [], bounds=scipy.optimize.Bounds([-1, 0], 2))
    assert_close(solution.x, [-1, 2], 1e-8)


@pytest.mark.parametrize("accelerate", [True, False])
@pytest.mark.sampled
def test_transport_has_a_redundant_equality(accelerate):
    A_eq = np.r_[np.kron(np.eye(3), np.ones(4)), np.kron(np.ones(3), np.eye(4))]
    program = {"c": np.random.default_rng(0).random(12), "A_eq": A_eq, "b_eq": [5.0, 3, 4, 3, 3, 3, 3]}
    assert_close(js.linprog(**program, accelerate=accelerate).value, scipy.optimize.linprog(**program).fun, 1e-7)


@pytest.mark.slow
def test_vacuous_rows_and_infinite_limits_have_finite_gradients():
    def solve(A, b):
        return js.linprog([-1.0, -2.0], A, b, bounds=[(0, np.inf), (1, 1)]).value

    value, gradients = jax.value_and_grad(solve, (0, 1))(np.array([[0.0, 0], [1, 1], [1, 0]]), np.array([0, 4, np.inf]))
    assert_close(value, -5, 1e-8)
    assert np.isfinite(gradients[0]).all()
    assert_close(gradients[1][1:], [-1, 0], 1e-6)


@pytest.mark.slow
def test_a_batch_gets_a_status_each():
    programs = [random_program(kind, 0)[1] for kind in KINDS]
    solution = jax.vmap(lambda program: js.linprog(**program))(jax.tree.map(lambda *p: np.stack(p), *programs))
    assert solution.status.tolist() == [reference(None, **program)[0] for program in programs]


@pytest.mark.slow
def test_more_variables_than_rows_reach_the_tight_tolerance():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((30, 90)) * (rng.random((30, 90)) < 0.1) * 10 ** rng.uniform(-2, 2, (30, 90))
    program = {"c": rng.random(90) * (rng.random(90) < 0.5), "A_eq": A, "b_eq": A @ (100 * rng.random(90))}
    solution = js.linprog(**program)
    assert_close(solution.value, scipy.optimize.linprog(**program).fun, 1e-9)


def test_bad_values_are_named():
    P, program = random_program("feasible", 0)
    for name in ("c", "A_ub", "b_ub", "A_eq", "b_eq"):
        with pytest.raises(ValueError, match=f"`{name}`"):
            js.quadprog(P, **{**program, name: program[name] * np.nan})
    with pytest.raises(ValueError, match="`P` must be positive semidefinite"):
        js.quadprog(P - 0.01 * np.eye(12), **program)
    with pytest.raises(ValueError, match="`b_ub`"):
        js.linprog(program["c"], program["A_ub"])


@pytest.mark.slow
def test_the_gap_covers_rows_whose_terms_cancel_in_float32(float32):
    rng = np.random.default_rng(0)
    year = rng.integers(2015, 2025, 5000)
    A, price, ones = np.c_[np.ones(5000), year], 20 * (year - 2020) + rng.uniform(-5, 5, 5000), np.ones((5000, 1))
    program = [0.0, 0.0, 1.0], np.block([[A, -ones], [-A, -ones]]), np.r_[price, -price]
    solution = js.linprog(*program, bounds=(None, None))
    assert abs(solution.value - scipy.optimize.linprog(*program, bounds=(None, None)).fun) < solution.gap < 0.05
