"""Inputs of the kinds that people report against solvers, and JAX used as its docs say."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as orbax
import pandas as pd
import pytest
import scipy.optimize
from helpers import assert_close, logistic_data
from jax.sharding import PartitionSpec

import jaxsketch as js

X, y = logistic_data()
quiet = pytest.mark.filterwarnings("ignore::jaxsketch.ConvergenceWarning")


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.sampled
def test_a_huge_limit_is_as_good_as_none(x64):
    with jax.enable_x64(x64):
        for huge in (1e6, 1e10, 1e12, 1e20, 1e30):
            assert_close(js.quadprog(np.eye(2), [-1.0, 1.0], bounds=(0, huge)).x, [1, 0], 1e-3)
            for limit, bounds in ((huge, (0, np.inf)), (np.inf, (0, huge))):
                assert_close(js.linprog([-1.0, -2.0], [[1.0, 1], [1, 0]], [4, limit], bounds=bounds).value, -8, 1e-5)
            assert abs(js.linprog([1.0, 2.0], [[1.0, 1], [1, 0]], [huge, huge]).value) < 1e-6


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.slow
def test_a_huge_limit_still_holds(x64):
    with jax.enable_x64(x64):
        for huge in (1e6, 1e10, 1e12, 1e20 if x64 else 1e14):
            assert_close(jax.jit(js.linprog)(np.array([-1.0, -2.0]), np.eye(2), np.full(2, huge)).x, [huge, huge], 1e-3)
            mixed = jax.jit(js.linprog)(np.array([-1.0, -2.0]), np.eye(2), np.array([huge, 4.0]))
            assert (mixed.converged and mixed.x[1] < 4.01) or (mixed.status == js.Status.STALLED and huge > 1e6)


@pytest.mark.parametrize(("x64", "speck"), [(False, 6e-17), (False, 4e-8), (True, 6e-17), (True, 1e-40)])
def test_a_speck_does_not_set_the_units(x64, speck):
    with jax.enable_x64(x64):
        rows = [[1, speck], [0, 1], [-1, 0], [0, -1]]
        assert_close(js.linprog([-1.0, -1.0], rows, [1, 2, -0.5, -1], bounds=(None, None)).x, [1, 2], 1e-4)


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_columns_whose_squares_are_out_of_range(scale, float32):
    assert_close(js.lstsq(scale * X[:50, :3], X[:50, :3] @ [1, 2, 3]).x, np.array([1, 2, 3]) / scale, 1e-5)


@pytest.mark.slow
def test_a_huge_group_does_not_drown_a_small_one(float32):
    rng = np.random.default_rng(1)
    groups, means = np.arange(2000) % 3, np.array([1e8, 20, 2])
    counts = rng.poisson(means[groups])
    for baseline in range(3):
        design = np.delete(np.eye(3), baseline, axis=1)
        fit = js.fit_glm(design[groups], counts, "poisson")
        assert fit.converged
        np.testing.assert_allclose(fit.predict(design), np.bincount(groups, counts) / np.bincount(groups), rtol=0.02)


@quiet
@pytest.mark.slow
def test_powers_that_float32_cannot_tell_apart(float32):
    rng = np.random.default_rng(1)
    t = rng.random(2000)
    powers, targets = np.vander(t, 11)[:, :-1], np.sin(12 * t) + 0.01 * rng.standard_normal(2000)
    fit = js.fit_glm(powers, targets, "gaussian")
    least = np.polynomial.Polynomial.fit(t, targets, 10, full=True)[1][0][0] / 2
    assert fit.solution.value - least <= fit.solution.gap and not fit.converged


@quiet
@pytest.mark.slow
def test_a_constant_does_not_hide_a_faint_slope(float32):
    tilted = js.quadratic_cost(np.diag([1.0, 0])) + js.linear_cost([1, -0.1]) + js.smooth(lambda x: 1e4 + 0 * x[0])
    assert js.interior_point(tilted, np.ones(2), [js.constraints.bounds(0.0, None)]).status == js.Status.UNBOUNDED
    tilted = js.quadratic_cost(np.ones((2, 2))) + js.linear_cost([-1.01, -0.99]) + js.smooth(lambda x: 1e8 + 0 * x[0])
    assert js.minimize(tilted, np.zeros(2)).status == js.Status.UNBOUNDED


@pytest.mark.slow
def test_a_free_coefficient_at_zero_has_its_derivative():
    slopes = jax.grad(lambda y: js.fit_glm(np.arange(4.0)[:, None], y, "gaussian", l1=100).intercept)
    assert_close(slopes(np.array([1.0, -1, 1, -1])), np.full(4, 0.25), 1e-8)


def test_an_update_does_not_round_out_of_the_box(float32):
    optimizer, x = js.newton_sketch(over=js.sets.box(1e-8, 10)), jnp.array([5.0, 0.3, 7.7])
    updates, _ = optimizer.update(2 * (x + 1), optimizer.init(x), x, value_fn=lambda x: jnp.sum((x + 1) ** 2))
    assert np.all((optax.apply_updates(x, updates) >= np.float32(1e-8)) & (x + updates < 1e-5))


def test_an_aligned_array_is_copied():
    memory = np.ones(4096 + 8)
    aligned = memory[-memory.ctypes.data % 64 // 8 :][:4096].reshape(-1, 2)
    objective = js.linear_loss(js.losses.squared, aligned, np.zeros(2048))
    aligned[:] = 0
    assert objective(np.ones(2)) == 4096


@pytest.mark.parametrize("loss", [js.losses.huber(1.35), optax.losses.huber_loss])
@pytest.mark.slow
def test_a_robust_loss_on_an_exact_line(loss):
    t = np.arange(20.0)
    assert_close(js.minimize(js.linear_loss(loss, np.c_[t, t * 0 + 1], 2 * t + 1), np.zeros(2)).x, [2, 1], 1e-9)


@pytest.mark.slow
def test_wide_non_negative_least_squares():
    rng = np.random.default_rng(1)
    for _ in range(24):
        A, b = rng.standard_normal((40, 60)), rng.standard_normal(40)
        solution = js.minimize(js.linear_loss(js.losses.squared, A, b), np.zeros(60), over=js.sets.nonnegative())
        assert solution.value == pytest.approx(scipy.optimize.nnls(A, b)[1] ** 2 / 2, abs=1e-10)


@pytest.mark.slow
def test_odd_containers_give_the_same_fit():
    clean = js.fit_glm(X, y, "logistic")
    for table in (X.astype(">f8"), pd.DataFrame(X, columns=["nse", "tocsr", "todense", "isna", "dtype"])):
        assert_close(js.fit_glm(table, y.astype(">i4"), "logistic").coef, clean.coef, 1e-12)
    assert_close(jax.device_get(clean).predict(X), clean.predict(X), 1e-14)
    assert js.sets.box([0, 0], [None, 700]).project(np.full(2, 1e3)).tolist() == [1e3, 700]


@pytest.mark.slow
def test_a_healthy_solve_passes_under_debug_nans():
    with jax.debug_nans(True):
        fit, program = js.fit_glm(X, y, "logistic"), js.linprog([-1.0, -2.0], [[1.0, 1]], [4.0], bounds=(0, None))
        curve = js.curve_fit(lambda p, t: jnp.exp(p * t), X[:50, 0], np.exp(X[:50, 0] / 2), 1.0)
        assert fit.converged and program.converged and curve.converged
        assert np.isfinite(jax.jit(lambda X: js.fit_glm(X, y, "logistic", rescue=False).coef)(X)).all()
    assert np.isnan(fit.solution.history.value[-1])


def test_orbax_saves_a_solution_with_no_equalities(tmp_path):
    solution = js.linprog([-1.0, -2.0], [[1.0, 1], [1, 0]], [4.0, 5.0])
    with orbax.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "solution", solution)
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "solution", solution)
    assert_close([restored.x, restored.dual.inequality], [solution.x, solution.dual.inequality], 0)
    assert restored.dual.equality.shape == (0,)


SOLVES = {
    "fit_glm": lambda X, y: js.fit_glm(X, y, "logistic").coef,
    "grad": jax.grad(lambda X, y: js.lstsq(X, y).x[0], 1),
    "linprog": lambda X, y: js.linprog(X[0], X, 1 + y, bounds=(-1, 1)).x,
    "closure": lambda X, y: js.minimize(lambda x: jnp.sum((X @ x - y) ** 2), jnp.zeros(5)).x,
}


@pytest.mark.parametrize("name", SOLVES)
@pytest.mark.sampled
def test_a_solve_on_each_device(name):
    rows, mesh = PartitionSpec("rows"), jax.make_mesh((4,), ("rows",), (jax.sharding.AxisType.Auto,))
    each = jax.jit(jax.shard_map(SOLVES[name], mesh=mesh, in_specs=rows, out_specs=rows))(X, y)
    assert_close(each, [SOLVES[name](*part) for part in zip(np.split(X, 4), np.split(y, 4), strict=True)], 1e-6)


def test_a_sketch_of_many_rows_differentiates():
    rng = np.random.default_rng(1)
    M, sketch = rng.standard_normal((20_000, 3)), js.sketches.gaussian(100)
    assert_close(np.sum(M * jax.grad(lambda M: sketch.apply(0, M).sum())(M)), sketch.apply(0, M).sum(), 1e-9)


def test_more_rows_than_32_bits_count_over_several_devices(float32):
    rows = jax.sharding.NamedSharding(jax.make_mesh((4,), ("rows",)), PartitionSpec("rows"))
    shapes = [jax.ShapeDtypeStruct(shape, "float32", sharding=rows) for shape in ((2**32, 512), (2**32,))]
    assert jax.eval_shape(SOLVES["fit_glm"], *shapes).shape == (512,)


PRODUCTS = {
    "nuclear ball": lambda A: (
        js.minimize(js.linear_loss(js.losses.squared, A, A), A[:5], over=js.sets.nuclear_ball(1.0)).x
    ),
    "wide lstsq": lambda A: js.lstsq(A.T, A[0]).x,
    "projection": lambda A: js.sets.nuclear_ball(1.0).project(A) + js.sets.tv_ball(1.0).project(A[:, 0])[:, None],
    "hessian_sqrt": lambda A: js.hessian_sqrt(
        js.linear_loss(js.losses.softmax, A, A[:, 0] > 0) + js.quadratic_cost(jnp.diag(A[:2].ravel())), A[:2].T
    ),
    "predict": lambda A: js.fit_glm(A, A[:, 0], "gaussian").standard_errors(A, A[:, 1]).coef,
}


@pytest.mark.parametrize("name", PRODUCTS)
@pytest.mark.sampled
def test_derivatives_ask_for_full_precision(name, float32):
    text = jax.jit(jax.value_and_grad(lambda A: PRODUCTS[name](A).sum())).lower(X[:20]).as_text()
    assert {"HIGHEST" in line for line in text.splitlines() if "dot_general" in line} == {True}
