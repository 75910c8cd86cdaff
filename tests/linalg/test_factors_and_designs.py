"""The factorizations and designs beneath the solvers, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from helpers import assert_close

import jaxsketch as js
from jaxsketch.base import platform
from jaxsketch.base.platform import equal_batches
from jaxsketch.linalg.curvature import Curvature
from jaxsketch.linalg.dense import Dense
from jaxsketch.linalg.factorization import factorize, roughly_condensed, suits_half_precision
from jaxsketch.linalg.products import transpose_times
from jaxsketch.linalg.root import Root, Weighting


def conditioned(rng, n, d, condition):
    left, right = (np.linalg.qr(rng.standard_normal((rows, d)))[0] for rows in (n, d))
    return left * np.geomspace(1, 1 / condition, d) @ right


@pytest.fixture
def bfloat16_pays(monkeypatch):
    monkeypatch.setattr(platform, "CPU", platform.CPU._replace(bfloat16_gain=3.5))


@pytest.mark.slow
def test_a_large_semidefinite_dual_differentiates_in_reverse():
    """The dual is the top eigenvector's projector."""
    M, E = (half + half.T for half in np.random.default_rng(0).standard_normal((2, 40, 40)))

    def measure(t):
        solution = js.sdp([1.0], M + t * E, np.eye(40)[None], tol=1e-5)
        return solution.x[0] + jnp.sum(solution.dual * E)

    def reference(t):
        values, vectors = np.linalg.eigh(M + t * E)
        return values[-1] + vectors[:, -1] @ E @ vectors[:, -1]

    assert_close(jax.jit(jax.grad(measure))(0.0), (reference(1e-6) - reference(-1e-6)) / 2e-6, 1e-3)


@pytest.mark.slow
def test_a_rough_factor_falls_back_as_far_as_the_conditioning_needs(bfloat16_pays):
    """These conditions end in bfloat16, in float64 and in QR. In one batch, each lane must still be served."""
    rng = np.random.default_rng(0)
    roots = np.stack([conditioned(rng, 9000, 256, condition) for condition in (10.0, 1e5, 1e10)])
    assert suits_half_precision(Curvature.of(Root.of(roots[0])))

    def whitened(rows):
        return jax.vmap(factorize(Curvature.of(Root.of(rows)), rough=True).whiten)(rows)

    for white in [*map(jax.jit(whitened), roots), *jax.jit(jax.vmap(whitened))(roots)]:
        np.testing.assert_allclose(np.linalg.svd(white, compute_uv=False), 1, atol=0.02)


@pytest.mark.parametrize("condition", [10.0, 1e5])
def test_a_rough_model_is_right_to_a_few_percent_in_every_direction(condition, bfloat16_pays):
    rows = conditioned(np.random.default_rng(0), 9000, 256, condition)
    gram = jax.jit(lambda rows: roughly_condensed(Curvature.of(Root.of(rows))).to_matrix())(rows)
    np.testing.assert_allclose(scipy.linalg.eigvalsh(gram, rows.T @ rows), 1, atol=0.04)


@pytest.mark.parametrize("shape", [(300, 7), (9000, 257)])
def test_a_gram_matrix_is_numpys(shape):
    rows = np.random.default_rng(0).standard_normal(shape)
    assert_close(jax.jit(lambda rows: Curvature.of(Root.of(rows)).to_matrix())(rows), rows.T @ rows, 1e-13)


@pytest.mark.parametrize(("n", "batched"), [(300, False), (20_000, True), (20_011, False)])
def test_the_transposed_product_is_numpys_in_batches_or_whole(n, batched):
    rng = np.random.default_rng(0)
    values, outputs = rng.standard_normal((n, 60)), rng.standard_normal((n, 1))
    assert (equal_batches(*values.shape) > 1) == batched
    assert_close(transpose_times(values, outputs), values.T @ outputs, 1e-13)


def test_sums_of_rows_are_read_as_if_stored():
    rng = np.random.default_rng(0)
    A, weights, vector = rng.standard_normal((50, 4)), rng.random((50, 1)), rng.standard_normal(5)
    examples, signs = rng.permutation(60).reshape(5, 12), rng.choice([-1.0, 1.0], (5, 12, 1))
    padded = np.r_[weights * np.c_[A, np.ones(50)], np.zeros((10, 5))]
    expected = (signs * padded[examples]).sum(0)

    @jax.jit
    def read(A, weights):
        root = Root(Dense(A, intercept=True), Weighting(weights), 5).sums(jnp.array(examples), jnp.array(signs))
        return root.to_dense(), root.gram(float), root.times(jnp.array(vector))

    assert_close(read(A, weights), (expected, expected.T @ expected, expected.T @ expected @ vector), 1e-13)


@pytest.mark.parametrize("mean", [1e4, 1.0])
def test_centred_float32_products_keep_their_digits_and_their_derivatives(mean, float32):
    """The rows fill one block and part of another."""
    rng = np.random.default_rng(0)
    A, r = (mean + rng.standard_normal((40_000, 32))).astype("float32"), rng.standard_normal((40_000, 1), "float32")
    exact = A.astype(float) - mean

    @jax.jit
    def products(A, r):
        matrix = Dense(A).less(jnp.full(32, mean))
        return matrix.rmatvec(r), matrix.matvec(r[:32, 0])

    results, pull = jax.vjp(products, A, r)
    slopes = pull((jnp.ones(32), jnp.zeros_like(r)))
    for result, expected in zip(
        (*results, *slopes), (r.T @ exact, exact @ r[:32], r + 0 * A, exact.sum(1)), strict=True
    ):
        assert_close(result, expected, 1e-5)


@pytest.mark.parametrize(
    ("solve", "shape", "copies"),
    [
        (lambda A: js.fit_glm(A, A[:, 0], "gaussian").coef, (200_000, 256), 0),
        (lambda A: js.portfolio(A, 1.0).x, (200_000, 256), 0),
        (lambda A: js.lasso(A, A[:, 0], 1.0).x, (256, 200_000), 1),
    ],
    ids=["fit_glm", "portfolio", "wide lasso"],
)
@pytest.mark.sampled
@pytest.mark.slow
def test_float32_solves_make_no_hidden_copy_of_the_data(solve, shape, copies, float32):
    compiled = jax.jit(solve).lower(jax.ShapeDtypeStruct(shape, "float32")).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 4 * np.prod(shape) * (copies + 0.5)
