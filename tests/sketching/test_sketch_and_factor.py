import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import correlated

from jaxsketch.linalg import Curvature, Root
from jaxsketch.sketches.sampling import Uniform
from jaxsketch.sketches.signs import SparseSigns
from jaxsketch.sketching.approximate import sampled_diagonal, sketch_and_factor
from jaxsketch.sketching.plan import Policy, make_plan


def whitened_spectrum(rows, policy):
    @jax.jit
    def whiten(rows):
        curvature = Curvature.of(Root.of(rows, exact=False))
        factor = sketch_and_factor(curvature, make_plan(curvature, policy), jax.random.key(0), jnp.int32(0)).factor
        return jax.vmap(factor.whiten)(rows)

    return np.linalg.svd(whiten(rows), compute_uv=False)


def test_the_factor_whitens_as_marchenko_and_pastur_predict():
    values = whitened_spectrum(correlated(np.random.default_rng(0), 8000, 20), Policy(SparseSigns(320)))
    assert 1 / 1.35 < values.min() < 0.9 and 1.1 < values.max() < 1 / 0.65


@pytest.mark.parametrize("tuned", [True, False])
def test_only_the_tuned_plan_keeps_the_rows_that_alone_carry_a_direction(tuned):
    rows = np.random.default_rng(0).standard_normal((8000, 4)) * [1, 1, 1, 1e-4]
    rows[::1000, 3] = 1
    # A sample either misses all eight rows, or lets one stand for eighty.
    values = whitened_spectrum(rows, Policy(Uniform(100), tuned))
    assert (values.min() > 0.5 and values.max() < 2) == tuned


@pytest.mark.parametrize(("shape", "exact"), [((500, 10), True), ((131072, 512), False)])
def test_the_default_sketches_only_where_it_pays(shape, exact):
    curvature = jax.eval_shape(lambda: Curvature.of(Root.of(jnp.zeros(shape), exact=False)))
    assert make_plan(curvature, Policy(None)).is_exact == exact


def test_a_sampled_diagonal_is_near_the_true_one_and_leaves_out_what_it_missed():
    rows = np.random.default_rng(0).standard_normal((20_000, 4)) * [1e-3, 1, 1e3, 0]
    rows[1, 3] = 1
    diagonal = sampled_diagonal(Curvature.of(Root.of(jnp.array(rows))))
    np.testing.assert_allclose(diagonal / np.sum(rows**2, axis=0), [1, 1, 1, 0], atol=0.15)
