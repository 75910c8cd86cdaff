"""Iterate, then certify: the paper's Algorithms 1 and 2 on one objective."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import any_flaw, epsilon, select, when
from jaxsketch.solvers.common.method import Method
from jaxsketch.solvers.common.problem import Images, Point, Problem
from jaxsketch.solvers.common.progress import ProgressBar
from jaxsketch.solvers.common.solution import History, Log
from jaxsketch.solvers.common.verdict import Verdict, has_answer
from jaxsketch.solvers.newton.certificate import Evidence, Test, certify, read
from jaxsketch.solvers.newton.recipe import Carry, Recipe, Step
from jaxsketch.solvers.newton.steering import start_below_kinks
from jaxsketch.solvers.newton.stopping import SETTLED, STALLED
from jaxsketch.solvers.newton.unbounded import value_when_scaled
from jaxsketch.solvers.state import NewtonSketchState, initial_state

_MODEL_STEPS = 1000  # A model's steps are cheap, and its valleys long.
_LATE, _FAR = 8, 1e-3  # A solve whose relative gap is still `_FAR` after `_LATE` steps is tested for unboundedness.


class Answer(NamedTuple):
    """Where a solve ended, in flat coordinates and with no derivatives."""

    x: Array
    value: Array
    gap: Array
    status: Array
    num_steps: Array
    history: History
    needs_rescue: Array | bool
    """Whether the careful method might prove what the lean one has not."""
    sketch: Any
    """The last factored sketch, or the `Faces` of L-BFGS moves, to precondition the derivatives' solves."""
    carry: Any
    """The last `Carry`, whose sketch can serve a further solve on the same data; or None."""
    method: Method


class _Steps(NamedTuple):
    """The state of the inner loop, which takes steps until they pause."""

    state: NewtonSketchState
    carry: Carry
    log: Log
    step_size: Array
    """The size of the last step that was taken."""
    ray: Array | None
    """A direction along which a search found no end, or zeros. None if the objective is bounded below."""
    paused: Array
    """Whether the point should go to the certificate."""
    blocked: Array
    """Whether no further step can be taken."""


class _Round(NamedTuple):
    """Some steps, and a certificate of where they ended."""

    steps: _Steps
    value: Array
    magnitude: Array
    verdict: Verdict
    may_be_unbounded: Array
    finished: Array


