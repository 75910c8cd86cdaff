import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, compilations, logistic_data, logistic_minimizer, logistic_objective, logistic_value

import jaxsketch as js

A, y = logistic_data(correlation=0.9)
best, zeros = logistic_minimizer(A, y), np.zeros(5)
objective = logistic_objective(A, y)


def failing(*args, **options):
    with pytest.warns(js.ConvergenceWarning):
        return js.minimize(*args, **options)


def test_solution_and_history():
    solution = js.minimize(objective, zeros, record_iterates=True)
    steps, history = int(solution.num_steps), solution.history
    assert_close(solution.x, best, 1e-6)
    assert_close(solution.value, logistic_value(A, y, 1.0, best), 1e-14)
    assert "CONVERGED" in repr(solution)
    assert all(np.isfinite(column[:steps]).all() and np.isnan(column[steps:]).all() for column in history)
    assert_close(history.value[:steps], [logistic_value(A, y, 1.0, x) for x in np.asarray(history.x[:steps])], 1e-13)


@pytest.mark.parametrize("over", [None, js.sets.box(-0.3, 0.3)])
def test_the_historys_gaps_fall_with_the_true_ones_to_the_last(over):
    solve = jax.jit(lambda tol: js.minimize(objective, zeros, over=over, tol=tol))
    least, solution = solve(1e-13).value, solve(1e-3)
    values, gaps = (np.asarray(column)[: int(solution.num_steps)] for column in solution.history[:2])
    assert np.all(np.diff(gaps) < 0) and 0 < gaps[-1] <= solution.gap
    np.testing.assert_allclose(gaps[:-1], values[:-1] - least, rtol=0.5)
    assert gaps[-1] > (values[-1] - least) / 10


def test_float32(float32):
    solution = js.minimize(logistic_objective(A, y), zeros)
    assert solution.x.dtype == jnp.float32
    assert_close(solution.x, best, 1e-3)
    assert_close(js.minimize(logistic_objective(A, y), zeros + 1e9).x, best, 1e-3)


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.sampled
def test_float32_data_under_x64_compiles_once(traced):
    def solve(A, y, l2, key):
        return js.minimize(logistic_objective(A, y, l2), zeros, key=key, tol=l2 * 1e-4)

    solve = jax.jit(solve) if traced else solve
    with compilations() as first:
        solve(A.astype("float32"), y, 1.0, 0)
    with compilations() as second:
        solution = solve(2 * A.astype("float32"), 1 - y, 3.0, 1)
    assert first
    assert not second
    assert solution.converged
    assert solution.x.dtype == solution.value.dtype == jnp.float32


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_scale_of_the_objective_does_not_matter(scale):
    assert_close(js.minimize(scale * objective, zeros).x, best, 1e-6)


def test_start_at_the_optimum():
    assert js.minimize(objective, best).num_steps <= 1


def test_far_start():
    assert_close(js.minimize(objective, np.full(5, 1e3)).x, best, 1e-6)


def test_infinite_start():
    solution = failing(objective, np.full(5, np.inf))
    assert (solution.status, solution.num_steps) == (js.Status.NON_FINITE, 0)


def barrier(x):
    return jnp.sum(x - jnp.log(x))


@pytest.mark.parametrize("accelerate", [True, False])
@pytest.mark.sampled
def test_objective_with_a_domain(accelerate):
    assert_close(js.minimize(barrier, np.full(3, 10.0), accelerate=accelerate).x, np.ones(3), 1e-6)
    outside = failing(barrier, np.full(3, -1.0), accelerate=accelerate)
    assert (outside.status, outside.num_steps) == (js.Status.NON_FINITE, 0)


@pytest.mark.slow
def test_huber_loss_with_residuals_far_beyond_delta():
    rng = np.random.default_rng(0)
    A, y = rng.standard_normal((2000, 10)) * np.geomspace(1, 1e4, 10), 1e4 * rng.standard_normal(2000)
    solution = js.minimize(js.linear_loss(js.losses.huber(1.0), A, y), np.zeros(10))
    assert np.abs(np.clip(A @ np.asarray(solution.x) - y, -1, 1) @ A / A.std(0)).max() < 1e-4


@pytest.mark.slow
def test_objective_that_is_zero_at_the_start():
    P, c = A.T @ A, np.arange(5.0)
    assert_close(js.minimize(js.quadratic_cost(P) + js.linear_cost(c), zeros).x, -np.linalg.solve(P, c), 1e-8)
    assert js.minimize(js.quadratic_cost(P) + js.linear_cost(0 * c), c).converged
    flat = js.quadratic_cost(np.diag([1.0, 1, 1, 1, 0])) + js.linear_cost(c)
    assert failing(flat, zeros).status == js.Status.UNBOUNDED


@pytest.mark.slow
def test_a_constant_does_not_hide_a_slope_without_curvature(float32):
    tilted = js.quadratic_cost(np.ones((2, 2))) + js.linear_cost(np.array([-1.001, -0.999]))
    assert failing(tilted + js.smooth(lambda x: 1e8 + 0 * x[0]), np.zeros(2)).status == js.Status.UNBOUNDED


