"""The contenders for a tall fit that need nothing but JAX and optax."""

import jax
import jax.numpy as jnp
import optax

import jaxsketch as js
from benchmarks.timing import Contender


def ours(solve, value, goal=1e-8, loosest=1e6):
    """The default and exact Newton, for `solve(**options)`, with tolerances relative to `value`."""
    factors = [factor for factor in (1e6, 1e5, 1e4, 1e3, 300, 100, 10, 1, 0.1, 0.01) if factor <= loosest]
    tolerances = tuple(abs(value) * goal * factor for factor in factors)
    return [
        Contender("jaxsketch", lambda tol: solve(tol=tol), tolerances, compiles=True),
        Contender("exact Newton", lambda tol: solve(tol=tol, sketch=js.sketches.identity()), tolerances, compiles=True),
    ]


def logistic_loss(x, A, y):
    return optax.losses.sigmoid_binary_cross_entropy(A @ x, y).sum() + x @ x / 2


@jax.jit
def logistic_gradient(x, A, y):
    """As a user would write it."""
    return (jax.nn.sigmoid(A @ x) - y) @ A + x


@jax.jit
def lbfgs(A, y, tol):
    optimizer = optax.lbfgs()

    def loss(x):
        return logistic_loss(x, A, y)

    def step(carry):
        x, state, _ = carry
        value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
        updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        return x + updates, state, jnp.abs(optax.tree.get(state, "grad")).max() / len(y)

    def unfinished(carry):
        return (carry[2] > tol) & (optax.tree.get(carry[1], "count") < 5000)

    x = jnp.zeros(A.shape[1], A.dtype)
    return jax.lax.while_loop(unfinished, step, (x, optimizer.init(x), jnp.inf))[0]


@jax.jit
def plain_newton(A, y, tol):
    """Newton's method for `logistic_loss`, with full steps, until the decrement is below `tol` for each row."""

    def step(carry):
        x, _, count = carry
        chance, gradient = jax.nn.sigmoid(A @ x), logistic_gradient(x, A, y)
        hessian = A.T @ (A * (chance * (1 - chance))[:, None]) + jnp.eye(len(x), dtype=x.dtype)
        change = jax.scipy.linalg.solve(hessian, gradient, assume_a="pos")
        return x - change, change @ gradient / len(y), count + 1

    start = jnp.zeros(A.shape[1], A.dtype), jnp.array(jnp.inf, A.dtype), 0
    return jax.lax.while_loop(lambda carry: (carry[1] > tol) & (carry[2] < 30), step, start)[0]
