"""Least squares, constrained problems, and the Hadamard sketch."""

import celer
import cvxpy as cp
import fht_cpu
import jax
import numpy as np
import piqp
import scipy.linalg
import scipy.optimize
import scipy.signal
from sklearn.linear_model import Lasso

import jaxsketch as js
from benchmarks import data
from benchmarks.jax_contenders import logistic_gradient, ours
from benchmarks.timing import Case, Contender, decades


def least_squares(n, d):
    A = data.rows(n, d)
    y = data.responses(A)
    on_device, targets = jax.device_put((A, y))

    def value(x):
        return np.sum((A @ x - y) ** 2) / 2

    def by_normal_equations(_):
        return scipy.linalg.cho_solve(scipy.linalg.cho_factor(A.T @ A), y @ A)

    least, zeros = value(by_normal_equations(None)), jax.device_put(np.zeros(d))
    contenders = ours(lambda **options: js.lstsq(on_device, targets, **options).x, least)
    return Case(
        lambda x: value(x) / least - 1,
        [*contenders, Contender("normal equations", by_normal_equations)],
        gradient=lambda: logistic_gradient(zeros, on_device, targets),
        copy=lambda: jax.device_put(A),
    )


def least_squares_to_rounding(n, d):
    """The measure is the relative error in `x`, and the goal twice the largest among LAPACK's solvers."""
    A = data.rows(n, d)
    y, by_columns = data.responses(A), np.asfortranarray(A)
    on_device, targets = jax.device_put((A, y))

    def by_qr(_):
        workspace = int(scipy.linalg.lapack.dgels_lwork(n, d, 1)[0])
        return scipy.linalg.lapack.dgels(by_columns, y, lwork=workspace)[1][:d]

    def by_svd(_):
        return scipy.linalg.lstsq(by_columns, y, check_finite=False)[0]

    def error(x):
        return np.linalg.norm(x - best) / np.linalg.norm(best)

    # One step of refinement in long doubles gives the answer.
    answers, zeros = [by_qr(None), by_svd(None)], jax.device_put(np.zeros(d))
    blocks = zip(np.array_split(A, 64), np.array_split(y, 64), strict=True)
    slope = sum((part - rows @ answers[0].astype(np.longdouble)) @ rows for rows, part in blocks)
    best = answers[0] + np.linalg.solve(A.T @ A, slope.astype(float))
    sketches = {"jaxsketch": None, "exact Newton": js.sketches.identity()}
    contenders = [
        *(
            Contender(name, lambda _, s=sketch: js.lstsq(on_device, targets, sketch=s).x, compiles=True)
            for name, sketch in sketches.items()
        ),
        Contender("LAPACK gels", by_qr),
        Contender("LAPACK gelsd", by_svd),
    ]
    return Case(
        error,
        contenders,
        goal=2 * float(max(map(error, answers))),
        gradient=lambda: logistic_gradient(zeros, on_device, targets),
        copy=lambda: jax.device_put(A),
    )


def linear_program(n, d, highs):
    c, A, b = data.linear_program(n, d)
    on_device, by_columns = jax.device_put((c, A, b)), np.asfortranarray(A)

    def solve(**options):
        return js.linprog(*on_device, bounds=(None, None), **options).x

    # The d tightest rows give a vertex, which non-negative multipliers prove optimal.
    active = np.argsort(b - A @ np.asarray(solve()))[:d]
    multipliers = np.linalg.solve(A[active].T, -c)
    assert multipliers.min() >= 0
    least = -b[active] @ multipliers

    def by_piqp(tol):
        solver = piqp.DenseSolver()
        settings = solver.settings
        settings.eps_abs = settings.eps_rel = settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = tol
        solver.setup(np.zeros((d, d), order="F"), c, G=by_columns, h_u=b)
        solver.solve()
        return solver.result.x

    peers = [Contender("PIQP", by_piqp, decades(6, 11))]
    for method in ("highs-ds", "highs-ipm") if highs else ():
        peers.append(
            Contender(method, lambda _, m=method: scipy.optimize.linprog(c, A, b, bounds=(None, None), method=m).x)
        )
    jax.clear_caches()
    return Case(
        lambda x: max(abs(c @ x / least - 1), np.max(A @ x / b - 1)),
        ours(solve, least, loosest=100) + peers,
        gradient=lambda: logistic_gradient(*on_device),
        copy=lambda: jax.device_put(A),
    )


