"""The certificate of the Newton family: the only source of its `CONVERGED` and `UNBOUNDED`.

The certificate computes the value, the gradient `g` and the Hessian `H` at the answer afresh from the data, and knows
nothing of the steps that led there. It calls the answer optimal if the loss is zero to rounding and cannot be
negative, or else if all of these hold:

1. An upper bound on the gap `gᵀH⁻¹g / 2`, half the squared Newton decrement, is within the tolerance.
2. A further Newton step would leave every example's prediction about as it is.
3. For a convex problem, what rounding hides from the decrement is within the tolerance too.
4. For a model, no parameter has run off to a plateau on which it has no influence.

It calls the problem unbounded if it can follow a ray along which the value falls for ever.

For a model's loss, `H` is the Gauss-Newton matrix, so the gap is that of the linearized model. For a likelihood it is
the true Hessian, since the outer products of the scores can overstate that by any factor.

The method lends a factored sketch, with a bound on that sketch's error, and perhaps a multiplier or a ray. None of
these can make a false claim pass: a poor one only leaves the answer unproven.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import clear_of_rounding, divide, epsilon, half_the_digits
from jaxsketch.linalg import MOST_ITERATIONS, Factor
from jaxsketch.objectives.proximal import Prox
from jaxsketch.solvers.common.problem import Point, Problem
from jaxsketch.solvers.common.verdict import Finding, Verdict
from jaxsketch.solvers.newton.damping import NEGLIGIBLE_REWEIGHTING
from jaxsketch.solvers.newton.decrement import Decrement, Tangent, by_sketch, null_gain, refined
from jaxsketch.solvers.newton.plateau import coordinate_gain, is_on_plateau, size_in_the_data
from jaxsketch.solvers.newton.preconditioner import Preconditioner
from jaxsketch.solvers.newton.recipe import Step
from jaxsketch.solvers.newton.records import Quadratic, Tolerance
from jaxsketch.solvers.newton.steering import steered
from jaxsketch.solvers.newton.stopping import SURELY_REACHABLE, Accuracy, squared_size
from jaxsketch.solvers.newton.unbounded import falls_for_ever, rise_when_doubled

Test = Callable[[Quadratic, Preconditioner], Finding]
"""A further test, which a ready-made problem adds to the certificate."""


class Certificate(NamedTuple):
    """A verdict, and what the loop needs to decide whether to take more steps."""

    verdict: Verdict
    estimate: Array
    """The best estimate of the gap, for the history. The verdict holds an upper bound instead."""
    within_aim: Array
    """Whether the gap meets the tight tolerance, and not just the loose one."""
    may_be_unbounded: Array | bool
    """Whether a lean certificate found that doubling `x` lowers the value. Only a careful one follows that up."""


def read(problem: Problem, x: Array) -> Quadratic:
    """The problem's own quadratic approximation at `x`, computed from the data."""
    # Behind the barrier the kernels are the same as a step's, and so compile only once.
    images, trace = lax.optimization_barrier(problem.images(x)), jnp.array(NEGLIGIBLE_REWEIGHTING / 2, x.dtype)
    point = steered(problem, problem.point(x, images))
    # Without a trace of reweighting, a loss with linear tails may have no curvature at all.
    return Quadratic(problem, point, problem.reweighted(trace).hessian(point.images))


class Evidence(NamedTuple):
    """What a method lends to the certificate, to save it work."""

    sketch: Preconditioner
    """The factored sketch from the last step, with a distortion that holds at the answer."""
    contact: Prox | None
    """Over a set, a multiplier and the point at which it holds."""
    ray: Array | None
    """If the objective may be unbounded below, a direction along which a search has found no end, or else zeros."""


def certify(
    quadratic: Quadratic, evidence: Evidence, accuracy: Accuracy, tests: Sequence[Test], *, iterates: bool
) -> Certificate:
    """What can be proved of the point at which `read` has formed `quadratic`.

    If `iterates` is true, conjugate gradients on the unsketched Hessian tighten the bound that the sketch gives.
    """
    problem, point, (sketch, contact, ray) = quadratic.problem, quadratic.point, evidence
    convex, size = problem.traits.convex, squared_size(sketch.scale, point.x)

    # The tolerance: the gap to aim for, and a looser one that is acceptable if rounding allows no better.
    rise, doubling_is_feasible = rise_when_doubled(problem, point)
    if not convex:
        size = size_in_the_data(size, point.value, rise)
    aim = accuracy.aim(point.magnitude, size, convex)
    acceptable = accuracy.acceptable(aim, point.magnitude, size, sketch.factor.amplification)

    # Optimality. The floor is the gap that rounding `x` leaves, which every figure includes.
    decrement = _gap(quadratic, sketch, contact, aim.above_floor, acceptable - aim.floor, iterates)
    bound, estimate = decrement.bound + aim.floor, decrement.gap + aim.floor
    stationary = sketch.factor.accurate & (bound <= acceptable) & _has_settled(problem, decrement, accuracy.tol)
    if not convex:
        stationary &= ~is_on_plateau(problem, point, sketch)
    exact = _is_exact_fit(problem, point, aim._replace(gap=acceptable))
    # The decrement has rounding of its own, which the reported gap allows for as far as the tolerance leaves room.
    reported = jnp.maximum(bound, jnp.minimum(2 * estimate, acceptable))
    gap = jnp.where(exact, point.value + aim.floor, jnp.where(stationary, reported, estimate))

    finite = jnp.isfinite(point.value + (0 * point.gradient) @ point.x)
    gap = jnp.where(jnp.isnan(gap) | ~finite, jnp.inf, gap)
    optimal = (stationary | exact) & ~has_underflowed(
        point.magnitude, divide(point.gradient, sketch.scale), sketch.scale * point.x
    )
    verdict = Verdict.unproven(gap)._replace(gap=gap, finite=finite, optimal=optimal)

    # Unboundedness.
    may_be_unbounded = not sketch.careful and (rise < 0) & doubling_is_feasible
    if sketch.careful:
        verdict = verdict._replace(unbounded=finite & falls_for_ever(problem, point, sketch.factor, ray))
    else:
        verdict = verdict._replace(optimal=verdict.optimal & jnp.logical_not(may_be_unbounded))

    # Further tests, which can only widen the gap or refuse the answer.
    if convex:
        verdict = verdict.subject_to(_hidden_by_rounding(sketch.factor, point, size, accuracy.tol), accuracy.tol)
    for test in tests:
        verdict = verdict.subject_to(test(quadratic, sketch), accuracy.tol)
    return Certificate(verdict, jnp.fmin(estimate, verdict.gap), jnp.minimum(gap, bound) <= aim.gap, may_be_unbounded)


