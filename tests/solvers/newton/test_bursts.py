"""Bursts of cheap steps: their batches, their metric, and the networks that they train."""

import re

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import assert_close

import jaxsketch as js
from benchmarks import networks
from jaxsketch.base import Layout, ravel
from jaxsketch.linalg import Kronecker, Tiling
from jaxsketch.objectives.batches import batch_of
from jaxsketch.objectives.frozen import free_entries
from jaxsketch.solvers.newton.recipes import bursts
from jaxsketch.solvers.state import Pace
from jaxsketch.tracing import with_fast_convolutions
from jaxsketch.tracing.equations import all_equations

pytestmark = pytest.mark.usefixtures("float32", "lenient")


def updater(optimizer):
    @jax.jit
    def update(loss, params, state):
        updates, state = optimizer.update(jax.grad(loss)(params), state, params, value_fn=loss)
        return optax.apply_updates(params, updates), state

    return update


def losses_of(loss, params, count, optimizer=None):
    """The loss at the start and after each update, and the last parameters."""
    optimizer = optimizer or js.newton_sketch()
    update, state, values = updater(optimizer), optimizer.init(params), [loss(params)]
    assert js.explain(loss, params, training=True).recipe == "bursts"
    for _ in range(count):
        params, state = update(loss, params, state)
        values.append(loss(params))
    return np.array(values), params


