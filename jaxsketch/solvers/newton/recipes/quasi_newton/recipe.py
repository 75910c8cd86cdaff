"""A round: an examination of the true Hessian if the moves have earned one, and then a run of L-BFGS moves."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsketch.base import divide, ravel, when
from jaxsketch.linalg import MEMORY, SecantPairs, check_dense_size
from jaxsketch.objectives.function_terms import Smooth
from jaxsketch.objectives.objective import Objective
from jaxsketch.sketches.unsketched import Identity
from jaxsketch.sketching.plan import EXACT_HESSIAN_LIMIT
from jaxsketch.sketching.training import GRADIENT_PASSES
from jaxsketch.solvers.common.problem import Problem
from jaxsketch.solvers.common.verdict import Verdict
from jaxsketch.solvers.newton.recipe import Carry, Recipe, Step
from jaxsketch.solvers.newton.recipes.quasi_newton.certificate import Examination, examined
from jaxsketch.solvers.newton.recipes.quasi_newton.moves import Metric, Walk, walked
from jaxsketch.solvers.newton.recipes.quasi_newton.sites import Site
from jaxsketch.solvers.newton.steering import steering_function

_FIRST_MOVES, _DOUBLINGS = 25, 3  # The moves in the first round, and how often their number doubles.
_MOST_MOVES = _FIRST_MOVES << _DOUBLINGS  # With fewer, an optax loop would empty its memory too often.
_ADVANCE = 6  # A matrix that costs no more moves than this need not be earned.
# What a move costs beside its gradient, in multiply-adds: for each variable, and in all.
_PER_VARIABLE, _PER_MOVE = 200, 1e5
_PER_CUBE = 3  # What an eigendecomposition costs in those terms, over the cube of the order.
_LONGEST_WAIT = 4000  # The moves after which the matrix is formed whatever it costs, since they may never arrive.


class Round(NamedTuple):
    """What one round has proved of its start, and where it has led."""

    verdict: Verdict
    """Its `optimal` holds for the loose tolerance."""
    was_examined: Array
    walk: Walk
    credit: Array
    """The work since the matrix was last formed, in moves; negated if the moves have ended and need a look."""
    noise: Array


@dataclass(frozen=True)
class QuasiNewton(Recipe):
    """The matrix is formed once the moves have taken as much work as it costs, so that it at most doubles the time."""

    name, moves_images = "quasi-Newton", False

    def blank(self, site: Site) -> Walk:
        """The walk that knows nothing yet. Its first trial has a length of 1."""
        x, zero = site.x, jnp.zeros_like(site.value)
        if is_named := isinstance(self.settings.sketch, Identity):
            check_dense_size(x.size)
        whitener = jnp.zeros((x.size, x.size), x.dtype) if is_named or x.size <= EXACT_HESSIAN_LIMIT else None
        largest = jnp.abs(site.gradient).max()
        length = divide(1.0, largest * jnp.linalg.norm(divide(site.gradient, largest)), 1.0)
        metric = Metric(jnp.full_like(x, jnp.where(jnp.isfinite(length), length, 1.0)), whitener, zero)
        return Walk(site, metric, SecantPairs.empty(MEMORY, x), zero, zero + jnp.inf, jnp.int32(0), jnp.int32(0))

    def step(self, problem: Problem, state: Any, carry: Carry, may_move: Array) -> Step:
        point = carry.point(problem)
        if problem.steer is not None:
            steering = steering_function(point)
            problem = replace(problem, objective=problem.objective + Objective.of(Smooth(lambda x: steering(ravel(x)))))  # type: ignore[arg-type]
        site = Site.of(problem, point)
        found = self.round(problem, state, self.blank(site), state.pace.credit, may_move)
        end = found.walk.site
        step = self.unproven_step(
            point._replace(gradient=site.gradient), end.x - site.x, end.value, may_move, state.damping
        )
        size = jnp.where(found.was_examined, found.walk.step_size, jnp.maximum(found.walk.step_size, 1.0))
        remembered = {"pace": state.pace._replace(credit=found.credit)}
        return step._replace(
            x=end.x, move=step.move._replace(step_size=size), remembered=remembered, verdict=found.verdict
        )

    def round(
        self, problem: Problem, state: Any, walk: Walk, credit: Array, may_move: Array, settles: Array | bool = False
    ) -> Round:
        """One round from the end of `walk`. If it `settles`, the loose tolerance is enough to stay put."""
        site, size, has_matrix = walk.site, walk.site.x.size, walk.metric.whitener is not None
        work = GRADIENT_PASSES * sum(term.fixed_work for term in problem.objective.terms)
        per_move = work + _PER_VARIABLE * size + _PER_MOVE
        cost = 0 if isinstance(self.settings.sketch, Identity) else (size * work + _PER_CUBE * size**3) / per_move
        cost = min(cost, _LONGEST_WAIT)

        is_stuck, is_earned = (credit < 0) | ~may_move | ~site.gradient.any(), jnp.abs(credit) + _ADVANCE >= cost
        is_due, forms_matrix = (
            (is_stuck | (has_matrix and is_earned)) & site.is_finite,
            has_matrix and (cost <= _MOST_MOVES or is_earned),
        )
        skipped = Examination.skipped(walk, self.accuracy)
        found = when(is_due, lambda: examined(problem, walk, self.accuracy, forms_matrix, is_stuck), skipped)

        verdict, is_renewed = found.verdict, is_due & forms_matrix
        has_arrived = verdict.optimal & ((verdict.gap <= found.start.aim) | settles)
        stays = has_arrived | verdict.unbounded | found.is_dead_end | ~may_move | ~verdict.finite
        limit = jnp.minimum(
            _FIRST_MOVES << jnp.minimum(state.count, _DOUBLINGS),
            jnp.where(is_renewed, int(cost) + _FIRST_MOVES, _MOST_MOVES).astype(jnp.int32),
        )
        walk = walk._replace(metric=found.metric, pairs=walk.pairs.kept_if(~is_renewed))
        end = walked(problem, walk, found.start, jnp.where(stays, 0, limit))

        spent = end.moves.astype(credit.dtype) * (1 + jnp.sign(end.metric.gain) * (2 * size**2 / per_move))
        credit = jnp.where(is_renewed, 1.0, jnp.abs(credit) + found.products + 1) + spent
        return Round(verdict, is_due, end, jnp.where(end.has_ended | stays, -credit, credit), found.start.noise)
