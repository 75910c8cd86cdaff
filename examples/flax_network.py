"""A Flax network on a smooth regression task: two seconds each for the Newton Sketch, L-BFGS and Adam."""

import time

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax

import jaxsketch as js


def regression_task(examples=4096, width=24):
    inputs = jax.random.uniform(jax.random.key(0), (examples, 2), minval=-1.0, maxval=1.0)
    targets = jnp.sin(3 * inputs[:, 0] + inputs[:, 1]) * jnp.cos(2 * inputs[:, 1])
    network = nn.Sequential([nn.Dense(width), nn.tanh, nn.Dense(width), nn.tanh, nn.Dense(1)])
    loss = js.model_loss(js.losses.squared, network.apply, inputs, targets, batched=True) / examples
    return loss, network.init(jax.random.key(1), inputs)


def steps(optimizer, loss, params):
    """Yield the loss before each step. The loop is the same for every optimizer."""
    optimizer = optax.with_extra_args_support(optimizer)

    @jax.jit
    def step(params, state):
        value, grad = jax.value_and_grad(loss)(params)
        updates, state = optimizer.update(grad, state, params, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(params, updates), state, value

    state = optimizer.init(params)
    while True:
        params, state, value = step(params, state)
        yield float(value)


def main(seconds=2.0):
    optimizers = {"Newton Sketch": js.newton_sketch(), "L-BFGS": optax.lbfgs(), "Adam": optax.adam(1e-2)}
    for name, optimizer in optimizers.items():
        run = steps(optimizer, *regression_task())
        losses = [next(run), next(run)]  # These compile.
        start = time.perf_counter()
        while time.perf_counter() - start < seconds:
            losses.append(next(run))
        print(f"{name:14} {len(losses):5} steps   loss {min(losses):.1e}")


if __name__ == "__main__":
    main()
