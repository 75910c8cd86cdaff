"""Models with many parameters, and models as people write them."""

import diffrax
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from helpers import assert_close, assert_gradient_matches_differences
from jax.experimental.ode import odeint
from sklearn.datasets import load_digits

import jaxsketch as js
from benchmarks import networks
from jaxsketch.linalg.secant_pairs import SecantPairs
from jaxsketch.linalg.woodbury import Woodbury

pytestmark = pytest.mark.usefixtures("lenient")


def stepper(optimizer):
    @jax.jit
    def step(loss, params, state):
        value, grad = jax.value_and_grad(loss)(params)
        updates, state = optimizer.update(grad, state, params, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(params, updates), state

    return step


DEFAULT = js.newton_sketch()
default_step = stepper(DEFAULT)


def train(loss, params, steps, optimizer=None):
    step = default_step if optimizer is None else stepper(optax.with_extra_args_support(optimizer))
    carry = params, (optimizer or DEFAULT).init(params)
    for _ in range(steps):
        carry = step(loss, *carry)
    return carry


@pytest.mark.slow
def test_a_network_beats_lbfgs_in_a_twentieth_of_the_steps(float32):
    loss, params = networks.surface(1024)
    assert loss(train(loss, params, 50)[0]) < loss(train(loss, params, 1000, optax.lbfgs())[0])


def test_a_nan_batch_gives_a_zero_update_and_the_next_trains_on(float32):
    loss, params = networks.surface(1024)
    params, state = train(loss, params, 3)
    spoiled = jax.tree.map(lambda leaf: leaf.at[7].set(jnp.nan) if jnp.shape(leaf) == (1024, 2) else leaf, loss)
    same, failed = default_step(spoiled, params, state)
    assert_close(same, params, 0)
    assert failed.status == js.Status.INVALID_INPUT and failed.damping == state.damping
    after, state = default_step(loss, same, failed)
    assert loss(after) < loss(params) and state.status == js.Status.MAX_STEPS


@pytest.mark.parametrize(
    ("width", "changes"),
    [(16, [(1e6, 1.0), (1 / 1024, 1.0), (1.0, 1e-5)]), (24, [(4.0**10, 1.0), (1.0, 4.0**-8)])],
    ids=["marquardt", "bursts"],
)
@pytest.mark.sampled
def test_the_units_of_the_loss_and_of_the_parameters_change_nothing(width, changes):
    """Hundreds of cheap steps would amplify any rounding, so for bursts the factors are exact in binary."""
    rng = np.random.default_rng(1)
    points = rng.uniform(-1, 1, (1024, 2))
    heights, params = np.sin(3 * points[:, 0]), networks.initial_layers([2, width, width, 1], float, 0)

    def trained(factor, unit):
        model = jax.tree_util.Partial(in_units, unit)
        loss = factor * js.model_loss(js.losses.squared, model, points, heights)
        return jax.tree.map(lambda leaf: leaf * unit, train(loss, jax.tree.map(lambda leaf: leaf / unit, params), 4)[0])

    for factor, unit in changes:
        assert_close(trained(factor, unit), trained(1.0, 1.0), 1e-6)


def in_units(unit, layers, x):
    return networks.network(jax.tree.map(lambda leaf: leaf * unit, layers), x)


@pytest.mark.slow
def test_a_step_on_a_million_parameters_holds_some_dozens_of_vectors(float32, optimized):
    loss, params = networks.surface(512, width=1000)
    state = DEFAULT.init(params)
    compiled = default_step.lower(loss, params, state).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 40 * 4e6
    assert loss(compiled(loss, params, state)[0]) < loss(params)


@pytest.mark.slow
def test_minibatches_reach_adams_accuracy(float32):
    images, labels = load_digits(return_X_y=True)
    images, labels = (array[np.random.default_rng(0).permutation(len(labels))] for array in (images / 16, labels))

    def accuracy(step, init, steps):
        params = networks.initial_layers([64, 32, 10], "float32", 0)
        carry = params, init(params)
        for rows in np.random.default_rng(1).integers(0, 1400, (steps, 256)):
            carry = step(js.model_loss(js.losses.softmax, networks.network, images[rows], labels[rows]) / 256, *carry)
        return np.mean(networks.network(carry[0], images[1400:]).argmax(1) == labels[1400:])

    adam = optax.with_extra_args_support(optax.adam(3e-3))
    ours = [
        accuracy(default_step, js.newton_sketch(key=key).init, 100) for key in range(12)
    ]  # One run varies by 0.005.
    assert np.mean(ours) > accuracy(stepper(adam), adam.init, 1000) - 0.015


class Convolutional(nn.Module):
    @nn.compact
    def __call__(self, images):
        features = nn.avg_pool(nn.relu(nn.Conv(6, (3, 3))(images)), (2, 2), (2, 2))
        return nn.Dense(10)(features.reshape(len(images), -1))


@pytest.mark.slow
def test_a_flax_convolutional_network_with_probabilities_and_a_frozen_layer(float32):
    images, labels = load_digits(return_X_y=True)
    images, chances = images[:300].reshape(-1, 8, 8, 1) / 16, optax.smooth_labels(np.eye(10)[labels[:300]], 0.01)
    network = Convolutional()
    params = network.init(jax.random.key(0), images)
    loss = js.model_loss(js.losses.softmax, network.apply, images, chances, batched=True)
    assert_close(loss(params), optax.softmax_cross_entropy(network.apply(params, images), chances).sum(), 1e-5)
    after, _ = train(
        loss,
        params,
        15,
        js.newton_sketch(frozen={"params": {"Conv_0": False, "Dense_0": {"bias": True, "kernel": False}}}),
    )
    assert np.mean(network.apply(after, images).argmax(1) == labels[:300]) > 0.98
    assert not after["params"]["Dense_0"]["bias"].any() and after["params"]["Conv_0"]["bias"].any()


def test_a_batched_model_may_squeeze_and_must_keep_its_rows():
    rng = np.random.default_rng(1)
    inputs, weights = rng.standard_normal((9, 3)), rng.standard_normal((3, 2))
    loss = js.model_loss(js.losses.squared, lambda w, x: (x @ w).squeeze(), inputs, np.zeros((9, 2)), batched=True)
    assert_close(loss(weights), np.sum((inputs @ weights) ** 2) / 2, 1e-12)
    with pytest.raises(ValueError, match="`model`"):
        js.model_loss(js.losses.squared, lambda w, x: (x @ w).sum(), inputs, np.zeros(9), batched=True)(weights)


def test_the_step_is_newtons_for_the_parameters_that_are_not_frozen():
    rng = np.random.default_rng(1)
    A, y, x = rng.standard_normal((50, 4)), rng.standard_normal(50), rng.standard_normal(4)
    loss, frozen = js.linear_loss(js.losses.squared, A, y), np.array([True, False, True, False])
    expected = x.copy()
    expected[~frozen] = np.linalg.lstsq(A[:, ~frozen], y - A[:, frozen] @ x[frozen])[0]
    optimizer = js.scale_by_newton_sketch(frozen=frozen)
    assert_close(x - optimizer.update(jax.grad(loss)(x), optimizer.init(x), x, value_fn=loss)[0], expected, 1e-10)
    assert_close(js.minimize(lambda x: loss(x), x, frozen=frozen).x, expected, 1e-10)
    with pytest.raises(ValueError, match="`over` must be a box"):
        js.minimize(loss, x, frozen=frozen, over=js.sets.simplex())
    with pytest.raises(TypeError, match="frozen="):
        optax.partition({"a": DEFAULT, "b": optax.sgd(0.1)}, ("a", "b")).init((x, x))


def decay(rate, time):
    return odeint(lambda y, _, rate: -rate * y, jnp.ones(()), jnp.array([0.0, time]), rate)[1]


@pytest.mark.parametrize("form", ["model", "bare", "residuals"])
@pytest.mark.slow
def test_a_model_with_only_reverse_derivatives(form):
    times = np.linspace(0.1, 2, 8)
    loss = js.model_loss(js.losses.squared, decay, times, np.exp(-0.7 * times))
    if form == "residuals":
        loss = js.residual_loss(lambda rate: jax.vmap(decay, (None, 0))(rate, times) - np.exp(-0.7 * times))
    assert_close(js.minimize((lambda rate: loss(rate)) if form == "bare" else loss, 2.0, tol=1e-12).x, 0.7, 1e-5)


@pytest.mark.slow
def test_a_diffrax_model_with_its_default_adjoint():
    def solved(rate, time):
        term = diffrax.ODETerm(lambda _, y, rate: -rate * y)
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0.0, time, 0.1, jnp.ones(()), rate).ys[0]

    times = np.linspace(0.2, 2, 6)
    assert_close(js.curve_fit(solved, times, np.exp(-0.7 * times), 2.0, tol=1e-14).params, 0.7, 1e-5)


