"""Any smooth function, with or without a box, through `minimize` and through a loop of `newton_sketch`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import assert_close, assert_gradient_matches_differences, train

import jaxsketch as js

pytestmark = pytest.mark.usefixtures("lenient")
CLAIMS = js.Status.CONVERGED, js.Status.UNBOUNDED


def by_minimize(function, start, over=None):
    solution = js.minimize(function, start, over=over)
    return solution.x, solution.status


def by_a_loop(function, start, over=None):
    x, state = train(js.newton_sketch(over=over), function, start, 12)
    return x, state.status


def solved(driver, function, starts, over=None):
    return jax.jit(jax.vmap(lambda start: driver(function, start, over)))(jnp.array(starts, float))


def by_lbfgsb(function, start, bounds=None):
    both = jax.jit(jax.value_and_grad(function))
    return scipy.optimize.minimize(
        lambda x: jax.device_get(both(x)), start, jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-14
    )


@jax.custom_vjp
def on_the_host(x):
    return jax.pure_callback(np.cosh, x, x)


on_the_host.defvjp(lambda x: (on_the_host(x), x), lambda x, slope: (slope * jax.pure_callback(np.sinh, x, x),))


def powell(x):
    return (x[0] + 10 * x[1]) ** 2 + 5 * (x[2] - x[3]) ** 2 + (x[1] - 2 * x[2]) ** 4 + 10 * (x[0] - x[3]) ** 4


def spectrum(x):
    return jnp.sum((jnp.linalg.eigvalsh(jnp.array([[x[0], x[1]], [x[1], x[2]]])) - jnp.array([1.0, 3.0])) ** 2)


# A function, a start, any bounds, and the least value.
HARD = {
    "a maximum": (lambda x: jnp.cos(x[0]) + 2 * jnp.cos(x[1]), [0, 0], None, -3),
    "an infinite slope on a bound": (lambda x: jnp.sqrt(x[0]) + (x[1] - 2) ** 2, [3, 5], (0, 8), 0),
    "a NaN Hessian": (lambda x: jnp.sum((x - 1.75) ** 2 + jnp.abs(x) ** 1.5), [0], None, 1.5625),
    "repeated eigenvalues": (spectrum, [1, 0, 1], None, 0),
    "a variable near zero": (lambda x: jnp.sum(x * jnp.log(x)), [1, 1e-30], None, -2 / np.e),
    "a singular minimum": (powell, [3, -1, 0, 1], None, 0),
    "an inflection": (lambda x: x[0] ** 3 + x[0] ** 4 + x[1] ** 2, [0, 0], None, -27 / 256),
    "a saddle of many variables": (lambda x: jnp.sum(x[1:] ** 2) + (x[0] ** 2 - 1) ** 2, np.zeros(1100), None, 0),
}


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("name", "driver"), [*((name, by_minimize) for name in HARD), *((name, by_a_loop) for name in list(HARD)[:6:2])]
)
def test_hard_functions_converge(name, driver):
    function, start, bounds, least = HARD[name]
    x, status = jax.jit(lambda x: driver(function, x, bounds and js.sets.box(*bounds)))(jnp.array(start, float))
    assert status == js.Status.CONVERGED and function(x) == pytest.approx(least, abs=1e-12)


@pytest.mark.sampled
@pytest.mark.parametrize("driver", [by_minimize, by_a_loop])
def test_a_scale_with_a_bound_is_found_from_every_start(driver):
    starts = 10 ** np.random.default_rng(0).uniform(-3, 3, (60, 1))
    x, status = solved(driver, lambda s: jnp.sum(jnp.log(s) + 0.5 / s**2), starts, js.sets.box(1e-3, None))
    assert not status.any()
    assert_close(x, np.ones(60), 1e-6)


@pytest.mark.slow
def test_loops_on_himmelblaus_function_say_that_they_have_converged():
    def himmelblau(x):
        return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2

    x, status = solved(by_a_loop, himmelblau, np.random.default_rng(0).uniform(-5, 5, (50, 2)))
    assert not status.any() and himmelblau(x.T).max() < 1e-20


@pytest.mark.sampled
@pytest.mark.parametrize(
    "function",
    [
        lambda p: jnp.sum(on_the_host(p - 2)),
        lambda p: -jnp.log(jax.scipy.special.gammaincc(p[0], 3 * p[1])) + jnp.sum((p - 1.5) ** 2),
        lambda p: jnp.sum(jnp.abs(jnp.linalg.eigvals(jnp.array([[p[0], 1], [-p[1], 0.5]])) - 1) ** 2) + p @ p,
    ],
    ids=["a callback", "a censored gamma", "eigenvalues"],
)
@pytest.mark.slow
def test_a_gradient_is_enough(function):
    solution = js.minimize(function, jnp.ones(2))
    assert solution.converged and function(solution.x) <= by_lbfgsb(function, np.ones(2)).fun + 1e-12


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "starts", "least"),
    [
        (lambda x: x[0] * jnp.exp(-x @ x), [[1, 0.1], [3, 2], [30, 0]], -np.exp(-0.5) / 2**0.5),
        (
            lambda p: jnp.sum(
                (p[0] * jnp.exp(-((jnp.arange(9) - p[1]) ** 2)) - jnp.exp(-((jnp.arange(9) - 4.0) ** 2))) ** 2
            ),
            [[1, 14], [1, 20], [1, 90]],
            0,
        ),
    ],
)
def test_a_plateau_gets_no_claim(function, starts, least):
    for x, status in zip(*solved(by_minimize, function, starts), strict=True):
        assert status not in CLAIMS or (status == js.Status.CONVERGED and abs(function(x) - least) < 1e-12)


@pytest.mark.sampled
@pytest.mark.parametrize("size", [30, 1200])
@pytest.mark.slow
def test_an_obstacle_problem_agrees_with_lbfgsb(size):
    obstacle = 0.3 * np.sin(np.linspace(0, 9, size)) - 0.1

    def energy(u):
        return jnp.sum(jnp.sqrt(1 + (30 * jnp.diff(u, prepend=0.0, append=0.0)) ** 2) + 5 * jnp.append(u, 0))

    solution = js.minimize(energy, jnp.zeros(size), over=js.sets.box(obstacle, None))
    expected = by_lbfgsb(energy, np.zeros(size), scipy.optimize.Bounds(obstacle))
    assert solution.converged and solution.value <= expected.fun + 1e-10
    assert_close(solution.x, expected.x, 1e-4)


def test_the_answer_has_derivatives_in_the_function_and_its_bounds():
    def total(centre, upper):
        solution = js.minimize(
            lambda x: jnp.sum(jnp.cosh(x - centre)) + jnp.sin(x.sum()) / 4, jnp.zeros(3), over=js.sets.box(None, upper)
        )
        return solution.x @ jnp.arange(1.0, 4.0) + solution.value

    assert_gradient_matches_differences(total, [0.1, 2.0, -0.4], [1.0, 0.5, 1.0])


@pytest.mark.slow
def test_a_system_of_many_equations_converges_in_a_few_steps():
    """Poses on a ring, each measured from the one before."""
    angles = np.linspace(0, 2 * np.pi, 150, endpoint=False)
    truth = np.stack([20 * np.cos(angles), 20 * np.sin(angles), np.sin(angles)], 1)

    def relative(poses):
        (east, north, turn), heading = (jnp.roll(poses, -1, 0) - poses).T, poses[:, 2]
        return jnp.stack(
            [
                jnp.cos(heading) * east + jnp.sin(heading) * north,
                jnp.cos(heading) * north - jnp.sin(heading) * east,
                turn,
            ]
        )

    objective = js.residual_loss(lambda poses: (relative(poses) - relative(truth), poses[0] - truth[0]))
    solution = js.minimize(objective, truth + 0.1 * np.random.default_rng(0).standard_normal(truth.shape))
    assert solution.converged and solution.num_steps < 30
    assert_close(solution.x, truth, 1e-8)


@pytest.mark.slow
def test_a_million_unknowns_need_some_dozens_of_vectors():
    def chain(x):
        return jnp.sum(jnp.diff(x) ** 2) + jnp.sum(jnp.cosh(x - 1))

    compiled = jax.jit(lambda x: js.minimize(chain, x).x).lower(jax.ShapeDtypeStruct((10**6,), float)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 60 * 8 * 10**6


@pytest.mark.parametrize("power", [4, 2])
@pytest.mark.sampled
def test_a_minimum_of_zero_at_the_origin_is_reached(power):
    def bowl(x):
        return jnp.sum(jnp.cumsum(x) ** power) + jnp.sum(jnp.sin(x) ** 6)

    solution = js.minimize(bowl, np.random.default_rng(power).uniform(-0.5, 0.5, 5))
    assert solution.converged and np.abs(solution.x).max() < 1e-20


@pytest.mark.slow
def test_a_minimum_that_far_bounds_decide_is_no_plateau():
    solution = js.minimize(lambda x: (x[1] - 0.5) ** 2 - 10 * x[0] ** 2, jnp.ones(2), over=js.sets.box(-1e7, 1e7))
    assert solution.converged and solution.x[0] == 1e7
