"""A likelihood's claim rests on its true Hessian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import train

import jaxsketch as js

pytestmark = pytest.mark.usefixtures("float32", "lenient")


def normal(p, x):
    return jax.scipy.stats.norm.logpdf(x, p[0], jnp.exp(p[1]))


def test_a_normal_is_fitted_from_zeros_in_any_units():
    noise = np.random.default_rng(0).standard_normal(1000)
    for mean, spread in [(5e4, 1e4), (1e9, 1e7), (-300, 1), (2e-6, 1e-6)]:
        sample = mean + spread * noise
        solution = js.minimize(js.likelihood_loss(normal, sample), jnp.zeros(2))
        assert abs(solution.x[0] - sample.mean()) < 1e-2 * spread
        assert abs(solution.x[1] - np.log(sample.std())) < 1e-2


@pytest.mark.filterwarnings("ignore::jaxsketch.ConvergenceWarning")
@pytest.mark.parametrize(
    "options", [{"sketch": js.sketches.sparse(32)}, {"accelerate": False}], ids=["sketch", "paper"]
)
@pytest.mark.slow
def test_steps_on_the_scores_claim_nothing_far_from_the_maximum(options):
    salaries = js.likelihood_loss(normal, 5e4 + 1e4 * np.random.default_rng(0).standard_normal(1000))
    assert not js.minimize(salaries, jnp.zeros(2), max_steps=1, **options).converged
    assert train(js.newton_sketch(sketch=js.sketches.sparse(32)), salaries, jnp.zeros(2), 1)[1].status != 0
