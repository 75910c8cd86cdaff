"""Each stage of each recipe has its effect, against the same arithmetic in NumPy."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, logistic_data, logistic_minimizer, logistic_objective, logistic_value
from scipy.special import expit

import jaxsketch as js
from jaxsketch.solvers.newton.line_search import Line, secant_search
from jaxsketch.solvers.newton.recipes import exact_marquardt, sketched_marquardt
from jaxsketch.solvers.newton.recipes.inexact_newton import short_of_the_boundary

A, y = logistic_data(correlation=0.9)
objective, far = logistic_objective(A, y), np.full(5, 3.0)


def derivatives(x):
    chance = expit(A @ x)
    return (chance - y) @ A + x, A.T @ (A * (chance * (1 - chance))[:, None]) + np.eye(5)


@pytest.mark.parametrize(("a", "b"), [(0.1, 0.5), (0.45, 0.5), (0.1, 0.8)])
def test_the_papers_method_is_damped_newton_with_its_a_and_b(a, b):
    options = {"sketch": js.sketches.identity(), "accelerate": False, "record_iterates": True}
    history, x = js.minimize(objective, far, sufficient_decrease=a, backtrack=b, **options).history, far
    for step in range(4):
        gradient, hessian = derivatives(x)
        direction, size = -np.linalg.solve(hessian, gradient), 1.0
        while (
            logistic_value(A, y, 1, x + size * direction) > logistic_value(A, y, 1, x) + a * size * gradient @ direction
        ):
            size *= b
        x = x + size * direction
        assert_close(history.step_size[step], size, 1e-12)
        assert_close(history.x[step], x, 1e-9)


def test_a_named_damping_is_the_one_that_is_added():
    @jax.jit
    def update(damping):
        optimizer = js.scale_by_newton_sketch(damping=damping)
        return optimizer.update(derivatives(far)[0], optimizer.init(far), far, value_fn=objective)

    gradient, hessian = derivatives(far)
    for damping in (0.0, 30.0, 1e4):
        updates, state = update(damping)
        assert_close(updates, np.linalg.solve(hessian + damping * np.eye(5), gradient), 1e-10)
        assert state.damping == damping


def test_damping_rises_after_a_short_step_and_falls_after_a_long_one():
    optimizer = js.scale_by_newton_sketch()

    @jax.jit
    def damping_after(x):
        state = optimizer.init(x)._replace(count=jnp.int32(1), damping=jnp.float64(1e-3))
        return optimizer.update(jnp.tanh(x), state, x, value_fn=lambda x: jnp.log(jnp.cosh(x)))[1].damping

    assert damping_after(0.1) < 1e-3 < damping_after(4.0)


def test_the_secant_search_is_exact_on_a_parabola_and_backs_out_of_nan():
    @jax.jit
    def search(least, edge):
        def at(t):
            return jnp.where(t < edge, (t - least) ** 2, jnp.nan), 2 * (t - least)

        return secant_search(Line(at, least**2, -2 * least, 0.0)).step_size

    for least in (0.01, 0.3, 3.0):
        assert search(least, np.inf) == pytest.approx(least, rel=1e-9)
    assert 0.09 < search(1.0, 0.1) < 0.1


def test_reweighting_gives_a_robust_loss_curvature_far_from_the_data():
    targets = 1e4 * np.random.default_rng(0).standard_normal(len(A))
    assert js.minimize(js.linear_loss(js.losses.huber(1.0), A, targets), np.zeros(5)).num_steps <= 30


class Overstating(js.sketches.Sketch):
    def apply_block(self, key, block, offset, num_rows, step):
        return 1e6 * block[: self.size]


@pytest.mark.filterwarnings("ignore::jaxsketch.ConvergenceWarning")
def test_only_the_true_hessian_confirms_convergence():
    """By this sketch the start is already within the tolerance."""
    solution = js.minimize(objective, np.zeros(5), sketch=Overstating(20), accelerate=False, tol=1e-6, max_steps=0)
    assert not solution.converged and solution.gap > 1


class Spy(js.sketches.Sketch):
    """A CountSketch that notes the steps at which it is drawn."""

    def __init__(self):
        super().__init__(15)
        self.steps = set()

    def apply_block(self, key, block, offset, num_rows, step):
        jax.debug.callback(lambda step: self.steps.add(int(step)), step)
        signs = jax.random.rademacher(jax.random.fold_in(key, offset), (len(block), 1), block.dtype)
        return jax.ops.segment_sum(signs * block, jnp.arange(len(block)) % self.size, self.size)


@pytest.mark.parametrize("accelerate", [True, False])
def test_the_paper_sketches_at_each_step_and_the_default_reuses(accelerate):
    solution = js.minimize(objective, np.zeros(5), sketch=(spy := Spy()), accelerate=accelerate)
    jax.effects_barrier()
    assert_close(solution.x, logistic_minimizer(A, y), 1e-6)
    assert len(spy.steps) < solution.num_steps if accelerate else len(spy.steps) > solution.num_steps


@pytest.mark.slow
def test_conjugate_steps_finish_a_quadratic_in_about_d_steps():
    solution = js.lstsq(A, y, sketch=js.sketches.sparse(30), record_iterates=True)
    assert_close(solution.history.x[5], np.linalg.lstsq(A, y)[0], 1e-5)


def test_a_training_step_is_traced_once():
    optimizer = js.newton_sketch()
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(n=1)
    def step(x, state):
        updates, state = optimizer.update(jax.grad(objective)(x), state, x, value_fn=objective)
        return x + updates, state

    carry = jnp.array(far), optimizer.init(far)
    for _ in range(12):
        carry = step(*carry)
    assert_close(carry[0], logistic_minimizer(A, y), 1e-6)


times = np.linspace(0, 2, 30)


def decay(units):
    return js.model_loss(js.losses.squared, lambda p, t: p[0] * jnp.exp(-units * p[1] * t), times, 3 * np.exp(-times))


def test_marquardts_damping_has_the_units_of_each_parameter_and_follows_the_step_size():
    @jax.jit
    def step(x, units, damping):
        optimizer, loss = js.newton_sketch(), decay(units)
        state = optimizer.init(x)._replace(damping=damping)
        return optimizer.update(jax.grad(loss)(x), state, x, value_fn=loss)

    near, poor = np.array([2.5, 0.8]), np.array([1.0, 8.0])
    (update, state), (rescaled, _) = step(near, 1.0, 1.0), step(near / [1, 1e6], 1e6, 1.0)
    assert_close(rescaled * np.array([1, 1e6]), update, 1e-6)
    assert np.linalg.norm(step(near, 1.0, 100.0)[0]) < np.linalg.norm(update) / 10
    assert state.damping < 1 and step(poor, 1.0, 1e-8)[1].damping > 1e-8


def without(monkeypatch, recipe, part, replacement, solve):
    """The results of `solve` with a stage of a recipe, and with another in its place."""
    with_part = solve()
    monkeypatch.setattr(recipe, part, replacement)
    jax.clear_caches()
    without_part = solve()
    jax.clear_caches()
    return with_part, without_part


@pytest.mark.slow
def test_geodesic_steps_follow_a_curved_valley(monkeypatch):
    valley = js.residual_loss(lambda p: jnp.array([1000 * (p[1] - p[0] ** 2), 1 - p[0]]))
    bent, straight = without(monkeypatch, exact_marquardt, "_MOST_BEND", 0.0, lambda: js.minimize(valley, [-1.2, 1.0]))
    assert_close(bent.x, np.ones(2), 1e-8)
    assert 2 * bent.num_steps < straight.num_steps


@pytest.mark.filterwarnings("ignore::jaxsketch.ConvergenceWarning")
@pytest.mark.parametrize(
    ("part", "plainer", "dtype", "steps"),
    [("_MOST_MOVES", 0, "float32", 80), ("_MOST_CORRECTIONS", 0, "float64", 40)],
)
@pytest.mark.slow
def test_quasi_newton_moves_and_corrections_gain_more_from_each_sketch(
    monkeypatch, part, plainer, dtype, steps, optimized
):
    if part != "_MOST_MOVES":
        monkeypatch.setattr(sketched_marquardt, "_MOST_MOVES", 0)
    rng = np.random.default_rng(0)
    inputs, start = rng.uniform(-1, 1, (4000, 2)), (rng.standard_normal((2, 60)), rng.standard_normal(60), np.zeros(60))
    loss = js.model_loss(
        js.losses.squared, lambda p, x: jnp.tanh(x @ p[0] + p[1]) @ p[2], inputs, np.sin(3 * inputs).prod(1)
    )
    start = [part.astype(dtype) for part in start]
    moving, plain = without(
        monkeypatch, sketched_marquardt, part, plainer, lambda: js.minimize(loss, start, max_steps=steps)
    )
    assert 2 * moving.value < plain.value


def test_a_barriers_long_step_stops_short_of_the_boundary():
    def line(weight):
        def at(t):
            return -weight * t - jnp.log(1 - t), 1 / (1 - t) - weight

        return Line(at, jnp.float64(0), jnp.float64(1 - weight), 0.0)

    assert short_of_the_boundary(line(1000.0), np.inf).step_size < 0.7 < secant_search(line(1000.0), np.inf).step_size
    assert short_of_the_boundary(line(2.0), np.inf).step_size == pytest.approx(0.5, rel=0.05)
