"""What a solver inside a model needs: cones, warm starts, smoothing, and failures that stay in their lane."""

from functools import partial

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from convex import minimum
from helpers import assert_close, compilations, logistic_data

import jaxsketch as js

both_precisions = pytest.mark.parametrize(("x64", "tolerance"), [(False, 5e-3), (True, 1e-6)])


def onto_cone(point):
    cone = js.constraints.second_order_cone(lambda x: (x[0], x[1:]))
    solution = js.interior_point(lambda x: jnp.sum((x - point) ** 2) / 2, jnp.zeros_like(point), [cone])
    return solution.x, solution


def projection(point):
    radius = jnp.linalg.norm(point[1:])
    height = jnp.maximum(point[0] + radius, 0) / 2
    return jnp.where(radius <= point[0], point, height * jnp.append(1, point[1:] / radius))


@both_precisions
@pytest.mark.slow
def test_projecting_onto_a_cone_its_tip_included(x64, tolerance):
    points = np.r_[[[0, 0.5, -1.1], [-2, 0.3, 0.1], [2, 0.3, 0.1]], np.random.default_rng(0).standard_normal((200, 3))]
    with jax.enable_x64(x64):
        slopes, solutions = jax.jit(jax.vmap(jax.jacrev(onto_cone, has_aux=True)))(points)
    clear = np.abs(np.abs(points[:, 0]) - np.linalg.norm(points[:, 1:], axis=1)) > 0.2  # of the projection's kinks
    assert solutions.converged.all()
    assert_close(solutions.x[clear], jax.vmap(projection)(points[clear]), tolerance)
    assert_close(slopes[clear], jax.vmap(jax.jacrev(projection))(points[clear]), 10 * tolerance)


@pytest.mark.parametrize(("x64", "offset", "tolerance"), [(False, 5, 1e-4), (False, 50, 1e-4), (True, 5, 1e-6)])
@pytest.mark.sampled
@pytest.mark.slow
def test_the_smallest_ball_around_many_points(x64, offset, tolerance):
    points, center, radius = (
        offset + np.random.default_rng(0).standard_normal((2000, 4)),
        cp.Variable((1, 4)),
        cp.Variable(),
    )
    expected = minimum(radius, [cone := cp.SOC(radius * np.ones(2000), points - np.ones((2000, 1)) @ center, axis=1)])
    with jax.enable_x64(x64):
        covers = js.constraints.second_order_cone(lambda x: (jnp.full(2000, x[0]), points - x[None, 1:]))
        solution = js.interior_point(js.linear_cost(np.eye(5)[0]), np.zeros(5), [covers], sketch=js.sketches.sparse())
    assert_close(solution.value, expected, tolerance)
    assert float(solution.value) - expected <= solution.gap + 1e-7
    assert_close(tuple(solution.dual[0]), cone.dual_value, 0.05)


def control_problem(seed, shift):
    rng, moves = np.random.default_rng(seed), np.random.default_rng(seed + 1000)
    root, c, G, E = (rng.standard_normal(shape) for shape in ((20, 20), 20, (40, 20), (3, 20)))
    data = {"c": 3 * c, "A_ub": G, "b_ub": 1 + rng.random(40), "A_eq": E, "b_eq": rng.random(3)}
    moved = {name: value * (1 + shift * moves.standard_normal(value.shape)) for name, value in data.items()}
    return {"P": root.T @ root / 20 + np.eye(20) / 10, "bounds": np.tile([-1.0, 1], (20, 1)), **moved}


solve_each = jax.jit(jax.vmap(lambda problem, earlier: js.quadprog(**problem, warm_start=earlier)))


@pytest.mark.slow
def test_a_warm_start_halves_the_steps_and_a_bad_one_does_no_harm():
    before, after = (
        jax.tree.map(lambda *a: np.stack(a), *(control_problem(s, shift) for s in range(32))) for shift in (0, 0.01)
    )
    earlier, cold = solve_each(before, None), solve_each(after, None)
    warm = solve_each(after, earlier)
    assert warm.converged.all() and 2 * warm.num_steps.sum() <= cold.num_steps.sum()
    assert_close(warm.x, cold.x, 1e-5)
    for spoil in (lambda a: a[::-1], lambda a: -1e9 * a, lambda a: a * np.nan, lambda a: 0 * a):
        bad = solve_each(after, jax.tree.map(lambda a, f=spoil: f(a) if a.dtype == float else a, earlier))
        assert bad.converged.all()
        assert_close(bad.x, cold.x, 1e-5)
    with pytest.raises(ValueError, match="`warm_start`"):
        js.quadprog(**control_problem(0, 0), warm_start=earlier)


