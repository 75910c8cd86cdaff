"""A primal-dual predictor-corrector method for a quadratic objective under linear or semidefinite constraints.

It runs on the homogeneous self-dual embedding, so it needs neither a feasible start nor a strict interior,
and iterates that diverge are certificates. After each step the embedding's `τ` is scaled back to 1.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import Flaws, any_flaw, divide, epsilon, lazily, select, when
from jaxsketch.objectives.constraints import Pencil
from jaxsketch.solvers.common.derivatives import on_constants
from jaxsketch.solvers.common.program import Program
from jaxsketch.solvers.common.progress import ProgressBar
from jaxsketch.solvers.common.settings import Settings
from jaxsketch.solvers.common.solution import (
    History,
    Solution,
    Status,
    converted,
    first_status,
    is_status,
    limited_by,
    recorded,
)
from jaxsketch.solvers.primal_dual.certificates import assess, residuals_at
from jaxsketch.solvers.primal_dual.cone import Cone, Iterate, Units
from jaxsketch.solvers.primal_dual.derivatives import differentiable_solution
from jaxsketch.solvers.primal_dual.mehrotra import predict_and_correct
from jaxsketch.solvers.primal_dual.newton_system import NewtonSystem
from jaxsketch.solvers.primal_dual.polyhedron import Polyhedron
from jaxsketch.solvers.primal_dual.semidefinite import MatrixInequality
from jaxsketch.solvers.primal_dual.warm_start import Guess, warm_iterate

# Steps that may fail to improve on the best point before rounding is blamed.
_PATIENCE = 24
_SETTLED = 2  # The same, once that point will do.
_IMPROVEMENT = 0.9  # An error has to fall to this share to count as progress.


# The stages. Iterates that run off along a ray which only a distant limit blocks prove nothing, so the search for
# a true ray starts afresh. Once one is known, all that is left is to find a feasible point.
_WARM, _SOLVING, _SEEKING_RAY, _SEEKING_POINT = range(4)
_WARM_STEPS = 25  # After so many, a warm start that has led nowhere gives way to a cold one.


class _Best(NamedTuple):
    iterate: Iterate
    gap: Array
    error: Array
    acceptable: Array


class _Run(NamedTuple):
    iterate: Iterate
    best: _Best
    stage: Array
    ran_off: Array
    least_scale: Array
    idle: Array
    steps: Array
    step_size: Array
    tau: Array
    history: History
    status: Array
    finished: Array


def primal_dual_method(program: Program, settings: Settings, x: Array, flaws: Flaws, guess: Guess | None) -> Solution:
    """`x` gives only the shape. The objective must be quadratic, and the constraints linear or one `Pencil`."""
    run, cone, units = on_constants(lambda: _iterate(program, settings, jnp.zeros_like(x), any_flaw(flaws), guess))
    problem, best = program.problem, run.best.iterate
    x, dual = lazily(differentiable_solution, (best.x, best.dual), program, cone, settings, units, best, run.status)
    x = cone.clipped(x, program)
    certified = is_status(run.status, Status.INFEASIBLE) | is_status(run.status, Status.UNBOUNDED)
    gap, duals = jnp.where(certified, jnp.inf, run.best.gap), cone.multipliers(dual, program, problem.layout.unravel(x))
    solution = Solution(x, problem.value(problem.images(x)), gap, run.status, run.steps, run.history, duals)
    # Where a row's terms cancel, its residual cannot show a violation smaller than their rounding.
    hidden = epsilon(x) * jnp.abs(best.dual) @ cone.term_sums(jnp.abs, best.x)
    return converted(limited_by(solution, hidden, settings.tol), problem.layout.unravel)


def _iterate(
    program: Program, settings: Settings, origin: Array, invalid: Array, guess: Guess | None
) -> tuple[_Run, Cone, Units]:
    problem, limit = program.problem.measured(), settings.step_limit()
    images = problem.images(origin)
    at_origin, objective = problem.point(origin, images), problem.curvature(images)
    kind = MatrixInequality if isinstance(program.constraints[0], Pencil) else Polyhedron
    given, units = kind.of(program).measured(objective, at_origin.gradient)
    slack, dual = given.center(units)
    first = Iterate(origin, slack, dual, divide(slack @ dual, given.degree, units.value))
    bar = ProgressBar(settings.progress, limit)

    def advance(run: _Run) -> _Run:
        solving, has_ray = run.stage <= _SOLVING, run.stage == _SEEKING_POINT
        cone, weight = given.through_origin(run.stage == _SEEKING_RAY), (~has_ray).astype(origin.dtype)
        curvature = objective.scaled(weight)
        residuals = residuals_at(cone, curvature, weight * at_origin.gradient, at_origin.value, run.iterate)
        verdict = assess(cone, curvature, units, run.iterate, residuals, settings.tol)
        improved = jnp.where(
            verdict.acceptable == run.best.acceptable, verdict.error < run.best.error, verdict.acceptable
        )
        candidate = _Best(run.iterate, verdict.gap, verdict.error, verdict.acceptable)
        best = select(improved & solving, candidate, run.best)
        # While the iterates diverge towards a certificate, they improve relative to their own size.
        scale = jnp.minimum(verdict.error, verdict.certificate_error)
        progress = ((verdict.error < _IMPROVEMENT * run.best.error) & solving) | (
            scale < _IMPROVEMENT * run.least_scale
        )
        idle = jnp.where(progress, 0, run.idle + 1)
        stuck = (idle >= jnp.where(best.acceptable & solving, _SETTLED, _PATIENCE)) | ~jnp.isfinite(verdict.error)
        ran_off, far = run.ran_off | verdict.runs_off, run.iterate.kappa * epsilon(origin) ** 2 > units.value
        chilled = (run.stage == _WARM) & ~best.acceptable & (stuck | (run.steps >= _WARM_STEPS))
        no_ray = (run.stage == _SEEKING_RAY) & verdict.acceptable
        solved = best.acceptable & jnp.where(solving, stuck | (best.error <= 1), no_ray)
        # What stops iterates that ran off may be specks of rounding, so even an optimum waits for a search for a ray.
        blocked = solving & ran_off & (stuck | far | solved)
        status = first_status(
            (invalid, Status.INVALID_INPUT),
            ((run.steps == 0) & ~jnp.isfinite(verdict.error), Status.NON_FINITE),
            (has_ray & verdict.feasible, Status.UNBOUNDED),
            (solved & ~blocked, Status.CONVERGED),
            (verdict.infeasible, Status.INFEASIBLE),
            ((stuck | no_ray) & ~blocked & ~chilled, Status.STALLED),
        )
        finished = ~is_status(status, Status.MAX_STEPS) | (run.steps >= limit)
        bar.show(run.steps, verdict.gap, finished)
        history = recorded(run.history, run.steps, residuals.value, verdict.gap, run.step_size, run.iterate.x)

        def step() -> tuple[Iterate, Array, Array]:
            # Under `vmap`, a lane that has finished would have every lane take its slow, careful path.
            iterate, tau = select(finished | run.finished, (first, 0 * run.tau), (run.iterate, run.tau))
            system = NewtonSystem.at(iterate, cone, curvature, settings, units, run.steps)
            return predict_and_correct(system, iterate, residuals, tau)

        iterate, step_size, tau = when(~finished, step, (run.iterate, run.step_size, run.tau))
        stage = jnp.select(
            [verdict.ray, chilled, blocked], list(map(jnp.int32, [_SEEKING_POINT, _SOLVING, _SEEKING_RAY])), run.stage
        )
        restart = stage != run.stage
        return _Run(
            iterate=select(restart, first, iterate),
            best=best,
            stage=stage,
            ran_off=ran_off,
            least_scale=jnp.where(restart, jnp.inf, jnp.minimum(scale, run.least_scale)),
            idle=jnp.where(restart, 0, idle),
            steps=run.steps + (~finished).astype(jnp.int32),
            step_size=step_size,
            tau=tau,
            history=history,
            status=status,
            finished=finished,
        )

    no, zero, inf = jnp.array(False), jnp.int32(0), jnp.full_like(units.value, jnp.inf)
    history = History.empty(limit, origin, settings.record_iterates)
    start, warm = first, no
    if guess is not None:
        assert isinstance(given, Polyhedron)
        start, warm = warm_iterate(given.guessed(*guess, program), first, given, units, objective, at_origin.gradient)
    stage = jnp.where(warm, jnp.int32(_WARM), _SOLVING)
    run = _Run(
        start, _Best(first, inf, inf, no), stage, no, inf, zero, zero, inf, jnp.ones_like(inf), history, zero, no
    )
    return lax.while_loop(lambda run: ~run.finished, advance, run), given, units
