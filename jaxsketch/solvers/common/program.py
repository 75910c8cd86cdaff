"""An objective under constraints, as both interior-point methods take it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.base import Flaws, PyTree, cast, merge_flaws
from jaxsketch.objectives.constraints import Constraint, Equality, Inequality
from jaxsketch.objectives.objective import Objective, solver_dtype
from jaxsketch.solvers.common.problem import Problem
from jaxsketch.solvers.common.verdict import Finding

ProgramTest = Callable[[Array, tuple[Any, ...], Array], Finding]
"""A further test of the flat `x`, each constraint's multipliers and the gap, which a ready-made problem adds."""


def _is_empty(constraint: Constraint) -> bool:
    return hasattr(constraint, "matrix") and constraint.matrix.shape[0] == 0


def program_dtype(objective: Objective, x: PyTree, constraints: Sequence[Constraint]) -> jnp.dtype:
    """The dtype to solve in. The constraints' matrices, if there are any, take the place of `x` in choosing it."""
    matrices = [c.matrix.values for c in constraints if hasattr(c, "matrix") and not _is_empty(c)]
    return solver_dtype(objective, matrices or x)


class Program(NamedTuple):
    """An objective and its constraints, in one dtype and over one flat vector."""

    problem: Problem
    constraints: tuple[Constraint, ...]
    """All the constraints in the user's order, those with no rows included."""

    @classmethod
    def of(cls, objective: Objective, x: PyTree, constraints: Sequence[Constraint]) -> tuple["Program", Array]:
        """The program, and `x` as a flat vector in the program's dtype."""
        dtype = program_dtype(objective, x, constraints)
        problem, flat = Problem.of(objective, jax.tree.map(lambda leaf: leaf.astype(dtype), x))
        x = problem.layout.unravel(flat)
        return cls(problem, tuple(cast(constraint, flat.dtype).bind(x) for constraint in constraints)), flat

    @property
    def inequalities(self) -> list[Inequality]:
        return [c for c in self.constraints if isinstance(c, Inequality) and not _is_empty(c)]

    @property
    def equalities(self) -> list[Equality]:
        return [c for c in self.constraints if isinstance(c, Equality) and not _is_empty(c)]

    def flaws(self, x: Array) -> Flaws:
        return merge_flaws(self.problem.flaws(x), *(constraint.flaws() for constraint in self.constraints))

    def in_order(self, inequality_duals: Sequence[Any], equality_dual: Array) -> tuple[Any, ...]:
        """One multiplier for each constraint, from one for each inequality and one vector for all equality rows."""
        remaining, start, duals = iter(inequality_duals), 0, []
        for constraint in self.constraints:
            if _is_empty(constraint):
                duals.append(jnp.zeros(0, equality_dual.dtype))
            elif isinstance(constraint, Equality):
                duals.append(equality_dual[start : start + len(constraint.rhs)])
                start += len(constraint.rhs)
            else:
                duals.append(next(remaining))
        return tuple(duals)
