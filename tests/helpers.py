"""Test problems, and references that share no code with the package."""

import contextlib
import re

import jax
import numpy as np
import optax
from scipy.special import expit

import jaxsketch as js
from jaxsketch.tracing.equations import reevaluated

SKETCHES = ["gaussian", "rademacher", "hadamard", "fourier", "uniform", "row_norm", "leverage", "sparse"]


def correlated(rng, n, d, correlation=0.99):
    covariance = 2 * correlation ** np.abs(np.subtract.outer(np.arange(d), np.arange(d)))
    return rng.standard_normal((n, d)) @ np.linalg.cholesky(covariance).T


def labels(rng, A):
    predictor = A @ rng.standard_normal(A.shape[1])
    return (rng.random(len(A)) < expit(2 * predictor / predictor.std())).astype(float)


def logistic_data(n=2000, d=5, seed=0, correlation=0.0):
    rng = np.random.default_rng(seed)
    A = correlated(rng, n, d, correlation)
    return A, labels(rng, A)


def logistic_objective(A, y, l2=1.0):
    return js.linear_loss(js.losses.logistic, A, y) + js.penalties.ridge(l2)


def logistic_value(A, y, l2, x):
    predictor = A @ np.asarray(x, float)
    return np.sum(np.logaddexp(0, predictor) - y * predictor) + np.sum(l2 * np.square(x)) / 2


def logistic_minimizer(A, y, l2=1.0):
    x = np.zeros(A.shape[1])
    for _ in range(30):
        chance = expit(A @ x)
        hessian = A.T @ (A * (chance * (1 - chance))[:, None]) + l2 * np.eye(len(x))
        x -= np.linalg.solve(hessian, A.T @ (chance - y) + l2 * x)
    return x


def assert_close(actual, expected, tolerance):
    """Every entry is within `tolerance` times the largest expected one."""
    actual, expected = (np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(t)]) for t in (actual, expected))
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max(), equal_nan=False)


def assert_gradient_matches_differences(function, *arguments, tolerance=1e-5, step=1e-5):
    """Along a random direction in each argument."""
    rng = np.random.default_rng(0)
    arguments = [np.asarray(argument, float) for argument in arguments]
    both = jax.jit(jax.value_and_grad(lambda arguments: function(*arguments)))
    for index, gradient in enumerate(both(arguments)[1]):
        direction = rng.standard_normal(gradient.shape)

        def at(t, index=index, direction=direction):
            return both([np.asarray(a + t * direction) if i == index else a for i, a in enumerate(arguments)])[0]

        difference = (at(step) - at(-step)) / (2 * step)
        assert abs(difference) > 1e-7, f"argument {index} has no effect"
        np.testing.assert_allclose(np.sum(gradient * direction), difference, rtol=tolerance, err_msg=f"{index=}")


@contextlib.contextmanager
def compilations():
    """A list that gets an entry for each program that XLA compiles."""
    events = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def train(optimizer, value_fn, params, steps):
    """The parameters and the state after so many steps on one objective."""

    def step(carry, _):
        value, grad = jax.value_and_grad(value_fn)(carry[0])
        updates, state = optimizer.update(grad, carry[1], carry[0], value=value, grad=grad, value_fn=value_fn)
        return (optax.apply_updates(carry[0], updates), state), None

    return jax.jit(lambda params: jax.lax.scan(step, (params, optimizer.init(params)), length=steps)[0])(params)


def in_tf32(function):
    """`function`, with the operands of each product rounded as an H100 rounds them by default."""

    def rule(equation, operands, apply):
        is_product = equation.primitive.name in ("dot_general", "conv_general_dilated")
        return apply([jax.lax.reduce_precision(x, 8, 10) for x in operands] if is_product else operands)

    return lambda *arguments: reevaluated(lambda: function(*arguments), rule)


def collectives(compiled):
    """The name and the shape of everything that a compiled program sends between devices."""
    names = "all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter"
    return [
        (name, [int(length) for length in shape.split(",") if length])
        for result, name in re.findall(rf"= (.*?) ({names})", compiled.as_text())
        for shape in re.findall(r"\[([\d,]*)\]", result)
    ]
