"""Rounds on one function, until an examination ends them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import any_flaw
from jaxsketch.solvers.common.problem import Problem
from jaxsketch.solvers.common.progress import ProgressBar
from jaxsketch.solvers.common.solution import Log
from jaxsketch.solvers.common.verdict import Verdict
from jaxsketch.solvers.newton.loop import Answer
from jaxsketch.solvers.newton.recipes.quasi_newton.moves import Walk
from jaxsketch.solvers.newton.recipes.quasi_newton.recipe import QuasiNewton
from jaxsketch.solvers.newton.recipes.quasi_newton.sites import Site, inside
from jaxsketch.solvers.newton.sensitivity import Faces
from jaxsketch.solvers.newton.stopping import SETTLED
from jaxsketch.solvers.state import NewtonSketchState, initial_state


class _Run(NamedTuple):
    state: NewtonSketchState
    walk: Walk
    credit: Array
    log: Log
    verdict: Verdict
    least_gap: Array
    idle: Array
    """The examined rounds in a row that have neither lowered the value clearly nor halved the gap."""
    finished: Array


def run_rounds(recipe: QuasiNewton, problem: Problem, x: Array, invalid: Array) -> Answer:
    """Solve from `x`, with no derivatives. The moves keep their memory from round to round."""
    settings = recipe.settings
    limit = settings.step_limit()
    bar, state = ProgressBar(settings.progress, limit), initial_state(settings.key, x.dtype)

    def advance(run: _Run) -> _Run:
        site, count = run.walk.site, run.state.count
        may_move = (count < limit) & (run.idle <= SETTLED) & ~invalid & ~run.finished
        found = recipe.round(problem, run.state, run.walk, run.credit, may_move, settles=run.idle > 0)
        verdict, moved = found.verdict, found.walk.moves > 0
        bar.show(count, verdict.gap, False)
        is_lower = site.value - found.walk.site.value > found.noise
        is_busy = is_lower | (found.was_examined & (verdict.gap < run.least_gap / 2))
        return _Run(
            run.state._replace(count=count + moved.astype(count.dtype)),
            found.walk,
            jnp.where(is_lower, found.credit, -jnp.abs(found.credit)),
            run.log.recorded(count, site.value, verdict.gap, run.walk.step_size, site.x),
            verdict,
            jnp.where(found.was_examined, jnp.minimum(run.least_gap, verdict.gap), run.least_gap),
            jnp.where(is_busy, 0, run.idle + found.was_examined.astype(count.dtype)),
            ~moved,
        )

    start = Site.at(problem, jnp.where(jnp.isfinite(x).all(), inside(problem, x), x))
    unproven, log = Verdict.unproven(x), Log.empty(limit, x, settings.record_iterates)
    first = _Run(
        state, recipe.blank(start), 0 * state.damping, log, unproven, unproven.gap, jnp.int32(0), jnp.array(False)
    )
    end = lax.while_loop(lambda run: ~run.finished, advance, first)

    site, verdict, count = end.walk.site, end.verdict, end.state.count
    bar.show(count, verdict.gap, True)
    invalid |= any_flaw(problem.flaws_if_not_finite(verdict.finite))
    status, gap = verdict.status(invalid, count >= limit), jnp.where(verdict.finite, verdict.gap, jnp.inf)
    faces = Faces(site.free(problem), site.gradient > 0, end.walk.metric)
    return Answer(site.x, site.value, gap, status, count, end.log.history(), False, faces, None, recipe.method)
