import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import correlated

from jaxsketch.linalg import Curvature, Root, factorize
from jaxsketch.sketches.sampling import Uniform
from jaxsketch.sketches.signs import SparseSigns
from jaxsketch.sketching.approximate import sketch_of
from jaxsketch.sketching.plan import Plan, make_plan


def whitened_spectrum(rows, sketch, tuned=True):
    @jax.jit
    def whiten(rows):
        curvature = Curvature.of(Root.of(rows, exact=False))
        plan = make_plan(curvature, sketch, solves=1) if tuned else Plan.of(curvature, [sketch], 0)
        factor = factorize(sketch_of(curvature, plan, jax.random.key(0), jnp.int32(0))[0])
        return jax.vmap(factor.whiten)(rows)

    return np.linalg.svd(whiten(rows), compute_uv=False)


def test_the_factor_whitens_as_marchenko_and_pastur_predict():
    values = whitened_spectrum(correlated(np.random.default_rng(0), 8000, 20), SparseSigns(320))
    assert 1 / 1.35 < values.min() < 0.9 and 1.1 < values.max() < 1 / 0.65


@pytest.mark.parametrize("tuned", [True, False])
def test_only_the_tuned_plan_keeps_the_rows_that_alone_carry_a_direction(tuned):
    rows = np.random.default_rng(0).standard_normal((8000, 4)) * [1, 1, 1, 1e-4]
    rows[::1000, 3] = 1
    # A sample either misses all eight rows, or lets one stand for eighty.
    values = whitened_spectrum(rows, Uniform(100), tuned)
    assert (values.min() > 0.5 and values.max() < 2) == tuned


@pytest.mark.parametrize(("shape", "exact"), [((500, 10), True), ((131072, 512), False)])
def test_the_default_sketches_only_where_it_pays(shape, exact):
    curvature = jax.eval_shape(lambda: Curvature.of(Root.of(jnp.zeros(shape), exact=False)))
    assert make_plan(curvature, None, solves=1).is_exact == exact
