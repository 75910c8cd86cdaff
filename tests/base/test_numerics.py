import jax
import numpy as np
import pytest

from jaxsketch.base import accurate_inner, when


def test_when_chooses_for_each_lane_at_every_depth_of_vmap():
    def choose(flag, value):
        return when(flag, lambda: 2 * value, value)

    flags, values = np.array([[True, False], [False, False]]), np.array([[1.0, 3.0], [5.0, 7.0]])
    for axes, given, full in [
        ((0, 0), flags, flags),
        ((0, None), flags[0], flags[:1].T),
        ((None, 0), flags[0], flags[:1]),
    ]:
        mapped = jax.vmap(jax.vmap(choose, (axes[1], 0)), (axes[0], 0))
        np.testing.assert_array_equal(mapped(given, values), np.where(full, 2 * values, values))


@pytest.mark.parametrize("length", [2, 3000])
def test_an_accurate_inner_product_has_twice_the_precision(length):
    rng = np.random.default_rng(length)
    left, right = np.float32(2000 + rng.random(length)), np.float32(rng.standard_normal((length, 50)))
    right -= np.float32(0.999) * right.mean(0)
    right[:, 0] = 0
    exact, eps = np.float64(left) @ np.float64(right), np.finfo(np.float32).eps
    # The bound for an inner product in twice the precision. One in float32 is far outside it.
    bound = eps * np.abs(exact) + length * eps**2 * (left @ np.abs(right))
    assert np.all(np.abs(np.asarray(jax.jit(accurate_inner)(left, right)) - exact) <= bound)
    assert np.any(np.abs(left @ right - exact) > 5 * bound)
