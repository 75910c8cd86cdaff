"""Users' functions that were written for a mesh: under explicit axes, and with collectives."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import assert_close, collectives, logistic_data, logistic_minimizer, logistic_objective, train
from jax import P, lax
from jax.sharding import AxisType

import jaxsketch as js
from benchmarks import networks
from jaxsketch.base import abstract
from jaxsketch.tracing import Function, compiled

A, y = logistic_data(1024, 3)
WAVE = np.sin(A[:, 0] - A[:, 1])


def mesh_of(kind=AxisType.Explicit):
    return jax.make_mesh((4,), ("rows",), (kind,))


def by_rows(mesh, *arrays):
    return jax.device_put(arrays, jax.NamedSharding(mesh, P("rows")))


def layers(width, inputs=3, dtype="float64"):
    return networks.initial_layers([inputs, width, width, 1], dtype, 0)


def network(params, x):
    return networks.network(params, x, jax.nn.silu)[..., 0]


def squares(inputs, targets):
    return lambda params: jnp.mean((network(params, inputs) - targets) ** 2)


def by_terms(inputs, targets):
    return js.model_loss(js.losses.squared, network, inputs, targets)


@jax.custom_vjp
def doubled_slope(x):
    return x


doubled_slope.defvjp(lambda x: (x, jnp.full_like(x, 2)), lambda two, slope: (two * slope,))


def with_everything(X, out_sharding, mapped):
    """A function with a branch, loops, custom rules, a solve, a gather, and an inner program that holds the data."""

    def function(w):
        h = jax.checkpoint(jnp.sin)(jax.nn.relu(X @ w) + jnp.zeros_like(X))
        h = lax.scan(lambda h, _: (jax.nn.softplus(doubled_slope(h) @ w), None), h, length=2)[0]
        h = jax.jit(lambda h: h * X)(lax.cond(w[0, 0] > 0, lambda: h, lambda: 2 * h))
        picked = h.at[jnp.arange(3)].get(out_sharding=out_sharding)
        return mapped(h) + jnp.linalg.solve(w + 3 * jnp.eye(3), picked).sum()

    return function


def test_a_function_keeps_its_value_and_derivatives_without_its_mesh(lenient):
    expected = jax.value_and_grad(with_everything(jnp.asarray(A), None, jnp.mean))(A[:3])
    with jax.set_mesh(mesh := mesh_of()):
        mean = jax.shard_map(lambda h: lax.pmean(h.mean(), "rows"), in_specs=P("rows"), out_specs=P())
        traced = Function.of(with_everything(*by_rows(mesh, A), P(), mean), "function").traced(abstract(A[:3]))
        assert_close(compiled(lambda traced, w: jax.value_and_grad(traced)(w))(traced, A[:3]), expected, 1e-12)


def trained(make_loss, width, steps, **options):
    def run(X, targets):
        loss = make_loss(X, targets)
        return squares(X, targets)(train(js.newton_sketch(**options), loss, layers(width), steps)[0])

    return run


def fitted(objective, **options):
    return lambda X, _: js.minimize(objective(X), jnp.zeros(3), rescue=False, **options).x


# A solve for each recipe but bursts, which have a test below. A single number is a loss, which depends on the sketches.
RECIPES = {
    "quasi-Newton": fitted(lambda X: lambda x: jnp.sum(jnp.cosh(X @ x - X[:, 0] ** 2 / 9))),
    "Levenberg-Marquardt": lambda X, t: js.curve_fit(lambda p, a: jnp.sin(a @ p), X, t, jnp.array([0.9, -1, 0])).params,
    "conjugate": fitted(lambda X: js.linear_loss(lambda a, b: jnp.cosh(a - b), X, X[:, 0] ** 2 / 9)),
    "paper": fitted(lambda X: logistic_objective(X, y), accelerate=False),
    "inexact Newton": lambda X, _: train(js.newton_sketch(), logistic_objective(X, y), jnp.zeros(3), 8)[0],
    "sketched Levenberg-Marquardt": trained(by_terms, 8, 20, sketch=js.sketches.sparse(64, nonzeros=1)),
    "minibatch": trained(squares, 8, 100, minibatch=True),
    "barrier": lambda X, _: (
        js.interior_point(logistic_objective(X, y), jnp.zeros(3), [js.constraints.convex(lambda x: x @ x - 0.1)]).x
    ),
}


@pytest.mark.parametrize("name", RECIPES)
@pytest.mark.sampled
def test_every_recipe_gives_the_one_device_result_under_explicit_axes(name, lenient):
    solve, mesh = jax.jit(RECIPES[name]), mesh_of()
    expected, data = solve(A, WAVE), by_rows(mesh, A, WAVE)
    with jax.set_mesh(mesh):
        found = [solve(*data)]
    if name != "minibatch":  # JAX itself cannot differentiate that bare loss with no mesh set.
        found.append(solve(*data))
    for result in found:
        if expected.ndim:
            assert_close(result, expected, 1e-5)
        else:
            assert result < min(10 * expected, 0.1 * WAVE.var())


@pytest.mark.slow
def test_a_subsample_is_drawn_under_a_mesh_that_does_not_split_the_rows():
    X, labels = logistic_data(140_003, 3)
    with jax.set_mesh(mesh_of()):
        solution = js.minimize(logistic_objective(X, labels), np.zeros(3))
    assert "very tall" in solution.method.reason
    assert_close(solution.x, logistic_minimizer(X, labels), 1e-5)


def mean_over_devices(inputs, targets):
    return lambda params: lax.pmean(squares(inputs, targets)(params), "rows")


def mapped_inside(inputs, targets):
    def mean(params, inputs, targets):
        return mean_over_devices(inputs, targets)(params)

    return lambda params: jax.shard_map(mean, in_specs=(P(), P("rows"), P("rows")), out_specs=P())(
        params, inputs, targets
    )


@pytest.mark.parametrize(
    ("make_loss", "kind"),
    [(squares, AxisType.Explicit), (by_terms, AxisType.Auto), (mapped_inside, AxisType.Explicit)],
    ids=["bare", "model_loss", "shard_map in the loss"],
)
@pytest.mark.slow
def test_data_parallel_bursts_gather_no_data(make_loss, kind, float32, lenient):
    inputs = np.random.default_rng(0).standard_normal((4 * 4099, 8), "float32")
    data, start = (inputs, np.sin(inputs[:, 0] - inputs[:, 1])), layers(32, 8, "float32")

    def run(inputs, targets):
        loss = make_loss(inputs, targets)
        assert js.explain(loss, start, training=True).recipe == "bursts"
        return train(js.newton_sketch(), loss, start, 1)[0]

    with jax.set_mesh(mesh := mesh_of(kind)):
        program = jax.jit(run).lower(*by_rows(mesh, *data)).compile()
        found = jax.device_get(program(*by_rows(mesh, *data)))
    moved = collectives(program)
    if make_loss is mapped_inside:  # Its outputs are gathered, which have one number for each example.
        moved = [(name, shape) for name, shape in moved if name != "all-gather" or shape[1:] != [4]]
    # Only sums cross between the devices, and none has an axis of examples. A gathered minibatch would be no sum.
    assert {name for name, _ in moved} == {"all-reduce"}
    assert not [shape for _, shape in moved if any(length % 4099 == 0 for length in shape)]
    assert squares(*data)(found) < 1e-4


def in_each_device(function, mapping, *data):
    """The result of `function`, which is the same on all devices, from their shares of the `data`."""
    if mapping == "pmap":
        results = jax.pmap(function, "rows")(*(array.reshape(4, -1, *array.shape[1:]) for array in data))
        return jax.tree.map(lambda leaf: np.asarray(leaf)[0], results)
    mapped = jax.shard_map(function, mesh=mesh_of(AxisType.Auto), in_specs=P("rows"), out_specs=P())
    return jax.device_get(jax.jit(mapped)(*data))


@pytest.mark.parametrize("mapping", ["shard_map", "pmap"])
@pytest.mark.sampled
def test_a_loss_with_pmean_has_the_one_device_minimum(mapping):
    def solve(X, labels):
        def loss(x):
            return lax.pmean(optax.sigmoid_binary_cross_entropy(X @ x, labels).mean() + x @ x / 200, "rows")

        return js.minimize(loss, jnp.zeros(3)).x

    assert_close(in_each_device(solve, mapping, A, y), logistic_minimizer(A, y, len(A) / 100), 1e-6)


@pytest.mark.slow
def test_devices_that_share_a_loss_must_share_its_parameters():
    def status(X, start):
        return js.minimize(lambda x: lax.pmean(jnp.sum((X @ x - 1) ** 2), "rows"), start).status

    assert np.all(jax.pmap(status, "rows")(A.reshape(4, -1, 3), A[:4]) == js.Status.INVALID_INPUT)


def with_shared_statistics(inputs, targets):
    """Each device's own loss, of outputs that are centred on all the devices' mean."""

    def loss(params):
        outputs = network(params, inputs)
        return jnp.mean((outputs - lax.pmean(outputs.mean() - targets.mean(), "rows") - targets) ** 2)

    return loss


@pytest.mark.parametrize(
    ("make_loss", "mapping", "recipe"),
    [
        (mean_over_devices, "shard_map", "bursts"),
        (squares, "shard_map", "sketched Levenberg-Marquardt"),
        (with_shared_statistics, "shard_map", "Levenberg-Marquardt"),
    ],
)
@pytest.mark.slow
def test_a_network_trains_inside_a_map(make_loss, mapping, recipe, lenient):
    inputs = np.random.default_rng(0).standard_normal((4096, 3))
    data, optimizer, start = (
        (inputs, np.sin(inputs[:, 0] - inputs[:, 1])),
        js.newton_sketch(),
        layers(24 if recipe != "Levenberg-Marquardt" else 8),
    )

    def run(inputs, targets):
        loss = make_loss(inputs, targets)
        assert js.explain(loss, start, training=True).recipe == recipe

        def step(carry, _):
            grad = lax.pmean(jax.grad(lambda params: lax.pmean(loss(params), "rows"))(carry[0]), "rows")
            updates, state = optimizer.update(grad, carry[1], carry[0], value_fn=loss)
            return (optax.apply_updates(carry[0], updates), state), None

        params = lax.scan(step, (start, optimizer.init(start)), length=20)[0][0]
        return lax.pmean(loss(params), "rows")

    assert in_each_device(run, mapping, *data) < (3e-4 if recipe == "bursts" else 1e-2)


@pytest.mark.slow
def test_a_collective_that_cannot_be_gathered_runs_as_written_or_is_refused():
    def solve(X):
        def loss(x):
            moved = lax.ppermute(X, "rows", [(i, (i + 1) % 4) for i in range(4)])
            return lax.psum(jnp.sum((moved @ x - 1) ** 2), "rows")

        return js.minimize(loss, jnp.zeros(3)).x

    assert_close(in_each_device(solve, "shard_map", A), np.linalg.lstsq(A, np.ones(len(A)))[0], 1e-6)
    with pytest.raises(ValueError, match="`objective` may use only"):
        in_each_device(solve, "pmap", A)
