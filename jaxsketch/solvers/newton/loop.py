"""Iterate, then certify: the paper's Algorithms 1 and 2 on one objective."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import any_flaw, epsilon, select
from jaxsketch.linalg import Factor
from jaxsketch.objectives.proximal import Prox
from jaxsketch.solvers.common.problem import Images, Problem
from jaxsketch.solvers.common.progress import ProgressBar
from jaxsketch.solvers.common.settings import Settings
from jaxsketch.solvers.common.solution import History, Log
from jaxsketch.solvers.common.verdict import Verdict, has_answer, has_failed, has_stalled
from jaxsketch.solvers.newton.certificate import Evidence, Test, certify, read
from jaxsketch.solvers.newton.methods import Goal, choose_method
from jaxsketch.solvers.newton.sketcher import Preconditioner
from jaxsketch.solvers.newton.steering import start_below_kinks
from jaxsketch.solvers.newton.step import Carry, Info, newton_step
from jaxsketch.solvers.newton.stopping import SETTLED, STALLED
from jaxsketch.solvers.newton.subsampling import Subsample, Subsampling
from jaxsketch.solvers.state import NewtonSketchState, initial_state

_MODEL_STEPS = 1000  # A model's steps are cheap, and its valleys long.
_LATE, _FAR = 8, 1e-3  # A solve whose relative gap is still `_FAR` after `_LATE` steps is tested for unboundedness.


class Answer(NamedTuple):
    """Where a solve ended, in flat coordinates and with no derivatives."""

    x: Array
    images: Images
    value: Array
    gap: Array
    status: Array
    num_steps: Array
    history: History
    needs_rescue: Array | bool
    """Whether the careful method might prove what the lean one has not."""
    sketch: Preconditioner
    """The last factored sketch, which preconditions the derivatives' solves."""
    contact: Prox | None
    """Over a set, the last multiplier and the point at which it holds."""
    carry: Carry
    """The last carry, whose sketch can serve a further solve on the same data."""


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
    problem: Problem,
    settings: Settings,
    x: Array,
    invalid: Array,
    *,
    factor: Factor | None = None,
    tests: Sequence[Test] = (),
    earlier: tuple[Carry, Images] | None = None,
) -> Answer:
    """Solve from `x`. Nothing here is differentiable; `sensitivity` adds that to the result.

    Steps go on until they expect to have arrived. If the certificate does not agree, they resume from its reading.
    No step is taken if the input is `invalid`. `factor` preconditions every step, if the curvature never changes.
    `earlier` holds the carry of a solve on the same data, whose sketch then serves this one too, and the images of `x`.
    """
    limit = settings.step_limit() if problem.traits.convex else settings.step_limit(tuned=_MODEL_STEPS)
    bar, state = ProgressBar(settings.progress, limit), initial_state(settings.key, x.dtype)
    problem, zero, no, yes = problem.with_row_sizes(), jnp.zeros((), x.dtype), jnp.array(False), jnp.array(True)
    method = choose_method(problem, x, settings, Goal.ANSWER if earlier is None else Goal.PATH, factor=factor)

    def step(steps: _Steps, last_magnitude: Array) -> _Steps:
        count = steps.state.count
        may_move = (count < limit) & ~invalid & ~steps.paused  # Under `vmap`, lanes that have paused go on.
        state, carry, info = newton_step(method, problem, steps.state, steps.carry, may_move)
        log = steps.log.recorded(count, info.point.value, carry.progress.gap, steps.step_size, info.point.x)
        bar.show(state.count, carry.progress.gap, False)
        arrived = method.stopping.expects_end(info.direction, info.tolerance, info.sketch.distortion, carry.progress)
        blocked = ~info.finite | ~info.sketch.factor.accurate | (state.count >= limit) | invalid
        paused = arrived | blocked | (carry.progress.idle >= SETTLED) | _may_be_unbounded(info, count, last_magnitude)
        after = _Steps(
            state, carry, log, jnp.where(info.moved, state.step_size, steps.step_size), steps.ray, paused, blocked
        )
        if steps.ray is None:
            return after
        # At the far end of a ray, rounding would hide its slope from the certificate.
        stay = steps._replace(
            carry=carry._replace(x=info.point.x), ray=info.direction.vector, log=log, paused=yes, blocked=yes
        )
        return select(info.move.endless, stay, after)

    def iterate_and_certify(last: _Round) -> _Round:
        steps = last.steps._replace(paused=last.finished)
        steps = lax.while_loop(lambda steps: ~steps.paused, lambda steps: step(steps, last.magnitude), steps)

        carry, idle, quadratic = steps.carry, steps.carry.progress.idle, read(problem, steps.carry.x)
        sketch, kept = method.sketcher.at_answer(quadratic, carry.sketcher)
        iterates = settings.rescue or not method.sketcher.has_exact_factor(kept)
        evidence, point = Evidence(sketch, method.descent.contact(carry.descent), steps.ray), quadratic.point
        verdict, estimate, within_aim, suspect = certify(
            quadratic, evidence, method.stopping.accuracy, tests, iterates=iterates
        )

        done = (verdict.optimal & (within_aim | (idle >= SETTLED))) | verdict.unbounded | ~verdict.finite
        # A loss that may be unbounded and has lost all its digits since the last round would underflow next.
        faded = suspect & (point.magnitude < epsilon(x) * last.magnitude)
        steps = steps._replace(
            carry=carry._replace(sketcher=kept, search=method.search.resumed(point.images)),
            log=steps.log.recorded(steps.state.count, point.value, estimate, steps.step_size, point.x),
        )
        return _Round(
            steps,
            point.value,
            point.magnitude,
            verdict,
            jnp.asarray(suspect),
            done | faded | steps.blocked | (idle >= STALLED),
        )

    if earlier is None:
        x = _starting_point(problem, x)
        if factor is None and (subsample := Subsample.of(problem, x, settings)):
            x = subsample.improved_start(x, settings)
            method = method._replace(sketcher=Subsampling(method.sketcher.policy, method.sketcher, subsample))
        carry = Carry.at(x, method, problem, state)
    else:
        carry = earlier[0].restarted()._replace(x=x, search=method.search.resumed(earlier[1]))
    ray = None if problem.traits.bounded_below or problem.proximal is not None else jnp.zeros_like(x)
    steps = _Steps(state, carry, Log.empty(limit, x, settings.record_iterates), zero, ray, no, no)
    first = _Round(steps, zero, zero, Verdict.unproven(x), no, no)
    steps, value, _, verdict, suspect, _ = lax.while_loop(lambda last: ~last.finished, iterate_and_certify, first)

    carry, count, sketch = steps.carry, steps.state.count, method.sketcher.last(steps.carry.sketcher)
    bar.show(count, verdict.gap, True)
    status = verdict.status(
        invalid | any_flaw(problem.flaws_if_not_finite(verdict.finite)),
        (count >= limit) & (carry.progress.idle < STALLED),
    )
    needs_rescue = has_answer(status) & (suspect | _careful_differs(sketch, status))
    if not problem.traits.convex:  # The careful method mends a model's derivatives wherever its value is finite.
        needs_rescue |= ~verdict.finite & jnp.isfinite(value)
    contact, images = method.descent.contact(carry.descent), method.search.images(problem, carry.x, carry.search)
    history = steps.log.history()
    return Answer(carry.x, images, value, verdict.gap, status, count, history, needs_rescue, sketch, contact, carry)


