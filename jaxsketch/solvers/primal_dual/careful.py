"""The careful primal-dual method: Mehrotra's steps on the homogeneous self-dual embedding, in balanced units.

The embedding needs neither a feasible start nor a strict interior, and its iterates diverge towards a proof when there
is no solution. A run has up to four stages, and each change of stage goes back to the cold start:

- `_WARM` solves the program from the user's earlier solution, until that stalls or takes too many steps.
- `_SOLVING` solves the program from the cold start.
- `_SEEKING_RAY` solves it with every limit moved to zero. Iterates may grow along a direction that only a distant limit
  or a rounding error in the data blocks. They prove nothing, so a true ray is sought afresh.
- `_SEEKING_POINT` solves it with no objective. Once a ray is known, any feasible point shows that the program is
  unbounded.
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
from jaxsketch.solvers.primal_dual.outcome import PROGRESS_RATIO, Outcome
from jaxsketch.solvers.primal_dual.statement import Statement

_WARM, _SOLVING, _SEEKING_RAY, _SEEKING_POINT = range(4)
_PATIENCE = 24  # Steps without progress before a stage is given up. Fewer would abandon slow solves.
_PATIENCE_ONCE_ACCEPTABLE = 2  # Steps without progress before stopping, once the best point meets the loose tolerance.
_WARM_STEPS = 25  # Steps before a warm start that has reached no acceptable iterate gives way to the cold start.
_ROUGH_RAY_ERROR = 0.01  # A diverged iterate whose `ray_error` is within this is reason to search for a true ray.


class _Search(NamedTuple):
    """The stage, and what the iterates have shown so far."""

    stage: Array
    best: Iterate
    """The best iterate of the stages `_WARM` and `_SOLVING`."""
    optimality: Optimality
    """How near `best` is to an optimum."""
    suspects_ray: Array
    """Whether any iterate so far has looked like a ray."""
    least_error: Array
    """The least error in this stage, whether as an optimum, as a proof of infeasibility or as a ray."""
    idle_steps: Array
    """The steps since the last progress in this stage."""


class _Run(NamedTuple):
    """The state between steps."""

    iterate: Iterate
    search: _Search
    steps: Array
    step_size: Array
    tau_change: Array
    """The change in the embedding's `τ` along the last step's direction."""
    log: Log
    verdict: Verdict
    stalled: Array
    finished: Array


def iterate_carefully(statement: Statement, settings: Settings, start: Iterate, warm: Array, skipped: Array) -> Outcome:
    """Step from `start` until something is proved, progress stops or the steps run out.

    `warm` says that `start` comes from an earlier solution. A run that is `skipped` takes no step.
    """
    limit, cold = settings.step_limit(), statement.cold_start()
    bar = ProgressBar(settings.progress, limit)

    def advance(run: _Run) -> _Run:
        stage = run.search.stage
        staged = statement.without_objective(stage == _SEEKING_POINT)
        staged = staged._replace(cone=statement.cone.through_origin(stage == _SEEKING_RAY))
        reading = certificate.read(staged, run.iterate)
        optimality = certificate.optimality(reading, settings.tol)
        search, verdict, stalled = _judge(run.search, reading, optimality, run.steps)
        proven = verdict.optimal | verdict.infeasible | verdict.unbounded
        finished = proven | stalled | ~verdict.finite | skipped | (run.steps >= limit)
        bar.show(run.steps, optimality.gap, finished)
        log = run.log.recorded(run.steps, reading.residuals.value, optimality.gap, run.step_size, run.iterate.x)

        def step() -> tuple[Iterate, Array, Array]:
            # Under `vmap`, a finished problem steps from the cold start. Its own iterate is badly conditioned, and
            # would make the whole batch take the slowest factorization.
            done = finished | run.finished
            iterate, tau_change = select(done, (cold, 0 * run.tau_change), (run.iterate, run.tau_change))
            system = NewtonSystem.at(staged, iterate, settings, run.steps)
            return predict_and_correct(system, iterate, reading.residuals, Homogeneous(tau_change))

        iterate, step_size, tau_change = when(~finished, step, (run.iterate, run.step_size, run.tau_change))
        iterate, steps = select(search.stage != stage, cold, iterate), run.steps + (~finished).astype(jnp.int32)
        return _Run(iterate, search, steps, step_size, tau_change, log, verdict, stalled, finished)

    unproven, no, zero = Verdict.unproven(cold.x), jnp.array(False), jnp.int32(0)
    inf, log = unproven.gap, Log.empty(limit, cold.x, settings.record_iterates)
    search = _Search(jnp.where(warm, jnp.int32(_WARM), _SOLVING), cold, Optimality(inf, inf, no), no, inf, zero)
    run = _Run(start, search, zero, inf, jnp.ones_like(inf), log, unproven, no, no)
    run = lax.while_loop(lambda run: ~run.finished, advance, run)
    return Outcome(run.search.best, statement.units, run.verdict, run.stalled, run.steps, run.log)


def _judge(past: _Search, reading: Reading, optimality: Optimality, steps: Array) -> tuple[_Search, Verdict, Array]:
    """The search after one more iterate, what has been proved, and whether the search has stalled."""
    solving, iterate = past.stage <= _SOLVING, reading.iterate
    # An acceptable iterate beats one that is not. Otherwise the lower error wins.
    equally_acceptable = optimality.acceptable == past.optimality.acceptable
    improved = jnp.where(equally_acceptable, optimality.error < past.optimality.error, optimality.acceptable)
    best, best_optimality = select(improved & solving, (iterate, optimality), (past.best, past.optimality))

    infeasibility, ray = certificate.infeasibility(reading), certificate.ray(reading)
    error = jnp.minimum(optimality.error, jnp.minimum(infeasibility.error, ray.error))
    nearer_optimum = solving & (optimality.error < PROGRESS_RATIO * past.optimality.error)
    progress = nearer_optimum | (error < PROGRESS_RATIO * past.least_error)
    idle_steps = jnp.where(progress, 0, past.idle_steps + 1)
    patience = jnp.where(best_optimality.acceptable & solving, _PATIENCE_ONCE_ACCEPTABLE, _PATIENCE)
    stuck = (idle_steps >= patience) | ~jnp.isfinite(optimality.error)

    warm_start_failed = (past.stage == _WARM) & ~best_optimality.acceptable & (stuck | (steps >= _WARM_STEPS))
    # With every limit at zero, the program has an optimum only if it has no ray.
    no_ray = (past.stage == _SEEKING_RAY) & optimality.acceptable
    solved = best_optimality.acceptable & jnp.where(solving, stuck | (best_optimality.error <= 1), no_ray)
    suspects_ray = past.suspects_ray | _suggests_ray(reading)
    kappa_is_huge = iterate.kappa * epsilon(error) ** 2 > reading.statement.units.value
    # A suspected ray may be blocked only by rounding errors in the data, so even an optimum waits for a search for one.
    seeks_ray = solving & suspects_ray & (stuck | kappa_is_huge | solved)
    stages = list(map(jnp.int32, [_SEEKING_POINT, _SOLVING, _SEEKING_RAY]))
    stage = jnp.select([ray.holds, warm_start_failed, seeks_ray], stages, past.stage)
    least_error = jnp.where(stage == past.stage, jnp.minimum(error, past.least_error), jnp.inf)

    has_ray = past.stage == _SEEKING_POINT
    unbounded = has_ray & when(has_ray, lambda: certificate.is_feasible(reading), jnp.array(False))
    optimal, finite = solved & ~seeks_ray, (steps > 0) | jnp.isfinite(optimality.error)
    gap = jnp.where(unbounded | (infeasibility.holds & ~optimal), jnp.inf, best_optimality.gap)
    stalled = (stuck | no_ray) & ~seeks_ray & ~warm_start_failed
    idle_steps = jnp.where(stage == past.stage, idle_steps, 0)
    search = _Search(stage, best, best_optimality, suspects_ray, least_error, idle_steps)
    return search, Verdict(gap, finite, optimal, infeasibility.holds, unbounded), stalled


def _suggests_ray(reading: Reading) -> Array:
    """Whether the iterate is roughly a ray, or lowers the cost with an `x` of more than `1 / ε` of its units."""
    rough_ray = certificate.has_diverged(reading) & (certificate.ray_error(reading) <= _ROUGH_RAY_ERROR)
    return rough_ray | ((certificate.cost_decrease(reading) > 0) & (reading.size * epsilon(reading.size) > 1))
