"""Solve a problem through its dual, a quadratic program."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import Flaws, epsilon, half_the_digits
from jaxsketch.objectives.constraints import Constraint
from jaxsketch.objectives.objective import Objective
from jaxsketch.solvers.common.rescue import Report
from jaxsketch.solvers.common.settings import Settings
from jaxsketch.solvers.common.solution import Solution
from jaxsketch.solvers.common.verdict import Finding
from jaxsketch.solvers.interior_point import solve_constrained

_RECOVERY_LOSS = 10  # By how much the recovered point's gap may exceed the dual's before the solve counts as stalled.


class Recovered(NamedTuple):
    """The primal point that a dual point and its multipliers stand for."""

    x: Array
    value: Array
    lower_bound: Array

    @property
    def gap(self) -> Array:
        return lax.stop_gradient(jnp.abs(self.value - self.lower_bound) + epsilon(self.x) * jnp.abs(self.value))


def solve_by_dual(
    settings: Settings,
    negated_dual: Objective,
    start: Array,
    constraints: Sequence[Constraint],
    flaws: Flaws,
    recover: Callable[[Array, tuple[Any, ...]], Recovered],
) -> tuple[Solution, Report]:
    """The primal solution, from a strictly feasible dual `start`. The history keeps the dual's values and iterates."""

    def closes_the_primal_gap(point: Array, multipliers: tuple[Any, ...], gap: Array) -> Finding:
        primal = recover(point, multipliers)
        allowed = _RECOVERY_LOSS * gap + half_the_digits(gap) * jnp.abs(primal.value)
        return Finding(holds=primal.gap <= (allowed if settings.tol is None else settings.tol))

    # Recovering the primal point adds a little to the gap.
    tighter = settings if settings.tol is None else replace(settings, tol=settings.tol / 2)
    dual, report = solve_constrained(
        tighter, negated_dual, start, constraints, flaws, quadratic=True, interior=True, tests=[closes_the_primal_gap]
    )
    primal, history = recover(dual.x, dual.dual), dual.history._replace(value=-dual.history.value)
    return replace(dual, x=primal.x, value=primal.value, gap=primal.gap, history=history, dual=dual.x), report
