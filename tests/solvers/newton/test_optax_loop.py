"""The loops that people write for `optax.lbfgs` run with one word changed."""

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import assert_close, compilations

import jaxsketch as js

pytestmark = pytest.mark.usefixtures("lenient")


def until_flat(optimizer, function, params, tolerance):
    """It reads its gradient, and its test for stopping, from the state."""
    value_and_grad = optax.value_and_grad_from_state(function)

    def step(carry):
        value, grad = value_and_grad(carry[0], state=carry[1])
        grad = jax.tree.map(jnp.conj, grad)
        updates, state = optimizer.update(grad, carry[1], carry[0], value=value, grad=grad, value_fn=function)
        return optax.apply_updates(carry[0], updates), state

    def goes_on(carry):
        count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < 100) & (optax.tree.norm(grad) >= tolerance))

    return jax.lax.while_loop(goes_on, step, (params, optimizer.init(params)))


def valley(x):
    return jnp.sum(100.0 * (x[1:] - x[:-1] ** 2) ** 2 + (1.0 - x[:-1]) ** 2)


def test_a_loop_stops_on_the_states_gradient():
    x, state = until_flat(js.newton_sketch(), valley, jnp.zeros(8), 1e-9)
    assert 1 < state.count < 100
    assert_close(x, np.ones(8), 1e-8)


@pytest.mark.sampled
@pytest.mark.parametrize("options", [{"learning_rate": 0.5}, {"over": js.sets.box(-1.0, 0.1)}])
def test_the_state_holds_the_value_and_gradient_at_the_new_parameters(options):
    optimizer, x = js.newton_sketch(**options), jnp.zeros(4)
    state = optimizer.init(x)
    assert np.isinf(state.value) and not state.grad.any()
    for step in range(2):
        gradient = jax.grad(valley)(x)
        with compilations() as compiled:
            updates, state = optimizer.update(gradient, state, x, value_fn=valley)
        assert_close([state.value, state.grad], jax.value_and_grad(valley)(x := x + updates), 1e-12)
        assert bool(compiled) == (step == 0)


def complex_system(seed):
    rng = np.random.default_rng(seed)
    matrix, truth = (rng.standard_normal((*shape, 2)) @ [1, 1j] for shape in [(12, 3), (3,)])
    return (
        lambda p: (
            jnp.sum(jnp.abs(matrix @ (p["z"] - truth)) ** 2)
            + (p["shift"] - 2) ** 2
            + jnp.cosh(p["z"][0].imag - truth[0].imag)
        ),
        truth,
    )


@pytest.mark.slow
def test_complex_parameters_in_a_loop():
    (function, truth), start = complex_system(0), {"z": jnp.zeros(3, complex), "shift": jnp.zeros(())}
    params, state = until_flat(js.newton_sketch(), function, start, 1e-8)
    assert_close([params["z"], params["shift"]], [truth, 2], 1e-8)
    _, early = until_flat(js.newton_sketch(0.5), function, start, 1e9)
    assert_close(early.grad, jax.grad(function)(_), 1e-12)
    restored = js.upgrade_state(flax.serialization.msgpack_restore(flax.serialization.to_bytes(state)), params)
    jax.tree.map(np.testing.assert_array_equal, restored, state)


@pytest.mark.slow
def test_complex_parameters_in_minimize_with_a_derivative():
    times = jnp.linspace(0, 3, 30)

    def rate(scale):
        objective = js.model_loss(
            js.losses.squared, lambda z, t: jnp.exp(z * t), times, jnp.exp(scale * (1j - 0.3) * times)
        )
        return js.minimize(objective, 0.8j).x

    assert_close(jax.jvp(rate, (1.0,), (1.0,)), [1j - 0.3, 1j - 0.3], 1e-7)
    with pytest.raises(TypeError, match="`over`"):
        js.minimize(lambda z: jnp.abs(z) ** 2, 1j, over=js.sets.box(0, 1))
    with pytest.raises(TypeError, match="complex"):
        js.minimize(js.linear_cost([1.0, 1.0]), 1j)


def test_with_minibatches_the_state_never_passes_off_an_old_batchs_gradient():
    optimizer, x = js.newton_sketch(minibatch=True), jnp.zeros(4)
    _, state = optimizer.update(gradient := jax.grad(valley)(x), optimizer.init(x), x, value_fn=valley)
    assert_close(state.grad, gradient, 0)
    assert_close(optax.value_and_grad_from_state(jnp.sum)(x + 1, state=state), [4, np.ones(4)], 0)


def test_a_float_among_the_extras_may_be_tested_in_python():
    def function(x, decay):
        return jnp.sum((x - 1) ** 2) + (decay * x @ x if decay > 0 else 0)

    optimizer, x = js.newton_sketch(), jnp.zeros(2)
    updates, _ = optimizer.update(jax.grad(function)(x, 1.0), optimizer.init(x), x, value_fn=function, decay=1.0)
    assert_close(updates, [0.5, 0.5], 1e-9)
