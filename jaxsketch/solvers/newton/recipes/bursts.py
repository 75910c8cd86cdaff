"""For a network: bursts of cheap steps on minibatches, and Levenberg-Marquardt once that gains more for its work.

Early in training, a step is limited by the network's nonlinearity however good its curvature is, so many cheap steps
win. The whole loss accepts or rejects each burst, and so never rises.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.base import divide, half_the_digits, platform, select, when, zeros_like_result
from jaxsketch.linalg import Curvature
from jaxsketch.sketching.training import damped_plan, sketch_cost
from jaxsketch.solvers.common.method import Method
from jaxsketch.solvers.common.problem import Problem
from jaxsketch.solvers.common.settings import Settings
from jaxsketch.solvers.newton.burst import SKETCH, Schedule, burst
from jaxsketch.solvers.newton.recipe import Carry, Step
from jaxsketch.solvers.newton.recipes.sketched_marquardt import SketchedMarquardt
from jaxsketch.solvers.state import Pace, step_key
from jaxsketch.tracing import with_fast_convolutions

_ROWS_TO_HAND_OVER = 128  # If the device has room for fewer rows, Levenberg-Marquardt's sketch would see too little.
# With more sketched rows for each parameter, Levenberg-Marquardt goes first. It starts about as fast there, and its
# short steps leave smaller weights, from which the last digits come several times sooner.
_WIDE_SKETCH = 0.25
_NEW_SCALE = 1e4  # A loss that differs by this factor from the state's is taken for a new objective.
# A gain is the logarithm of the factor by which the loss falls.
_MOST_RECORD = 0.7  # The most that a burst is expected to gain. A larger gain comes once, at the start.
_SEARCH_COST = 5  # The work of a Levenberg-Marquardt step beside its sketch, in gradients.
_GOOD_GAIN = 0.2  # A burst that gains less makes the next one more timid, and one that gains more makes it bolder.
_MOST_SHRINK, _MOST_GROWTH = 0.3, 1.2  # The limits on the factor by which the boldness changes.
_AFTER_FIRST = 0.5  # The most boldness after the first burst. A second as bold can undo all that it has learned.
_LEAST_BOLDNESS = 0.03  # A more timid burst would not move, and so could never show that it should be bolder.


@dataclass(frozen=True, kw_only=True)
class Bursts(SketchedMarquardt):
    """Each update runs whichever of the two methods has lately gained more for its work.

    Gains shrink as training goes on, so the record of the idle method grows flattering, and it gets another try.
    """

    schedule: Schedule
    hope: float
    """What Levenberg-Marquardt is expected to gain for the work of a burst, until it has been tried."""

    name = "bursts"

    @classmethod
    def of(cls, problem: Problem, curvature: Curvature, settings: Settings, reason: str, certified: bool) -> "Bursts":
        """The recipe for a problem of these shapes. A step on a sketch gains about its rows over its columns."""
        plan, schedule = damped_plan(curvature, None), Schedule.of(problem, curvature)
        steps = schedule.cost / (sketch_cost(curvature, plan.sizes, plan.nystrom_rank) + _SEARCH_COST)
        return cls(settings, plan, reason, certified, schedule=schedule, hope=steps * sum(plan.sizes) / curvature.width)

    @property
    def method(self) -> Method:
        return Method(self.name, SKETCH.name, SKETCH.rows, self.reason)

    def step(self, problem: Problem, state: Any, carry: Carry, may_move: Array) -> Step:
        return with_fast_convolutions(partial(self._better_step, problem, state, carry, may_move))

    def _better_step(self, problem: Problem, state: Any, carry: Carry, may_move: Array) -> Step:
        point, pace, cost = carry.point(problem), state.pace, self.schedule.cost
        one, ratio = jnp.ones_like(point.value), divide(pace.loss, jnp.abs(point.value))
        continues = (ratio > 1 / _NEW_SCALE) & (ratio < _NEW_SCALE)
        first_record = _MOST_RECORD if sum(self.plan.sizes) > _WIDE_SKETCH * point.x.size else jnp.inf
        pace = select(continues, pace, Pace(one, first_record * one, self.hope * one, one, pace.credit))
        hands_over = self.certified or _ROWS_TO_HAND_OVER * point.x.size <= platform.tuning().sketch_entries
        is_better = pace.burst_gain > jnp.maximum(pace.marquardt_gain, half_the_digits(one))
        is_tried = may_move & (is_better | (not hands_over))
        here = point.x, point.value
        found = when(is_tried, lambda: burst(problem, point, self.schedule, step_key(state), pace.boldness), here)
        is_accepted = found[1] < point.value
        x, value = select(is_accepted, found, here)

        step = self.unproven_step(point, x - point.x, value, is_accepted, state.damping)._replace(moved=may_move)
        if self.certified:  # A certificate and a derivative need a factored sketch, which only Marquardt's step draws.
            start = when(is_accepted, lambda: carry._replace(x=x).point(problem), point)
            step = self.step_from(start, problem, state, carry, may_move)._replace(point=point)
        elif hands_over:
            marquardt = jax.jit(lambda: self.step_from(point, problem, state, carry, may_move))  # It is traced once.
            step = when(~is_accepted, marquardt, step._replace(sketch=zeros_like_result(marquardt).sketch))

        reducible = jnp.minimum(problem.reweighted(one).reducible(point.images), point.magnitude)
        pace = select(is_tried, _after_burst(pace, _gain(point.value - value, reducible)), pace)
        pace = _after_marquardt(pace, _gain(value - step.move.value, reducible), step.work / cost)
        return step._replace(remembered={"pace": pace._replace(loss=jnp.abs(step.move.value))})


def _gain(decrease: Array, reducible: Array) -> Array:
    """The gain of a `decrease`. `reducible` is only an estimate, so a hundredfold fall is the most that counts."""
    return -jnp.log1p(-jnp.clip(jnp.nan_to_num(divide(decrease, reducible)), 0.0, 0.99))


def _after_burst(pace: Pace, gain: Array) -> Pace:
    """A poor burst may only have been too bold, so it does not wipe out the record of those before it."""
    most = jnp.where(jnp.isinf(pace.burst_gain), jnp.full_like(gain, _AFTER_FIRST), _MOST_GROWTH)
    change = jnp.clip(jnp.sqrt(gain / _GOOD_GAIN), _MOST_SHRINK, most)
    record = jnp.clip(gain, _MOST_SHRINK * jnp.minimum(pace.burst_gain, _MOST_RECORD), _MOST_RECORD)
    return pace._replace(boldness=jnp.clip(change * pace.boldness, _LEAST_BOLDNESS, 1.0), burst_gain=record)


def _after_marquardt(pace: Pace, gain: Array, work: Array) -> Pace:
    """The running mean forgets over the `work` of two bursts, which gives the damping time to settle."""
    rate = divide(gain, work)
    return pace._replace(marquardt_gain=rate + jnp.exp(-work / 2) * (pace.marquardt_gain - rate))
