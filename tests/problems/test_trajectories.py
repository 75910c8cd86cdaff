"""Batched models whose rows affect each other are fitted whole."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from helpers import assert_close, train

import jaxsketch as js

pytestmark = pytest.mark.usefixtures("lenient")
t = np.linspace(0.1, 5, 40)


def lag(p, t):
    def advance(level, drive):
        return (level + p[1] * (p[0] * drive - level),) * 2

    return jax.lax.scan(advance, 0 * p[0], jnp.sin(t) + 1)[1]


def ode(p, t):
    term, saved = diffrax.ODETerm(lambda _, y, rate: -rate * y), diffrax.SaveAt(ts=t)
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0.0, 5.0, 0.1, p[0], p[1], saveat=saved, throw=False).ys


MODELS = {
    "lag": lag,
    "product": lambda p, t: p[0] * jnp.cumprod(1 - p[1] * t / 10),
    "convolution": lambda p, t: p[0] * jnp.convolve(jnp.sin(3 * t), jnp.exp(-p[1] * jnp.arange(7.0)), "same"),
    "fixed length": lambda p, _: p[0] * jnp.exp(-p[1] * jnp.asarray(t)),
    "ode": ode,
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.sampled
def test_a_trajectory_has_scipys_fit_errors_and_band(name):
    model, rng = jax.jit(MODELS[name]), np.random.default_rng(0)
    sigma = rng.uniform(0.01, 0.03, len(t))
    y = model(np.array([2.0, 0.1]), t) + sigma * rng.standard_normal(len(t))
    fit = js.curve_fit(MODELS[name], t, y, [1.0, 0.3], sigma=sigma, batched=True)
    best, covariance = scipy.optimize.curve_fit(lambda t, *p: model(np.array(p), t), t, y, [2, 0.1], sigma, xtol=1e-13)
    np.testing.assert_allclose([fit.params, fit.standard_errors], [best, np.sqrt(np.diag(covariance))], rtol=1e-4)
    slopes = scipy.optimize.approx_fprime(best, lambda p: np.asarray(model(p, t)))
    width = scipy.stats.t.ppf(0.975, len(t) - 2) * np.sqrt(np.sum(slopes @ covariance * slopes, axis=1))
    assert_close(fit.predict(t), model(best, t), 1e-6)
    assert_close(fit.interval(t)[1] - fit.predict(t), width, 1e-3)


def test_a_row_of_weight_zero_still_drives_the_later_ones():
    weights, p = np.arange(len(t)) % 3.0, np.array([2.0, 0.1])
    loss = js.model_loss(js.losses.squared, lag, t, np.where(weights > 0, t, np.nan), weights=weights, batched=True)
    assert_close(
        jax.value_and_grad(loss)(p), jax.value_and_grad(lambda p: weights @ (lag(p, t) - t) ** 2 / 2)(p), 1e-12
    )


def filtered(taps, drive):
    return jnp.tanh(jnp.convolve(drive, taps, "same"))


@pytest.mark.slow
def test_a_filter_with_many_taps_trains_on_a_sketch_of_the_whole():
    rng = np.random.default_rng(0)
    drive, taps = rng.standard_normal(10_000), rng.standard_normal(101) / 20
    loss = js.model_loss(js.losses.squared, filtered, drive, filtered(taps, drive), batched=True)
    assert js.explain(loss, taps, training=True).sketch == "sparse"
    assert_close(train(js.newton_sketch(), loss, 0 * taps, 12)[0], taps, 1e-4)


@pytest.mark.parametrize(
    ("model", "independent"),
    [
        (lambda w, x: jax.nn.softmax(jnp.cumsum(x @ w, axis=1)), True),
        (lambda w, x: jax.lax.scan(lambda h, c: (jnp.tanh(h + c[:, None] * w[0]), None), 0 * x, x.T)[0], True),
        (lambda w, x: jnp.cumsum(x @ w, axis=0), False),
        (lambda w, x: (x - x.mean(0)) @ w, False),
        (lambda w, x: jax.lax.scan(lambda h, row: (h @ w + row,) * 2, x[0], x)[1], False),
        (lambda w, x: jnp.roll(x, 1, axis=0) @ w, False),
    ],
)
def test_only_independent_rows_are_sketched_one_at_a_time(model, independent):
    (term,) = js.model_loss(js.losses.squared, model, np.ones((20, 3)), np.ones((20, 3)), batched=True).terms
    assert (term.traced(jax.ShapeDtypeStruct((3, 3), float), float).for_one is not None) == independent
