"""`interior_point`, and the choice between the two interior-point methods."""

from collections.abc import Sequence
from typing import Any, Unpack

from jaxsketch.base import Flaws, PyTree, any_flaw, merge_flaws, unwrap
from jaxsketch.objectives.constraints import Constraint, PublicConstraint
from jaxsketch.objectives.function_terms import as_objective
from jaxsketch.objectives.objective import Objective, traced_at
from jaxsketch.objectives.shapes import as_parameters, in_dtype
from jaxsketch.solvers.barrier.method import barrier_method
from jaxsketch.solvers.common.program import Program, ProgramTest, program_dtype
from jaxsketch.solvers.common.rescue import Report, raise_or_warn, solver
from jaxsketch.solvers.common.settings import BarrierOptions, Settings, make_settings
from jaxsketch.solvers.common.solution import Solution
from jaxsketch.solvers.primal_dual.method import primal_dual_method
from jaxsketch.solvers.primal_dual.warm_start import Guess


def solve_constrained(
    settings: Settings,
    objective: Objective,
    x0: PyTree,
    constraints: Sequence[Constraint],
    flaws: Flaws,
    *,
    quadratic: bool = False,
    interior: bool = False,
    guess: Guess | None = None,
    tests: Sequence[ProgramTest] = (),
) -> tuple[Solution, Report]:
    """Solve a constrained problem by the primal-dual method if it applies, and otherwise by the barrier method.

    `quadratic` promises a quadratic objective under linear constraints or one matrix inequality, which takes the
    primal-dual method unless `accelerate` is off. `guess` is a warm start for that method. `interior` promises the
    barrier method a strictly feasible `x0`. `flaws` and `tests` are the caller's own checks of the input and the
    answer.
    """
    program, x = Program.of(objective, x0, constraints)
    flaws = merge_flaws(flaws, program.flaws(x), settings.flaws())
    if not (quadratic and settings.accelerate):
        if settings.smoothing is not None:
            raise ValueError("`smoothing` is for the primal-dual method: leave `accelerate` as it is.")
        return barrier_method(program, settings, x, any_flaw(flaws), tests, interior), Report(flaws)
    if settings.record_path:
        raise ValueError("`record_path` is for the barrier method: pass `accelerate=False` too.")
    solution, needs_rescue = primal_dual_method(program, settings, x, any_flaw(flaws), tests, guess)
    return solution, Report(flaws, needs_rescue)


_solve = solver(solve_constrained)


def interior_point(objective: Any, x0: Any, constraints: Any, **options: Unpack[BarrierOptions]) -> Solution:
    """Minimize a smooth convex objective under constraints, by the paper's barrier method (Algorithm 3).

    The objective and the constraints' barriers are all sketched, unless wrapped in `exact`. Some point must meet every
    inequality strictly.

    Args:
        objective: One of this package's objectives, or any function of `x`.
        x0: The start, an array or a pytree of arrays. It need not be feasible.
        constraints: A list of constraints from `js.constraints`, or a single one.
        **options: `sketch`, `accelerate`, `key`, `progress`, `record_iterates`, `sufficient_decrease` and `backtrack`
            are as for `minimize`. `tol` is the duality gap at which to stop, by default 1e-8 of the objective (1e-4 in
            float32). `max_steps` counts Newton steps, and is 500 by default (5000 with `accelerate=False`).
            `barrier_start` is the first weight `τ⁰` on the objective, which by default follows the objective's scale.
            `barrier_growth` is the factor `μ` by which the weight grows, 10 by default. `record_path=True` keeps the
            centres in `solution.path`. `rescue` is accepted and has no effect.

    Returns:
        A `Solution` whose `dual` has the multipliers, one entry for each constraint, and whose `gap` is the
        duality gap.

    >>> disc = js.constraints.convex(lambda x: x @ x - 1)
    >>> round(float(js.interior_point(js.linear_cost([3.0, 4.0]), jnp.zeros(2), [disc]).value), 2)
    -5.0
    """
    settings = make_settings(options, BarrierOptions)
    constraints = [constraints] if isinstance(constraints, PublicConstraint) else constraints
    if not isinstance(constraints, list | tuple) or not all(isinstance(c, PublicConstraint) for c in constraints):
        raise TypeError(f"`constraints` must be a list from `js.constraints`, got {constraints!r}.")
    objective, x0 = as_objective(objective), as_parameters(x0, "x0")
    dtype = program_dtype(objective, x0, constraints := list(map(unwrap, constraints)))
    constraints = tuple(constraint.traced(in_dtype(x0, dtype), dtype) for constraint in constraints)
    return raise_or_warn(*_solve(settings, traced_at(objective, in_dtype(x0, dtype), dtype), x0, constraints, {}))
