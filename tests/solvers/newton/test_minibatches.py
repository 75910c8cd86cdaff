import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import assert_close, logistic_data, logistic_objective, train

import jaxsketch as js
from benchmarks import minibatches, networks

pytestmark = pytest.mark.usefixtures("float32", "lenient")


@pytest.mark.parametrize("task", [minibatches.digits, minibatches.matrix, minibatches.wide_inputs])
@pytest.mark.sampled
def test_the_held_out_loss_is_near_a_tuned_adams(task):
    run = minibatches.trainer(task, 300, seed=1)
    assert run(js.newton_sketch(minibatch=True))[0] < 1.25 * minibatches.best_adam(run, 300)[0]


def test_a_saved_state_resumes_the_same_run_with_frozen_and_bounded_parameters():
    loss = logistic_objective(*logistic_data())
    optimizer = js.newton_sketch(minibatch=True, frozen=np.arange(5) == 0, over=js.sets.box(-0.3, 0.3))
    params, state = train(optimizer, loss, jnp.zeros(5), 20)
    assert jax.tree.map(jax.typeof, state) == jax.tree.map(jax.typeof, optimizer.init(params))
    assert params[0] == 0 and np.abs(params).max() == np.float32(0.3) and loss(params) < loss(0 * params)
    restored = flax.serialization.from_bytes(optimizer.init(params), flax.serialization.to_bytes(state))
    update = jax.jit(lambda state: optimizer.update(jax.grad(loss)(params), state, params, value_fn=loss))
    assert_close(update(restored)[0], update(state)[0], 0)


@pytest.mark.slow
def test_a_bare_classifier():
    images, labels = logistic_data(300, 20)

    def bare(params):
        return optax.sigmoid_binary_cross_entropy(networks.network(params, images)[:, 0], labels).mean()

    params = networks.initial_layers([20, 16, 1], "float32", 0)
    assert bare(train(js.newton_sketch(minibatch=True), bare, params, 100)[0]) < bare(params) / 3


def test_misuse_is_named():
    with pytest.raises(ValueError, match="`damping`"):
        js.newton_sketch(minibatch=True, damping=1.0)
    with pytest.raises(TypeError, match="minibatch=True"):
        js.newton_sketch(minibatch=True).update(x := jnp.ones(2), js.newton_sketch().init(x), x, value_fn=jnp.sum)
