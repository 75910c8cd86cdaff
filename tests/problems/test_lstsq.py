import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from helpers import assert_close

import jaxsketch as js


@pytest.mark.parametrize("sketch", [None, js.sketches.sparse(), js.sketches.fourier()], ids=repr)
@pytest.mark.sampled
def test_is_as_accurate_as_householder_qr(sketch):
    rng = np.random.default_rng(1)
    basis = np.linalg.qr(rng.standard_normal((4000, 41)))[0]
    right, x = np.linalg.qr(rng.standard_normal((40, 40)))[0], rng.standard_normal(40)
    for kappa in (1, 1e4, 1e8, 1e12):
        for residual in (0, 1e-10, 1e-3):
            A = (basis[:, :40] * np.geomspace(1, 1 / kappa, 40)) @ right
            y = A @ x + residual * basis[:, 40]
            Q, R = np.linalg.qr(A)
            direct = np.linalg.norm(scipy.linalg.solve_triangular(R, Q.T @ y) - x)
            assert np.linalg.norm(js.lstsq(A, y, sketch=sketch).x - x) <= 20 * direct, (kappa, residual)


@pytest.mark.parametrize("shape", [(500, 20), (20, 500)])
@pytest.mark.sampled
def test_many_right_hand_sides_with_and_without_ridge(shape):
    rng = np.random.default_rng(1)
    A, Y = rng.standard_normal(shape), rng.standard_normal((shape[0], 3))
    assert_close(js.lstsq(A, Y).x, np.linalg.lstsq(A, Y)[0], 1e-12)
    solution, expected = js.lstsq(A, Y, l2=3.0), np.linalg.solve(A.T @ A + 3 * np.eye(shape[1]), A.T @ Y)
    assert_close(solution.x, expected, 1e-11)
    assert_close(solution.value, (np.sum((A @ expected - Y) ** 2) + 3 * np.sum(expected**2)) / 2, 1e-12)


@pytest.mark.parametrize("sketch", [None, js.sketches.uniform()], ids=repr)
@pytest.mark.sampled
def test_dependent_columns_give_the_least_norm(sketch):
    rng = np.random.default_rng(1)
    A, y = rng.standard_normal((2000, 4)) @ rng.standard_normal((4, 8)), rng.standard_normal(2000)
    A[:, 5], A[:, 6] = 0, np.arange(2000) == 17
    assert_close(js.lstsq(A, y, sketch=sketch).x, np.linalg.lstsq(A, y, rcond=1e-10)[0], 1e-9)


@pytest.mark.slow
def test_sparse_and_the_papers_iteration():
    rng = np.random.default_rng(1)
    A, y = scipy.sparse.random(3000, 25, 0.05, random_state=0), rng.standard_normal(3000)
    expected = np.linalg.lstsq(A.toarray(), y)[0]
    assert_close(js.lstsq(A, y).x, expected, 1e-12)
    assert_close(js.lstsq(A.toarray(), y, sketch=js.sketches.sparse(), accelerate=False).x, expected, 1e-8)


def test_float32_under_jit_and_vmap(float32):
    rng = np.random.default_rng(1)
    A, y = rng.standard_normal((2, 3000, 5)) + np.array([0, 0, 0, 100, 100]), rng.standard_normal((2, 3000))
    solution = jax.jit(jax.vmap(js.lstsq))(A, y)
    assert solution.converged.all()
    assert_close(solution.x, [np.linalg.lstsq(*pair)[0] for pair in zip(A, y, strict=True)], 1e-3)


def test_bad_values_are_named():
    A, y = np.ones((6, 2)), np.ones(6)
    for name, value in {"A": A * np.inf, "y": y * np.nan, "l2": -1.0}.items():
        with pytest.raises(ValueError, match=f"`{name}`"):
            js.lstsq(**{"A": A, "y": y, "l2": 0.0, name: value})


@pytest.mark.parametrize("shape", [(30, 5), (5, 12)], ids=["tall", "wide"])
@pytest.mark.sampled
@pytest.mark.slow
def test_the_derivatives_of_a_least_norm_solution_are_those_of_pinv(shape):
    rng = np.random.default_rng(0)
    left, right = rng.standard_normal((2, shape[0], 3)), rng.standard_normal((2, 3, shape[1]))
    y, direction = rng.standard_normal(shape[0]), rng.standard_normal(shape[1])

    def derivatives(solve):
        slope = jax.value_and_grad(
            lambda s: direction @ solve((left[0] + s * left[1]) @ (right[0] + s * right[1]), s * y)
        )
        return jax.jit(lambda s: jax.jvp(slope, (s,), (1.0,)))(0.3)

    expected = derivatives(lambda A, y: jax.numpy.linalg.pinv(A, 1e-10) @ y)
    np.testing.assert_allclose(derivatives(lambda A, y: js.lstsq(A, y).x), expected, rtol=1e-7)