@pytest.fixture(params=[True, False], ids=["new", "old"])
def custom_vjp_implementation(request):
    """The new one is not in every version of JAX."""
    if request.param and "jax_custom_vjp3" not in jax.config.values:
        pytest.skip("This version of JAX has one implementation.")
    before = jax.config.values.get("jax_custom_vjp3")
    if before is not None:
        jax.config.update("jax_custom_vjp3", request.param)
    yield
    if before is not None:
        jax.config.update("jax_custom_vjp3", before)


@pytest.mark.slow
def test_a_network_with_a_custom_vjp_trains(float32, custom_vjp_implementation):
    rng = np.random.default_rng(1)
    tanh = jax.custom_vjp(jnp.tanh)
    tanh.defvjp(lambda x: (tanh(x), tanh(x)), lambda y, cotangent: ((1 - y**2) * cotangent,))
    inputs, params = rng.standard_normal((2000, 20)), (jnp.array(rng.standard_normal((20, 16)) / 4), jnp.zeros(16))
    loss = js.model_loss(js.losses.squared, lambda p, x: tanh(x @ p[0]) @ p[1], inputs, np.tanh(inputs[:, 0]))
    for optimizer in (DEFAULT, js.newton_sketch(damping=1.0)):
        assert loss(train(loss, params, 15, optimizer)[0]) < loss(params) / 100


