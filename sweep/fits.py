"""Least squares, GLMs and sets. A fit is right if its true distance from the minimum is within its own gap."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from scipy.special import expit

import jaxsketch as js
from sweep.cases import Case, Family, dusted, sometimes, sparse_normal, units

ROWS, WIDTH = 60, 6
LOSSES = {
    "gaussian": (lambda u: u, lambda u, y: (u - y) ** 2 / 2),
    "logistic": (expit, lambda u, y: np.logaddexp(0, u) - y * u),
    "poisson": (np.exp, lambda u, y: np.exp(u) - y * u),
}


def design(rng, dtype, rows=ROWS):
    """With correlated, repeated or empty columns, repeated rows, dust and any units; as the solver will see it."""
    X = sparse_normal(rng, rows, WIDTH)
    X[:, 1] = X[:, 0] + X[:, 1] * 10 ** rng.uniform(-5 if dtype == np.float64 else -2, 0)
    X[:, -1] = [X[:, -1], X[:, -1], X[:, 2], 0][rng.integers(4)]
    X[: rows // 10] = X[-1] if sometimes(rng) else X[: rows // 10]
    X[:, :3], scales = dusted(rng, X[:, :3], never_alone=0), units(rng, WIDTH, dtype)
    return (X * scales[None]).astype(dtype).astype(float), scales


def orthogonal_noise(rng, X):
    noise, unit = rng.standard_normal(len(X)), X / np.maximum(np.abs(X).max(0, keepdims=True), 1e-300)
    return noise - unit @ np.linalg.lstsq(unit, noise, rcond=1e-12)[0]


def within_gap(value, best, dtype):
    """The error must be small, and within the gap as far as long doubles can tell. `value` is for each example."""

    def is_right(answer, gap):
        ours, least = value(answer.astype(np.longdouble)), value(best.astype(np.longdouble))
        size = np.abs(least).sum() + 1e-3 * np.abs(value(0 * best)).sum()
        return (ours - least).sum() <= min(gap + 2e-15 * size, (1e-11 if dtype == np.float64 else 1e-5) * size)

    return is_right


def least_squares(rng, dtype):
    (A, scales), unit = design(rng, dtype), units(rng, 1, dtype)
    best = unit * rng.standard_normal(WIDTH) / scales
    y = (A @ best + unit * rng.choice([0, 1e-3, 1]) * orthogonal_noise(rng, A)).astype(dtype)
    return Case({"A": A, "y": y}, js.Status.CONVERGED, within_gap(lambda x: (A @ x - y) ** 2 / 2, best, dtype))


def glm(rng, dtype, family):
    (X, scales), (mean, loss) = design(rng, dtype), LOSSES[family]
    X[:, 3] = (X[:, 3] + sometimes(rng) * 30 * scales[3]).astype(dtype)
    full, coef = np.c_[X, np.ones(ROWS)], rng.standard_normal(WIDTH) / scales / 2
    best, weights = np.r_[coef, -np.median(X @ coef)], (units(rng, 1, dtype) * rng.integers(1, 4, ROWS)).astype(dtype)
    means, noise = mean(full @ best), orthogonal_noise(rng, full) / weights
    room = np.minimum(means, 1 - means) if family == "logistic" else np.abs(means) + (family == "gaussian")
    y, status = (means + 0.9 * noise / np.abs(noise / room).max()).astype(dtype), js.Status.CONVERGED
    if family == "logistic" and sometimes(rng):
        y, status = X @ coef > np.sort(X @ coef)[ROWS // 2 :].mean(), js.Status.UNBOUNDED
    return Case(
        {"X": X, "y": y, "weights": weights}, status, within_gap(lambda x: weights * loss(full @ x, y), best, dtype)
    )


def over_a_set(rng, dtype, name, rows=ROWS):
    """Least squares, with a gradient at the answer that the set's normal balances."""
    (A, scales), free = design(rng, dtype, rows), np.arange(WIDTH) < rng.integers(1, WIDTH - 1)
    best = free * (0.1 + rng.random(WIDTH)) / scales
    unit = A / scales[None]
    normal = ~free * rng.random(WIDTH) * (rows > WIDTH) * (np.arange(WIDTH) < WIDTH - 1)
    normal[-1] = normal[2] if np.allclose(unit[:, -1], unit[:, 2]) else 0
    y = (A @ best - np.linalg.lstsq(unit.T, normal, rcond=1e-6)[0]).astype(dtype)
    size = {"box": np.where(sometimes(rng), 1e20, 2 / scales), "l1_ball": np.sum(best)}[name]
    size = size.astype(dtype) if name == "box" else size  # As the solver will see it, since an answer may lie on it.
    if name == "l1_ball":  # The ball only holds an exact fit, with the answer on its boundary.
        y = (A @ best + orthogonal_noise(rng, A)).astype(dtype)
    right = within_gap(lambda x: (A @ x - y) ** 2 / 2, best * (1 - 1e-7 * (name == "l1_ball")), dtype)

    def is_right(answer, gap):
        inside = np.all((answer >= 0) & (answer <= size)) if name == "box" else np.abs(answer).sum() <= size * 1.00001
        return inside and right(answer, gap)

    return Case({"A": A, "y": y, "size": size}, js.Status.CONVERGED, is_right)


def solve_over(make_set, A, y, size, **options):
    return js.minimize(js.linear_loss(js.losses.squared, A, y), jnp.zeros(WIDTH), over=make_set(size), **options)


def tilted_bowl(rng, dtype):
    """A singular quadratic and a constant, with or without a faint slope along the flat direction."""
    root = rng.integers(-3, 4, (WIDTH + 4, WIDTH)).astype(float)
    root[:, -1], scales = root[:, 0], 2.0 ** np.round(np.log2(units(rng, WIDTH, dtype)))
    best, slope = rng.integers(-8, 9, WIDTH) / 4, sometimes(rng) * 2.0 ** -rng.integers(0, 7)
    c = slope * np.eye(WIDTH)[-1] - root.T @ root @ best
    data = {"P": root.T @ root * np.outer(scales, scales), "c": c * scales, "constant": 10.0 ** rng.integers(0, 7)}

    def is_right(answer, gap):
        return np.sum((root @ (scales * answer - best)) ** 2) / 2 <= gap + 1e-28

    return Case(data, js.Status.UNBOUNDED if slope else js.Status.CONVERGED, is_right)


def solve_bowl(P, c, constant, **options):
    objective = js.quadratic_cost(P) + js.linear_cost(c) + js.smooth(lambda x: constant + 0 * x[0])
    return js.minimize(objective, 0 * c, **options)


def solve_glm(family, **data):
    return js.fit_glm(family=family, **data).solution


FAMILIES = {
    "lstsq": Family(least_squares, js.lstsq),
    **{name: Family(partial(glm, family=name), partial(solve_glm, name)) for name in LOSSES},
    "box": Family(partial(over_a_set, name="box"), partial(solve_over, partial(js.sets.box, 0.0))),
    "wide box": Family(partial(over_a_set, name="box", rows=4), partial(solve_over, partial(js.sets.box, 0.0))),
    "l1 ball": Family(partial(over_a_set, name="l1_ball"), partial(solve_over, js.sets.l1_ball)),
    "flat quadratic": Family(tilted_bowl, solve_bowl),
}
