"""What the barrier method can prove: a lower bound on the minimum, that no point is feasible, or that none is least."""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import by_precision, endless, epsilon, half_the_digits
from jaxsketch.linalg import MOST_ITERATIONS, conjugate_gradients
from jaxsketch.objectives.barriers import Charge
from jaxsketch.solvers.barrier.central_path import Center, objective_range
from jaxsketch.solvers.barrier.constraints import slack_of
from jaxsketch.solvers.common.derivatives import gradient_of
from jaxsketch.solvers.common.problem import Problem
from jaxsketch.solvers.common.program import Program
from jaxsketch.solvers.common.verdict import Verdict

# The default gap over the objective, in float64 and float32, and what will do once rounding has stopped progress.
_TIGHT, _LOOSE = (1e-8, 1e-4), (1e-6, 3e-3)
_RANGE_SHARE = 1e-6  # Of the objective's range, which stands for its size when the minimum is near zero.
_VALUE_ROUNDING = 4  # In ε of the value, which the gap cannot go below.
_LEVERS = (3.0, 10.0, 30.0, 100.0, 300.0)  # How far to try extrapolating the multipliers. Each costs a pass.
_PREDICTOR_ACCURACY = 1e-6  # Squared. A coarser tangent would spoil the longest lever.
_RAY_POWER = 0.4  # The power of ε to which a direction must keep off the constraints to count as a ray.
_PROOF = 1e4  # How far a shortfall of the slacks must exceed its own gap to prove infeasibility.
_LEAST_SHORTFALL = 0.6  # The power of ε, times the slacks' size, below which a shortfall may be rounding.


def objective_size(problem: Problem, x: Array, value: Array, first_gap: Array) -> Array:
    """What the default tolerance is relative to. A constant in the objective loosens it only by its own rounding."""
    span = objective_range(problem, x)
    first_span = jnp.minimum(span, first_gap)
    size = jnp.minimum(jnp.abs(value), span + _VALUE_ROUNDING * epsilon(x) / by_precision(x, *_TIGHT) * jnp.abs(value))
    return jnp.maximum(size, _RANGE_SHARE * jnp.where(first_span > 0, first_span, 1.0))


def is_optimal(gap: Array, size: Array, tol: Array | None, stuck: Array | bool) -> Array:
    """Whether a duality gap meets the tolerance. The default one is looser once the steps are `stuck`."""
    return gap <= (
        jnp.where(stuck, by_precision(gap, *_LOOSE), by_precision(gap, *_TIGHT)) * size if tol is None else tol
    )


def extrapolated_bound(program: Program, problem: Problem, center: Center, count: Array) -> Array:
    """A lower bound on the minimum that spares the constraints far from active, which float32 cannot drive down.

    A Newton step `Δ` towards the centre at `(1 + β) τ` gives multipliers that balance the gradient. They are valid
    if `x − Δ` is feasible, and those of the inactive constraints are less by `1 + β`. `problem` is the barrier
    problem of the `center`, and `count` is the number of constraints.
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
    (centering, tangent), (decrement, active), levers = steps.x, steps.energy, jnp.array(_LEVERS, x.dtype)
    # Twice the step and twice the active share leave room for the solves' error.
    valid = lax.map(lambda lever: jnp.all(slack_of(program, x - 2 * (centering + lever * tangent)) > 0), levers)
    gap = path.gap(x, count / (1 + jnp.where(valid, levers, 0.0).max()) + 2 * active, decrement, count)
    value = program.problem.value_at(x)
    return jnp.where(valid.any(), value - gap - epsilon(x) * jnp.abs(value), -jnp.inf)


def is_unbounded(program: Program, point: Center, count: Array, centered: Array, stuck: Array) -> Array:
    """Whether the centres have run far off while no constraint drew nearer, so that only the ridge holds them back."""
    x, path = point.x, point.path
    furthest = jnp.where(centered, endless(x), jnp.where(stuck, epsilon(x) ** -_RAY_POWER, jnp.inf))
    change = jnp.nan_to_num(slack_of(program, x) - slack_of(program, path.anchor), nan=0.0)
    escapes = change.min(initial=0.0) >= -(epsilon(x) ** _RAY_POWER) * jnp.abs(change).max(initial=0.0)
    return (path.ridge_term(x) / (count + 1) > furthest) & escapes


def equalities_conflict(rows: Array, rhs: Array, x: Array, start: Array) -> Array:
    """Whether `x`, the least-squares solution of the equalities that is nearest to `start`, still misses one."""
    size = jnp.abs(rows).sum(1) * (jnp.abs(x).max() + epsilon(x) * jnp.abs(start).max()) + jnp.abs(rhs)
    return jnp.any(jnp.abs(rows @ x - rhs) > half_the_digits(x) * size)


def inequalities_conflict(slack: Array, margin: Array, shortfall: Array, verdict: Verdict, slack_size: Array) -> Array:
    """Whether the least squared `shortfall` of the slacks below `margin`, which `verdict` is of, shows infeasibility.

    At that minimum the shortfalls are multipliers whose constraint gradients cancel. So if the slacks' sum with
    those weights is negative there, it is negative at every point.
    """
    price = Charge(margin).price(slack)
    violated = jnp.where(price > 0, price * slack, 0.0).sum() < -(price @ price) / 2
    real = (shortfall > _PROOF * verdict.gap) & (price.max() > epsilon(slack) ** _LEAST_SHORTFALL * slack_size)
    return verdict.optimal & violated & real
