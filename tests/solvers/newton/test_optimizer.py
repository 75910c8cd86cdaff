import equinox as eqx
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import orbax.checkpoint as orbax
import pytest
from flax import nnx
from helpers import SKETCHES, assert_close, logistic_data, logistic_minimizer, logistic_objective

import jaxsketch as js
from jaxsketch.sketches.signs import SparseSigns

pytestmark = pytest.mark.usefixtures("lenient")
A, y = logistic_data(500, 4, correlation=0.9)
best, zeros = logistic_minimizer(A, y), np.zeros(4)
objective = logistic_objective(A, y)


def bare(x):
    return jnp.sum(optax.losses.sigmoid_binary_cross_entropy(A @ x, y)) + x @ x / 2


def step(optimizer, value_fn, params, state, **extras):
    value, grad = jax.value_and_grad(value_fn)(params, **extras)
    updates, state = optimizer.update(grad, state, params, value=value, grad=grad, value_fn=value_fn, **extras)
    return optax.apply_updates(params, updates), state


def train(optimizer, value_fn, params, steps=20):
    def run(params):
        body = lambda carry, _: (step(optimizer, value_fn, *carry), None)  # noqa: E731
        return jax.lax.scan(body, (params, optimizer.init(params)), length=steps)[0]

    return jax.jit(run)(params)


@pytest.mark.parametrize("name", ["default", "bare", "identity", *SKETCHES])
@pytest.mark.sampled
def test_conformance(name, tmp_path):
    """Inside optax's wrappers, under jit, scan and vmap, and resumed from each kind of checkpoint."""
    sketch = getattr(js.sketches, name)() if hasattr(js.sketches, name) else None
    injected = optax.inject_hyperparams(js.newton_sketch)(learning_rate=1.0, sketch=sketch, key=3)
    optimizer = optax.apply_if_finite(optax.chain(injected, optax.identity()), 3)

    @jax.jit
    @jax.vmap
    def advance(params, state):
        body = lambda carry, _: (step(optimizer, bare if name == "bare" else objective, *carry), None)  # noqa: E731
        return jax.lax.scan(body, (params, state), length=2)[0]

    starts = jnp.array([zeros, zeros + 1])
    first = (starts, jax.vmap(optimizer.init)(starts))
    saved = advance(*first)
    assert jax.tree.map(jax.typeof, saved) == jax.tree.map(jax.typeof, first)

    with orbax.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "run", saved)
        checkpointer.wait_until_finished()
        from_orbax = jax.device_get(checkpointer.restore(tmp_path / "run", first))
    for restored in (from_orbax, flax.serialization.from_bytes(first, flax.serialization.to_bytes(saved))):
        np.testing.assert_array_equal(advance(*restored)[0], advance(*saved)[0])

    for _ in range(8):
        saved = advance(*saved)
    assert_close(saved[0], [best, best], 1e-6)


@pytest.mark.parametrize(
    ("search", "value_fn"),
    [
        (optax.scale_by_zoom_linesearch(20), objective),
        (optax.scale_by_backtracking_linesearch(20, store_grad=True), bare),
    ],
)
@pytest.mark.sampled
def test_with_optaxs_line_searches(search, value_fn):
    optimizer = optax.chain(js.scale_by_newton_sketch(), optax.scale(-1.0), search)

    def body(carry, _):
        params, state = carry
        value, grad = optax.value_and_grad_from_state(value_fn)(params, state=state)
        updates, state = optimizer.update(grad, state, params, value=value, grad=grad, value_fn=value_fn)
        return (optax.apply_updates(params, updates), state), None

    (params, _), _ = jax.lax.scan(body, (jnp.zeros(4), optimizer.init(jnp.zeros(4))), length=12)
    assert_close(params, best, 1e-6)


@pytest.mark.slow
def test_minibatches_and_extra_arguments():
    optimizer = js.newton_sketch(lambda count: 1 / (1 + count))

    def loss(x, batch):
        return logistic_objective(*batch, 0.2)(x)

    def run(one_step):
        batches, start = (A.reshape(5, 100, 4), y.reshape(5, 100)), jnp.zeros(4)
        return jax.lax.scan(lambda c, b: (one_step(c, b), None), (start, optimizer.init(start)), batches)[0][0]

    sketched = run(lambda carry, batch: step(optimizer, logistic_objective(*batch, 0.2), *carry))
    by_extras = run(lambda carry, batch: step(optimizer, loss, *carry, batch=batch))
    minimizers = [logistic_minimizer(*batch, 0.2) for batch in zip(np.split(A, 5), np.split(y, 5), strict=True)]
    assert_close(by_extras, np.mean(minimizers, 0), 1e-6)
    # No one batch gets this close: the schedule has to average them.
    alone = min(map(objective, minimizers))
    assert objective(sketched) < alone


