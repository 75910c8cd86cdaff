"""Training never fails in silence: a state recovers from anything, and a loop's own habits do no harm."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import assert_close, logistic_data, logistic_objective
from jax.sharding import PartitionSpec

import jaxsketch as js
from benchmarks import networks

pytestmark = pytest.mark.usefixtures("float32", "lenient")


def fit_to(points, wave, scale=1.0):
    return scale * js.model_loss(js.losses.squared, networks.network, points, jnp.sin(points @ wave))


def run(optimizer, carry, key, wave, scale, steps, gradient_scale=1.0):
    """Steps on points that are drawn anew."""

    def step(carry, key):
        loss = fit_to(jax.random.uniform(key, (600, 2), minval=-1), wave, scale)
        gradient = jax.tree.map(lambda leaf: gradient_scale * leaf, jax.grad(loss)(carry[0]))
        updates, state = optimizer.update(gradient, carry[1], carry[0], value_fn=loss)
        return (optax.apply_updates(carry[0], updates), state), None

    return jax.lax.scan(step, carry, jax.random.split(key, steps))[0]


HELD_OUT = np.random.default_rng(0).uniform(-1, 1, (500, 2)).astype("float32")


@pytest.mark.parametrize(("minibatch", "widths"), [(False, [20, 20]), (False, [10]), (True, [20, 20])])
@pytest.mark.sampled
@pytest.mark.slow
def test_after_any_history_a_state_trains_as_a_fresh_one_would(minibatch, widths):
    """Each phase has a new objective, on a new scale. One is all NaN, and one has nothing to gain."""
    optimizer, rng = js.newton_sketch(minibatch=minibatch), np.random.default_rng(0)
    advance = jax.jit(lambda *arguments: run(optimizer, *arguments, 60))
    for seed in range(2):
        params = networks.initial_layers([2, *widths, 1], "float32", seed)
        carry = params, optimizer.init(params)
        for phase, scale in enumerate([1, 1e-6, np.nan, 1e4, 0, 1, 1]):
            key, wave = jax.random.key(phase), jnp.array(rng.uniform(-2, 2, 2), "float32")
            fresh = advance((carry[0], optimizer.init(params)), key, wave, float(scale))
            before, carry = fit_to(HELD_OUT, wave)(carry[0]), advance(carry, key, wave, float(scale))
            if scale > 0:
                reached = fit_to(HELD_OUT, wave)(fresh[0])
                assert fit_to(HELD_OUT, wave)(carry[0]) < 10 * reached + before / 1000
                assert reached < before / 3


@pytest.mark.slow
def test_a_physics_informed_network_on_new_points_never_freezes():
    """It finds the rate in `u' = rate v`, `v' = −rate u`, from both equations, the start, and some values of `u`."""

    def field(params, point):
        return networks.network(params["layers"], point)

    def equations(params, point):
        (u, v), slopes = jax.jvp(lambda point: field(params, point), (point,), (jnp.array([1.0, 0]),))
        return slopes - params["rate"] * jnp.array([v, -u])

    def step(carry, key):
        points = jax.random.uniform(key, (256, 2))
        loss = js.model_loss(js.losses.squared, equations, points, 0 * points) / 256
        loss += (
            10 * js.model_loss(js.losses.squared, field, points[:32] * jnp.array([0.0, 1]), jnp.eye(2)[32 * (1,),]) / 32
        )
        loss += js.model_loss(js.losses.squared, lambda p, x: field(p, x)[0], points[:64], jnp.sin(3 * points[:64, 0]))
        updates, state = optimizer.update(jax.grad(loss)(carry[0]), carry[1], carry[0], value_fn=loss)
        return (optax.apply_updates(carry[0], updates), state), state.step_size

    optimizer = js.newton_sketch()
    train = jax.jit(
        lambda params: jax.lax.scan(step, (params, optimizer.init(params)), jax.random.split(jax.random.key(0), 150))
    )
    for seed in range(3):
        (params, _), sizes = train(
            {"layers": networks.initial_layers([2, 20, 20, 2], "float32", seed), "rate": jnp.float32(1)}
        )
        assert abs(params["rate"] - 3) < 0.01 and np.mean(sizes[-50:] > 0) > 0.5


@pytest.mark.parametrize("damping", [1e-14, 3e3, np.nan, -1.0])
def test_any_stored_damping_gives_way_within_a_few_steps(damping):
    optimizer, params, wave = js.newton_sketch(), networks.initial_layers([2, 20, 20, 1], "float32", 0), jnp.ones(2)
    state = optimizer.init(params)._replace(damping=jnp.float32(damping))
    assert fit_to(HELD_OUT, wave)(few_steps((params, state), 1.0)[0]) < fit_to(HELD_OUT, wave)(params) / 1000


@jax.jit
def few_steps(carry, gradient_scale):
    return run(js.newton_sketch(), carry, jax.random.key(0), jnp.ones(2), 1.0, 20, gradient_scale)


def test_the_gradient_of_the_mean_serves_a_summed_loss():
    params = networks.initial_layers([2, 20, 20, 1], "float32", 0)
    own, of_mean = (few_steps((params, js.newton_sketch().init(params)), scale)[0] for scale in (1.0, 1 / 600))
    assert_close(of_mean, own, 1e-6)


@pytest.mark.parametrize("mapping", ["pmap", "shard_map"])
@pytest.mark.sampled
def test_replicas_with_an_averaged_gradient_and_their_own_batches_stay_equal(mapping):
    optimizer, wave, batches = js.newton_sketch(), jnp.ones(2), HELD_OUT[:400].reshape(4, 100, 2)
    params = networks.initial_layers([2, 8, 1], "float32", 0)

    def step(carry, points):
        loss = fit_to(points, wave)
        gradient = jax.lax.pmean(jax.grad(loss)(carry[0]), "devices")
        updates, state = optimizer.update(gradient, carry[1], carry[0], value_fn=loss)
        return optax.apply_updates(carry[0], updates), state

    carry = params, optimizer.init(params)
    if mapping == "pmap":
        carry, mapped = jax.tree.map(lambda leaf: jnp.stack(4 * [leaf]), carry), jax.pmap(step, "devices")
    else:  # JAX refuses results that it cannot show to be equal.
        mesh, specs = jax.sharding.Mesh(jax.devices(), ("devices",)), (PartitionSpec(), PartitionSpec("devices"))
        batches, mapped = HELD_OUT[:400], jax.jit(jax.shard_map(step, mesh=mesh, in_specs=specs, out_specs=specs[0]))
    for _ in range(15):
        carry = jax.device_get(mapped(carry, batches))
    if mapping == "pmap":
        assert all(np.all(leaf == leaf[:1]) for leaf in jax.tree.leaves(carry))
        carry = jax.tree.map(lambda leaf: leaf[0], carry)
    assert fit_to(HELD_OUT, wave)(carry[0]) < fit_to(HELD_OUT, wave)(params) / 30


@pytest.mark.parametrize("kind", ["opposite labels", "ridges"])
@pytest.mark.slow
def test_devices_with_problems_of_their_own_get_what_vmap_gives(kind):
    """From a zero start the gradients have equal sizes, or with other ridges, are equal."""
    (A, y), optimizer = logistic_data(100, 3), js.newton_sketch()

    def update(labels, ridge):
        loss, x = logistic_objective(A, labels, ridge), jnp.zeros(3)
        return optimizer.update(jax.grad(loss)(x), optimizer.init(x), x, value_fn=loss)[0]

    problems = (np.stack([y, y]), np.array([1.0, 50])) if kind == "ridges" else (np.stack([y, 1 - y]), np.ones(2))
    assert_close(jax.pmap(update, "devices")(*problems), jax.vmap(update)(*problems), 1e-4)
