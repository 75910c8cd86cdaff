"""The lean primal-dual method: Mehrotra's steps on the program itself, in rough units, with Cholesky factors alone."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import half_the_digits, select
from jaxsketch.solvers.common.progress import ProgressBar
from jaxsketch.solvers.common.settings import Settings
from jaxsketch.solvers.common.solution import Log
from jaxsketch.solvers.common.verdict import Verdict
from jaxsketch.solvers.primal_dual.certificate import Optimality, optimality, read
from jaxsketch.solvers.primal_dual.cone import Iterate
from jaxsketch.solvers.primal_dual.mehrotra import Plain, predict_and_correct
from jaxsketch.solvers.primal_dual.newton_system import NewtonSystem
from jaxsketch.solvers.primal_dual.outcome import IMPROVEMENT, Outcome
from jaxsketch.solvers.primal_dual.statement import Residuals, Statement

_PATIENCE = 8  # Steps without progress before giving up. More would delay the careful method where it is needed.
_STRICTNESS = 10.0  # An answer that is less accurate than the loose tolerance over this is left to the careful method.


class _Point(NamedTuple):
    iterate: Iterate
    residuals: Residuals
    found: Optimality


class _Run(NamedTuple):
    point: _Point
    least_distance: Array
    idle: Array
    steps: Array
    log: Log
    stalled: Array
    finished: Array


def iterate_lean(statement: Statement, settings: Settings, start: Iterate, invalid: Array) -> Outcome:
    limit = settings.step_limit()
    bar = ProgressBar(settings.progress, limit)

    def advance(run: _Run) -> _Run:
        last = run.point
        system = NewtonSystem.at(statement, last.iterate, settings, run.steps)
        iterate, step_size, _ = predict_and_correct(system, last.iterate, last.residuals, Plain())
        reading = read(statement, iterate)
        found = optimality(reading, settings.tol, _STRICTNESS)
        # Far beyond its units, an iterate may be on a ray that only specks of rounding in the data block.
        sound = jnp.isfinite(found.error) & (reading.size * half_the_digits(step_size) < 1)
        taken = sound & (~last.found.acceptable | (found.acceptable & (found.error < IMPROVEMENT * last.found.error)))
        distance = found.gap / statement.units.value + reading.primal_error + reading.dual_error
        idle = jnp.where(distance < IMPROVEMENT * run.least_distance, 0, run.idle + 1)
        bar.show(run.steps + 1, found.gap, False)
        row, stalled = jnp.where(taken, run.steps + 1, 0), ~taken | (idle >= _PATIENCE)
        finished = stalled | (found.acceptable & (found.error <= 1)) | (row >= limit)
        return _Run(
            point=select(taken, _Point(iterate, reading.residuals, found), last),
            least_distance=jnp.minimum(distance, run.least_distance),
            idle=idle,
            steps=run.steps + taken.astype(jnp.int32),
            log=run.log.recorded(row, reading.residuals.value, found.gap, step_size, iterate.x),
            stalled=stalled,
            finished=finished,
        )

    unproven, residuals, zero = Verdict.unproven(start.x), statement.residuals(start), jnp.int32(0)
    first = _Point(start, residuals, Optimality(unproven.gap, unproven.gap, unproven.optimal))
    log = Log.empty(limit, start.x, settings.record_iterates)
    run = _Run(first, unproven.gap, zero, zero, log, invalid, invalid | (limit == 0))
    run = lax.while_loop(lambda run: ~run.finished, advance, run)
    found = run.point.found
    bar.show(run.steps, found.gap, True)
    finite = jnp.isfinite(residuals.value + (0 * residuals.dual) @ start.x)
    verdict = unproven._replace(
        gap=found.gap, finite=finite, optimal=found.acceptable & (run.stalled | (found.error <= 1))
    )
    return Outcome(run.point.iterate, statement.units, verdict, run.stalled, run.steps, run.log)
