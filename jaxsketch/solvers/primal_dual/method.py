"""A primal-dual predictor-corrector method for a quadratic objective under linear constraints.

It runs on the homogeneous self-dual embedding, so it needs neither a feasible start nor a strict interior,
and iterates that diverge are certificates. After each step the embedding's `τ` is scaled back to 1.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import Flaws, any_flaw, divide, epsilon, select, when, with_derivative_of
from jaxsketch.objectives.constraints import Bounds
from jaxsketch.solvers.common.derivatives import as_root, gradient_of, on_constants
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
from jaxsketch.solvers.primal_dual.certificates import Iterate, assess, residuals_at
from jaxsketch.solvers.primal_dual.mehrotra import predict_and_correct
from jaxsketch.solvers.primal_dual.newton_system import NewtonSystem
from jaxsketch.solvers.primal_dual.polyhedron import Polyhedron
from jaxsketch.solvers.primal_dual.units import Units, measure_units

# Steps that may fail to improve on the best point before rounding is blamed.
_PATIENCE = 24
_SETTLED = 2  # The same, once that point will do.
_IMPROVEMENT = 0.9  # An error has to fall to this share to count as progress.
_DERIVATIVE_ACCURACY, _DERIVATIVE_ROUNDS = 1e-12, 6  # No later step mends a derivative's solve, so it is thorough.


class _Best(NamedTuple):
    iterate: Iterate
    gap: Array
    error: Array
    acceptable: Array


class _Run(NamedTuple):
    iterate: Iterate
    best: _Best
    has_ray: Array
    """Whether a ray of descent is known, so that all that is left is to find a feasible point."""
    least_scale: Array
    idle: Array
    steps: Array
    step_size: Array
    tau: Array
    history: History
    status: Array
    finished: Array


def primal_dual_method(program: Program, settings: Settings, x: Array, flaws: Flaws) -> Solution:
    """`x` gives only the shape. The objective must be quadratic, and the constraints linear."""
    run, units = on_constants(lambda: _iterate(program, settings, jnp.zeros_like(x), any_flaw(flaws)))
    problem, polyhedron = program.problem, Polyhedron.of(program)
    x, dual = _differentiable(program, polyhedron, settings, units, run.best.iterate)
    for constraint in program.inequalities:
        if isinstance(constraint, Bounds):
            x = with_derivative_of(x, jnp.clip(x, constraint.lower, constraint.upper))
    pieces, shaped = polyhedron.split(dual), problem.layout.unravel(x)
    duals = [c.split(piece.ravel(), shaped) for c, piece in zip(program.inequalities, pieces, strict=False)]  # type: ignore[attr-defined]
    equality_dual = jnp.concatenate([x[:0], *(piece[0] for piece in pieces[len(duals) :])])
    value, ordered = problem.value(problem.images(x)), program.in_order(duals, equality_dual)
    certified = is_status(run.status, Status.INFEASIBLE) | is_status(run.status, Status.UNBOUNDED)
    gap = jnp.where(certified, jnp.inf, run.best.gap)
    solution = Solution(x, value, gap, run.status, run.steps, run.history, ordered)
    # Where a row's terms cancel, its residual cannot show a violation smaller than their rounding.
    hidden = on_constants(lambda: epsilon(x) * jnp.abs(dual) @ polyhedron.entries_times(jnp.abs, jnp.abs(x)))
    return converted(limited_by(solution, hidden, settings.tol), problem.layout.unravel)


def _iterate(program: Program, settings: Settings, origin: Array, invalid: Array) -> tuple[_Run, Units]:
    problem, polyhedron, limit = program.problem.measured(), Polyhedron.of(program), settings.step_limit()
    images = problem.images(origin)
    at_origin, objective = problem.point(origin, images), problem.curvature(images)
    units = measure_units(polyhedron, objective, at_origin.gradient)
    bar = ProgressBar(settings.progress, limit)

    # Every product of a slack and its multiplier starts equal, so the start is on the central path.
    slack = jnp.where(polyhedron.inequality, jnp.maximum(polyhedron.limits, units.rows), 1.0)
    first = Iterate(origin, slack, jnp.where(polyhedron.inequality, units.value / slack, 0.0), units.value)

    def advance(run: _Run) -> _Run:
        weight = (~run.has_ray).astype(origin.dtype)
        curvature = objective.scaled(weight)
        residuals = residuals_at(polyhedron, curvature, weight * at_origin.gradient, at_origin.value, run.iterate)
        verdict = assess(polyhedron, units, run.iterate, residuals, settings.tol)
        improved = verdict.error < run.best.error
        candidate = _Best(run.iterate, verdict.gap, verdict.error, verdict.acceptable)
        best = select(improved & ~run.has_ray, candidate, run.best)
        # While the iterates diverge towards a certificate, they improve relative to their own size.
        scale = jnp.minimum(verdict.error, verdict.certificate_error)
        progress = ((verdict.error < _IMPROVEMENT * run.best.error) & ~run.has_ray) | (
            scale < _IMPROVEMENT * run.least_scale
        )
        idle = jnp.where(progress, 0, run.idle + 1)
        stuck = (idle >= jnp.where(best.acceptable, _SETTLED, _PATIENCE)) | ~jnp.isfinite(verdict.error)
        status = first_status(
            (invalid, Status.INVALID_INPUT),
            ((run.steps == 0) & ~jnp.isfinite(verdict.error), Status.NON_FINITE),
            (run.has_ray & verdict.feasible, Status.UNBOUNDED),
            (~run.has_ray & ((verdict.error <= 1) | (stuck & best.acceptable)), Status.CONVERGED),
            (verdict.infeasible, Status.INFEASIBLE),
            (stuck, Status.STALLED),
        )
        finished = ~is_status(status, Status.MAX_STEPS) | (run.steps >= limit)
        bar.show(run.steps, verdict.gap, finished)
        history = recorded(run.history, run.steps, residuals.value, verdict.gap, run.step_size, run.iterate.x)

        def step() -> tuple[Iterate, Array, Array]:
            system = NewtonSystem.at(run.iterate, polyhedron, curvature, settings, units, run.steps)
            return predict_and_correct(system, run.iterate, residuals, run.tau)

        iterate, step_size, tau = when(~finished, step, (run.iterate, run.step_size, run.tau))
        restart = verdict.ray & ~run.has_ray
        return _Run(
            iterate=select(restart, first, iterate),
            best=best,
            has_ray=run.has_ray | restart,
            least_scale=jnp.where(restart, jnp.inf, jnp.minimum(scale, run.least_scale)),
            idle=idle,
            steps=run.steps + (~finished).astype(jnp.int32),
            step_size=step_size,
            tau=tau,
            history=history,
            status=status,
            finished=finished,
        )

    no, zero, inf = jnp.array(False), jnp.int32(0), jnp.full_like(units.value, jnp.inf)
    history = History.empty(limit, origin, settings.record_iterates)
    run = _Run(first, _Best(first, inf, inf, no), no, inf, zero, zero, inf, jnp.ones_like(inf), history, zero, no)
    return lax.while_loop(lambda run: ~run.finished, advance, run), units


def _differentiable(
    program: Program, polyhedron: Polyhedron, settings: Settings, units: Units, iterate: Iterate
) -> tuple[Array, Array]:
    """`x` and the multipliers, as a root of the optimality conditions with the last products held fixed."""
    problem, used = program.problem, polyhedron.inequality | polyhedron.equality
    products = iterate.slack * iterate.dual

    def conditions(unknowns: tuple[Array, Array]) -> tuple[Array, Array]:
        x, dual = unknowns
        slack = divide(products, jnp.where(polyhedron.inequality, dual, 0.0))
        stationarity = gradient_of(problem)(x) + polyhedron.transpose_times(jnp.where(used, dual, 0.0))
        return stationarity, jnp.where(used, polyhedron.times(x) - polyhedron.limits + slack, dual)

    def solve(_: object, rhs: tuple[Array, Array]) -> tuple[Array, Array]:
        objective = problem.curvature(problem.images(iterate.x))
        system = NewtonSystem.at(iterate, polyhedron, objective, settings, units, jnp.int32(0))
        step = system.solve(*rhs, accuracy=_DERIVATIVE_ACCURACY, rounds=_DERIVATIVE_ROUNDS)
        return step.x, jnp.where(used, step.dual, rhs[1])

    return as_root(conditions, (iterate.x, iterate.dual), solve)
