import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from convex import minimum
from helpers import assert_close, logistic_data

import jaxsketch as js


@pytest.mark.parametrize("strategy", ["full", "partial", "float32"])
@pytest.mark.slow
def test_every_kind_of_constraint_from_an_infeasible_start(strategy):
    A, y = logistic_data(300, 4)
    G, x = np.random.default_rng(1).standard_normal((50, 4)), cp.Variable(4)
    expected = [
        G @ x <= 1,
        cp.sum(x) == 0.1,
        x >= -0.25,
        cp.bmat([[0.2, x[0]], [x[0], 0.2]]) >> 0,
        cp.sum_squares(x) <= 0.2,
    ]
    value = minimum(cp.sum(cp.logistic(A @ x)) - y @ A @ x, expected)
    with jax.enable_x64(strategy != "float32"):
        rows = js.constraints.linear(G, np.ones(50))
        constraints = [
            js.exact(rows) if strategy == "partial" else rows,
            js.constraints.equality(np.ones((1, 4)), [0.1]),
            js.constraints.bounds(-0.25, None),
            js.constraints.psd(lambda x: jnp.array([[0.2, x[0]], [x[0], 0.2]])),
            js.constraints.convex(lambda x: x @ x - 0.2),
        ]
        objective, options = js.linear_loss(js.losses.logistic, A, y), {"accelerate": strategy != "partial"}
        solution = js.interior_point(objective, np.full(4, 5.0), constraints, sketch=js.sketches.sparse(), **options)
    assert -1e-4 * value < float(solution.value) - value <= float(solution.gap) + 1e-6
    assert_close(solution.value, value, 1e-3 if strategy == "float32" else 1e-7)
    duals = [*solution.dual[:2], solution.dual[2].lower, *solution.dual[3:]]
    assert_close(duals, [constraint.dual_value for constraint in expected], 5e-2 if strategy == "float32" else 1e-3)


@pytest.mark.slow
def test_start_on_a_bound_and_infeasible_constraints():
    def solve(radius):
        constraints = [js.constraints.bounds(1.0, np.inf), js.constraints.convex(lambda x: x @ x - radius**2)]
        return js.interior_point(js.linear_cost([1.0, -1.0]), np.ones(2), constraints)

    solution = jax.vmap(solve)(np.array([5**0.5, 1.0]))
    assert solution.status.tolist() == [js.Status.CONVERGED, js.Status.INFEASIBLE]
    assert_close(solution.x[0], [1, 2], 1e-6)


@pytest.mark.parametrize("growth", [3.0, 50.0])
def test_the_centres_follow_barrier_start_and_barrier_growth(growth):
    """The centre of `τ x − log x` is `1 / τ`."""
    options = {"barrier_start": 2.0, "barrier_growth": growth, "record_path": True}
    solution = js.interior_point(js.linear_cost([1.0]), np.ones(1), [js.constraints.bounds(0.0, None)], **options)
    np.testing.assert_allclose(solution.path[:4, 0], 0.5 / growth ** np.arange(4), rtol=1e-2)


@pytest.mark.slow
def test_a_weak_slope_is_followed_to_a_distant_bound():
    def solve(c, lower):
        return js.interior_point(
            js.linear_cost(c), np.array([2.0, 0.0]), [js.constraints.bounds(np.array(lower), None)]
        )

    assert_close(solve([1, 1e-12], [1, -1e13]).value, -9, 1e-6)
    assert_close(solve([1.0, 0.0], [1.0, -1.0]).value, 1, 1e-6)  # The optimal face is unbounded.


@pytest.mark.slow
def test_a_distant_start_does_not_loosen_the_tolerance(float32):
    A, y = logistic_data(300, 4)
    objective, constraint = js.linear_loss(js.losses.squared, A, y - 0.5), js.constraints.bounds(0.0, None)
    expected = scipy.optimize.nnls(A, y - 0.5)[1] ** 2 / 2
    assert_close(js.interior_point(objective, np.full(4, 1e6), [constraint]).value, expected, 1e-3)


@pytest.mark.slow
def test_sketched_path_of_the_polygon_approaches_the_exact_one():
    angles = 2 * np.pi * np.arange(32) / 32
    polygon = {
        "c": [1.0, 0.35],
        "A_ub": np.c_[np.cos(angles), np.sin(angles)],
        "b_ub": np.ones(32),
        "bounds": (None, None),
    }
    options = {"accelerate": False, "record_iterates": True, "record_path": True, "barrier_start": 10.0}

    def solve(sketch):
        return jax.tree.map(
            lambda *leaves: np.stack(leaves),
            *(js.linprog(**polygon, sketch=sketch, key=key, **options) for key in range(12)),
        )

    exact, distances = solve(js.sketches.identity()), []
    for size in (2, 8, 32):
        solution = solve(js.sketches.gaussian(size))
        assert solution.converged.all()
        assert_close(solution.x, exact.x, 1e-6)
        assert_close(solution.path[:, :5], exact.path[:, :5], 2e-3)
        distances.append(np.linalg.norm(solution.history.x[:, :8] - exact.history.x[:, :8], axis=2).mean())
    assert distances[0] > distances[1] > distances[2]
