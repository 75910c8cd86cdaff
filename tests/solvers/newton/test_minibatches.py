import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import assert_close, logistic_data, logistic_objective, train

import jaxsketch as js
from benchmarks import minibatches, networks
from benchmarks.soap import soap

pytestmark = pytest.mark.usefixtures("float32", "lenient")


@pytest.mark.parametrize("task", [minibatches.digits, minibatches.matrix, minibatches.wide_inputs])
@pytest.mark.sampled
@pytest.mark.slow
def test_the_held_out_loss_is_near_a_tuned_adams(task):
    run = minibatches.trainer(task, 300, seed=1)
    assert run(lambda _: js.newton_sketch(minibatch=True))(0.0)[0] < 1.25 * minibatches.best_of("Adam", run, 300)[0]


def squares(params, inputs, targets):
    return jnp.mean((networks.network(params, inputs) - targets) ** 2)


def of_model(loss):
    return lambda inputs, targets: js.model_loss(loss, networks.network, inputs, targets) / len(inputs)


def log_density(params, example):
    return jax.scipy.stats.norm.logpdf(example[1], networks.network(params, example[0]), 0.01).sum()


AWKWARD = {
    "constant": (lambda *batch: lambda params: 100 + squares(params, *batch), 0, None),
    "huber": (of_model(js.losses.huber(1.0)), 10, None),
    "poisson": (of_model(js.losses.poisson), 5, jnp.exp),
    "density": (lambda *batch: js.likelihood_loss(log_density, batch), 0, None),
    "small units": (lambda *batch: 1e-15 * of_model(js.losses.squared)(*batch), 0, None),
    "large units": (lambda *batch: 1e15 * of_model(js.losses.squared)(*batch), 0, None),
    "no squares": (lambda x, y: lambda params: 100 + jnp.cosh(networks.network(params, x) - y).mean(), 0, None),
}


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.sampled
def test_constants_tails_and_steep_losses_do_not_lengthen_the_steps(name):
    (on_batch, offset, link), optimizer = AWKWARD[name], js.newton_sketch(minibatch=True)
    inputs = np.random.default_rng(0).standard_normal((600, 64, 4), "float32")
    truth, params = (
        offset + np.sin(inputs[..., :1] - inputs[..., 1:2]),
        networks.initial_layers([4, 32, 1], "float32", 0),
    )

    def step(carry, batch):
        loss = on_batch(*batch)
        updates, state = optimizer.update(jax.grad(loss)(carry[0]), carry[1], carry[0], value_fn=loss)
        return (optax.apply_updates(carry[0], updates), state), state.status

    (params, _), statuses = jax.lax.scan(
        step, (params, optimizer.init(params)), (inputs, link(truth) if link else truth)
    )
    assert squares(params, inputs, truth) < 0.02 and (statuses == js.Status.MAX_STEPS).all()


def test_a_bare_loss_with_no_curvature_trains():
    rng = np.random.default_rng(0)
    inputs, truth = rng.standard_normal((200, 3), "float32"), np.float32([1, -2, 3])
    found, _ = train(
        js.newton_sketch(minibatch=True), lambda x: jnp.abs(inputs @ (x - truth)).mean(), jnp.zeros(3), 400
    )
    assert_close(found, truth, 0.05)


@pytest.mark.parametrize("minibatch", [True, False])
@pytest.mark.slow
def test_replicas_train_a_network_and_keep_their_bases_orthogonal(minibatch):
    (loss, start), optimizer = networks.surface(2048), js.newton_sketch(minibatch=minibatch)

    def run(inputs, targets):
        own = of_model(js.losses.squared)(inputs, targets)

        def step(carry, _):
            gradient = jax.lax.pmean(jax.grad(own)(carry[0]), "devices")
            updates, state = optimizer.update(gradient, carry[1], carry[0], value_fn=own)
            return (optax.apply_updates(carry[0], updates), state), None

        return jax.lax.scan(step, (start, optimizer.init(start)), length=200 if minibatch else 30)[0]

    data = (array.reshape(4, 512, -1) for array in (loss.terms[0].inputs, loss.terms[0].examples.targets))
    params, state = jax.tree.map(lambda leaf: np.asarray(leaf)[0], jax.pmap(run, "devices")(*data))
    assert loss(params) < 1e-3 * loss(start) and (minibatch or state.pace.boldness == 0)
    for basis in jax.tree.leaves(getattr(state, "bases", ())):
        assert_close(basis[0].T @ basis[0], np.eye(len(basis[0])), 1e-4)


def test_a_function_with_its_own_square_root_trains():
    rng = np.random.default_rng(0)
    inputs, truth = rng.standard_normal((200, 3), "float32"), np.float32([1, -2, 3])
    loss = js.smooth(lambda x: jnp.sum((inputs @ (x - truth)) ** 2) / 2, hessian_sqrt=lambda x: inputs)
    assert_close(train(js.newton_sketch(minibatch=True), loss, jnp.zeros(3), 400)[0], truth, 0.02)


def test_soap_in_the_parameters_own_bases_is_adam():
    loss, start = networks.surface(64, 4)
    ours, adam = soap(0.01, longest_axis=0), optax.adam(0.01, b1=0.95, b2=0.95)
    ends = [train(optax.with_extra_args_support(optimizer), loss, start, 25)[0] for optimizer in (ours, adam)]
    jax.tree.map(lambda a, b: assert_close(a, b, 1e-4), *ends)


@pytest.mark.slow
def test_a_saved_state_resumes_the_same_run_with_frozen_and_bounded_parameters():
    loss = logistic_objective(*logistic_data())
    optimizer = js.newton_sketch(minibatch=True, frozen=np.arange(5) == 0, over=js.sets.box(-0.3, 0.3))
    params, state = train(optimizer, loss, jnp.zeros(5), 20)
    assert jax.tree.map(jax.typeof, state) == jax.tree.map(jax.typeof, optimizer.init(params))
    assert params[0] == 0 and np.abs(params).max() == np.float32(0.3) and loss(params) < loss(0 * params)
    restored = flax.serialization.from_bytes(optimizer.init(params), flax.serialization.to_bytes(state))
    update = jax.jit(lambda state: optimizer.update(jax.grad(loss)(params), state, params, value_fn=loss))
    upgraded = js.upgrade_state(flax.serialization.to_state_dict(state), params, frozen=np.arange(5) == 0)
    for opened in (restored, upgraded):
        assert_close(update(opened)[0], update(state)[0], 0)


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
    with pytest.raises(TypeError, match="`saved`"):
        js.upgrade_state({"count": 3}, jnp.ones(2))
    with pytest.raises(ValueError, match="`saved`"):
        js.upgrade_state(js.newton_sketch(minibatch=True).init(jnp.ones(3)), jnp.ones(2))
    with pytest.raises(TypeError, match="minibatch=True"):
        js.newton_sketch(minibatch=True).update(x := jnp.ones(2), js.newton_sketch().init(x), x, value_fn=jnp.sum)