@pytest.mark.slow
def test_tolerance_is_honest_and_may_be_out_of_reach():
    for seed in range(10):
        A, y = logistic_data(seed=seed, correlation=0.99)
        tol = 10.0 ** (1 - seed)
        solution = js.minimize(logistic_objective(A, y), zeros, tol=tol, key=seed)
        assert solution.gap <= tol
        assert solution.value - logistic_value(A, y, 1.0, logistic_minimizer(A, y)) <= 2 * tol
    solution = failing(objective, zeros, tol=1e-60)
    assert solution.status == js.Status.STALLED
    assert_close(solution.x, best, 1e-10)


def test_max_steps():
    solution = failing(objective, zeros, max_steps=1)
    assert (solution.status, solution.num_steps) == (js.Status.MAX_STEPS, 1)
    assert solution.value < objective(zeros)
    assert "max_steps" in solution.message


@pytest.mark.filterwarnings("ignore::jaxsketch.ConvergenceWarning")
@pytest.mark.parametrize(("size", "accelerate"), [(3, True), (3, False), (2500, True)])
@pytest.mark.sampled
def test_sketch_smaller_than_d_or_larger_than_n(size, accelerate):
    loss = js.linear_loss(js.losses.logistic, A, y)
    solution = js.minimize(loss, zeros, sketch=js.sketches.sparse(size), accelerate=accelerate)
    assert solution.converged
    assert_close(solution.x, logistic_minimizer(A, y, 0.0), 1e-5)


def test_one_failure_in_a_batch_leaves_the_others():
    batch = np.stack([A, A, A, A])
    batch[1, 7, 2] = np.nan
    targets = np.stack([y, y, 3 * y, A[:, 0] > 0])
    solve = jax.vmap(lambda A, y: js.minimize(js.linear_loss(js.losses.logistic, A, y), zeros))
    solution, S = solve(batch, targets), js.Status
    assert solution.status.tolist() == [S.CONVERGED, S.NON_FINITE, S.INVALID_INPUT, S.UNBOUNDED]
    assert np.isfinite(solution.x).all()
    assert_close(solution.x[0], logistic_minimizer(A, y, 0.0), 1e-6)


@pytest.mark.slow
def test_partial_sketch_and_a_users_square_root():
    def root(x):
        return A[:1500] * jnp.sqrt(jax.nn.sigmoid(A[:1500] @ x) * jax.nn.sigmoid(-A[:1500] @ x))[:, None]

    head = js.smooth(js.linear_loss(js.losses.logistic, A[:1500], y[:1500]), hessian_sqrt=root)
    total = head + js.exact(logistic_objective(A[1500:], y[1500:]))
    assert_close(js.minimize(total, zeros, sketch=js.sketches.gaussian(40), accelerate=False).x, best, 1e-6)


@pytest.mark.slow
def test_wide_ridge_forms_no_square_matrix():
    rng = np.random.default_rng(0)
    A, y = rng.standard_normal((400, 60000)), rng.standard_normal(400)
    solve = jax.jit(lambda A: js.minimize(js.linear_loss(js.losses.squared, A, y) + ridge, jnp.zeros(60000)))
    ridge = js.penalties.ridge(2.0)
    compiled = solve.lower(A).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 2e9
    assert_close(compiled(A).x, A.T @ np.linalg.solve(A @ A.T + 2 * np.eye(400), y), 1e-6)


@pytest.mark.slow
def test_bare_function_of_many_parameters():
    curvatures = np.geomspace(1e4, 1, 50).tolist() + [1.0] * 2950
    target = np.random.default_rng(0).standard_normal(3000)
    solution = js.minimize(lambda x: np.array(curvatures) @ jnp.cosh(x - target), np.zeros(3000))
    assert_close(solution.x, target, 1e-5)


@pytest.mark.slow
def test_workspace_is_a_fraction_of_the_data():
    n, d = 1_000_003, 200
    solve = jax.jit(lambda A, y: js.minimize(logistic_objective(A, y), jnp.zeros(d)))
    compiled = solve.lower(jax.ShapeDtypeStruct((n, d), float), jax.ShapeDtypeStruct((n,), float)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 8 * n * d / 4


def test_impossible_size_is_refused_from_shapes():
    with pytest.raises(ValueError, match=r"limit is 32768.*default `sketch`"):
        js.minimize(barrier, np.ones(500_000), sketch=js.sketches.identity())


def test_progress_bar(capfd):
    def solve(progress):
        return jax.jit(lambda x: js.minimize(barrier, x, progress=progress).x)

    assert "callback" not in solve(False).lower(np.ones(3)).as_text()
    solve(True)(np.full(3, 2.0)).block_until_ready()
    jax.effects_barrier()
    assert "gap=" in capfd.readouterr().err


@pytest.mark.parametrize(
    "options",
    [
        {"sketch": "hadamard"},
        {"tol": -1.0},
        {"max_steps": 1.5},
        {"key": "seed"},
        {"over": (0, 1)},
        {"accelerate": "no"},
        {"backtrack": 1.0},
        {"x0": np.zeros(4)},
        {"objective": lambda x: x},
        {"sketch": js.sketches.gaussian(), "objective": barrier},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises((TypeError, ValueError), match=f"`{next(iter(options))}`"):
        js.minimize(**{"objective": objective, "x0": zeros, **options})