def certify_step(problem: Problem, step: Step, tol: Any) -> Verdict:
    """What one step has proved on its way, for a driver that has no last point to read: optax, or a barrier.

    The step's recipe must not be `certified`, so that its direction carries a bound.
    """
    if step.verdict is not None:
        return step.verdict
    point, direction, tolerance = step.point, step.direction, step.tolerance
    bound = direction.bound + tolerance.floor
    decrement = Decrement(direction.vector, direction.gap, bound)
    stationary = (bound <= tolerance.gap) & _has_settled(problem, decrement, tol)
    if not problem.traits.convex and problem.proximal is None:
        faint = coordinate_gain(point.gradient, step.sketch.scale) > tolerance.above_floor
        stationary &= ~faint & step.sketch.scale.any()
    exact = _is_exact_fit(problem, point, tolerance)
    gap = jnp.where(exact, point.value, jnp.where(stationary, direction.bound, direction.gap)) + tolerance.floor
    unbounded = step.move.endless & (not problem.traits.bounded_below)
    return Verdict(jnp.where(step.finite, gap, jnp.inf), step.finite, stationary | exact, unbounded=unbounded)


def _gap(
    quadratic: Quadratic, sketch: Preconditioner, contact: Prox | None, wanted: Array, acceptable: Array, iterates: bool
) -> Decrement:
    """Half the squared Newton decrement, refined until its bound is below `wanted`, or failing that `acceptable`.

    Over a set, the tangent plane at `contact` replaces the set. That relaxes the problem, so the gap is still a bound.
    """
    problem, gradient, of_set = quadratic.problem, quadratic.point.gradient, jnp.zeros_like(wanted)
    if problem.proximal is not None and contact is not None:
        normal, slack = Tangent.of(problem.proximal, contact, quadratic.point.x)
        gradient += normal
        of_set = slack + null_gain(quadratic, sketch, gradient)
    decrement = by_sketch(quadratic, sketch, gradient)
    if iterates:
        iterations = jnp.where((decrement.bound > wanted - of_set) & sketch.factor.accurate, MOST_ITERATIONS, 0)
        decrement = refined(quadratic, sketch, gradient, decrement, iterations, wanted - of_set, acceptable - of_set)
    # Damping, or the curvature assumed of null directions, can hide a parameter of faint influence from the solve.
    alone = 0.0 if problem.traits.convex else coordinate_gain(gradient, sketch.scale)
    return Decrement(decrement.solved, *(of_set + jnp.maximum(gap, alone) for gap in decrement[1:]))


def _has_settled(problem: Problem, decrement: Decrement, tol: Any) -> Array | bool:
    """Whether a Newton step would leave every example's prediction about as it is.

    The default tolerance is relative to a sum, in which a few huge examples can drown the rest.
    """
    if tol is not None:
        return True
    pairs = zip(problem.objective.terms, problem.images(decrement.solved), strict=True)
    return ~jnp.array([term.changes_too_much(change) for term, change in pairs]).any()


def _is_exact_fit(problem: Problem, point: Point, tolerance: Tolerance) -> Array | bool:
    """Whether a loss that cannot be negative is zero but for rounding. That needs no curvature to confirm it."""
    return problem.traits.non_negative and point.value <= jnp.minimum(tolerance.gap, SURELY_REACHABLE * tolerance.floor)


def has_underflowed(magnitude: Array, step: Array, x: Array) -> Array:
    """Whether the value is too small for the dtype to hold a gap, while the gradient still calls for a `step`."""
    is_lost, (length, size) = magnitude < jnp.finfo(x.dtype).tiny / epsilon(x), jnp.abs(jnp.stack([step, x])).max(1)
    return is_lost & (length > clear_of_rounding(x) * size)


def _hidden_by_rounding(factor: Factor, point: Point, size: Array, tol: Any) -> Finding:
    """What rounding hides from the decrement. With an unclear rank, only an exact fit meets the default tolerance."""
    hidden, unclear = factor.unresolved(size, point.data_magnitude)
    return Finding(hidden, tol is not None or jnp.logical_not(unclear) | (hidden <= half_the_digits(size) ** 3 * size))
