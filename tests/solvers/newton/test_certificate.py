"""Each test of the Newton family's certificate refuses a point that only it can see through."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, logistic_data, logistic_minimizer, logistic_objective, logistic_value

import jaxsketch as js

pytestmark = pytest.mark.filterwarnings("ignore::jaxsketch.ConvergenceWarning")

x = np.linspace(0, 10, 60)
noise = np.random.default_rng(0).standard_normal(60) / 10


def peak(p, x):
    return p[0] * jnp.exp(-(((x - p[1]) / p[2]) ** 2) / 2) + p[3]


y = 5 * np.exp(-(((x - 4.2) / 0.8) ** 2) / 2) + 1 + noise


def judged(objective, point, **options):
    """The certificate's own reading of a point."""
    return js.minimize(objective, point, max_steps=0, **options)


def test_the_gap_is_read_from_the_data_at_the_point_that_is_returned():
    A, labels = logistic_data()
    best = logistic_minimizer(A, labels)
    error = logistic_value(A, labels, 1, best + 1e-3) - logistic_value(A, labels, 1, best)
    refused, granted = (judged(logistic_objective(A, labels), best + 1e-3, tol=share * error) for share in (0.9, 3))
    assert not refused.converged and refused.gap == pytest.approx(error, rel=0.01)
    assert granted.converged and error <= granted.gap <= 3 * error


@pytest.mark.parametrize("over", [None, js.sets.box(-1e12, 1e12)], ids=["free", "in a box"])
@pytest.mark.sampled
@pytest.mark.slow
def test_a_plateau_is_no_minimum(over, float32):
    """On each of these the gradient is zero to rounding."""
    plateaus = np.array(
        [
            [1, 100, 1, y.mean()],
            [1, 1e6, 1e11, y.mean() - 1],
            [y[25] - np.delete(y, 25).mean(), x[25], 1e-3, np.delete(y, 25).mean()],
        ]
    )
    statuses = jax.jit(
        jax.vmap(lambda p: js.minimize(js.model_loss(js.losses.squared, peak, x, y), p, over=over).status)
    )
    assert statuses(plateaus).tolist() == [js.Status.STALLED] * 3


def test_a_peak_far_above_its_start_is_never_a_flat_line(float32):
    fit = js.curve_fit(peak, x, 1e4 * y, [1.0, 4, 1, 0])
    assert fit.converged and abs(fit.params[1] - 4.2) < 0.05


@pytest.mark.slow
def test_a_product_of_parameters_and_a_dead_unit_are_no_plateau():
    def model(p, x):
        return p[0] * p[1] * x + p[2] * jax.nn.relu(p[3] * x + p[4])

    solution = js.minimize(js.model_loss(js.losses.squared, model, x, 2 * x + noise), [1.0, 1, 1, -1, -1])
    assert solution.converged
    assert_close(solution.x[0] * solution.x[1], 2 + x @ noise / (x @ x), 1e-8)


@pytest.mark.slow
def test_a_parameter_that_has_run_off_earns_no_wider_tolerance(float32):
    """Rounding a phase of 1e8 could explain any residual."""
    wave = js.model_loss(js.losses.squared, lambda p, x: p[0] * jnp.cos(x + p[1]), x, y)
    assert not judged(wave, [1.0, 1e8]).converged


@pytest.mark.slow
def test_an_exact_fit_needs_no_curvature_even_if_only_ratios_matter():
    ratios = js.residual_loss(lambda p: p[:2] / p[2] - jnp.array([1 / 3, 1 / 7]))
    solution = js.minimize(ratios, np.ones(3))
    assert solution.converged and solution.value < 1e-28


@pytest.mark.slow
def test_a_ray_shows_a_model_unbounded_only_if_it_leads_to_a_loss_of_zero():
    saturation = js.model_loss(js.losses.squared, lambda p, x: p[0] * x / (p[1] + x), x, 2 * x / (20 + x))
    separable = js.model_loss(js.losses.logistic, lambda p, x: p[0] * x + p[1], x, x > 5)
    assert judged(saturation, [0.05, 1.0]).status == js.Status.MAX_STEPS
    assert judged(separable, [1.0, -5.0]).status == js.Status.UNBOUNDED


@pytest.mark.slow
def test_a_network_with_a_ridge_converges(float32):
    """Its residuals stay large, so undamped Gauss-Newton steps would circle the answer for ever."""

    def network(p, x):
        return jnp.tanh(x @ p[0] + p[1]) @ p[2] + p[3]

    steps = []
    for rng in map(np.random.default_rng, range(12)):
        inputs = rng.standard_normal((64, 2))
        start = rng.standard_normal((2, 8)), np.zeros(8), rng.standard_normal(8) / 3, 0.0
        loss = js.model_loss(js.losses.squared, network, inputs, np.sin(2 * inputs[:, 0]) * inputs[:, 1])
        loss += js.penalties.ridge(0.3)
        solution = js.minimize(loss, start)
        assert solution.converged and max(np.abs(leaf).max() for leaf in jax.grad(loss)(solution.x)) < 0.02
        steps.append(solution.num_steps)
    assert np.median(steps) < 300


@pytest.mark.parametrize("power", [2, 4])
@pytest.mark.slow
def test_an_answer_of_zero_whose_value_is_zero_is_reached(power, float32):
    solution = js.minimize(lambda x: jnp.sum(jnp.cumsum(x) ** power), np.array([1.0, 2, 3]))
    assert solution.converged and np.abs(solution.x).max() < 1e-9
