"""General functions, with and without a box: how soon does each optimizer reach L-BFGS's loss?"""

import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
from sklearn.datasets import load_digits, load_sample_image

import jaxsketch as js
from benchmarks.trails import optax_run, trail

SECONDS = 2.0  # How long the peer may run.
LEFT = 1e-4  # The target leaves this fraction of what the peer gains in that time.


class Task(NamedTuple):
    loss: Any
    start: Any
    bounds: tuple | None = None


def deblurring(size=192, bounds=None):
    """A photograph under a Gaussian blur and noise, with smoothed total variation."""
    rng, image = (
        np.random.default_rng(0),
        load_sample_image("china.jpg")[100 : 100 + size, 200 : 200 + size].mean(2) / 255,
    )
    response = np.exp(-2 * (2 * np.pi) ** 2 * np.add.outer(np.fft.fftfreq(size) ** 2, np.fft.rfftfreq(size) ** 2))

    def blurred(x):
        return jnp.fft.irfft2(jnp.fft.rfft2(x) * response, x.shape)

    def loss(x):
        slopes = (x - jnp.roll(x, 1, 0)) ** 2 + (x - jnp.roll(x, 1, 1)) ** 2
        return jnp.sum((blurred(x) - seen) ** 2) / 2 + 1e-3 * jnp.sqrt(slopes + 1e-4).sum()

    seen = blurred(image) + 0.01 * rng.standard_normal(image.shape)
    return Task(loss, jnp.clip(seen, 0, 1), bounds)


def gaussian_process(count=300, width=8):
    """The marginal likelihood, in a length for each input, a height and the noise."""
    rng = np.random.default_rng(0)
    inputs = rng.uniform(-2, 2, (count, width))
    targets = np.sin(inputs[:, 0] * inputs[:, 1]) + inputs[:, 2] / 2 + 0.1 * rng.standard_normal(count)

    def loss(logs):
        scaled = inputs * jnp.exp(-logs[2:])
        norms = jnp.sum(scaled**2, 1) / 2
        kernel = jnp.exp(logs[0] + scaled @ scaled.T - norms[:, None] - norms[None, :])
        lower = jnp.linalg.cholesky(kernel + jnp.exp(logs[1]) * jnp.eye(count))
        white = jax.scipy.linalg.solve_triangular(lower, targets, lower=True)
        return white @ white / 2 + jnp.log(jnp.diag(lower)).sum() + logs @ logs / 200

    return Task(loss, jnp.zeros(width + 2))


def atoms(count=100):
    """A cluster under the Lennard-Jones potential, from a shaken lattice."""
    lattice = np.stack(np.unravel_index(np.arange(count), (5, 5, 5)), 1)

    def loss(x):
        powers = (jnp.sum((x[:, None] - x[None, :]) ** 2, 2) + jnp.eye(count)) ** -3
        return 2 * jnp.sum(powers * (powers - 1))

    return Task(loss, jnp.asarray(1.2 * lattice + 0.1 * np.random.default_rng(0).standard_normal(lattice.shape)))


def obstacle(size=96):
    """A membrane under a load, over a bumpy floor."""
    waves = np.sin(np.linspace(0, 9, size))
    floor = 0.1 * np.outer(waves, waves) - 0.1

    def loss(u):
        return sum(jnp.sum(jnp.diff(u, axis=axis, prepend=0.0, append=0.0) ** 2) for axis in (0, 1)) / 2 + 2 * u.mean()

    return Task(loss, jnp.zeros((size, size)), (floor, np.inf))


def factorization(count=500, rank=10):
    """Non-negative factors of scikit-learn's digits."""
    images = load_digits().data[:count] / 16
    start = np.random.default_rng(0).uniform(0, 0.4, (count + 64, rank))
    return Task(lambda x: jnp.sum((x[:count] @ x[count:].T - images) ** 2), jnp.asarray(start), (0.0, np.inf))


TASKS = {
    "Deblurring": deblurring,
    "A Gaussian process": gaussian_process,
    "A cluster of atoms": atoms,
    "Deblurring in [0, 1]": lambda: deblurring(bounds=(0.0, 1.0)),
    "An obstacle problem": obstacle,
    "Non-negative factors": factorization,
}


def by_scipy(task, seconds):
    """The times and the losses along a run of L-BFGS-B."""
    both, points = jax.jit(jax.value_and_grad(lambda x: task.loss(x.reshape(task.start.shape)))), []
    points.append((0.0, float(both(start := np.ravel(task.start))[0])))
    bounds = scipy.optimize.Bounds(*(np.broadcast_to(limit, task.start.shape).ravel() for limit in task.bounds))

    def record(intermediate_result):
        points.append((time.perf_counter() - began, intermediate_result.fun))
        if points[-1][0] > seconds:
            raise StopIteration

    began, options = time.perf_counter(), {"jac": True, "method": "L-BFGS-B", "tol": 1e-14}
    scipy.optimize.minimize(lambda x: jax.device_get(both(x)), start, bounds=bounds, callback=record, **options)
    return np.transpose(points)


def general(quick):
    """The warm time to the loss of `optax.lbfgs`, or in a box to that of SciPy's L-BFGS-B."""
    rows, seconds = [], SECONDS / (20 if quick else 1)
    for title, build in list(TASKS.items())[4:5] if quick else TASKS.items():
        loss, start, bounds = task = build()
        theirs = by_scipy(task, seconds) if bounds else trail(optax_run(optax.lbfgs(), loss), loss, start, seconds)[1:]
        ours = trail(optax_run(js.newton_sketch(over=bounds and js.sets.box(*bounds)), loss), loss, start, 2 * seconds)
        target = theirs[1][-1] + LEFT * (theirs[1][0] - theirs[1][-1])
        needed = [times[losses <= target].min(initial=np.inf) for times, losses in (ours[1:], theirs)]
        figures = *(f"{each:.2g}" for each in needed), f"{needed[0] / needed[1]:.2g}", f"{ours.first_call:.1f}"
        rows.append([f"{title}, {start.size:,}", *figures])
    return [["Function, variables", "jaxsketch, s", "The peer, s", "Ours over its", "Our first call, s"], *rows]
