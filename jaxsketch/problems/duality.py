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

# With no `tol`, the factor by which the recovered primal point's gap may exceed the dual's before the solve counts as
# stalled. A larger factor accepts less accurate answers.
_MOST_GAP_GROWTH = 10


class Recovered(NamedTuple):
    """The primal point that a dual point and its multipliers stand for."""

    x: Array
    value: Array
    """The primal objective at `x`."""
    lower_bound: Array
    """The dual objective, which bounds the primal minimum from below."""

    @property
    def gap(self) -> Array:
        """The duality gap, plus the rounding of `value`."""
        return lax.stop_gradient(jnp.abs(self.value - self.lower_bound) + epsilon(self.x) * jnp.abs(self.value))


def solve_by_dual(
    settings: Settings,
    negated_dual: Objective,
    start: Array,
    constraints: Sequence[Constraint],
    flaws: Flaws,
    recover: Callable[[Array, tuple[Any, ...]], Recovered],
) -> tuple[Solution, Report]:
    """Minimize `negated_dual` from a strictly feasible `start`, and return the primal solution.

    `recover` maps a dual point and the multipliers of its `constraints` to the primal point. The solution's `dual` is
    the dual point, and its history keeps the dual's values and iterates.
    """

    def closes_the_primal_gap(point: Array, multipliers: tuple[Any, ...], gap: Array) -> Finding:
        primal = recover(point, multipliers)
        allowed = _MOST_GAP_GROWTH * gap + half_the_digits(gap) * jnp.abs(primal.value)
        return Finding(holds=primal.gap <= (allowed if settings.tol is None else settings.tol))

    # Recovering the primal point adds a little to the gap.
    tighter = settings if settings.tol is None else replace(settings, tol=settings.tol / 2)
    dual, report = solve_constrained(
        tighter, negated_dual, start, constraints, flaws, quadratic=True, interior=True, tests=[closes_the_primal_gap]
    )
    primal, history = recover(dual.x, dual.dual), dual.history._replace(value=-dual.history.value)
    return replace(dual, x=primal.x, value=primal.value, gap=primal.gap, history=history, dual=dual.x), report
