"""A Flax network on a smooth regression task: 100 steps of the Newton Sketch, against Adam and L-BFGS."""

import time

import jax
import jax.numpy as jnp
import optax
from flax import nnx

import jaxsketch as js


def regression_task(examples=4096, width=24):
    inputs = jax.random.uniform(jax.random.key(0), (examples, 2), minval=-1.0, maxval=1.0)
    targets = jnp.sin(3 * inputs[:, 0]) * jnp.cos(2 * inputs[:, 1])
    rngs = nnx.Rngs(0)
    layers = [nnx.Linear(2, width, rngs=rngs), jnp.tanh, nnx.Linear(width, width, rngs=rngs), jnp.tanh]
    graph, params = nnx.split(nnx.Sequential(*layers, nnx.Linear(width, 1, rngs=rngs)))
    loss = js.model_loss(js.losses.squared, lambda params, x: nnx.merge(graph, params)(x), inputs, targets)
    return loss / examples, params


def train(optimizer, loss, params, steps):
    """The final loss, and the seconds that it took once compiled. Only the optimizer differs between runs."""
    optimizer = optax.with_extra_args_support(optimizer)

    def step(carry, _):
        params, state = carry
        value, grad = jax.value_and_grad(loss)(params)
        updates, state = optimizer.update(grad, state, params, value=value, grad=grad, value_fn=loss)
        return (optax.apply_updates(params, updates), state), None

    def run(params):
        return loss(jax.lax.scan(step, (params, optimizer.init(params)), length=steps)[0][0])

    compiled = jax.jit(run).lower(params).compile()
    start = time.perf_counter()
    return float(compiled(params)), time.perf_counter() - start


def main():
    loss, params = regression_task()
    runs = {
        "Newton Sketch": (js.newton_sketch(), 100),
        "Adam": (optax.adam(1e-2), 2000),
        "L-BFGS": (optax.lbfgs(), 2000),
    }
    for name, (optimizer, steps) in runs.items():
        value, seconds = train(optimizer, loss, params, steps)
        print(f"{name:14} {steps:5} steps   loss {value:.1e}   {seconds:5.2f} s")


if __name__ == "__main__":
    main()
