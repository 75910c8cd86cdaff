"""Logistic and multinomial regression."""

import glum
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.sparse
import skglm
from jax.experimental import sparse
from scipy.special import expit, logsumexp, softmax, xlogy
from sklearn.linear_model import LogisticRegression

import jaxsketch as js
from benchmarks import data
from benchmarks.jax_contenders import lbfgs, logistic_gradient, ours
from benchmarks.timing import Case, Contender, decades
from examples.flights import load_flights


def scikit_learn(A, y, solver, intercept=False, **options):
    def solve(tol):
        fit = LogisticRegression(solver=solver, tol=tol, fit_intercept=intercept, max_iter=5000, **options).fit(A, y)
        return fit.coef_.T.squeeze(), fit.intercept_.squeeze()

    return Contender(f"scikit-learn {solver}", solve, decades(1, 10))


def glum_contender(A, y, intercept=False, strength=1.0, l1_ratio=0):
    def solve(tol):
        options = {"alpha": strength / len(y), "l1_ratio": l1_ratio, "fit_intercept": intercept, "gradient_tol": tol}
        fit = glum.GeneralizedLinearRegressor(family="binomial", **options).fit(A, y)
        return fit.coef_, fit.intercept_

    return Contender("glum", solve, decades(0, 10))


def fitter(A, y, family, **model):
    def solve(**options):
        fit = js.fit_glm(A, y, family, **model, **options)
        return fit.coef, fit.intercept

    return solve


def ridge_logistic(A, y, intercept=False, others=("glum",), dtype="float64", goal=1e-8):
    def value(answer):
        predictor = A @ answer[0] + answer[1]
        return np.sum(np.logaddexp(0, predictor) - y * predictor) + answer[0] @ answer[0] / 2

    is_sparse = scipy.sparse.issparse(A)
    given, labels = A.astype(dtype, copy=False), jax.device_put(y.astype(dtype))
    place = (lambda: sparse.BCSR.from_scipy_sparse(given)) if is_sparse else (lambda: jax.device_put(given))
    on_device = place()
    solve = fitter(on_device, labels, "logistic", l2=1.0, intercept=intercept)

    # The minimum is the value at a nearby point, less what one exact Newton step there would gain.
    coef, offset = (np.asarray(part, float) for part in solve())
    chance = expit(A @ coef + offset)
    weights, gradient = chance * (1 - chance), (chance - y) @ A + coef
    hessian = A.T @ (scipy.sparse.diags_array(weights) @ A) + np.eye(len(coef))
    if intercept:
        hessian = np.block([[hessian, (weights @ A)[:, None]], [weights @ A, weights.sum()]])
        gradient = np.r_[gradient, np.sum(chance - y)]
    gain = gradient @ np.linalg.solve(hessian, gradient) / 2
    least = value((coef, offset)) - gain
    assert gain < goal * least

    peers = [scikit_learn(given, y, "newton-cholesky", intercept)]
    if "glum" in others:
        peers.append(glum_contender(given, y, intercept))
    if "scikit-learn lbfgs" in others:
        peers.append(scikit_learn(given, y, "lbfgs"))
    if "optax.lbfgs" in others:
        peers.append(Contender("optax.lbfgs", lambda tol: (lbfgs(on_device, labels, tol), 0), decades(2, 9), True))
    zeros = jnp.zeros(len(coef), dtype)
    jax.clear_caches()
    return Case(
        lambda answer: value(answer) / least - 1,
        ours(solve, least, goal) + peers,
        goal,
        gradient=None if is_sparse else lambda: logistic_gradient(zeros, on_device, labels),
        copy=place,
    )


def logistic(n, d, correlation=0.99, **options):
    A = data.rows(n, d, correlation)
    return ridge_logistic(A, data.binary_labels(A), **options)


def flights(stride):
    """Every contender gets the one-hot table in sparse form, which is the fastest for each."""
    table, late = load_flights()
    A = scipy.sparse.csr_array(pd.get_dummies(table[::stride], drop_first=True).to_numpy(float))
    return ridge_logistic(A, np.asarray(late[::stride], float), intercept=True)


def multinomial(n, d, classes):
    A = data.rows(n, d)
    y = data.class_labels(A, classes)
    solve = fitter(*jax.device_put((A, y)), "multinomial", l2=1.0, intercept=False, num_classes=classes)

    def value(answer):
        logits = A @ answer[0]
        return np.sum(logsumexp(logits, axis=1) - logits[np.arange(n), y]) + np.sum(answer[0] ** 2) / 2

    # The ridge makes the objective 1-strongly convex, so the gradient bounds the gap.
    coef = np.asarray(solve()[0])
    least = value([coef]) - np.sum((A.T @ (softmax(A @ coef, axis=1) - np.eye(classes)[y]) + coef) ** 2) / 2
    jax.clear_caches()
    peers = [scikit_learn(A, y, solver) for solver in ("newton-cholesky", "newton-cg", "lbfgs")]
    return Case(lambda answer: value(answer) / least - 1, ours(solve, least) + peers)


def l1_logistic(n, d):
    """The strength is 1% of the largest useful one."""
    A = data.rows(n, d)
    y = data.binary_labels(A, density=0.1)
    strength, by_columns = 0.01 * np.abs((y - 0.5) @ A).max(), np.asfortranarray(A)
    on_device, labels = jax.device_put((A, y))
    solve = fitter(on_device, labels, "logistic", l1=strength, intercept=False)

    def value(answer):
        predictor = A @ answer[0]
        return np.sum(np.logaddexp(0, predictor) - y * predictor) + strength * np.abs(answer[0]).sum()

    residual = expit(A @ np.asarray(solve(tol=1e-16)[0])) - y
    chance = y + residual * min(1, strength / np.abs(residual @ A).max())
    dual = -np.sum(xlogy(chance, chance) + xlogy(1 - chance, 1 - chance))

    def by_skglm(tol):
        model = skglm.SparseLogisticRegression(alpha=strength / n, tol=tol, fit_intercept=False, max_iter=100)
        return (model.fit(by_columns, y).coef_[0],)

    peers = [
        glum_contender(by_columns, y, strength=strength, l1_ratio=1),
        Contender("skglm", by_skglm, decades(2, 10), compiles=True, patience=8),
        scikit_learn(A, y, "newton-cd-gram", l1_ratio=1, C=1 / strength),
    ]
    zeros = jnp.zeros(d)
    jax.clear_caches()
    return Case(
        lambda answer: value(answer) / dual - 1,
        ours(solve, dual) + peers,
        gradient=lambda: logistic_gradient(zeros, on_device, labels),
    )