def blank_carry(problem: Problem, settings: Settings, x: Array) -> Carry:
    """The carry to pass as `earlier` to the first solve on a path. It holds no sketch yet."""
    return Carry.at(x, choose_method(problem, x, settings, Goal.PATH), problem, initial_state(settings.key, x.dtype))


def _careful_differs(sketch: Preconditioner, status: Array) -> Array:
    """Whether a lean solve that ended with this sketch and status has failed where a careful one might not."""
    if not sketch.plan.policy.damped:
        return has_stalled(status)
    # A network's small sketch is factored in one way only. With few parameters, the careful steps are better too.
    return has_failed(status) if sketch.plan.is_exact else ~sketch.factor.accurate


def _may_be_unbounded(info: Info, count: Array, last_magnitude: Array) -> Array:
    """Whether steps that are still far from an end should pause, so that the certificate can look for a ray.

    Steps pause each time that their count doubles, and before a fading loss can underflow.
    """
    far = (info.direction.gap > _FAR * info.point.magnitude) | info.sketch.factor.singular
    due = (count & (count - 1) == 0) | (info.point.magnitude < epsilon(last_magnitude) * last_magnitude)
    return (count >= _LATE) & far & due


def _starting_point(problem: Problem, x: Array) -> Array:
    def feasible(x: Array) -> Array:
        if problem.proximal is None:
            return x
        return jnp.where(jnp.isfinite(x).all(), problem.proximal.nearest(x), x)

    return start_below_kinks(problem, feasible(x), feasible(jnp.zeros_like(x)))
