"""Physics-informed networks in float64. Each loss is the sum of its terms' means, and each has a true solution."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxsketch as js
from benchmarks.networks import initial_layers, mean_loss, network

VISCOSITY = 0.01 / np.pi
squares = partial(mean_loss, js.losses.squared, dtype="float64")


class Equation(NamedTuple):
    loss: Callable
    layers: list
    error: Callable
    """From the layers to the relative L2 error on a grid."""


def field(layers, point):
    return network(layers, point)[0]


def laplacian(layers, point):
    return jnp.trace(jax.hessian(partial(field, layers))(point))


def error_on_grid(truth, first, second):
    grid = np.stack(np.meshgrid(np.linspace(*first, 101), np.linspace(*second, 256)), axis=-1).reshape(-1, 2)
    values, predict = truth(grid), jax.jit(network)
    return lambda layers: float(np.linalg.norm(predict(layers, grid)[:, 0] - values) / np.linalg.norm(values))


def square_and_edge(rng, inside, edge):
    """Points in the unit square, and points on its edge."""
    points, rim = rng.random((inside, 2)), rng.random((edge, 2))
    rim[np.arange(edge), rng.integers(0, 2, edge)] = rng.integers(0, 2, edge)
    return points, rim


def poisson(n=2048, width=32, seed=0):
    """`Δu = −2π² u` for `u = sin πx sin πy` in the unit square, and `u = 0` on its edge."""

    def truth(points):
        return np.sin(np.pi * points).prod(1)

    inside, edge = square_and_edge(np.random.default_rng(seed), n, n // 4)
    loss = squares(laplacian, inside, -2 * np.pi**2 * truth(inside)) + squares(network, edge, np.zeros(len(edge)))
    return Equation(loss, initial_layers([2, width, width, 1], "float64", seed), error_on_grid(truth, (0, 1), (0, 1)))


def helmholtz(n=4096, width=32, seed=0):
    """`Δu + u = (1 − 17π²) u` for `u = sin πx sin 4πy` on `[−1, 1]²`, and `u = 0` on its edge."""

    def truth(points):
        return np.sin(np.pi * points * [1, 4]).prod(1)

    def operator(layers, point):
        return laplacian(layers, point) + field(layers, point)

    inside, edge = (2 * points - 1 for points in square_and_edge(np.random.default_rng(seed), n, n // 8))
    loss = squares(operator, inside, (1 - 17 * np.pi**2) * truth(inside)) + squares(network, edge, np.zeros(len(edge)))
    layers = initial_layers([2, width, width, width, 1], "float64", seed)
    return Equation(loss, layers, error_on_grid(truth, (-1, 1), (-1, 1)))


def burgers_solution(points):
    """Cole and Hopf's integral at each `(t, x)`, by Gauss-Hermite quadrature."""
    nodes, weights = np.polynomial.hermite.hermgauss(150)
    sources = np.pi * (points[:, 1:] - np.sqrt(4 * VISCOSITY * points[:, :1]) * nodes[None, :])
    kernel = weights[None, :] * np.exp(-np.cos(sources) / (2 * np.pi * VISCOSITY))
    return -np.sum(np.sin(sources) * kernel, axis=1) / kernel.sum(1)


def burgers(n=8192, width=20, seed=0):
    """`u_t + u u_x = (0.01/π) u_xx` on `[0, 1] × [−1, 1]`, from `u = −sin πx`, and `u = 0` at both ends."""

    def operator(layers, point):
        u = partial(field, layers)
        slopes = jax.grad(u)(point)
        return slopes[0] + u(point) * slopes[1] - VISCOSITY * jax.hessian(u)(point)[1, 1]

    rng = np.random.default_rng(seed)
    inside, edge = (rng.random((count, 2)) * [1, 2] - [0, 1] for count in (n, n // 16))
    half = len(edge) // 2
    edge[:half, 0], edge[half:, 1] = 0, rng.choice([-1, 1], half)
    loss = squares(operator, inside, np.zeros(n)) + squares(network, edge, -np.sin(np.pi * edge[:, 1]))
    layers = initial_layers([2, *4 * [width], 1], "float64", seed)
    return Equation(loss, layers, error_on_grid(burgers_solution, (0, 1), (-1, 1)))