@pytest.mark.slow
def test_a_portfolio_starts_warm():
    rng = np.random.default_rng(1)
    returns = 0.01 + rng.standard_normal((200, 10)) / 10
    earlier, cold = js.portfolio(returns, 2.0), js.portfolio(returns, 2.02)
    warm = js.portfolio(returns, 2.02, warm_start=earlier)
    assert 2 * warm.num_steps <= cold.num_steps
    assert_close(warm.x, cold.x, 1e-5)


@both_precisions
@pytest.mark.sampled
@pytest.mark.slow
def test_smoothing_gives_the_central_points_derivative(x64, tolerance):
    rng = np.random.default_rng(0)
    c, G, h, probe = rng.standard_normal(4), rng.standard_normal((20, 4)), 1 + rng.random(20), rng.standard_normal(4)

    def central(c, h, smoothing):
        x = np.zeros(4)
        for _ in range(300):
            weights = 1 / (h - G @ x)
            gradient = c / smoothing + weights @ G
            step = np.linalg.solve(G.T @ (G * weights[:, None] ** 2), gradient)
            x -= step / (1 + np.sqrt(gradient @ step))
        return probe @ x

    both = jax.jit(
        jax.value_and_grad(lambda c, h, k: probe @ js.linprog(c, G, h, bounds=(None, None), smoothing=k).x, (0, 1))
    )
    for smoothing in (1.0, 0.02):
        with jax.enable_x64(x64):
            (value, slopes), (sharp, flat) = both(c, h, smoothing), both(c, h, 0.0)
        expected = [
            central(c + step[:4], h + step[4:], smoothing) - central(c - step[:4], h - step[4:], smoothing)
            for step in 1e-5 * np.eye(24)
        ]
        assert_close(slopes, np.array(expected) / 2e-5, tolerance)
        assert value == sharp and np.abs(flat[0]).max() < 1e-3


@pytest.mark.parametrize("as_rows", [False, True])
@pytest.mark.slow
def test_smoothing_treats_a_fixed_variable_as_if_it_were_removed(as_rows, float32):
    def slopes(c, total, **limits):
        solve = partial(js.linprog, A_eq=np.ones((1, len(c))), b_eq=[total], smoothing=0.1, **limits)
        return jax.jit(jax.jacrev(lambda c: solve(c).x))(jnp.array(c))

    fixed = {"A_ub": [[0, 0, 0, 1], [0, 0, 0, -1]], "b_ub": [0.25, -0.25]}
    fixed = fixed if as_rows else {"bounds": [(0, None)] * 3 + [(0.25, 0.25)]}
    assert_close(slopes([1, 1.2, 1.5, 2], 1.0, **fixed), np.pad(slopes([1, 1.2, 1.5], 0.75), (0, 1)), 0.01)


@pytest.mark.slow
def test_a_failed_problem_spoils_no_shared_gradient():
    def total(G, limits):
        solutions = jax.vmap(lambda h: js.quadprog(np.eye(2), -np.ones(2), G, h))(limits)
        return jnp.where(solutions.converged, solutions.x[:, 0], 0.0).sum()

    G, good, slope = np.array([[1.0, 2], [-1, -2]]), [1.0, 5], jax.jit(jax.grad(total))
    assert_close(3 * slope(G, np.array([good, [1, -5], [np.nan, 1]])), slope(G, np.array([good] * 3)), 1e-9)


@pytest.mark.parametrize("solve", [lambda X, y: js.fit_glm(X, y, "logistic").solution, js.lstsq], ids=["glm", "lstsq"])
@pytest.mark.sampled
@pytest.mark.slow
def test_one_more_row_of_numpy_data_compiles_nothing(solve):
    X, y = logistic_data(1100)
    solve(X[:1030], y[:1030])
    with compilations() as compiled:
        solution = solve(X[:1031], y[:1031])
    assert not compiled
    assert_close(solution.x, solve(*jax.device_put((X[:1031], y[:1031]))).x, 1e-7)