@pytest.mark.parametrize(("count", "size"), [(12, 4), (1000, 125), (97, 1), (64, 32)])
def test_consecutive_batches_cover_every_example_once(count, size):
    turns = jnp.arange(count // size, dtype="uint32") + 7
    rows = jax.vmap(lambda turn: batch_of(jnp.arange(count), size, turn, None))(turns)
    np.testing.assert_array_equal(np.sort(rows.ravel()), np.arange(count))


@pytest.mark.parametrize("seed", range(4))
def test_layers_hold_each_free_parameter_once(seed):
    rng = np.random.default_rng(seed)
    shapes = [(), (5,), (5, 7), (7,), (3, 3, 2, 4), (4,), (200, 3), (1, 1), (2100,)]
    params = [rng.standard_normal(shapes[i], "float32") for i in rng.integers(len(shapes), size=6)]
    free = free_entries([False, True, rng.random(params[2].shape) < 0.5, False, False, False], params)
    tiling, vector = Tiling(Layout.of(params), free), free.take(ravel(params))
    layers = tiling.split(vector)
    np.testing.assert_array_equal(tiling.join(layers), vector)
    assert sum(np.count_nonzero(layer) for layer in layers) == len(vector)


def test_the_metric_finds_a_kronecker_product():
    rng = np.random.default_rng(0)
    left, right = rng.standard_normal((5, 5)), rng.standard_normal((4, 4))
    rows, zeros = (
        (jnp.asarray(left @ rng.standard_normal((20_000, 5, 4)) @ right.T / 20_000**0.5),),
        (jnp.zeros((5, 4)),),
    )
    metric = Kronecker.blank(zeros).with_rows(rows, zeros, 1.0).with_new_bases().with_rows(rows, zeros, 1.0)
    expected = np.linalg.eigvalsh(np.kron(left @ left.T, right @ right.T))
    np.testing.assert_allclose(np.sort(metric.diagonal[0].ravel()), expected, rtol=0.15)


@pytest.mark.parametrize(("layout", "groups"), [(("NCHW", "OIHW", "NCHW"), 1), (("NHWC", "HWIO", "CNWH"), 2)])
def test_reordered_convolutions_keep_their_gradients(layout, groups):
    rng = np.random.default_rng(0)
    images = rng.standard_normal([{"N": 3, "C": 4, "H": 9, "W": 7}[axis] for axis in layout[0]], "float32")
    kernel = rng.standard_normal([{"O": 6, "I": 4 // groups, "H": 3, "W": 2}[axis] for axis in layout[1]], "float32")

    def total(pair):
        return jnp.sin(jax.lax.conv_general_dilated(*pair, (2, 1), "SAME", None, (1, 2), layout, groups)).sum()

    def in_a_loop():
        return jax.lax.scan(lambda pair, _: (pair, jax.grad(total)(pair)), (images, kernel), length=1)[1]

    jax.tree.map(lambda ours, plain: assert_close(ours, plain, 1e-4), with_fast_convolutions(in_a_loop), in_a_loop())
    program = jax.make_jaxpr(lambda: with_fast_convolutions(in_a_loop))().jaxpr
    orders = {e.params["dimension_numbers"] for e, _ in all_equations(program) if "dimension_numbers" in e.params}
    assert orders == {jax.lax.conv_dimension_numbers(images.shape, kernel.shape, ("NHWC", "HWIO", "NHWC"))}


def test_the_loss_never_rises_and_marquardt_takes_over_for_the_last_digits():
    values, _ = losses_of(*networks.surface(1024), 120)
    assert (np.diff(values) <= 1e-3 * values[1:]).all() and values[1] < 1e-3 * values[0] and values[-1] < 1e-8


class Reader(nn.Module):
    """An embedding, a convolution and attention, under a last layer that starts at zero."""

    @nn.compact
    def __call__(self, tokens):
        features = nn.gelu(nn.Conv(16, (2,))(nn.Embed(6, 16, name="embedding")(tokens)))
        features += nn.MultiHeadDotProductAttention(2)(nn.LayerNorm()(features))
        return nn.Dense(6, kernel_init=nn.initializers.zeros)(features)


@pytest.mark.slow
def test_a_sequence_model_with_a_padding_mask_and_a_frozen_embedding():
    rng = np.random.default_rng(0)
    tokens, mask = rng.integers(6, size=(600, 5)), rng.random((600, 5)) < 0.8
    start = Reader().init(jax.random.key(0), tokens[:1])
    labels = (tokens + np.pad(tokens[:, 1:], [(0, 0), (0, 1)])) % 6
    loss = js.model_loss(js.losses.softmax, Reader().apply, tokens, labels, weights=mask, batched=True)
    frozen = {"params": {name: name == "embedding" for name in start["params"]}}
    values, params = losses_of(loss, start, 2, js.newton_sketch(frozen=frozen))
    assert values[-1] < values[0] / 50
    jax.tree.map(np.testing.assert_array_equal, params["params"]["embedding"], start["params"]["embedding"])


@pytest.mark.parametrize(
    ("loss", "target_of"),
    [
        (js.losses.huber(0.1), lambda f: 10 + f),
        (js.losses.poisson, lambda f: np.exp(5 + f)),
        (lambda prediction, target: 100 + jnp.sum((prediction - target) ** 2), lambda f: f),
    ],
    ids=["huber", "poisson", "constant"],
)
@pytest.mark.slow
def test_other_losses(loss, target_of):
    inputs = np.random.default_rng(0).standard_normal((2048, 4), "float32")
    targets = target_of(np.sin(inputs[:, :1] - inputs[:, 1:2]))
    objective = js.model_loss(loss, networks.network, inputs, targets) / len(inputs)
    _, params = losses_of(objective, networks.initial_layers([4, 24, 24, 1], "float32", 0), 3)
    truth = np.log(targets) if loss is js.losses.poisson else targets
    assert np.mean((networks.network(params, inputs) - truth) ** 2) < 1e-3


@pytest.mark.slow
def test_minimize_runs_bursts_and_records_each_step():
    loss, start = networks.surface(1024)
    with pytest.warns(js.ConvergenceWarning):
        solution = js.minimize(loss, start, max_steps=3, record_iterates=True)
    assert solution.method.recipe == "bursts" and solution.status == js.Status.MAX_STEPS
    iterates = [jax.tree.map(lambda leaf, step=step: leaf[step], solution.history.x) for step in range(3)]
    np.testing.assert_allclose(np.asarray(solution.history.value), [float(loss(x)) for x in iterates], rtol=1e-2)
    assert solution.value < 1e-4 * loss(start) and abs(solution.value / loss(solution.x) - 1) < 1e-2


@pytest.mark.slow
def test_no_device_gathers_sharded_examples():
    loss, start = networks.surface(4096)
    rows = jax.NamedSharding(jax.sharding.Mesh(jax.devices(), ("examples",)), jax.P("examples"))
    data = jax.device_put((loss.terms[0].inputs, loss.terms[0].examples.targets), rows)
    sharded, optimizer = js.model_loss(js.losses.squared, networks.network, *data) / 4096, js.newton_sketch()
    update = updater(optimizer).lower(sharded, start, optimizer.init(start)).compile()
    assert not re.search(r"\[(4096|4,1024)\b.* all-(gather|to-all)", update.as_text())
    assert loss(update(sharded, start, optimizer.init(start))[0]) < 1e-4 * loss(start)


def test_the_second_burst_is_half_as_bold_however_much_the_first_gained():
    one = jnp.ones(())
    first = bursts._after_burst(Pace(one, jnp.inf * one, one, one, one), 3 * one)
    assert first.boldness == 0.5 < bursts._after_burst(first, 3 * one).boldness < 1