def run_newton(
    recipe: Recipe, problem: Problem, x: Array, invalid: Array, tests: Sequence[Test] = (), earlier: Carry | None = None
) -> Answer:
    """Solve from `x`. Nothing here is differentiable; `sensitivity` adds that to the result.

    Steps go on until they expect to have arrived. If the certificate does not agree, they resume from its reading.
    No step is taken if the input is `invalid`. `earlier` is the carry of a solve on the same data, resumed at `x`,
    whose sketch then serves this one too.
    """
    settings = recipe.settings
    limit = settings.step_limit() if problem.traits.convex else settings.step_limit(tuned=_MODEL_STEPS)
    bar, state = ProgressBar(settings.progress, limit), initial_state(settings.key, x.dtype)
    problem, zero, no, yes = problem.with_row_sizes(), jnp.zeros((), x.dtype), jnp.array(False), jnp.array(True)

    def advance(steps: _Steps, last_magnitude: Array) -> _Steps:
        count = steps.state.count
        may_move = (count < limit) & ~invalid & ~steps.paused  # Under `vmap`, lanes that have paused go on.
        state, carry, step = recipe.advance(problem, steps.state, steps.carry, may_move)
        log = steps.log.recorded(count, step.point.value, carry.progress.gap, steps.step_size, step.point.x)
        bar.show(state.count, carry.progress.gap, False)
        blocked = ~step.finite | ~step.sketch.factor.accurate | (state.count >= limit) | invalid
        paused = recipe.has_arrived(step, carry.progress) | blocked | (carry.progress.idle >= SETTLED)
        paused |= _may_be_unbounded(step, count, last_magnitude)
        step_size = jnp.where(step.moved, state.step_size, steps.step_size)
        after = _Steps(state, carry, log, step_size, steps.ray, paused, blocked)
        if steps.ray is None:
            return after
        # At the far end of a ray, rounding would hide its slope from the certificate.
        stay = _Steps(
            steps.state, carry._replace(x=step.point.x), log, steps.step_size, step.direction.vector, yes, yes
        )
        return select(step.move.endless, stay, after)

    def iterate_and_certify(last: _Round) -> _Round:
        steps = last.steps._replace(paused=last.finished)
        steps = lax.while_loop(lambda steps: ~steps.paused, lambda steps: advance(steps, last.magnitude), steps)

        idle, quadratic = steps.carry.progress.idle, read(problem, steps.carry.x)
        (sketch, is_exact, carry), point = recipe.evidence(quadratic, steps.carry), quadratic.point
        evidence = Evidence(sketch, carry.subsolution and carry.subsolution.prox, steps.ray)
        verdict, estimate, within_aim, suspect = certify(
            quadratic, evidence, recipe.accuracy, tests, iterates=not is_exact
        )

        done = (verdict.optimal & (within_aim | (idle >= SETTLED))) | verdict.unbounded | ~verdict.finite
        # A loss that may be unbounded and has lost all its digits since the last round would underflow next.
        faded = suspect & (point.magnitude < epsilon(x) * last.magnitude)
        finished = done | faded | steps.blocked | (idle >= STALLED)
        steps = steps._replace(
            carry=carry.resumed(*_zero_if_vanished(problem, point, x, ~finished)),
            log=steps.log.recorded(steps.state.count, point.value, estimate, steps.step_size, point.x),
        )
        return _Round(steps, point.value, point.magnitude, verdict, jnp.asarray(suspect), finished)

    carry = recipe.init(problem, _starting_point(problem, x), state) if earlier is None else earlier.restarted()
    ray = None if problem.traits.bounded_below or problem.proximal is not None else jnp.zeros_like(x)
    steps = _Steps(state, carry, Log.empty(limit, x, settings.record_iterates), zero, ray, no, no)
    first = _Round(steps, zero, zero, Verdict.unproven(x), no, no)
    steps, value, _, verdict, suspect, _ = lax.while_loop(lambda last: ~last.finished, iterate_and_certify, first)

    carry, count, sketch = steps.carry, steps.state.count, recipe.last_sketch(steps.carry)
    bar.show(count, verdict.gap, True)
    invalid |= any_flaw(problem.flaws_if_not_finite(verdict.finite))
    status = verdict.status(invalid, (count >= limit) & (carry.progress.idle < STALLED))
    needs_rescue = has_answer(status) & (suspect | recipe.careful_may_help(status, sketch))
    if not problem.traits.convex:  # The careful method mends a model's derivatives wherever its value is finite.
        needs_rescue |= ~verdict.finite & jnp.isfinite(value)
    return Answer(
        carry.x, value, verdict.gap, status, count, steps.log.history(), needs_rescue, sketch, carry, recipe.method
    )


def _zero_if_vanished(problem: Problem, point: Point, start: Array, goes_on: Array) -> tuple[Array, Images]:
    """Where steps resume, and the images there: at zero, if `x` has all but vanished and zero is no worse.

    Steps towards an answer of zero whose value is zero never meet a relative tolerance, since it shrinks with them.
    """

    def is_no_worse() -> Array:
        value, inside = value_when_scaled(problem, point, jnp.zeros_like(point.value))
        return (value <= point.value) & inside

    has_vanished = goes_on & (point.x @ point.x < epsilon(start) * (start @ start))
    kept = 1 - when(has_vanished, is_no_worse, has_vanished).astype(start.dtype)
    return jax.tree.map(lambda leaf: kept * leaf, (point.x, point.images))


def _may_be_unbounded(step: Step, count: Array, last_magnitude: Array) -> Array:
    """Whether steps that are still far from an end should pause, so that the certificate can look for a ray.

    Steps pause each time that their count doubles, and before a fading loss can underflow.
    """
    far = (step.direction.gap > _FAR * step.point.magnitude) | step.sketch.factor.singular
    due = (count & (count - 1) == 0) | (step.point.magnitude < epsilon(last_magnitude) * last_magnitude)
    return (count >= _LATE) & far & due


def _starting_point(problem: Problem, x: Array) -> Array:
    def feasible(x: Array) -> Array:
        if problem.proximal is None:
            return x
        return jnp.where(jnp.isfinite(x).all(), problem.proximal.nearest(x), x)

    return start_below_kinks(problem, feasible(x), feasible(jnp.zeros_like(x)))
