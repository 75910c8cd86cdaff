"""A function is known by what it computes, and not by its identity."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, compilations

import jaxsketch as js
from jaxsketch.tracing import internals

target = None
zeros = np.zeros(2)


def update(value_fn):
    optimizer = js.newton_sketch()
    return optimizer.update(-2 * (target + zeros), optimizer.init(zeros), zeros, value_fn=value_fn)[0]


def distance(x):
    return jnp.sum((x - target) ** 2)


SOLVES = {
    "function": lambda: js.minimize(distance, zeros).x,
    "new lambda": lambda: js.minimize(lambda x: jnp.sum(jax.nn.relu(x - target) ** 2 + (x - target) ** 2), zeros).x,
    "update": lambda: update(distance),
    "model": lambda: js.minimize(js.model_loss(js.losses.squared, lambda x, _: x - target, [0.0], [zeros]), zeros).x,
    "loss": lambda: js.minimize(js.linear_loss(lambda p, _: distance(p), [[1.0]], [0.0]), zeros[None]).x[0],
    "set": lambda: (
        js.minimize(js.penalties.ridge(1.0), zeros, over=js.sets.from_projection(lambda x: x * 0 + target)).x
    ),
    "constraint": lambda: (
        js.interior_point(js.linear_cost(zeros + 1), zeros, js.constraints.convex(lambda x: target - x)).x
    ),
}


@pytest.mark.parametrize("values", [(np.array([1.0, 2.0]), np.array([3.0, 0.5])), (1.5, 2.5)], ids=["array", "number"])
@pytest.mark.parametrize("name", SOLVES)
@pytest.mark.sampled
def test_a_changed_value_gives_the_new_answer_with_no_compilation(name, values, monkeypatch):
    for value in values:
        monkeypatch.setitem(globals(), "target", value)
        with compilations() as compiled:
            x = SOLVES[name]()
        assert_close(x, value + zeros, 1e-6)
    assert not compiled


def test_what_a_function_closes_over_is_freed():
    def solve():
        data = jnp.arange(2.0) + 1
        loss = js.model_loss(js.losses.squared, lambda x, a: x @ data * a, [1.0], [1.0]) + js.smooth(
            lambda x: x @ (x - data)
        )
        assert js.minimize(loss, zeros).converged and loss(zeros) == 0.5
        return weakref.ref(data)

    reference = solve()
    gc.collect()
    assert reference() is None


def test_a_changed_derivative_rule_is_noticed():
    def slope(gain):
        identity = jax.custom_vjp(lambda x: x)
        identity.defvjp(lambda x: (x, None), lambda _, cotangent: (gain * cotangent,))
        return jax.grad(js.smooth(lambda x: identity(x).sum()))(zeros)

    assert_close([slope(2.0), slope(3.0)], [2, 2, 3, 3], 0)


def test_a_solve_does_not_need_jaxs_unpublished_names(monkeypatch):
    for name in ("_HELD_PRIMITIVE", "_AXIS_TYPE"):
        monkeypatch.setattr(internals, name, "renamed")
    assert js.lstsq(np.eye(7, 6), np.ones(7)).converged
    assert js.minimize(lambda x: jnp.sum(jax.nn.softplus(x) - x / 2), np.ones(7)).converged
