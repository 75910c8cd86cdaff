"""Metric learning (the paper's section 5.2)."""

import math
from dataclasses import replace
from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.base import divide, finite, non_negative
from jaxsketch.inputs import as_array, as_floats, as_scalar, as_vector
from jaxsketch.objectives.constraints import Semidefinite
from jaxsketch.objectives.data_terms import Examples
from jaxsketch.objectives.function_terms import LinearCost
from jaxsketch.objectives.losses import Squared
from jaxsketch.objectives.model_terms import ModelLoss
from jaxsketch.objectives.objective import Objective
from jaxsketch.solvers.common.rescue import Report, raise_or_warn, solver
from jaxsketch.solvers.common.settings import BarrierOptions, Settings, make_settings
from jaxsketch.solvers.common.solution import Solution, converted
from jaxsketch.solvers.interior_point import solve_constrained
from jaxsketch.tracing import Function


def metric_learning(
    features: Any, pairs: Any, targets: Any, strength: Any, **options: Unpack[BarrierOptions]
) -> Solution:
    """Minimize `Σ (δᵀXδ − target)² + strength · tr X` over `X ⪰ 0`, with `δ` the difference of a pair's features.

    The method is always the barrier method. The pairs' term is sketched through autodiff, and the barrier is exact.

    Args:
        features: The features of `n` points, of shape `(n, d)`.
        pairs: Integers of shape `(p, 2)`, which index the rows of `features`.
        targets: The `p` squared distances to aim for.
        strength: The weight of the trace, which favours a low rank.
        **options: The options of `interior_point`: `sketch`, `accelerate`, `tol`, `rescue`, `key`, `max_steps`,
            `progress`, `record_iterates`, `sufficient_decrease`, `backtrack`, `barrier_start`, `barrier_growth` and
            `record_path`. The last three always take effect.

    Returns:
        A `Solution`, whose `x` is the `(d, d)` matrix `X`, and whose `dual` is the `(d, d)` multiplier of `X ⪰ 0`.

    >>> js.metric_learning([[0.0], [2.0]], [[0, 1]], [8.0], 0.0).x.round(2)
    Array([[2.]], dtype=float32)
    """
    settings = make_settings(options, BarrierOptions)
    features, pairs = as_floats(features, "features"), as_array(pairs, "pairs")
    if features.ndim != 2 or not features.size:
        raise ValueError(f"`features` must be a matrix with rows and columns, got shape {features.shape}.")
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not pairs.size or not jnp.issubdtype(pairs.dtype, jnp.integer):
        raise ValueError(f"`pairs` must be integers of shape (p, 2), got {pairs.dtype} of shape {pairs.shape}.")
    targets = as_vector(targets, "targets", len(pairs), features.dtype)
    return raise_or_warn(*_learn(settings, features, pairs, targets, as_scalar(strength, "strength", features.dtype)))


def _symmetric(entries: Array) -> Array:
    """The symmetric matrix whose upper triangle, read row by row, is `entries`."""
    order = math.isqrt(2 * len(entries))
    upper = jnp.zeros((order, order), entries.dtype).at[jnp.triu_indices(order)].set(entries)
    return upper + jnp.triu(upper, 1).T


def _squared_distance(entries: Array, difference: Array) -> Array:
    return jnp.sum((difference @ _symmetric(entries)) * difference)


@solver
def _learn(
    settings: Settings, features: Array, pairs: Array, targets: Array, strength: Array
) -> tuple[Solution, Report]:
    flaws = {**finite(features=features), **non_negative(strength=strength)}
    flaws["`pairs` must hold indices of rows of `features`."] = jnp.any((pairs < 0) | (pairs >= len(features)))
    differences, order = features[pairs[:, 0]] - features[pairs[:, 1]], features.shape[1]
    # Scale each feature's differences to a mean square of 1, so that the start and the barrier treat features alike.
    units = jax.lax.stop_gradient(divide(1.0, jnp.sqrt(jnp.mean(differences**2, axis=0)), 1.0))
    fit = ModelLoss(
        Function.of(_squared_distance, "model"), differences * units[None, :], Examples(Squared(), targets), convex=True
    )
    upper = jnp.triu_indices(order)
    objective = 2.0 * Objective.of(fit) + Objective.of(LinearCost(strength * jnp.diag(units**2)[upper]))
    typical = jnp.abs(targets).mean()
    x0 = jnp.where(typical > 0, typical, 1.0) / order * jnp.eye(order, dtype=features.dtype)[upper]
    cone = Semidefinite(Function.of(_symmetric, "fn"), exact=True)
    solution, report = solve_constrained(settings, objective, x0, [cone], flaws, interior=True)
    scales = jnp.outer(units, units)
    solution = converted(solution, lambda entries: scales * _symmetric(entries))
    return replace(solution, dual=solution.dual[0] / scales), report
