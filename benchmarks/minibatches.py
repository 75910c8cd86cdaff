"""Held-out loss after 300 noisy minibatches, beside SOAP, Muon and Adam at their best rates."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits

import jaxsketch as js
from benchmarks import networks
from benchmarks.minibatch_peers import FIRST_RATES, OPTIMIZERS, schedule, tuned
from benchmarks.real_size import mnist
from benchmarks.timing import timed


def relu_network(layers, x):
    for weights, biases in layers[:-1]:
        x = jax.nn.relu(x @ weights + biases)
    return x @ layers[-1][0] + layers[-1][1]


def digits(rng):
    images, labels = load_digits(return_X_y=True)
    order = rng.permutation(len(labels))
    layers = networks.initial_layers([64, 64, 10], "float32", rng)
    return js.losses.softmax, relu_network, layers, images[order] / 16, labels[order], 500, 64


def classifier(rng):
    layers = networks.initial_layers([784, 128, 128, 10], "float32", rng)
    return js.losses.softmax, relu_network, layers, *mnist(5000, rng), 1000, 128


def matrix(rng):
    """A 200 × 100 matrix of rank 3 with noise 0.3, fitted with rank 4 from 7000 entries."""
    truth = rng.standard_normal((200, 3)) @ rng.standard_normal((3, 100))
    places = np.stack(np.divmod(rng.permutation(truth.size)[:9000], 100), axis=1)
    factors = [jnp.asarray(0.3 * rng.standard_normal((size, 4)), "float32") for size in truth.shape]
    entries = truth[*places.T] + 0.3 * rng.standard_normal(len(places))
    return js.losses.squared, lambda p, at: p[0][at[0]] @ p[1][at[1]], factors, places, entries, 2000, 512


def diamonds(rng):
    loss, layers = networks.diamonds(20000, seed=int(rng.integers(100)))
    return js.losses.squared, relu_network, layers, loss.terms[0].inputs, loss.terms[0].examples.targets, 4000, 128


def wide_inputs(rng):
    """300 features, of which a smooth function of a few combinations matters, and noise of 0.3."""
    features = rng.standard_normal((24000, 300))
    hidden = features @ rng.standard_normal((300, 3)) / 300**0.5
    targets = np.sin(hidden[:, 0]) + hidden[:, 1] * np.tanh(hidden[:, 2]) + 0.3 * rng.standard_normal(len(features))
    return (
        js.losses.squared,
        relu_network,
        networks.initial_layers([300, 32, 1], "float32", rng),
        features,
        targets,
        4000,
        128,
    )


def trainer(task, steps, seed=0):
    """From a function that makes an optimizer of a rate, and then a rate, to the held-out loss and the warm seconds."""
    loss, model, params, inputs, targets, held_out, batch = task(rng := np.random.default_rng(seed))
    inputs, targets = (jnp.asarray(a, "float32" if a.dtype.kind == "f" else "int32") for a in (inputs, targets))
    batches = rng.integers(held_out, len(targets), (steps, batch))

    def mean_loss(rows):
        return js.model_loss(loss, model, inputs[rows], targets[rows]) / len(rows)

    def train(optimizer_at):
        def run(rate):
            optimizer = optax.with_extra_args_support(optimizer_at(rate))

            def step(carry, rows):
                objective = mean_loss(rows)
                updates, state = optimizer.update(jax.grad(objective)(carry[0]), carry[1], carry[0], value_fn=objective)
                return (optax.apply_updates(carry[0], updates), state), None

            return jax.lax.scan(step, (params, optimizer.init(params)), batches)[0][0]

        compiled = jax.jit(run).lower(0.0).compile()

        def result(rate):
            times, ends = zip(*(timed(lambda: compiled(rate)) for _ in range(2)), strict=True)
            return float(mean_loss(np.arange(held_out))(ends[0])), min(times)

        return result

    return train


def best_of(peer, train, steps):
    result = train(lambda rate: OPTIMIZERS[peer](lambda count: rate * schedule((count + 1) / steps)))
    return result(tuned(lambda rate: result(rate)[0], FIRST_RATES[peer]))


def minibatches(quick):
    """Held-out loss after 300 minibatches, and the time for them."""
    tasks = {"Digits": digits, "Matrix completion": matrix, "Diamonds": diamonds, "300 features": wide_inputs}
    steps, rows = 5 if quick else 300, []
    for name, task in list((tasks | {"MNIST, 118,282 parameters": classifier}).items())[: 1 if quick else None]:
        train = trainer(task, steps)
        results = [best_of(peer, train, steps) for peer in OPTIMIZERS]
        results.append(train(lambda _: js.newton_sketch(minibatch=True))(0.0))
        rows.append([name, *(f"{loss:.3g}; {seconds:.2g}" for loss, seconds in results)])
    return [["Task: held-out loss; seconds", *OPTIMIZERS, "`minibatch=True`"], *rows]
