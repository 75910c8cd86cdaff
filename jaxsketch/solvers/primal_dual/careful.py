"""The careful primal-dual method: Mehrotra's steps on the homogeneous self-dual embedding, in balanced units.

The embedding needs neither a feasible start nor a strict interior, and its iterates diverge towards a proof when there
is no solution. A run has up to four stages, each from a start of its own:

- `_WARM`: from the user's earlier solution, until that has led nowhere.
- `_SOLVING`: from the cold start.
- `_SEEKING_RAY`: with every limit moved to zero. Iterates that run off along a ray which only a distant limit or a
  speck of rounding blocks prove nothing, so a true ray is sought afresh.
- `_SEEKING_POINT`: with no objective. Once a ray is known, any feasible point shows that the program is unbounded.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import epsilon, select, when
from jaxsketch.solvers.common.progress import ProgressBar
from jaxsketch.solvers.common.settings import Settings
from jaxsketch.solvers.common.solution import Log
from jaxsketch.solvers.common.verdict import Verdict
from jaxsketch.solvers.primal_dual import certificate
from jaxsketch.solvers.primal_dual.certificate import Optimality, Reading
from jaxsketch.solvers.primal_dual.cone import Iterate
from jaxsketch.solvers.primal_dual.mehrotra import Homogeneous, predict_and_correct
from jaxsketch.solvers.primal_dual.newton_system import NewtonSystem
from jaxsketch.solvers.primal_dual.outcome import IMPROVEMENT, Outcome
from jaxsketch.solvers.primal_dual.statement import Statement

_WARM, _SOLVING, _SEEKING_RAY, _SEEKING_POINT = range(4)
_PATIENCE = 24  # Steps without progress before rounding is blamed.
_SETTLED = 2  # Steps without progress before stopping, once the best point meets the loose tolerance.
_WARM_STEPS = 25  # After so many, a warm start that has led nowhere gives way to a cold one.
_ROUGH_RAY = 0.01  # The error of a ray that is worth a search for a true one.


class _Search(NamedTuple):
    """The stage, and what the iterates have shown so far."""

    stage: Array
    best: Iterate
    found: Optimality
    """Of the best iterate."""
    ran_off: Array
    least_error: Array
    """In this stage, of an optimum or of a proof."""
    idle: Array


class _Run(NamedTuple):
    iterate: Iterate
    search: _Search
    steps: Array
    step_size: Array
    tau: Array
    log: Log
    verdict: Verdict
    stalled: Array
    finished: Array


def iterate_carefully(statement: Statement, settings: Settings, start: Iterate, warm: Array, skipped: Array) -> Outcome:
    """`warm` says that `start` is not the cold one. A run that is `skipped` takes no step."""
    limit, cold = settings.step_limit(), statement.cold_start()
    bar = ProgressBar(settings.progress, limit)

    def advance(run: _Run) -> _Run:
        stage = run.search.stage
        staged = statement.without_objective(stage == _SEEKING_POINT)
        staged = staged._replace(cone=statement.cone.through_origin(stage == _SEEKING_RAY))
        reading = certificate.read(staged, run.iterate)
        found = certificate.optimality(reading, settings.tol)
        search, verdict, stalled = _judge(run.search, reading, found, run.steps)
        proven = verdict.optimal | verdict.infeasible | verdict.unbounded
        finished = proven | stalled | ~verdict.finite | skipped | (run.steps >= limit)
        bar.show(run.steps, found.gap, finished)
        log = run.log.recorded(run.steps, reading.residuals.value, found.gap, run.step_size, run.iterate.x)

        def step() -> tuple[Iterate, Array, Array]:
            # Under `vmap`, a lane that has finished would have every lane take the slowest factorization.
            iterate, tau = select(finished | run.finished, (cold, 0 * run.tau), (run.iterate, run.tau))
            system = NewtonSystem.at(staged, iterate, settings, run.steps)
            return predict_and_correct(system, iterate, reading.residuals, Homogeneous(tau))

        iterate, step_size, tau = when(~finished, step, (run.iterate, run.step_size, run.tau))
        iterate, steps = select(search.stage != stage, cold, iterate), run.steps + (~finished).astype(jnp.int32)
        return _Run(iterate, search, steps, step_size, tau, log, verdict, stalled, finished)

    unproven, no, zero = Verdict.unproven(cold.x), jnp.array(False), jnp.int32(0)
    inf, log = unproven.gap, Log.empty(limit, cold.x, settings.record_iterates)
    search = _Search(jnp.where(warm, jnp.int32(_WARM), _SOLVING), cold, Optimality(inf, inf, no), no, inf, zero)
    run = _Run(start, search, zero, inf, jnp.ones_like(inf), log, unproven, no, no)
    run = lax.while_loop(lambda run: ~run.finished, advance, run)
    return Outcome(run.search.best, statement.units, run.verdict, run.stalled, run.steps, run.log)


def _judge(past: _Search, reading: Reading, found: Optimality, steps: Array) -> tuple[_Search, Verdict, Array]:
    """The search after one more iterate, what has been proved, and whether the search has stalled."""
    solving, iterate = past.stage <= _SOLVING, reading.iterate
    improved = jnp.where(found.acceptable == past.found.acceptable, found.error < past.found.error, found.acceptable)
    best, best_found = select(improved & solving, (iterate, found), (past.best, past.found))

    infeasibility, ray = certificate.infeasibility(reading), certificate.ray(reading)
    error = jnp.minimum(found.error, jnp.minimum(infeasibility.error, ray.error))
    progress = (solving & (found.error < IMPROVEMENT * past.found.error)) | (error < IMPROVEMENT * past.least_error)
    idle = jnp.where(progress, 0, past.idle + 1)
    stuck = (idle >= jnp.where(best_found.acceptable & solving, _SETTLED, _PATIENCE)) | ~jnp.isfinite(found.error)

    warm_start_failed = (past.stage == _WARM) & ~best_found.acceptable & (stuck | (steps >= _WARM_STEPS))
    no_ray = (past.stage == _SEEKING_RAY) & found.acceptable
    solved = best_found.acceptable & jnp.where(solving, stuck | (best_found.error <= 1), no_ray)
    ran_off, far = (
        past.ran_off | _runs_off(reading),
        iterate.kappa * epsilon(error) ** 2 > reading.statement.units.value,
    )
    # What stops iterates that ran off may be specks of rounding, so even an optimum waits for a search for a ray.
    seeks_ray = solving & ran_off & (stuck | far | solved)
    stages = list(map(jnp.int32, [_SEEKING_POINT, _SOLVING, _SEEKING_RAY]))
    stage = jnp.select([ray.holds, warm_start_failed, seeks_ray], stages, past.stage)
    least_error = jnp.where(stage == past.stage, jnp.minimum(error, past.least_error), jnp.inf)

    has_ray = past.stage == _SEEKING_POINT
    unbounded = has_ray & when(has_ray, lambda: certificate.is_feasible(reading), jnp.array(False))
    optimal, finite = solved & ~seeks_ray, (steps > 0) | jnp.isfinite(found.error)
    gap = jnp.where(unbounded | (infeasibility.holds & ~optimal), jnp.inf, best_found.gap)
    stalled = (stuck | no_ray) & ~seeks_ray & ~warm_start_failed
    search = _Search(stage, best, best_found, ran_off, least_error, jnp.where(stage == past.stage, idle, 0))
    return search, Verdict(gap, finite, optimal, infeasibility.holds, unbounded), stalled


def _runs_off(reading: Reading) -> Array:
    """Whether the iterate looks like a ray, though it may not hold for every row; or has left its units far behind."""
    rough_ray = certificate.has_diverged(reading) & (certificate.ray_error(reading) <= _ROUGH_RAY)
    return rough_ray | ((certificate.descent(reading) > 0) & (reading.size * epsilon(reading.size) > 1))
