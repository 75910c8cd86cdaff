"""Semidefinite programs in inequality form."""

from dataclasses import replace
from typing import Any, Unpack

import jax.numpy as jnp
from jax import Array

from jaxsketch.base import finite, half_the_digits
from jaxsketch.inputs import as_floats, as_vector
from jaxsketch.objectives.constraints import Pencil
from jaxsketch.objectives.function_terms import LinearCost
from jaxsketch.objectives.objective import Objective
from jaxsketch.solvers.common.rescue import Report, raise_or_warn, solver
from jaxsketch.solvers.common.settings import BarrierOptions, Settings, make_settings
from jaxsketch.solvers.common.solution import Solution
from jaxsketch.solvers.interior_point import solve_constrained


def sdp(c: Any, F0: Any, F: Any, **options: Unpack[BarrierOptions]) -> Solution:
    """Minimize `c·x` subject to `Σ xᵢ F[i] − F0 ⪰ 0`.

    The default is the primal-dual method of `linprog`. Any of `accelerate=False`, `record_path=True` and a
    `barrier_start` selects the barrier method instead.

    Args:
        c: The costs, of shape `(d,)`.
        F0: A symmetric `(p, p)` matrix.
        F: One symmetric matrix for each variable, of shape `(d, p, p)`.
        **options: The options of `interior_point`: `sketch`, `accelerate`, `tol`, `rescue`, `key`, `max_steps`,
            `progress`, `record_iterates`, `sufficient_decrease`, `backtrack`, `barrier_start`, `barrier_growth` and
            `record_path`. `barrier_growth` does not select the barrier method, and the primal-dual method ignores it
            with a warning.

    Returns:
        A `Solution`, whose `dual` is the `(p, p)` dual matrix.

    >>> M = jnp.array([[2.0, 1.0], [1.0, 2.0]])
    >>> round(float(js.sdp([1.0], M, jnp.eye(2)[None]).value), 2)  # the largest eigenvalue
    3.0
    """
    settings = make_settings(options, BarrierOptions)
    if _is_primal_dual(settings):
        settings.warn_of_unused_options()
    F = as_floats(F, "F")
    if F.ndim != 3 or F.shape[1] != F.shape[2] or not F.size:
        raise ValueError(f"`F` must have shape (d, p, p), got {F.shape}.")
    F0 = as_floats(F0, "F0", F.dtype)
    if F0.shape != F.shape[1:]:
        raise ValueError(f"`F0` must have shape {F.shape[1:]}, got {F0.shape}.")
    return raise_or_warn(*_sdp(settings, as_vector(c, "c", len(F), F.dtype), F0, F))


def _is_primal_dual(settings: Settings) -> bool:
    return settings.accelerate and not settings.record_path and settings.barrier_start is None


@solver
def _sdp(settings: Settings, c: Array, F0: Array, F: Array) -> tuple[Solution, Report]:
    flaws = finite(F0=F0, F=F)
    for name, matrices in {"F0": F0, "F": F}.items():
        skew = jnp.abs(matrices - matrices.mT).max()
        flaws[f"`{name}` must be symmetric."] = skew > half_the_digits(c) * jnp.abs(matrices).max()
    cost, constraint = Objective.of(LinearCost(c)), Pencil.of(F0, F)
    primal_dual = _is_primal_dual(settings)
    solution, report = solve_constrained(settings, cost, jnp.zeros_like(c), [constraint], flaws, quadratic=primal_dual)
    return replace(solution, dual=solution.dual[0]), report