def chain(x, a):
    return {"links": 10 * (x[1:] - x[:-1] ** 2), "ends": x[:-1] - a}


@pytest.mark.slow
def test_residuals_of_a_system_and_their_derivative():
    first = np.full(5, -1.2)
    expected = scipy.optimize.least_squares(lambda x: np.r_[*chain(x, 0.8).values()], -first, gtol=1e-15).x
    assert_close(js.minimize(js.residual_loss(chain, 0.8), -first).x, expected, 1e-6)
    assert_gradient_matches_differences(lambda a: js.minimize(js.residual_loss(chain, a), -first).x[2], 0.8, step=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["model", "residuals", "bounded", "named sketch"])
def test_minimize_reaches_the_minimum_with_a_sketch_far_smaller_than_d(form):
    rng = np.random.default_rng(1)
    A, y = rng.standard_normal((1500, 400)) * np.geomspace(1, 1e-3, 400), rng.standard_normal(1500)
    loss = (
        js.residual_loss(lambda x: A @ x - y)
        if form == "residuals"
        else js.model_loss(js.losses.squared, jnp.dot, A, y)
    )
    options = {"bounded": {"over": js.sets.nonnegative()}, "named sketch": {"sketch": js.sketches.hadamard(200)}}
    solution = js.minimize(loss + js.penalties.ridge(10.0), np.zeros(400), **options.get(form, {}))
    stacked = np.r_[A, np.sqrt(10) * np.eye(400)], np.r_[y, np.zeros(400)]
    assert_close(solution.x, (scipy.optimize.nnls if form == "bounded" else np.linalg.lstsq)(*stacked)[0], 1e-5)


def test_a_named_sketch_is_the_one_that_runs():
    class Blank(js.sketches.Sketch):
        def apply_block(self, key, block, offset, num_rows, step):
            raise LookupError(self.size)

    with pytest.raises(LookupError, match="37"):
        train(*networks.surface(256), 1, js.newton_sketch(sketch=Blank(37)))


def test_the_woodbury_factor_inverts_and_has_a_square_root():
    rng = np.random.default_rng(1)
    diagonal, rows, identity = 0.1 + rng.random(12), rng.standard_normal((5, 12)), np.eye(12)
    matrix = np.diag(diagonal) + rows.T @ rows
    factor = Woodbury.of(jnp.array(diagonal), jnp.array(rows), jnp.diag(matrix))
    for solve in (factor.solve, lambda vector: factor.unwhiten(factor.whiten(vector))):
        assert_close(jax.jit(jax.vmap(solve))(identity), np.linalg.inv(matrix), 1e-10)


def test_secant_pairs_give_the_bfgs_update():
    rng = np.random.default_rng(1)
    hessian, first, gradient = np.cov(rng.standard_normal((6, 20))), np.diag(1 + rng.random(6)), rng.standard_normal(6)
    moves, pairs, inverse = rng.standard_normal((6, 6)), SecantPairs.empty(4, gradient), first
    for index, (move, change) in enumerate(zip(moves, moves @ hessian, strict=True)):
        pairs, left = pairs.extended(move, change), np.eye(6) - np.outer(move, change) / (move @ change)
        if index >= 2:  # The memory holds the last four.
            inverse = left @ inverse @ left.T + np.outer(move, move) / (move @ change)
    assert_close(
        pairs.solve(gradient, lambda weights: first @ (gradient - weights @ pairs.changes)), inverse @ gradient, 1e-10
    )
