"""The paper's rates, and the module that states its bounds."""

import math

import jax
import numpy as np
import pytest
from helpers import assert_close

import jaxsketch as js


def contraction(solution, best):
    """The ratios of successive distances to `best`, while they are above rounding."""
    errors = np.linalg.norm(np.asarray(solution.history.x) - np.asarray(best), axis=-1)
    errors = errors[errors > 1e-7 * errors[0]]
    return errors[1:] / errors[:-1]


@pytest.mark.slow
def test_l1_ball_with_a_sketch_smaller_than_d():
    rng = np.random.default_rng(0)
    A, x = rng.standard_normal((4096, 400)), np.r_[rng.choice([-1.0, 1.0], 3), np.zeros(397)]
    y = A @ x + rng.standard_normal(4096)
    options = {"sketch": js.sketches.sparse(128), "accelerate": False, "record_iterates": True}
    solution = js.minimize(js.linear_loss(js.losses.squared, A, y), 0 * x, over=js.sets.l1_ball(3.0), **options)
    gradient = A.T @ (A @ np.asarray(solution.x) - y)
    assert gradient @ solution.x + 3 * np.abs(gradient).max() < 1e-5 * solution.value  # the Frank-Wolfe gap
    assert np.median(contraction(solution, solution.x)) < 0.7


@pytest.mark.parametrize("d", [10, 30, 60])
@pytest.mark.sampled
@pytest.mark.slow
def test_portfolio_ensemble(d):
    rng = np.random.default_rng(d)
    A, s = rng.standard_normal((d**3, d)) / d**1.5, math.ceil(2 * math.log(d))
    best = np.r_[np.full(s, 1 / s), np.zeros(d - s)]
    # These returns make `best` satisfy the optimality conditions.
    objective = js.linear_loss(js.losses.squared, A, np.zeros(d**3)) + js.linear_cost((best == 0) - A.T @ (A @ best))
    options = {"sketch": js.sketches.hadamard(math.ceil(4 * s * math.log(d))), "accelerate": False}
    solution = js.minimize(objective, np.eye(d)[-1], over=js.sets.simplex(), record_iterates=True, **options)
    assert_close(solution.x, best, 1e-6)
    assert np.median(contraction(solution, best)) < 0.6


@pytest.mark.slow
def test_fixed_size_is_linear_and_growing_size_superlinear():
    rng = np.random.default_rng(0)
    A, y = rng.standard_normal((3000, 5)), rng.standard_normal(3000)
    objective, best = js.linear_loss(js.losses.squared, A, y), np.linalg.lstsq(A, y)[0]

    def early_and_late_ratios(sketch):
        options = {"sketch": sketch, "accelerate": False, "record_iterates": True, "max_steps": 12, "tol": 0.0}
        solution = jax.vmap(lambda key: js.minimize(objective, np.full(5, 100.0), key=key, **options))(np.arange(60))
        logs = np.log(np.linalg.norm(np.asarray(solution.history.x) - best, axis=2)).mean(0)
        return np.exp((logs[2] - logs[0]) / 2), np.exp((logs[11] - logs[8]) / 3)

    early, late = early_and_late_ratios(js.sketches.sparse(40))
    assert 0.8 < late / early < 1.25
    early, late = early_and_late_ratios(js.sketches.growing(js.sketches.sparse(40), 320))
    assert late < 0.6 * early


def test_widths():
    A = np.random.default_rng(0).standard_normal((200, 20))
    chi_mean = math.sqrt(2) * math.gamma(10.5) / math.gamma(10)
    assert js.theory.subspace_width(np.c_[A, A]) == pytest.approx(chi_mean, rel=0.02)
    # Donoho and Tanner's phase transition: 10% nonzeros take 32.9% as many measurements as entries.
    assert js.theory.l1_cone_width(np.arange(1000) < 100, samples=200) ** 2 == pytest.approx(329, rel=0.02)


def test_sizes():
    A = np.diag([3.0, 1.0, 0.0])
    assert js.theory.effective_dimension(A, 1.0) == pytest.approx(0.9 + 0.5)
    assert js.theory.ridge_sketch_size(A, 1.0, 0.5) == 6
    assert js.theory.sparse_sketch_size(A, 2, 0.5, curvature_ratio=4) == math.ceil(4 * 9 / 0.5 * 2 * math.log(3))
    with pytest.raises(ValueError, match="`epsilon`"):
        js.theory.sketch_size(3.0, 1.0)


def test_bounds():
    assert js.theory.error_bound(0.1, 0.2, smallest=2, largest=4, lipschitz=1) == pytest.approx(0.04 + 0.02)
    assert js.theory.guaranteed_decrease(0.145) > 0
    with pytest.raises(ValueError, match="`epsilon`"):
        js.theory.guaranteed_decrease(0.147)
    assert js.theory.newton_step_bound(0.0, 2.0**-14, 0.1) == pytest.approx(15.6)
    few, many = (js.theory.barrier_step_bound(r, 1e-6, 0.1) for r in (100, 10_000))
    assert 10 < many / few < 15
