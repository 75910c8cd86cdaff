"""Sequences, masks, complex numbers and densities; and batched models whose examples affect each other."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.stats
from helpers import assert_close, train

import jaxsketch as js

pytestmark = pytest.mark.usefixtures("lenient")
source = np.random.default_rng(0)
features, labels, W = source.standard_normal((6, 5, 3)), source.integers(0, 4, (6, 5)), source.standard_normal((3, 4))
mask = source.random((6, 5)) < 0.7
cross_entropy = optax.softmax_cross_entropy_with_integer_labels


def logits(W, sequence):
    return sequence @ W


@pytest.mark.parametrize("loss", [js.losses.softmax, cross_entropy], ids=["softmax", "optax"])
@pytest.mark.parametrize("weights", [None, mask], ids=["whole", "masked"])
def test_a_label_for_each_token(loss, weights):
    padded = labels if weights is None else np.where(mask, labels, -1)
    objective = js.model_loss(loss, logits, features, padded, weights=weights)

    def expected(W):
        return jnp.sum(cross_entropy(features @ W, labels), where=weights)

    assert_close(jax.value_and_grad(objective)(W), jax.value_and_grad(expected)(W), 1e-12)
    root = jax.jit(js.hessian_sqrt)(objective, W)
    assert_close(root.T @ root, jax.hessian(expected)(W), 1e-10)


def test_an_example_of_weight_zero_is_not_read():
    inputs, targets, weights = features[:, 0].copy(), labels[:, 0].copy(), np.arange(6.0)
    inputs[0], targets[0] = np.nan, -1
    kept = js.model_loss(js.losses.softmax, logits, inputs[1:], targets[1:], weights=weights[1:])
    whole = js.model_loss(js.losses.softmax, logits, inputs, targets, weights=weights)
    assert_close(jax.value_and_grad(whole)(W), jax.value_and_grad(kept)(W), 1e-12)
    assert_close(js.linear_loss(js.losses.softmax, features[:, 0], targets, weights=weights)(W), kept(W), 1e-12)
    with pytest.raises(ValueError, match="`weights`"):
        js.model_loss(js.losses.softmax, logits, features, labels, weights=np.ones((6, 4)))(W)


@pytest.mark.slow
def test_inputs_are_judged_by_the_loss():
    rng = np.random.default_rng(1)

    def attention(W, example):
        return jax.nn.softmax(example[0] @ W[:, 0] + example[1]) @ example[0] @ W[:, 1]

    masks, targets = np.where(np.arange(5) < 3, 0, -np.inf) + np.zeros((6, 5)), rng.standard_normal(6)
    loss = js.model_loss(js.losses.squared, attention, (features, masks), targets)
    assert loss(train(js.newton_sketch(), loss, W, 10)[0]) < loss(W) / 2
    with pytest.raises(ValueError, match="`inputs`"):
        js.minimize(js.model_loss(js.losses.squared, jnp.multiply, [1.0, np.nan], [1.0, 2]), 1.0)


def test_a_users_loss_of_many_outputs_gets_no_dense_hessian(float32):
    rng = np.random.default_rng(1)
    inputs, optimizer = rng.standard_normal((64, 64, 64)), js.newton_sketch()
    loss = js.model_loss(cross_entropy, logits, inputs, inputs.argmax(-1))

    def step(loss, W):
        return optimizer.update(jax.grad(loss)(W), optimizer.init(W), W, value_fn=loss)[0]

    compiled = jax.jit(step).lower(loss, start := jnp.zeros((64, 64))).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 200e6
    assert loss(compiled(loss, start)) < 0.8 * loss(start)


class Layered(nn.Module):
    training: bool
    dropout: float = 0.0

    @nn.compact
    def __call__(self, x):
        x = nn.BatchNorm(use_running_average=not self.training)(nn.Dense(26)(x))
        return nn.Dense(1)(nn.Dropout(self.dropout, deterministic=False)(nn.relu(x)))


def batched_loss(network):
    variables = network.init(key := jax.random.key(0), features[:, 0])

    def apply(params, x):
        return network.apply({**variables, "params": params}, x, rngs={"dropout": key}, mutable="batch_stats")[0]

    loss = js.model_loss(js.losses.squared, apply, features[:, 0], np.zeros(6), batched=True)
    return jax.jit(lambda params: loss(params))(variables["params"]), apply(variables["params"], features[:, 0])


@pytest.mark.parametrize(
    "network", [Layered(False), Layered(True), Layered(False, 0.5)], ids=["plain", "norm", "dropout"]
)
def test_a_batched_models_value_is_its_own(network):
    value, outputs = batched_loss(network)
    assert_close(value, np.sum(outputs**2) / 2, 1e-6)


@pytest.mark.parametrize("batched", [False, True])
def test_a_weight_of_zero_has_its_derivative_and_hides_an_infinite_slope(batched):
    inputs, weights = np.array([0.0, 1, 2, 3]), np.array([0.0, 1, 0, 2])

    def loss(p, weights):
        return js.model_loss(
            js.losses.squared, lambda p, x: jnp.sqrt(p * x), inputs, 0 * inputs, weights=weights, batched=batched
        )(p)

    in_p, in_weights = jax.grad(loss, (0, 1))(4.0, weights)
    assert_close([in_p, in_weights[1:]], [weights @ inputs / 2, 2 * inputs[1:]], 1e-12)


def test_a_reduction_over_the_batch_that_changes_nothing_is_allowed():
    loss = js.model_loss(
        js.losses.softmax,
        lambda W, x: jax.nn.log_softmax(x @ W - (x @ W).max()),
        features[:, 0],
        labels[:, 0],
        batched=True,
    )
    assert_close(loss(W), cross_entropy(features[:, 0] @ W, labels[:, 0]).sum(), 1e-12)


@pytest.mark.slow
def test_complex_residuals_and_predictions():
    assert_close(js.minimize(js.residual_loss(lambda p: p[0] + 1j * p[1] - (1 + 2j)), np.zeros(2)).x, [1, 2], 1e-10)
    frequencies = np.geomspace(0.1, 10, 20)
    arguments = lambda p, f: p[0] / (1 + 1j * f * p[1]), frequencies, 3 / (1 + 0.5j * frequencies)
    squared, own = (js.model_loss(f, *arguments) for f in (js.losses.squared, lambda a, b: jnp.abs(a - b) ** 2 / 2))
    assert_close(own(np.ones(2)), squared(np.ones(2)), 1e-12)
    assert_close(js.minimize(squared, np.ones(2)).x, [3, 0.5], 1e-10)
    assert js.losses.squared(3 + 4j, 0.0) == 12.5
    with pytest.raises(TypeError, match="`loss`"):
        js.model_loss(js.losses.huber(1.0), *arguments)(np.ones(2))


@pytest.mark.slow
def test_a_likelihood_has_the_outer_products_of_its_scores_and_reaches_its_maximum():
    rng = np.random.default_rng(1)

    def log_density(p, x):
        return jax.scipy.stats.gamma.logpdf(x, jnp.exp(p[0]), scale=jnp.exp(p[1]))

    samples, weights, start = rng.gamma(3, 20, 200), rng.integers(0, 3, 200), jnp.zeros(2)
    loss = js.likelihood_loss(log_density, samples, weights=weights)
    scores, root = jax.vmap(jax.grad(log_density), (None, 0))(start, samples), js.hessian_sqrt(loss, start)
    assert_close(root.T @ root, (weights * scores.T) @ scores, 1e-10)
    shape, _, scale = scipy.stats.gamma.fit(np.repeat(samples, weights), floc=0)
    assert_close(np.exp(js.minimize(loss, start).x), [shape, scale], 1e-6)
