"""The primal-dual method for a quadratic objective under linear or semidefinite constraints: lean, then careful."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.base import when, with_lazy_derivative
from jaxsketch.objectives.constraints import Pencil
from jaxsketch.sketching.plan import make_plan
from jaxsketch.solvers.common.derivatives import on_constants
from jaxsketch.solvers.common.method import Method
from jaxsketch.solvers.common.program import Program, ProgramTest
from jaxsketch.solvers.common.settings import Settings
from jaxsketch.solvers.common.solution import Solution, converted
from jaxsketch.solvers.common.verdict import has_answer
from jaxsketch.solvers.primal_dual.careful import iterate_carefully
from jaxsketch.solvers.primal_dual.cone import Cone, Iterate, Units
from jaxsketch.solvers.primal_dual.derivatives import differentiable_solution
from jaxsketch.solvers.primal_dual.lean import iterate_lean
from jaxsketch.solvers.primal_dual.outcome import Outcome
from jaxsketch.solvers.primal_dual.polyhedron import Polyhedron
from jaxsketch.solvers.primal_dual.semidefinite import MatrixInequality
from jaxsketch.solvers.primal_dual.statement import Statement
from jaxsketch.solvers.primal_dual.warm_start import Guess, warm_iterate


def primal_dual_method(
    program: Program, settings: Settings, x: Array, invalid: Array, tests: Sequence[ProgramTest], guess: Guess | None
) -> tuple[Solution, Array | bool]:
    """The differentiable solution, and whether the careful method, if it was left out, might prove more.

    `x` gives only the shape. The objective must be quadratic, and the constraints linear or one `Pencil`. `invalid`
    says that the input has a flaw, `tests` are the caller's further tests of the answer, and `guess` is a warm start.
    """
    problem, semidefinite = program.problem, isinstance(program.constraints[0], Pencil)
    if semidefinite:  # The Newton systems of a matrix inequality are always too badly conditioned for the lean method.
        settings = replace(settings, rescue=True, lean_failed=True)
    unscaled_cone = on_constants(lambda: (MatrixInequality if semidefinite else Polyhedron).of(program))
    end = on_constants(lambda: _solve(program, unscaled_cone, settings, jnp.zeros_like(x), invalid, tests, guess))
    cone, best, status = unscaled_cone.scaled(end.units), end.iterate, end.verdict.status(invalid, ~end.stalled)
    arguments = program, cone, settings, end.units, best, has_answer(status)
    x, dual = with_lazy_derivative(differentiable_solution, (best.x, best.dual), *arguments)
    x, duals = cone.clipped(x, program), cone.multipliers(dual, program, problem.layout.unravel(x))
    reduced = jax.eval_shape(lambda: cone.scaling(best, end.units).curvature(problem.curvature(problem.images(x))))
    method = Method.of(
        "primal-dual", make_plan(reduced, settings.sketch, solves=0), "the objective is linear or quadratic"
    )
    value, history = problem.value_at(x), end.log.history()
    solution = Solution(x, value, end.verdict.gap, status, end.steps, history, duals, method=method)
    return converted(solution, problem.layout.unravel), not settings.rescue and _needs_rescue(end, invalid)


def _solve(
    program: Program,
    cone: Cone,
    settings: Settings,
    origin: Array,
    invalid: Array,
    tests: Sequence[ProgramTest],
    guess: Guess | None,
) -> Outcome:
    """Run the lean method, the careful one, or the first and then if need be the second, as `settings` asks."""
    problem = program.problem.with_row_sizes()
    images = problem.images(origin)
    at_origin, objective = problem.point(origin, images), problem.curvature(images)

    def in_units(units: Units) -> tuple[Statement, Iterate, Array]:
        """The program in these units, the start, and whether the start is a warm one."""
        statement = Statement(cone.scaled(units), objective, at_origin.gradient, at_origin.value, units)
        if guess is None:
            return statement, statement.cold_start(), jnp.array(False)
        return statement, *warm_iterate(statement, guess, program)

    def with_tests(end: Outcome) -> Outcome:
        """The outcome after the caller's tests. An optimum that a test refuses counts as stalled."""
        x, verdict = cone.clipped(end.iterate.x, program), end.verdict
        for test in tests:
            duals = cone.scaled(end.units).multipliers(end.iterate.dual, program, problem.layout.unravel(x))
            verdict = verdict.subject_to(test(x, duals, end.verdict.gap), settings.tol)
        return end._replace(verdict=verdict, stalled=end.stalled | end.verdict.optimal)

    def carefully(skipped: Array) -> Outcome:
        statement, start, warm = in_units(cone.units(objective, at_origin.gradient))
        return with_tests(iterate_carefully(statement, settings, start, warm, skipped))

    if settings.lean_failed:
        return carefully(invalid)
    statement, start, _ = in_units(cone.rough_units(objective, at_origin.gradient))
    lean = with_tests(iterate_lean(statement, replace(settings, rescue=False), start, invalid))
    needed = settings.rescue and _needs_rescue(lean, invalid)
    return when(needed, lambda: carefully(jnp.logical_not(needed)), lean)


def _needs_rescue(lean: Outcome, invalid: Array) -> Array:
    return ~lean.verdict.optimal & ~invalid
