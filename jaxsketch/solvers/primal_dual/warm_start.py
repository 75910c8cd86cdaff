"""A start from an earlier solution: moved off the boundary by about as much as the data has moved."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import PyTree, cast, epsilon, select
from jaxsketch.solvers.common.program import Program
from jaxsketch.solvers.primal_dual.cone import Iterate
from jaxsketch.solvers.primal_dual.polyhedron import Polyhedron
from jaxsketch.solvers.primal_dual.statement import Statement

# In the program's units, a warm start's slacks and multipliers have a geometric mean of this fraction of its largest
# residual. Less saves steps only while the active constraints stay the same.
_MARGIN = 0.3
# A warm start whose products would exceed this fraction of the cold start's saves nothing, and is dropped.
_USELESS = 0.1


class Guess(NamedTuple):
    """An earlier solution, from which to start."""

    x: Array
    duals: tuple[Any, ...]
    """The earlier multipliers, one entry for each constraint."""


def warm_iterate(statement: Statement, guess: Guess, program: Program) -> tuple[Iterate, Array]:
    """The first iterate, and whether it comes from `guess`. A guess with large residuals gives the cold start."""
    cone, units, cost, cold = statement.cone, statement.units, statement.cost, statement.cold_start()
    assert isinstance(cone, Polyhedron)
    guessed = cone.iterate_from(*guess, program)
    residuals = statement.residuals(cone.centered(guessed, units, epsilon(cost) ** 2 * units.value))
    mismatch = jnp.abs(
        jnp.concatenate([residuals.primal / units.rows, residuals.dual * units.columns / units.value])
    ).max()
    relative_product = jnp.maximum((_MARGIN * mismatch) ** 2, epsilon(cost))
    start = select(relative_product < _USELESS, cone.centered(guessed, units, relative_product * units.value), cold)
    return start, relative_product < _USELESS


def as_guess(warm_start: Any, x: Any, duals: Callable[[Any], tuple[Any, ...]], shapes: PyTree) -> Guess | None:
    """The user's `warm_start` as a checked `Guess`, or None if there is none.

    `duals` turns the earlier solution's `dual` into one entry for each constraint. Those entries must be shaped as the
    leaves of `shapes` are, and the earlier point as `x` is.
    """
    if warm_start is None:
        return None
    try:
        guess = Guess(warm_start.x, duals(warm_start.dual))
    except (AttributeError, TypeError) as error:
        raise TypeError("`warm_start` must be an earlier `Solution` of the same function.") from error
    got, wanted = ([leaf.shape for leaf in jax.tree.leaves(tree)] for tree in (guess, (x, shapes)))
    if got != wanted:
        raise ValueError(f"`warm_start` must solve a problem of the same shapes, {wanted}; got {got}.")
    return lax.stop_gradient(cast(guess, x.dtype))
