"""Random small losses. Each is a head on a model, so its Gauss-Newton matrix is known apart from any reading."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax


@jax.custom_vjp
def steep(x):
    """Its derivative is not that of its value."""
    return jnp.tanh(x)


steep.defvjp(lambda x: (steep(x), x), lambda x, cotangent: (cotangent / (1 + x**2),))


@jax.custom_vjp
def gated(x, gate):
    """It takes a parameter itself, whose gradient is a sum over the examples."""
    return x * gate


gated.defvjp(lambda x, gate: (x * gate, (x, gate)), lambda saved, g: (g * saved[1], (g * saved[0]).sum(0)))


def recurrent(h, w, _):
    def step(state, column):
        return (new := jnp.tanh(state @ w + column[:, None])), new.sum(1)

    last, sums = lax.scan(step, jnp.zeros_like(h), h.T, reverse=True)
    return last + sums.T / 4


def attention(h, w, _):
    tokens = jnp.tanh(h[:, :, None] * w[None])
    return (jax.nn.softmax(jnp.einsum("bij,bkj->bik", tokens, tokens)) @ tokens).mean(2)


def tokens(h, w, _):
    merged = (h[:, :, None] * w[None]).reshape(-1, len(w))
    return jnp.sin(merged @ w).reshape(len(h), len(w), -1).max(2)


def convolution(h, w, _):
    features = lax.conv(h[:, None], w[:, None, :2], (1,), "SAME")
    return lax.reduce_window(features, -jnp.inf, lax.max, (1, 1, 2), (1, 1, 1), "SAME").mean(1)


def equation(h, w, _):
    def field(x):
        return jnp.tanh(x @ w).sum() * x[0]

    return jax.vmap(lambda x: jax.grad(field)(x) + jnp.trace(jax.hessian(field)(x)) / 4)(h)


def layer_norm(h, w, _):
    centred = (z := h @ w) - z.mean(1, keepdims=True)
    return centred / jnp.sqrt(1 + jnp.mean(centred**2, 1, keepdims=True))


def lookup(h, w, rng):
    rows = rng.integers(0, len(w), len(h))
    return jnp.take_along_axis(h, jnp.argsort(h, 1), 1).at[:, 0].add(h[:, 1]) * w[rows]


# Each maps `(n, width)` features to the like, with a square matrix of parameters.
APART = {
    "dense": lambda h, w, _: jnp.tanh(h @ w + w[0]),
    "transposed": lambda h, w, _: jax.nn.gelu(w @ h.T).T,
    "relu": lambda h, w, _: jax.nn.relu(h @ w) + jax.nn.softplus(h),
    "custom": lambda h, w, _: steep(h @ w),
    "dropout": lambda h, w, rng: jnp.where(jax.random.bernoulli(jax.random.key(1), 0.7, h.shape), jnp.tanh(h @ w), 0),
    "checkpoint": lambda h, w, _: jax.checkpoint(lambda h: jnp.sin(h @ w))(h),
    "branch": lambda h, w, _: lax.cond(jnp.float32(1) > 0, lambda: jnp.cos(h @ w), lambda: jnp.sqrt(h - 100)),
    "map": lambda h, w, _: lax.map(lambda row: jnp.tanh(row @ w), h),
    "depth": lambda h, w, _: lax.fori_loop(0, 2, lambda _, h: h + jax.nn.silu(h @ w) / 2, h),
    "pieces": lambda h, w, _: jnp.concatenate([jnp.cumsum(h[:, 1:], 1), jnp.pad(h, ((0, 0), (1, 0)))[:, 1:2]], 1) @ w,
    **{layer.__name__: layer for layer in (recurrent, attention, tokens, convolution, equation, layer_norm, lookup)},
}
MIXING = {
    "batch norm": lambda h, w, _: ((z := h @ w) - z.mean(0)) / jnp.sqrt(1 + z.var(0)),
    "filter": lambda h, w, _: jnp.tanh(jnp.cumsum(h @ w, 0)),
    "shift": lambda h, w, _: jnp.tanh(jnp.roll(h, 1, 0) @ w),
    "pairs": lambda h, w, _: jnp.tanh((z := h @ w) @ z.T) @ h / len(h),
    "loop over examples": lambda h, w, _: lax.scan(lambda s, row: 2 * (jnp.tanh(s @ w + row),), h[0], h)[1],
    "gate": lambda h, w, _: gated(jnp.tanh(h), w[0]),
}
HEADS = {
    "squares": lambda z, y, labels, mask: jnp.mean((z - y) ** 2),
    "masked squares": lambda z, y, labels, mask: jnp.sum(mask[:, None] * optax.l2_loss(z, y)) / mask.sum(),
    "labels": lambda z, y, labels, mask: optax.softmax_cross_entropy_with_integer_labels(z, labels) @ mask,
    "probabilities": lambda z, y, labels, mask: -jnp.mean(jax.nn.softmax(y) * jax.nn.log_softmax(z / 2)),
    "indexed": lambda z, y, labels, mask: -jax.nn.log_softmax(z)[jnp.arange(len(z)), labels].mean(),
    "log of softmax": lambda z, y, labels, mask: (
        -jnp.sum(jax.nn.one_hot(labels, z.shape[1]) * jnp.log(jax.nn.softmax(z)))
    ),
    "binary": lambda z, y, labels, mask: optax.sigmoid_binary_cross_entropy(z, y > 0).mean(),
    "poisson": lambda z, y, labels, mask: jnp.mean(jnp.exp(z) - y**2 * z),
    "huber": lambda z, y, labels, mask: optax.huber_loss(z, y).mean(),
    "distance": lambda z, y, labels, mask: jnp.sqrt(1 + jnp.sum((z - y) ** 2, 1)).sum(),
    "running sum": lambda z, y, labels, mask: lax.scan(lambda s, r: (s + r @ r, None), jnp.zeros((), z.dtype), z - y)[
        0
    ],
}


class Program(NamedTuple):
    loss: Any
    params: list
    gauss_newton: Any
    """From the parameters to the matrix."""
    counts: list
    """For each batch, its number of examples."""
    mixes: bool


def random_program(seed, layers=None, heads=None):
    """One or two batches go through one model. Half the time, the first has as many examples as the model is wide."""
    rng = np.random.default_rng(seed)
    width = int(rng.integers(3, 5))
    layers = layers or [*rng.choice(list(APART), 2), *rng.choice(list(MIXING), int(rng.random() < 0.25))]
    layers, decay = list(rng.permutation(layers)), rng.choice([0.0, 0.1])
    counts = [int(rng.choice([width, 6])), 7][: rng.integers(1, 3)]
    params = [jnp.asarray(rng.standard_normal((width, width)) / 2) for _ in range(len(layers) + 2)]

    def model(x, params):
        h = jnp.tanh(x @ params[0])
        for name, w in zip(layers, params[1:], strict=False):
            h = (APART | MIXING)[name](h, w, np.random.default_rng(seed))
        return h @ params[-1] + params[-1][0]

    def batch(index, n):
        x, y = rng.standard_normal((2, n, width))
        data = {"y": y, "labels": rng.integers(0, width, n), "mask": np.r_[0.0, rng.random(n - 1)]}
        return partial(model, x), partial(
            HEADS[heads[index] if heads else rng.choice(list(HEADS))], **jax.tree.map(jnp.asarray, data)
        )

    batches = [batch(*pair) for pair in enumerate(counts)]

    def loss(params):
        return sum(head(model(params)) for model, head in batches) + decay * sum(jnp.sum(w**2) for w in params)

    def gauss_newton(params):
        total = 2 * decay * jnp.eye(len(params) * width**2)
        for model, head in batches:
            size = (outputs := model(params)).size
            jacobian = jnp.concatenate([part.reshape(size, -1) for part in jax.jacrev(model)(params)], 1)
            total += jacobian.T @ jax.hessian(head)(outputs).reshape(size, size) @ jacobian
        return total

    return Program(
        jax.jit(loss) if rng.random() < 0.5 else loss, params, gauss_newton, counts, bool(set(layers) & set(MIXING))
    )
