"""The benchmark's data, all seeded."""

import numpy as np
from scipy.special import expit, softmax


def rows(n, d, correlation=0.99, seed=0):
    """Normal rows with covariance `2 · correlation^|i − j|`."""
    covariance = 2 * correlation ** np.abs(np.subtract.outer(np.arange(d), np.arange(d)))
    return np.random.default_rng(seed).standard_normal((n, d)) @ np.linalg.cholesky(covariance).T


def predictor(A, shape=(), density=1.0):
    """A random linear predictor with standard deviation 2."""
    rng = np.random.default_rng(1)
    size = (A.shape[1], *shape)
    values = A @ (rng.standard_normal(size) * (rng.random(size) < density))
    return 2 * values / values.std()


def binary_labels(A, density=1.0):
    return (np.random.default_rng(2).random(len(A)) < expit(predictor(A, density=density))).astype(float)


def class_labels(A, classes):
    thresholds = softmax(predictor(A, (classes,)), axis=1).cumsum(1)
    return (np.random.default_rng(2).random((len(A), 1)) > thresholds[:, :-1]).sum(1)


def responses(A, density=1.0):
    return predictor(A, density=density) + np.random.default_rng(2).standard_normal(len(A))


def linear_program(n, d):
    rng = np.random.default_rng(0)
    return rng.standard_normal(d), rng.standard_normal((n, d)) / np.sqrt(d), rng.uniform(1, 2, n)
