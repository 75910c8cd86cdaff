"""The barrier method's certificate: the tests that an answer is optimal, or a program infeasible or unbounded."""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import by_precision, epsilon, half_the_digits, practical_infinity
from jaxsketch.linalg import MOST_ITERATIONS, conjugate_gradients
from jaxsketch.objectives.barriers import SlackPenalty
from jaxsketch.solvers.barrier.central_path import Center, objective_range
from jaxsketch.solvers.barrier.constraints import slack_of
from jaxsketch.solvers.common.derivatives import gradient_of
from jaxsketch.solvers.common.problem import Problem
from jaxsketch.solvers.common.program import Program
from jaxsketch.solvers.common.verdict import Verdict

_TIGHT = (1e-8, 1e-4)  # The default tolerance on the gap, relative to the objective, in float64 and float32.
_LOOSE = (1e-6, 3e-3)  # The relative gap that is accepted once rounding has stopped progress, in float64 and float32.
_RANGE_FRACTION = 1e-6  # The fraction of the objective's range that stands for its size when the minimum is near zero.
_VALUE_ROUNDING = 4  # The default tolerance is never below this many ε of the objective's value.
# The values of `β` that `extrapolated_bound` tries. Each costs a pass over the constraints.
_EXTRAPOLATIONS = (3.0, 10.0, 30.0, 100.0, 300.0)
_PREDICTOR_ACCURACY = 1e-6  # The relative squared error of the path's tangent. More would spoil the largest `β`.
# Along a ray, no slack may fall by more than ε to this power of the largest change in a slack. The inverse of that
# number is how large the ridge's term must grow for a stuck point to count as far off.
_RAY_POWER = 0.4
_PROOF_RATIO = 1e4  # Phase I's minimum must exceed its own gap by this factor to prove infeasibility.
_LEAST_SHORTFALL = 0.6  # A shortfall below ε to this power, times the slacks' size, may be rounding and proves nothing.


def objective_size(problem: Problem, x: Array, value: Array, first_gap: Array) -> Array:
    """The size of the objective, to which the default tolerance is relative.

    The size is `|value|`, but no more than the objective's range near `x`, so that a constant in the objective loosens
    the tolerance only by its own rounding. `first_gap`, the gap at the first centre, caps the floor for a zero minimum.
    """
    span = objective_range(problem, x)
    first_span = jnp.minimum(span, first_gap)
    size = jnp.minimum(jnp.abs(value), span + _VALUE_ROUNDING * epsilon(x) / by_precision(x, *_TIGHT) * jnp.abs(value))
    return jnp.maximum(size, _RANGE_FRACTION * jnp.where(first_span > 0, first_span, 1.0))


def is_optimal(gap: Array, size: Array, tol: Array | None, stuck: Array | bool) -> Array:
    """Whether a duality gap is within `tol`, or by default within a fraction of `size` that is larger once `stuck`."""
    return gap <= (
        jnp.where(stuck, by_precision(gap, *_LOOSE), by_precision(gap, *_TIGHT)) * size if tol is None else tol
    )


def extrapolated_bound(program: Program, problem: Problem, center: Center, count: Array) -> Array:
    """A lower bound on the minimum from further along the central path than `center`, or `−inf` if none is found.

    Each constraint adds `1 / τ` to a centre's gap even if it is far from active, and in float32 `τ` cannot grow enough
    to make the sum small. A Newton step `Δ` towards the centre at `(1 + β) τ` gives multipliers that balance the
    gradient. They are valid if `x − Δ` is feasible, and those of the inactive constraints are smaller by the factor
    `1 + β`. `problem` is the barrier problem of `center`, and `count` is the number of inequalities.
    """
    x, images, factor, path = center
    solve = partial(
        conjugate_gradients,
        problem.curvature(images).times,
        precondition=factor.solve,
        accuracy=_PREDICTOR_ACCURACY,
        max_iterations=MOST_ITERATIONS,
    )
    gradients = jnp.stack([problem.point(x, images).gradient, path.weight * gradient_of(program.problem)(x)])
    steps = lax.map(solve, -gradients)
    (centering, tangent), (decrement, num_active), betas = steps.x, steps.energy, jnp.array(_EXTRAPOLATIONS, x.dtype)
    # The tangent's squared length estimates the number of active constraints. Doubling that number, and the step,
    # leaves room for the solves' error.
    valid = lax.map(lambda beta: jnp.all(slack_of(program, x - 2 * (centering + beta * tangent)) > 0), betas)
    gap = path.gap(x, count / (1 + jnp.where(valid, betas, 0.0).max()) + 2 * num_active, decrement, count)
    value = program.problem.value_at(x)
    return jnp.where(valid.any(), value - gap - epsilon(x) * jnp.abs(value), -jnp.inf)


def is_unbounded(program: Program, point: Center, count: Array, centered: Array, stuck: Array) -> Array:
    """Whether `point` has gone far from the anchor while no slack fell, so that only the ridge holds it back.

    Only a point that is `centered` or `stuck` can show this. `count` is the number of inequalities.
    """
    x, path = point.x, point.path
    threshold = jnp.where(centered, practical_infinity(x), jnp.where(stuck, epsilon(x) ** -_RAY_POWER, jnp.inf))
    change = jnp.nan_to_num(slack_of(program, x) - slack_of(program, path.anchor), nan=0.0)
    no_slack_falls = change.min(initial=0.0) >= -(epsilon(x) ** _RAY_POWER) * jnp.abs(change).max(initial=0.0)
    return (path.ridge_term(x) / (count + 1) > threshold) & no_slack_falls


def equalities_conflict(rows: Array, rhs: Array, x: Array, start: Array) -> Array:
    """Whether `x`, the least-squares solution of the equalities that is nearest to `start`, still misses one."""
    size = jnp.abs(rows).sum(1) * (jnp.abs(x).max() + epsilon(x) * jnp.abs(start).max()) + jnp.abs(rhs)
    return jnp.any(jnp.abs(rows @ x - rhs) > half_the_digits(x) * size)


def inequalities_conflict(slack: Array, margin: Array, shortfall: Array, verdict: Verdict, slack_size: Array) -> Array:
    """Whether a minimum of phase I's objective, `½ Σ max(0, margin − slack)²`, shows that no point is feasible.

    `shortfall` is the value of that objective, `verdict` says whether it is the minimum, and `slack_size` is a typical
    slack. At the minimum, the amounts `max(0, margin − slack)` are multipliers whose constraint gradients cancel. So if
    the slacks' sum with those weights is negative there, it is negative at every point.
    """
    multipliers = SlackPenalty(margin).multiplier(slack)
    violated = jnp.where(multipliers > 0, multipliers * slack, 0.0).sum() < -(multipliers @ multipliers) / 2
    above_gap = shortfall > _PROOF_RATIO * verdict.gap
    significant = above_gap & (multipliers.max() > epsilon(slack) ** _LEAST_SHORTFALL * slack_size)
    return verdict.optimal & violated & significant
