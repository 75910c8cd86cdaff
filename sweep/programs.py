"""Linear, quadratic and semidefinite programs: feasible, degenerate, infeasible and unbounded."""

from functools import partial

import numpy as np

import jaxsketch as js
from sweep.cases import Case, Family, dusted, sometimes, sparse_normal, units

WIDTH, ROWS, EQUALITIES, SPARE, ORDER = 10, 20, 3, 4, 6
STATUSES = [js.Status.CONVERGED, js.Status.CONVERGED, js.Status.INFEASIBLE, js.Status.UNBOUNDED]


def accuracy(dtype):
    """Of a value or a row, over the size of its terms: a few times what the docs accept."""
    return 1e-6 if dtype == np.float64 else 3e-3


def polyhedral(rng, dtype, quadratic, interior=False):
    status, x = STATUSES[rng.integers(4)], sparse_normal(rng, WIDTH)
    A, E, root = sparse_normal(rng, ROWS, WIDTH), sparse_normal(rng, EQUALITIES, WIDTH), sparse_normal(rng, 6, WIDTH)
    A[np.arange(ROWS), rng.integers(0, WIDTH, ROWS)] = rng.choice([-1, 1], ROWS)
    slack, room = 0.1 + rng.random(ROWS), np.where(rng.random((2, WIDTH)) < 0.5, 0.1 + rng.random((2, WIDTH)), np.inf)
    ray = np.zeros(WIDTH)
    if status == js.Status.UNBOUNDED:
        ray[rng.choice(WIDTH, rng.choice([1, 4]), replace=False)] = 1
        ray *= rng.choice([-1, 1], WIDTH)
        A *= np.where(A @ ray > 0, -1, 1)[:, None]
        E, root = (M - np.outer(M @ ray, ray) / (ray @ ray) for M in (E, root))
        room[0, ray < 0] = room[1, ray > 0] = np.inf
    P, c = quadratic * root.T @ root, sparse_normal(rng, WIDTH)
    if status == js.Status.CONVERGED:
        active = np.arange(ROWS) < rng.integers(1, 4 if interior else 14)
        held = np.isfinite(room[0]) & (rng.random(WIDTH) < (0.2 if interior else 0.5))
        slack[active], room[0, held] = 0, 0
        c = held * rng.random(WIDTH) - (active * np.abs(sparse_normal(rng, ROWS))) @ A - P @ x
    elif status == js.Status.INFEASIBLE:
        weights = rng.random(4) + 0.1
        A[0], slack[0] = -weights @ A[1:5], -weights @ slack[1:5] - 10 ** rng.uniform(-1, 0)
    else:
        c -= ray * (c @ ray + 10 ** rng.uniform(-1, 0)) / (ray @ ray)
    c += sometimes(rng) * rng.standard_normal(EQUALITIES) @ E  # On the feasible set, this only shifts the objective.
    b, e, bounds = A @ x + slack, E @ x, np.c_[x - room[0], x + room[1]]

    def is_right(answer, gap):
        excess = np.r_[A @ answer - b, np.abs(E @ answer - e), bounds[:, 0] - answer, answer - bounds[:, 1]]
        error = abs((c + P @ (answer + x) / 2) @ (answer - x))
        terms = 1 + np.abs(c) @ np.abs(x) + x @ P @ x
        return excess.max() <= accuracy(dtype) * (1 + np.abs(answer).sum()) and error <= accuracy(dtype) * terms

    repeated, huge = rng.integers(0, ROWS, SPARE), 10.0 ** rng.choice([6, 10, 20, 30])
    spare_limits = b[repeated] + rng.choice([0, huge, np.inf], SPARE)
    given = np.where(np.isinf(bounds) & (ray == 0)[:, None] & sometimes(rng), np.sign(bounds) * huge, bounds)
    s, r, q, unit = (units(rng, count, dtype) for count in (WIDTH, ROWS + SPARE, EQUALITIES + 1, 1))
    data = {
        "c": unit * s * dusted(rng, c),
        "A_ub": np.outer(r, s) * dusted(rng, np.r_[A, A[repeated]]),
        "b_ub": r * dusted(rng, np.r_[b, spare_limits]),
        "A_eq": np.outer(q, s) * dusted(rng, np.r_[E, E[:1]], never_alone=1),
        "b_eq": q * np.r_[e, e[:1]],
        "bounds": given / s[:, None],
    }
    data |= {"P": unit * np.outer(s, s) * P} if quadratic else {}
    return Case(data, status, lambda answer, gap: is_right(s * answer, gap))


def semidefinite(rng, dtype, width=4):
    status, x, blocks = STATUSES[rng.integers(4)], rng.standard_normal(width), np.arange(ORDER) < rng.choice([2, ORDER])
    pattern = blocks[:, None] == blocks[None, :]
    F = rng.standard_normal((width, ORDER, ORDER)) * pattern[None]
    F, basis = F + F.mT, np.linalg.eigh(pattern * np.cov(rng.standard_normal((ORDER, 20))))[1]
    first = np.arange(ORDER) < rng.integers(1, 3)
    dual, slack = (pattern * ((basis * (part * (0.2 + rng.random(ORDER)))[None]) @ basis.T) for part in (first, ~first))
    c = np.sum(F * dual[None], axis=(1, 2))
    if status == js.Status.INFEASIBLE:
        dual += slack
        F -= np.sum(F * dual[None], axis=(1, 2))[:, None, None] * dual[None] / np.sum(dual**2)
        c, slack = np.sum(F * slack[None], axis=(1, 2)), slack - dual * (np.sum(slack * dual) + 0.3) / np.sum(dual**2)
    elif status == js.Status.UNBOUNDED:
        F[0], c[0] = dual + slack, -(10 ** rng.uniform(-1, 0))
    F0 = np.tensordot(x, F, 1) - slack

    def is_right(answer):
        lowest, error = np.linalg.eigvalsh(np.tensordot(answer, F, 1) - F0)[0], abs(c @ (answer - x))
        return max(-lowest / (1 + np.abs(answer).sum()), error / (1 + np.abs(c) @ np.abs(x))) <= accuracy(dtype)

    s, sides = units(rng, width, dtype), np.sqrt(units(rng, ORDER, dtype))
    matrices = np.outer(sides, sides)[None] * dusted(rng, np.r_[F0[None], F])
    matrices = (matrices + matrices.mT) / 2
    data = {"c": units(rng, 1, dtype) * s * c, "F0": matrices[0], "F": s[:, None, None] * matrices[1:]}
    return Case(data, status, lambda answer, gap: is_right(s * answer))


FAMILIES = {
    "linprog": Family(partial(polyhedral, quadratic=False), js.linprog),
    "quadprog": Family(partial(polyhedral, quadratic=True), js.quadprog),
    "sdp": Family(semidefinite, js.sdp),
}
