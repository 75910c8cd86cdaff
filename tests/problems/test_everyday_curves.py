"""The curves that people bring: any units, singular derivatives, integers, complex data and outliers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import statsmodels.api as sm
from helpers import assert_close, assert_gradient_matches_differences

import jaxsketch as js
from jaxsketch.problems.student import two_sided_quantile

pytestmark = pytest.mark.usefixtures("float32")

x, noise = np.linspace(0, 10, 60), np.random.default_rng(0).standard_normal(60)


def peak(p, x, m=jnp):
    return p[0] * m.exp(-(((x - p[1]) / p[2]) ** 2) / 2) + p[3]


y = peak([5, 4.2, 0.8, 1], x, np) + 0.1 * noise


def by_scipy(model, inputs, targets, start, **options):
    """The parameters and their standard errors."""
    with np.errstate(all="ignore"):
        params, covariance = scipy.optimize.curve_fit(lambda x, *p: model(p, x, np), inputs, targets, start, **options)
    return np.array([params, np.sqrt(np.diag(covariance))])


def assert_matches(fit, expected, units=1.0):
    assert fit.converged
    np.testing.assert_allclose(np.array(fit.params) / units, expected[0], rtol=0, atol=0.02 * expected[1].max())
    np.testing.assert_allclose(np.array(fit.standard_errors) / units, expected[1], rtol=0.01)


@pytest.mark.parametrize("sigma", [None, 0.1])
@pytest.mark.sampled
def test_the_answer_has_the_units_of_the_data_and_heights_may_be_left_at_one(sigma):
    expected = by_scipy(peak, x, y, [4, 4, 1, 1])
    for height, width in [(1e-19, 1), (1e-30, 1e-9), (1e4, 1), (1e25, 1e9)]:
        for first in (1.0, 4 * height):
            options = {"sigma": sigma and sigma * height}
            fit = js.curve_fit(peak, width * x, height * y, np.array([first, 4 * width, width, 0]), **options)
            assert_matches(fit, expected, np.array([height, width, width, height]))


def test_minimize_is_as_indifferent_to_units():
    solution = js.minimize(js.model_loss(js.losses.squared, peak, x, 1e-22 * y), np.array([1.0, 4, 1, 0]))
    assert_close(solution.x / np.array([1e-22, 1, 1, 1e-22]), by_scipy(peak, x, y, [4, 4, 1, 1])[0], 1e-3)


def dose_response(p, x, m=jnp):
    return p[0] + (p[1] - p[0]) / (1 + (x / p[2]) ** p[3])


SINGULAR = {
    "a dose of zero": (dose_response, x, [1, 5, 3, 0.7], [0.5, 4, 2, 1]),
    "overflow": (lambda p, x, m=jnp: p[0] / (1 + m.exp(-p[1] * (x - p[2]))), 20 * x, [10, 0.6, 160], [8, 0.5, 150]),
    "the logarithm of zero": (
        lambda p, x, m=jnp: p[0] / (1 + m.exp(p[1] * (p[2] - m.log(x)))),
        x,
        [5, 2, 1],
        [4, 1, 0.5],
    ),
    "a branch not taken": (
        lambda p, x, m=jnp: m.where(x > p[1], p[0] * (x - p[1]) ** p[2], 0.0),
        x,
        [2, 3.1, 1.5],
        [1, 2.5, 1.2],
    ),
}


@pytest.mark.parametrize("name", SINGULAR)
@pytest.mark.sampled
@pytest.mark.slow
def test_a_finite_value_with_a_derivative_that_is_not(name):
    model, inputs, true, start = SINGULAR[name]
    with np.errstate(all="ignore"):
        targets = model(np.array(true, float), inputs, np) + 0.05 * noise
    fit = js.curve_fit(model, inputs, targets, np.array(start, float))
    assert_matches(fit, by_scipy(model, inputs, targets, start))
    assert np.isfinite(fit.interval(inputs)).all()


@pytest.mark.slow
def test_a_fit_with_a_dose_of_zero_is_differentiable():
    def exponent(targets):
        return js.curve_fit(dose_response, x, targets, np.array([0.5, 4, 2, 1])).params[3]

    with jax.enable_x64(True):
        targets = dose_response([1, 5, 3, 0.7], x) + 0.05 * noise
        assert_gradient_matches_differences(exponent, targets, step=1e-3, tolerance=1e-3)


@pytest.mark.slow
def test_an_infinite_slope_is_not_taken_for_a_flat_one():
    solution = js.minimize(js.model_loss(js.losses.squared, lambda p, x: jnp.sqrt(p) * x, x, 3 * x), 0.0)
    assert solution.x == pytest.approx(9, rel=1e-3)


@pytest.mark.parametrize(
    "model",
    [
        lambda p, t: p @ t ** jnp.array([0, 4]),
        lambda p, t: p[0] + p[1] * jax.lax.cond(t > 0, lambda: t**4, lambda: t),
        lambda p, t: p[0] + p[1] * jax.nn.relu(t**4),
    ],
    ids=["powers", "cond", "relu"],
)
@pytest.mark.sampled
def test_a_curve_gets_integers_as_floats(model, lenient):
    whole = np.arange(1, 1001)
    fit = js.curve_fit(model, whole, 3 + 2e-11 * whole.astype(float) ** 4, [1.0, 1e-11])
    np.testing.assert_allclose(fit.params, [3, 2e-11], rtol=1e-4)
    assert_close(fit.predict(np.array([1000])), [23], 1e-5)


@pytest.mark.slow
def test_integers_that_index_stay_integers_and_must_not_wrap(lenient):
    kelvin = np.arange(300, 900, 10)
    group = kelvin // 10 % 2
    power = 5.67e-8 * kelvin.astype(float) ** 4 + np.array([100, 300])[group] + 10 * noise
    expected = np.linalg.lstsq(np.c_[(kelvin / 100) ** 4, np.eye(2)[group]], power)[0] / [1e8, 1, 1]
    fit = js.curve_fit(lambda p, row: p[0] * row[0] ** 4 + p[1 + row[1]], (kelvin, group), power, [1e-7, 0, 0])
    np.testing.assert_allclose(fit.params, expected, rtol=1e-3)
    with pytest.raises(ValueError, match="wraps around"):
        js.curve_fit(lambda p, t: p[0] * t**4 + p[1 + t // 10 % 2], kelvin, power, [1e-7, 0, 0])


def test_a_model_that_hashes_its_input_is_the_users_function(lenient):
    def model(p, i):
        return p * (i * jnp.uint32(2654435761)).astype("float32") / 2.0**32

    targets = model(3.0, index := jnp.arange(100, dtype="uint32"))
    assert js.model_loss(js.losses.squared, model, index, targets)(3.0) < 1e-10
    assert js.residual_loss(lambda p, i: model(p, i) - targets, index)(3.0) < 1e-10
    assert js.curve_fit(model, index, targets, 1.0).params == pytest.approx(3)


@pytest.mark.filterwarnings("ignore::jaxsketch.ConvergenceWarning")
@pytest.mark.slow
def test_a_wild_start_does_not_widen_the_tolerance():
    t = np.linspace(1, 5, 40)
    for rate in (20.0, 40.0, 60.0):
        fit = js.curve_fit(lambda p, t: p[0] * jnp.exp(-p[1] * t), t, 3 * np.exp(-t), [1.0, rate])
        assert not fit.converged or np.allclose(fit.params, [3, 1], rtol=1e-3)


@pytest.mark.slow
def test_an_impedance_spectrum(lenient):
    def circuit(p, w):
        return p[0] + p[1] / (1 + 1j * w * p[1] * p[2])

    def stacked(p, w, _):
        return np.r_[circuit(p, w).real, circuit(p, w).imag]

    w, errors = np.geomspace(1, 1e5, 30), 2 * noise.view(complex)
    z = circuit([20, 500, 1e-5], w) + errors
    fit = js.curve_fit(circuit, w, z, np.array([10, 300, 3e-5]), sigma=2.0)
    expected = by_scipy(stacked, w, np.r_[z.real, z.imag], [20, 500, 1e-5])
    np.testing.assert_allclose([fit.params, fit.standard_errors], expected, rtol=5e-3)
    lower, upper = fit.interval(w)
    assert fit.degrees_of_freedom == 57 and np.all(((upper - lower).real > 0) & ((upper - lower).imag > 0))


@pytest.mark.parametrize(
    "loss", [js.losses.huber(1.345), lambda u, y: jnp.log1p((u - y) ** 2 / 4)], ids=["huber", "cauchy"]
)
@pytest.mark.sampled
@pytest.mark.slow
def test_robust_intervals_cover_the_truth_and_outliers_do_not_inflate_them(loss):
    rng = np.random.default_rng(1)
    targets = (
        2 * x + 1 + rng.standard_normal((1000, 60)) + (rng.random((1000, 60)) < 0.05) * rng.normal(0, 600, (1000, 60))
    )
    fits = jax.vmap(lambda y: js.curve_fit(lambda p, x: p[0] * x + p[1], x, y, jnp.array([1.5, 2]), loss=loss))(targets)
    assert fits.converged.all()
    assert 0.92 < np.mean(np.abs(fits.params[:, 0] - 2) < 2 * fits.standard_errors[:, 0]) < 0.975
    expected = [sm.RLM(y, np.c_[x, np.ones(60)]).fit().bse for y in targets[:50]]
    np.testing.assert_allclose(np.median(fits.standard_errors[:50] / np.array(expected), axis=0), 1, atol=0.1)


@pytest.mark.parametrize("start", [[y.max(), 4.0, 1.0, 1.0], (5.0, 4.0, 1.0, 1.0), np.array([5.0, 4, 1, 1])], ids=type)
@pytest.mark.slow
def test_any_sequence_of_scalars_goes_with_any_other(start):
    box = js.sets.box([0.0, 0.0, 0.9, 0.0], [2 * y.max(), 10.0, None, 2.0])
    fit = js.curve_fit(peak, x, y, start, over=box, frozen=[False, False, False, True])
    expected = by_scipy(lambda p, x, m: peak([*p, 1], x, m), x, y, [5, 4, 1], bounds=([0, 0, 0.9], np.inf))[0]
    assert_close(list(fit.params), [*expected, 1], 1e-3)


def test_an_infinite_sigma_deletes_its_point():
    fit = js.curve_fit(peak, x, y + 1e3 * (x == 0), np.array([4.0, 4, 1, 0]), sigma=np.where(x == 0, np.inf, 0.1))
    assert_matches(fit, by_scipy(peak, x[1:], y[1:], [4, 4, 1, 1]))
    assert fit.degrees_of_freedom == 55


def test_the_band_and_the_report_of_a_line_are_statsmodels():
    def line(p, x):
        return p["slope"] * x + p["level"]

    fit, design = js.curve_fit(line, x[:8], y[:8], {"slope": 1.0, "level": 0.0}), np.c_[x, np.ones(60)]
    expected = sm.OLS(y[:8], design[:8]).fit()
    assert_close(fit.interval(x, level=0.9), expected.get_prediction(design).conf_int(alpha=0.1).T, 1e-4)
    title, level, _, quality = repr(fit).splitlines()
    assert "CONVERGED" in title and level.split()[0] == "level"
    assert_close([float(word) for word in level.split()[1::2]], [expected.params[1], expected.bse[1]], 1e-3)
    assert quality.split()[0] == "6" and float(quality.split()[-1]) == pytest.approx(expected.scale, rel=1e-3)
    with pytest.raises(ValueError, match="`level`"):
        fit.interval(x, level=95)


@pytest.mark.slow
def test_a_known_sigma_gives_a_normal_band():
    fit = js.curve_fit(lambda p, x: p + 0 * x, x[:4], y[:4], 0.0, sigma=0.1, absolute_sigma=True)
    assert_close(fit.interval(x[:1]), y[:4].mean() + np.array([-0.098, 0.098]), 1e-4)


def test_students_quantiles():
    levels, freedoms = (grid.ravel() for grid in np.meshgrid([0.3, 0.68, 0.95, 0.999], [1, 2, 7, 99, 100, 1e6, np.inf]))
    found = jax.vmap(two_sided_quantile)(jnp.asarray(levels), jnp.asarray(freedoms))
    np.testing.assert_allclose(found, scipy.stats.t.ppf((1 + levels) / 2, freedoms), rtol=1e-3)