def wide_lasso(n, d):
    """The strength is 1% of the largest useful one."""
    noise = np.random.default_rng(0).standard_normal((n, d))
    noise[:, 1:] *= np.sqrt(1 - 0.99**2)
    A = np.ascontiguousarray(scipy.signal.lfilter([np.sqrt(2)], [1, -0.99], noise, axis=1))
    y, by_columns = data.responses(A, density=50 / d), np.asfortranarray(A)
    strength, on_device = 0.01 * np.abs(y @ A).max(), jax.device_put((A, y))

    def value(x):
        return np.sum((A @ x - y) ** 2) / 2 + strength * np.abs(x).sum()

    point = np.asarray(js.lasso(*on_device, strength).dual)
    point = point * min(1, strength / np.abs(point @ A).max())
    dual = (y - point / 2) @ point

    def peer(name, model):
        def solve(tol):
            return model(alpha=strength / n, tol=tol, fit_intercept=False, max_iter=50_000).fit(by_columns, y).coef_

        return Contender(name, solve, decades(4, 12), patience=8)

    jax.clear_caches()
    contenders = ours(lambda **options: js.lasso(*on_device, strength, **options).x, dual, loosest=10)
    return Case(lambda x: value(x) / dual - 1, [*contenders, peer("celer", celer.Lasso), peer("scikit-learn", Lasso)])


def metric_learning(num_pairs, d):
    rng = np.random.default_rng(0)
    features, pairs = rng.standard_normal((2000, d)), rng.integers(0, 2000, (num_pairs, 2))
    delta, strength = features[pairs[:, 0]] - features[pairs[:, 1]], 0.1 * num_pairs
    targets = np.sum((delta @ rng.standard_normal((d, 3))) ** 2, axis=1) / d + rng.random(num_pairs)
    on_device = jax.device_put((features, pairs, targets))

    def nearest_psd(X):
        values, vectors = np.linalg.eigh(X)
        return (vectors * np.maximum(values, 0)) @ vectors.T

    def value(X):
        X = nearest_psd(X)
        return np.sum((np.sum(delta @ X * delta, axis=1) - targets) ** 2) + strength * np.trace(X)

    def solve(**options):
        return js.metric_learning(*on_device, strength, **options).x

    # For any `Z ⪰ 0`, the least of the objective less `tr ZX` over all symmetric `X` is a lower bound.
    Z = nearest_psd(np.asarray(js.metric_learning(*on_device, strength).dual))
    design, slope = np.einsum("pi,pj->pij", delta, delta).reshape(num_pairs, -1), (strength * np.eye(d) - Z).ravel()
    free = np.linalg.lstsq(design.T @ design, targets @ design - slope / 2, rcond=1e-10)[0]
    dual = np.sum((design @ free - targets) ** 2) + slope @ free

    def by_cvxpy(solver, *names):
        def solve(tol):
            X = cp.Variable((d, d), PSD=True)
            objective = cp.sum_squares(design @ cp.vec(X, "C") - targets) + strength * cp.trace(X)
            cp.Problem(cp.Minimize(objective)).solve(solver, **dict.fromkeys(names, tol))
            return X.value

        return Contender(f"CVXPY {solver}", solve, decades(2, 11))

    jax.clear_caches()
    peers = [by_cvxpy("CLARABEL", "tol_gap_abs", "tol_gap_rel"), by_cvxpy("SCS", "eps_abs", "eps_rel")]
    return Case(lambda X: value(X) / dual - 1, ours(solve, dual, loosest=1e3) + peers)


def hadamard_sketch(n, d, size):
    """Both preserve the norm, which is all that is checked here; the tests check the transform."""
    A = data.rows(n, d)
    on_device, scratch, norm = jax.device_put(A), np.ascontiguousarray(A.T), np.linalg.norm(A[:, 0])

    def transform(_):
        fht_cpu.fht(scratch, axis=1, inplace=True)
        scratch[0] /= np.sqrt(n)
        return scratch[0]

    contenders = [
        Contender("jaxsketch", lambda _: js.sketches.hadamard(size).apply(0, on_device)[:, 0], compiles=True),
        Contender("fht-cpu", transform),
    ]
    return Case(lambda column: abs(np.linalg.norm(column) / norm - 1), contenders, goal=0.2)
