"""The lean primal-dual method: Mehrotra's steps on the program itself, in rough units, with Cholesky factors alone."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import half_the_digits, select
from jaxsketch.solvers.common.progress import ProgressBar
from jaxsketch.solvers.common.settings import Settings
from jaxsketch.solvers.common.solution import Log
from jaxsketch.solvers.common.verdict import Verdict
from jaxsketch.solvers.primal_dual import certificate
from jaxsketch.solvers.primal_dual.certificate import Optimality
from jaxsketch.solvers.primal_dual.cone import Iterate
from jaxsketch.solvers.primal_dual.mehrotra import Plain, predict_and_correct
from jaxsketch.solvers.primal_dual.newton_system import NewtonSystem
from jaxsketch.solvers.primal_dual.outcome import PROGRESS_RATIO, Outcome
from jaxsketch.solvers.primal_dual.statement import Residuals, Statement

_PATIENCE = 8  # Steps without progress before giving up. More would delay the careful method where it is needed.
_STRICTNESS = 10.0  # Divides the loose tolerance. An answer that misses the result is left to the careful method.


class _Point(NamedTuple):
    """An iterate, with what the certificate has measured of it."""

    iterate: Iterate
    residuals: Residuals
    optimality: Optimality


class _Run(NamedTuple):
    """The state between steps."""

    point: _Point
    least_distance: Array
    """The least sum so far of the gap and the two residuals, each in the program's units."""
    idle_steps: Array
    """The steps since `least_distance` last made progress."""
    steps: Array
    log: Log
    stalled: Array
    finished: Array


def iterate_lean(statement: Statement, settings: Settings, start: Iterate, invalid: Array) -> Outcome:
    """Step from `start` until the tolerance is met or progress stops. If the input is `invalid`, take no step.

    The verdict is never infeasible or unbounded: only the careful method can prove those.
    """
    limit = settings.step_limit()
    bar = ProgressBar(settings.progress, limit)

    def advance(run: _Run) -> _Run:
        last = run.point
        system = NewtonSystem.at(statement, last.iterate, settings, run.steps)
        iterate, step_size, _ = predict_and_correct(system, last.iterate, last.residuals, Plain())
        reading = certificate.read(statement, iterate)
        optimality = certificate.optimality(reading, settings.tol, _STRICTNESS)
        # Far beyond its units, an iterate may be on a ray that is blocked only by rounding errors in the data.
        usable = jnp.isfinite(optimality.error) & (reading.size * half_the_digits(step_size) < 1)
        # Once an iterate is acceptable, only a better one may replace it.
        none_acceptable, to_beat = ~last.optimality.acceptable, last.optimality.error
        taken = usable & (none_acceptable | (optimality.acceptable & (optimality.error < PROGRESS_RATIO * to_beat)))
        distance = optimality.gap / statement.units.value + reading.primal_error + reading.dual_error
        idle_steps = jnp.where(distance < PROGRESS_RATIO * run.least_distance, 0, run.idle_steps + 1)
        bar.show(run.steps + 1, optimality.gap, False)
        # A step that is not taken is logged in row 0, which the history leaves out.
        row, stalled = jnp.where(taken, run.steps + 1, 0), ~taken | (idle_steps >= _PATIENCE)
        finished = stalled | (optimality.acceptable & (optimality.error <= 1)) | (row >= limit)
        return _Run(
            point=select(taken, _Point(iterate, reading.residuals, optimality), last),
            least_distance=jnp.minimum(distance, run.least_distance),
            idle_steps=idle_steps,
            steps=run.steps + taken.astype(jnp.int32),
            log=run.log.recorded(row, reading.residuals.value, optimality.gap, step_size, iterate.x),
            stalled=stalled,
            finished=finished,
        )

    unproven, residuals, zero = Verdict.unproven(start.x), statement.residuals(start), jnp.int32(0)
    first = _Point(start, residuals, Optimality(unproven.gap, unproven.gap, unproven.optimal))
    log = Log.empty(limit, start.x, settings.record_iterates)
    run = _Run(first, unproven.gap, zero, zero, log, invalid, invalid | (limit == 0))
    run = lax.while_loop(lambda run: ~run.finished, advance, run)
    optimality = run.point.optimality
    bar.show(run.steps, optimality.gap, True)
    # Multiplying by zero keeps only a NaN or an infinity in the start's dual residual.
    finite = jnp.isfinite(residuals.value + (0 * residuals.dual) @ start.x)
    verdict = unproven._replace(
        gap=optimality.gap, finite=finite, optimal=optimality.acceptable & (run.stalled | (optimality.error <= 1))
    )
    return Outcome(run.point.iterate, statement.units, verdict, run.stalled, run.steps, run.log)
