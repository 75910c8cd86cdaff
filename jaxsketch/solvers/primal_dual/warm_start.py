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

_ROOM = 0.3  # The root of the products, over the mismatch. Less saves steps only while no constraint changes sides.
_USELESS = 0.1  # Products above this share of the cold start's would save nothing.


class Guess(NamedTuple):
    x: Array
    duals: tuple[Any, ...]
    """One for each constraint."""


def warm_iterate(statement: Statement, guess: Guess, program: Program) -> tuple[Iterate, Array]:
    """The start, and whether it is the warm one."""
    cone, units, cost, cold = statement.cone, statement.units, statement.cost, statement.cold_start()
    assert isinstance(cone, Polyhedron)
    guessed = cone.guessed(*guess, program)
    residuals = statement.residuals(cone.centered(guessed, units, epsilon(cost) ** 2 * units.value))
    mismatch = jnp.abs(
        jnp.concatenate([residuals.primal / units.rows, residuals.dual * units.columns / units.value])
    ).max()
    level = jnp.maximum((_ROOM * mismatch) ** 2, epsilon(cost))
    return select(level < _USELESS, cone.centered(guessed, units, level * units.value), cold), level < _USELESS


def as_guess(warm_start: Any, x: Any, duals: Callable[[Any], tuple[Any, ...]], shapes: PyTree) -> Guess | None:
    """`duals` restates the earlier solution's multipliers, which then have to have these `shapes`."""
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
