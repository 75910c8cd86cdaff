import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from helpers import SKETCHES, assert_close, correlated, logistic_data, logistic_minimizer, logistic_objective

import jaxsketch as js
from jaxsketch.base import platform


@pytest.mark.parametrize("length", [1, 2, 16, 512])
def test_fwht_equals_scipys_matrix(length):
    assert_close(js.fwht(np.eye(length)), scipy.linalg.hadamard(length) / np.sqrt(length), 1e-14)


def test_fwht_along_any_axis_and_refuses_other_lengths():
    x = np.random.default_rng(0).standard_normal((3, 8, 2))
    assert_close(js.fwht(x, axis=-2), np.einsum("ij,ajb->aib", scipy.linalg.hadamard(8), x) / np.sqrt(8), 1e-14)
    with pytest.raises(ValueError, match="power of two"):
        js.fwht(x)


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(platform, "CPU", platform.CPU._replace(block_entries=64))


@pytest.mark.parametrize("name", SKETCHES)
@pytest.mark.slow
def test_is_unbiased_across_blocks(name, small_blocks):
    """149 rows are two blocks and a part."""
    M = np.random.default_rng(0).random((149, 6)) * np.linspace(0.2, 2, 149)[:, None]
    M[-1] *= 5
    sketches = jax.vmap(getattr(js.sketches, name)(24).apply, (0, None))(jnp.arange(3000), M)
    grams = np.einsum("kmi,kmj->kij", sketches, sketches)
    assert np.all(np.abs(grams.mean(0) - M.T @ M) < 5 * grams.std(0) / np.sqrt(len(grams)))


@pytest.mark.parametrize("name", [name for name in SKETCHES if name not in ("uniform", "row_norm")])
def test_preserves_subspaces(name, small_blocks):
    """One is spread out, one lies in a few rows, and one is a Hadamard matrix's own."""
    spread = np.linalg.qr(correlated(np.random.default_rng(0), 1025, 8))[0]
    spiked = np.eye(1025)[:, -1::-128][:, :8]
    aligned = np.pad(scipy.linalg.hadamard(1024)[:, :8] / 32, ((0, 1), (0, 0)))
    apply = jax.vmap(getattr(js.sketches, name)(400).apply, (0, None))
    for basis in (spread, spiked, aligned):
        values = np.linalg.svd(apply(jnp.arange(10), basis), compute_uv=False)
        assert values.min() > 0.65
        assert values.max() < 1.35


@pytest.mark.parametrize("name", ["hadamard", "uniform", "sparse", "identity"])
def test_sparse_input_gives_the_dense_sketch(name):
    M = scipy.sparse.random(300, 7, 0.2, random_state=0)
    sketch = js.sketches.identity() if name == "identity" else getattr(js.sketches, name)(20)
    assert_close(sketch.apply(3, M), sketch.apply(3, M.toarray()), 1e-13)


def test_every_kind_of_key_gives_the_same_sketch():
    apply, M = js.sketches.gaussian().apply, np.ones((50, 2))
    for key in (jax.random.key(7), jax.random.PRNGKey(7), np.int32(7)):
        np.testing.assert_array_equal(apply(key, M), apply(7, M))
    assert not np.allclose(apply(8, M), apply(7, M))


def test_growing_follows_its_schedule():
    sketch, M = js.sketches.growing(js.sketches.gaussian(10), 160), np.ones((50, 2))
    for step in (0, 2, 5, 20, 1000):
        rows = np.count_nonzero(sketch.apply(0, M, step)[:, 0])
        wanted = np.clip(10 * np.log1p(step) ** 2, 10, 160)
        assert wanted <= rows <= 2 * wanted


@dataclasses.dataclass(frozen=True)
class Blind(js.sketches.Sketch):
    """As unlucky as a sketch can be: it sees one row, magnified."""

    gain: float
    size: int = 20

    def apply_block(self, key, block, offset, num_rows, step):
        return jnp.tile(self.gain * block[:1], (self.size, 1))


@pytest.mark.filterwarnings("ignore::jaxsketch.ConvergenceWarning")
@pytest.mark.parametrize(("gain", "accelerate"), [(0.0, True), (1e4, True), (1e4, False)])
@pytest.mark.sampled
def test_a_useless_sketch_never_causes_false_convergence(gain, accelerate):
    A, y = logistic_data()
    solution = js.minimize(logistic_objective(A, y), np.zeros(5), sketch=Blind(gain), accelerate=accelerate)
    assert solution.converged == np.allclose(solution.x, logistic_minimizer(A, y), atol=1e-5)
    assert solution.converged or not accelerate


@pytest.mark.parametrize("size", [0, -3, 2.5, True])
def test_bad_size_is_named(size):
    with pytest.raises((TypeError, ValueError), match="size"):
        js.sketches.hadamard(size)