def test_a_failed_step_is_a_zero_update_and_a_non_convex_function_descends():
    def rosenbrock(p):
        return 100 * (p["b"] - p["a"] ** 2) ** 2 + (1 - p["a"]) ** 2 + 0 * jnp.sqrt(p["a"] + 10)

    starts = {"a": jnp.array([-1.2, 0.0, -20.0]), "b": jnp.array([1.0, 1.0, 0.0])}
    params, state = jax.vmap(lambda start: train(js.newton_sketch(), rosenbrock, start, 60))(starts)
    assert_close(params, {"a": np.array([1, 1, -20]), "b": np.array([1, 1, 0])}, 1e-7)
    assert state.status[2] == js.Status.NON_FINITE


def test_over_a_set():
    params, _ = train(js.newton_sketch(over=js.sets.nonnegative()), objective, zeros - 1)
    gradient = jax.grad(bare)(params)
    assert (best < 0).any()
    assert params.min() >= 0
    assert np.abs(np.minimum(params, gradient)).max() < 1e-6


def test_bfloat16(float32):
    params, _ = train(js.newton_sketch(), logistic_objective(A, y), jnp.zeros(4, jnp.bfloat16))
    assert params.dtype == jnp.bfloat16
    assert_close(params.astype("float32"), best, 2e-2)


@pytest.mark.slow
def test_optimistix():
    solver = optimistix.OptaxMinimiser(js.newton_sketch(), rtol=1e-8, atol=1e-8)
    assert_close(optimistix.minimise(lambda x, _: bare(x), solver, jnp.zeros(4)).value, best, 1e-6)


@pytest.mark.slow
def test_flax_nnx(float32):
    model = nnx.Sequential(nnx.Linear(4, 8, rngs=nnx.Rngs(0)), jnp.tanh, nnx.Linear(8, 1, rngs=nnx.Rngs(1)))
    optimizer, graph = nnx.Optimizer(model, js.newton_sketch(), wrt=nnx.Param), nnx.graphdef(model)
    loss = js.model_loss(js.losses.squared, lambda params, a: nnx.merge(graph, params)(a), A, np.sin(A[:, 0]))

    @nnx.jit
    def advance(model, optimizer):
        value, grad = jax.value_and_grad(loss)(nnx.state(model))
        optimizer.update(model, grad, value=value, grad=grad, value_fn=loss)
        return value

    values = [advance(model, optimizer) for _ in range(40)]
    assert values[-1] < values[0] / 100


@pytest.mark.slow
def test_equinox_classifier_through_minimize():
    params, static = eqx.partition(eqx.nn.Linear(4, 2, use_bias=False, key=jax.random.key(0)), eqx.is_array)
    loss = js.model_loss(js.losses.softmax, lambda params, a: eqx.combine(params, static)(a), A, y.astype(int))
    solution = js.minimize(loss + js.penalties.ridge(2.0), params, sketch=js.sketches.sparse(40))
    assert_close(solution.x.weight[1] - solution.x.weight[0], best, 1e-5)


def test_sketching_a_model_costs_a_few_gradients():
    """In arithmetic, as XLA counts it: per-example gradients would cost tens."""
    inputs, params = np.ones((16384, 16)), (np.ones((16, 32)), np.ones(32))
    loss = js.model_loss(js.losses.squared, lambda p, a: jnp.tanh(a @ p[0]) @ p[1], inputs, inputs[:, 0])

    def sketch(loss, params):
        root = loss.terms[0].curvature(params).roots[0]
        return SparseSigns(4096).sketch_rows(jax.random.key(0), root, 0)

    functions = sketch, jax.grad(lambda loss, params: loss(params), 1)
    costs = [jax.jit(function).lower(loss, params).cost_analysis()["flops"] for function in functions]
    assert costs[0] < 4 * costs[1]


def test_missing_value_fn_shows_the_call():
    optimizer = js.newton_sketch()
    with pytest.raises(TypeError, match="value_fn=objective"):
        optimizer.update(zeros, optimizer.init(zeros), zeros)


def test_the_users_function_is_traced_a_bounded_number_of_times():
    calls = []

    def function(x):
        calls.append("function")
        return bare(x)

    def model(x, a):
        calls.append("model")
        return a @ x

    optimizer = js.newton_sketch()
    for value_fn in (function, js.model_loss(js.losses.logistic, model, A, y)):
        jax.eval_shape(lambda x, f=value_fn: optimizer.update(x, optimizer.init(x), x, value_fn=f), zeros)
    assert calls.count("function") <= 4
    assert calls.count("model") <= 8
    calls.clear()
    jax.eval_shape(lambda x: js.minimize(function, x), zeros)
    assert len(calls) <= 10
