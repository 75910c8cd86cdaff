"""A program's constraints as the barrier method uses them: slacks, terms in the slacks, and factored equalities."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsketch.base import divide, rank_cutoff, where_finite
from jaxsketch.linalg import Correction, row_space
from jaxsketch.objectives.barriers import SlackPenalty
from jaxsketch.objectives.objective import Objective
from jaxsketch.solvers.common.program import Program


class Affine(NamedTuple):
    """The equality constraints, factored."""

    projector: Correction
    """The projector onto the directions that keep the equalities satisfied."""
    inverse: Array
    """The pseudo-inverse of the equalities' rows."""

    @staticmethod
    def stacked(program: Program, x: Array) -> tuple[Array, Array]:
        """The rows of all the equalities as one dense matrix, and their right-hand sides. `x` gives the width."""
        rows = [jnp.zeros((0, x.size), x.dtype), *(c.matrix.to_dense() for c in program.equalities)]
        return jnp.concatenate(rows), jnp.concatenate([x[:0], *(c.rhs for c in program.equalities)])

    @classmethod
    def of(cls, program: Program, x: Array) -> "Affine | None":
        """The program's equalities factored, or None if it has none."""
        if not program.equalities:
            return None
        rows = jnp.nan_to_num(cls.stacked(program, x)[0])
        units = divide(1.0, jnp.linalg.norm(rows, axis=1))
        inverse = where_finite(lambda unit: jnp.linalg.pinv(unit, rank_cutoff(rows)), rows * units[:, None])
        return cls(row_space(rows), inverse * units[None, :])


def slack_penalties(program: Program, penalty: SlackPenalty) -> Objective:
    """The sum of `penalty` over the slacks of all inequalities: the log barrier, or phase I's squared shortfall."""
    terms = tuple(constraint.term(penalty) for constraint in program.inequalities)
    return Objective(terms, (1.0,) * len(terms), tuple(constraint.exact for constraint in program.inequalities))


def slack_of(program: Program, x: Array) -> Array:
    """The slacks of all inequalities at the flat `x`, as one vector. They are positive if `x` is strictly feasible."""
    return jnp.concatenate([x[:0], *(c.slack(program.problem.layout.unravel(x)) for c in program.inequalities)])
