"""`curve_fit`, against SciPy and NIST's certified values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import assert_close, assert_gradient_matches_differences

import jaxsketch as js

source = np.random.default_rng(0)
t = np.linspace(0, 4, 40)
y, sigma = 2.5e6 * np.exp(-1.3 * t) + 5e5 + 5e4 * source.standard_normal(40), 1e4 * (1 + 9 * source.random(40))
start, TIGHT = np.array([1e5, 5.0, 0.0]), {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}


def decay(p, t):
    return p[0] * jnp.exp(-p[1] * t) + p[2]


def by_scipy(targets=y, **options):
    return scipy.optimize.curve_fit(
        lambda t, *p: p[0] * np.exp(-p[1] * t) + p[2], t, targets, [2e6, 1, 5e5], **TIGHT, **options
    )


def boxbod(b, x):
    return b[0] * (1 - jnp.exp(-b[1] * x))


# From NIST's Statistical Reference Datasets: the model, x, y, both starts, the answer and its standard deviations.
NIST = {
    "BoxBOD": (
        boxbod,
        [1, 2, 3, 5, 7, 10],
        [109, 149, 149, 191, 213, 224],
        [[1, 1], [100, 0.75]],
        [213.80940889, 0.54723748542],
        [12.354515176, 0.10455993237],
    ),
    "MGH10": (
        lambda b, x: b[0] * jnp.exp(b[1] / (x + b[2])),
        range(50, 130, 5),
        [34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744, 8261, 7030, 6005, 5147, 4427, 3820, 3307, 2872],
        [[2, 4e5, 25000], [0.02, 4000, 250]],
        [5.6096364710e-3, 6181.3463463, 345.22363462],
        [1.5687892471e-4, 23.309021107, 0.78486103508],
    ),
}


@pytest.mark.parametrize("name", NIST)
def test_nists_hardest_starts(name):
    model, *arrays = NIST[name]
    inputs, targets, starts, answer, deviations = (np.array(array, float) for array in arrays)
    for first in starts:
        fit = js.curve_fit(model, inputs, targets, first)
        np.testing.assert_allclose([fit.params, fit.standard_errors], [answer, deviations], rtol=1e-6)


@pytest.mark.filterwarnings("ignore::jaxsketch.ConvergenceWarning")
@pytest.mark.slow
def test_a_plateau_is_never_called_converged():
    _, inputs, targets, _, answer, _ = NIST["BoxBOD"]
    for rate in (30.0, 60.0, 300.0):
        fit = js.curve_fit(boxbod, np.array(inputs, float), np.array(targets, float), np.array([172.5, rate]))
        assert bool(fit.converged) == np.allclose(fit.params, answer)


@pytest.mark.slow
def test_a_start_on_a_plateau_stalls():
    with pytest.warns(js.ConvergenceWarning, match="no influence"):
        js.curve_fit(decay, t + 1000, y, np.ones(3))


@pytest.mark.parametrize("kind", ["deviations", "none", "covariance"])
@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.sampled
def test_sigma_as_in_scipy(kind, absolute):
    covariance = np.outer(sigma, sigma) * 0.5 ** np.abs(np.subtract.outer(np.arange(40), np.arange(40)))
    options = {"sigma": {"none": None, "deviations": sigma, "covariance": covariance}[kind], "absolute_sigma": absolute}
    fit, (params, expected) = js.curve_fit(decay, t, y, start, **options), by_scipy(**options)
    np.testing.assert_allclose(fit.params, params, rtol=1e-6)
    np.testing.assert_allclose(fit.covariance, expected, rtol=1e-4)
    assert_close(fit.predict(t), decay(params, t), 1e-6)


@pytest.mark.slow
def test_bounds_and_a_robust_loss():
    wild = y + 3e6 * (np.arange(40) % 9 == 4)
    for upper in (1.1, 50.0):
        over = js.sets.box(0.0, [None, upper, None])
        fit = js.curve_fit(decay, t, wild, start, loss=js.losses.huber(5e4), over=over)
        expected = by_scipy(wild, bounds=(0, [np.inf, upper, np.inf]), loss="huber", f_scale=5e4, x_scale="jac")
        np.testing.assert_allclose(fit.params, expected[0], rtol=1e-5)


@pytest.mark.slow
def test_a_loss_that_is_not_convex():
    wild = y + 3e6 * (np.arange(40) % 9 == 4)
    fit = js.curve_fit(decay, t, wild, [2e6, 1, 5e5], sigma=5e4, loss=lambda p, y: jnp.log1p((p - y) ** 2) / 2)
    expected = by_scipy(wild, method="trf", loss="cauchy", f_scale=5e4, x_scale="jac")[0]
    np.testing.assert_allclose(fit.params, expected, rtol=1e-5)


def test_frozen_parameters_in_a_dict_in_float32(float32):
    def model(p, t):
        return decay([p["size"], p["rate"], p["level"]], t)

    first = {"size": 1e5, "rate": 1.25, "level": 0.0}
    fit = js.curve_fit(model, t, y, first, frozen={"size": False, "rate": True, "level": False})
    (size, level), covariance = np.polyfit(np.exp(-1.25 * t), y, 1, cov=True)
    assert (fit.params["rate"], fit.standard_errors["rate"]) == (1.25, 0)
    assert_close([fit.params["size"], fit.params["level"]], [size, level], 1e-4)
    assert_close([fit.standard_errors["size"], fit.standard_errors["level"]], np.sqrt(np.diag(covariance)), 1e-3)


@pytest.mark.slow
def test_parameters_that_only_count_together_have_infinite_errors():
    fit = js.curve_fit(lambda p, t: (p[0] + p[1]) * t + p[2], t, y, np.ones(3))
    assert np.isinf(fit.standard_errors).tolist() == [True, True, False]
    assert_close(fit.predict(t), np.polyval(np.polyfit(t, y, 1), t), 1e-6)


@pytest.mark.slow
def test_derivatives_and_a_batch():
    def rate(targets):
        return js.curve_fit(decay, t, 1e6 * targets, start, frozen=[False, False, True]).params[1]

    assert_gradient_matches_differences(rate, y / 1e6, step=1e-4, tolerance=1e-3)
    fits = jax.vmap(lambda y: js.curve_fit(decay, t, y, start))(np.stack([y, y * np.nan]))
    assert fits.converged.tolist() == [True, False]


@pytest.mark.parametrize(
    "options", [{"sigma": -sigma}, {"sigma": sigma[1:]}, {"targets": y * np.nan}, {"frozen": [True]}, {"frozen": True}]
)
def test_bad_arguments_are_named(options):
    with pytest.raises(ValueError, match=f"`{next(iter(options))}`"):
        js.curve_fit(**{"model": decay, "inputs": t, "targets": y, "start": start, **options})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sigma": np.tril(np.eye(40) + 0.5)}, "`sigma` must be symmetric"),
        ({"inputs": t[:2], "targets": y[:2]}, "fewer points"),
        ({"sigma": np.where(t < 0.2, 1.0, np.inf)}, "fewer points"),
        ({"model": lambda x, a, b, c: a * x}, "SciPy's order"),
    ],
)
def test_common_mistakes_are_named_by_their_cause(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        js.curve_fit(**{"model": decay, "inputs": t, "targets": y, "start": start, **options})
