"""The certificate for any function. It assumes no convexity, and reads only the function's own value and derivatives.

A point is a minimum if the Hessian among the free variables leaves a gap within the tolerance, and no probe of its
surroundings finds a lower value or a plateau.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import in_any_lane, when
from jaxsketch.objectives.function_terms import hessian_product
from jaxsketch.solvers.common.problem import Problem
from jaxsketch.solvers.common.verdict import Verdict
from jaxsketch.solvers.newton.certificate import has_underflowed
from jaxsketch.solvers.newton.recipes.quasi_newton.moves import Metric, Start, Walk
from jaxsketch.solvers.newton.recipes.quasi_newton.probes import Surroundings, probed
from jaxsketch.solvers.newton.recipes.quasi_newton.survey import by_matrix, by_products
from jaxsketch.solvers.newton.stopping import Accuracy


class Examination(NamedTuple):
    """What is proved of a point, and how moves should go on from it."""

    verdict: Verdict
    """Its `optimal` holds for the loose tolerance."""
    is_dead_end: Array
    """Whether the point is on a plateau or an asymptote, from which no probe has found a way on."""
    start: Start
    metric: Metric
    products: Array
    """The Hessian-vector products that were needed."""

    @classmethod
    def skipped(cls, walk: Walk, accuracy: Accuracy) -> "Examination":
        """What stands for an examination of the end of `walk`, when none is due."""
        site, zero, no = walk.site, jnp.zeros_like(walk.site.value), jnp.array(False)
        verdict, aim = Verdict(walk.promise, site.is_finite, no, no, no), accuracy.aim(site.magnitude, zero, True)
        return cls(verdict, no, Start(jnp.zeros_like(site.x), no, aim.gap, aim.noise), walk.metric, zero)


def examined(
    problem: Problem, walk: Walk, accuracy: Accuracy, forms_matrix: Array | bool, is_stuck: Array
) -> Examination:
    """The end of `walk`, whose surroundings are probed if it seems to be a minimum or if the moves are stuck."""
    site, no = walk.site, jnp.array(False)
    product, is_exact = hessian_product(problem.value_at, site.x, problem.traits.reverse_only)
    free = site.free(problem)

    def times(vector: Array) -> Array:
        return jnp.where(free, product(jnp.where(free, vector, 0.0)), 0.0)

    ways = (
        lambda: by_products(times, site, free, walk.metric, lambda size: accuracy.aim(site.magnitude, size, True).gap),
        lambda: by_matrix(times, is_exact, site, free, walk.metric),
    )
    survey = (
        ways[forms_matrix]() if isinstance(forms_matrix, bool) else lax.cond(in_any_lane(forms_matrix), *ways[::-1])
    )

    # Large terms may cancel in the value, so a search allows for the generous rounding of a convex function's.
    size = jnp.nan_to_num(survey.influence.sum(), posinf=0.0)
    aim, gap = accuracy.aim(site.magnitude, size, True), survey.gap
    acceptable = accuracy.acceptable(aim, site.magnitude, size, survey.amplification)
    visible, is_near = (
        jnp.maximum(acceptable, accuracy.aim(site.magnitude, size, False).noise),
        gap + aim.floor <= acceptable,
    )
    is_lost = has_underflowed(site.magnitude, survey.newton, site.x)
    is_near &= ~is_lost
    nothing = Surroundings(jnp.zeros_like(site.x), no, no, no, no)
    around = when(is_near | is_stuck, lambda: probed(problem, site, survey, visible, is_lost), nothing)

    is_dead_end = ((around.is_plateau & is_near) | around.fades) & ~around.is_lower
    verdict = Verdict(gap + aim.floor, ~no, is_near & ~around.is_lower & ~is_dead_end, no, around.is_unbounded)
    vector = jnp.where(around.is_lower, around.step, jnp.where(gap < jnp.inf, survey.newton, 0.0))
    start = Start(vector, around.is_lower, aim.gap, aim.noise)
    return Examination(verdict, is_dead_end, start, survey.metric, survey.products.astype(gap.dtype))
