"""A round: a survey of the true Hessian if the moves have earned one, and then a run of L-BFGS moves.

The survey renews the moves' metric, and is also the certificate. A point is a minimum if the Hessian among the free
variables leaves a gap within the tolerance, and no probe of its surroundings finds a lower value or a plateau.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import divide, in_any_lane, ravel, when, zeros_like_result
from jaxsketch.linalg import MEMORY, SecantPairs, check_dense_size
from jaxsketch.objectives.function_terms import Smooth, hessian_product
from jaxsketch.objectives.objective import Objective
from jaxsketch.sketches.unsketched import Identity
from jaxsketch.sketching.plan import EXACT_HESSIAN_LIMIT
from jaxsketch.sketching.training import GRADIENT_PASSES
from jaxsketch.solvers.common.problem import Problem
from jaxsketch.solvers.common.verdict import Verdict
from jaxsketch.solvers.newton.recipe import Carry, Recipe, Step
from jaxsketch.solvers.newton.recipes.quasi_newton.moves import Metric, Walk, walked
from jaxsketch.solvers.newton.recipes.quasi_newton.probes import Surroundings, probed
from jaxsketch.solvers.newton.recipes.quasi_newton.sites import Site
from jaxsketch.solvers.newton.recipes.quasi_newton.survey import Survey, by_matrix, by_products
from jaxsketch.solvers.newton.steering import steering_function
from jaxsketch.solvers.state import step_key

# A round's moves double from the first of these to the second. Fewer would restart an optax loop's memory too often.
_FIRST_MOVES, _MOST_MOVES = 25, 200
# What a move costs beside its gradient, in multiply-adds: for each variable, and in all.
_PER_VARIABLE, _PER_MOVE = 200, 1e5
_PER_CUBE = 3  # What an eigendecomposition costs in those terms, over the cube of the order.
_LONGEST_WAIT = 4000  # The moves after which the matrix is formed whatever it costs, since they may never arrive.


class Round(NamedTuple):
    """What one round has proved of its start, and where it has led."""

    verdict: Verdict
    """Its `optimal` holds for the loose tolerance."""
    was_surveyed: Array
    walk: Walk
    credit: Array
    """The work since the matrix was last formed, in moves; negated if the moves have ended and need a survey."""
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
        size = jnp.where(found.was_surveyed, found.walk.step_size, jnp.maximum(found.walk.step_size, 1.0))
        remembered = {"pace": state.pace._replace(credit=found.credit)}
        return step._replace(
            x=end.x, move=step.move._replace(step_size=size), remembered=remembered, verdict=found.verdict
        )

    def round(
        self, problem: Problem, state: Any, walk: Walk, credit: Array, may_move: Array, settles: Array | bool = False
    ) -> Round:
        """One round from the end of `walk`. If it `settles`, the loose tolerance is enough to stay put."""
        site, size = walk.site, walk.site.x.size
        work = GRADIENT_PASSES * sum(term.fixed_work for term in problem.objective.terms)
        per_move = work + _PER_VARIABLE * size + _PER_MOVE
        cost = 0 if isinstance(self.settings.sketch, Identity) else (size * work + _PER_CUBE * size**3) / per_move
        cost, is_stuck = min(cost, _LONGEST_WAIT), (credit < 0) | ~may_move | ~site.gradient.any()
        by_eigenvalues = walk.metric.whitener is not None and (cost <= _MOST_MOVES or jnp.abs(credit) >= cost)
        is_due = is_stuck | (
            walk.metric.whitener is not None and (jnp.abs(credit) >= cost) | (cost <= _FIRST_MOVES / 4)
        )

        def examine() -> tuple[Survey, Surroundings, Verdict, Array, Array]:
            return self._examined(problem, site, walk.metric, by_eigenvalues, is_stuck, step_key(state))

        examine = jax.jit(examine)  # It is traced once.
        nothing = zeros_like_result(examine)
        unproven = Verdict.unproven(site.value)._replace(finite=site.is_finite, gap=walk.promise)
        plain = self.accuracy.aim(site.magnitude, jnp.zeros_like(site.value), True)
        otherwise = nothing[0]._replace(metric=walk.metric), nothing[1], unproven, plain.gap, plain.noise
        survey, surroundings, verdict, aim, noise = when(is_due := is_due & site.is_finite, examine, otherwise)

        within_aim, is_over = verdict.gap <= aim, surroundings.is_plateau & ~surroundings.escape.any()
        stays = (verdict.optimal & (within_aim | settles)) | verdict.unbounded | is_over | ~may_move | ~site.is_finite
        limit = jnp.where(
            stays, 0, jnp.minimum(_FIRST_MOVES * 2.0 ** state.count.astype(aim.dtype), _MOST_MOVES)
        ).astype(jnp.int32)
        is_renewed, zero = is_due & by_eigenvalues, jnp.int32(0)
        limit = jnp.where(is_renewed, jnp.minimum(limit, int(cost) + _FIRST_MOVES), limit)
        start = Walk(site, survey.metric, walk.pairs.kept_if(~is_renewed), 0 * aim, walk.promise, zero, zero)
        first = jnp.where(jnp.isfinite(survey.newton).all() & jnp.isfinite(survey.gap), survey.newton, 0.0)
        end = walked(problem, start, first, limit, aim, noise, surroundings.escape)
        spent = end.moves.astype(aim.dtype) * (1 + jnp.where(end.metric.gain > 0, 2 * size**2 / per_move, 0 * aim))
        credit = jnp.where(is_renewed, 0.0, jnp.abs(credit) + survey.products.astype(aim.dtype)) + spent + 1
        return Round(verdict, is_due, end, jnp.where(end.has_ended | stays, -credit, credit), noise)

    def _examined(
        self, problem: Problem, site: Site, metric: Metric, by_eigenvalues: Array | bool, is_stuck: Array, key: Array
    ) -> tuple[Survey, Surroundings, Verdict, Array, Array]:
        """The survey, the surroundings and the verdict; and the tight tolerance and the value's rounding error."""
        product, is_exact = hessian_product(
            lambda x: problem.value(problem.images(x)), site.x, problem.traits.reverse_only
        )
        free, probe = site.free(problem), jax.random.rademacher(key, site.x.shape, site.x.dtype)

        def times(vector: Array) -> Array:
            return jnp.where(free, product(jnp.where(free, vector, 0.0)), 0.0)

        def wanted(influence: Array) -> Array:
            return self.accuracy.aim(site.magnitude, influence.sum(), True).gap

        ways = (
            lambda: by_products(times, site, free, metric, probe, wanted),
            lambda: by_matrix(times, is_exact, site, free, metric, probe),
        )
        is_known = isinstance(by_eigenvalues, bool)
        survey = ways[by_eigenvalues]() if is_known else lax.cond(in_any_lane(by_eigenvalues), ways[1], ways[0])
        size = jnp.nan_to_num(survey.influence.sum(), posinf=0.0)
        aim = self.accuracy.aim(site.magnitude, size, True)
        acceptable, gap = (
            self.accuracy.acceptable(aim, site.magnitude, size, survey.amplification),
            survey.gap + aim.floor,
        )
        visible = jnp.maximum(acceptable, self.accuracy.aim(site.magnitude, size, False).noise)
        no = jnp.array(False)
        is_near = gap <= acceptable
        around = when(
            is_near | is_stuck, lambda: probed(problem, site, survey, visible), Surroundings(0 * site.x, no, no, no)
        )
        optimal = is_near & ~around.escape.any() & ~around.is_plateau & ~around.fades
        verdict = Verdict(gap, ~no, optimal, no, around.is_unbounded)
        return (
            survey,
            around._replace(is_plateau=(around.is_plateau & is_near) | around.fades),
            verdict,
            aim.gap,
            aim.noise,
        )
