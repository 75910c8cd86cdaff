"""The choice of a method's parts. No other module reads the switches that decide it."""

import enum

import jax
from jax import Array

from jaxsketch.linalg import MOST_ITERATIONS, Factor
from jaxsketch.sketches.unsketched import Identity
from jaxsketch.sketching.plan import Policy
from jaxsketch.sketching.training import has_few_parameters
from jaxsketch.solvers.common.problem import Problem
from jaxsketch.solvers.common.settings import Settings
from jaxsketch.solvers.newton.damping import Damping, Levenberg, Marquardt, Reweighting, SketchedMarquardt
from jaxsketch.solvers.newton.descent import ConjugateDescent, DampedDescent, NewtonDescent, ProximalDescent
from jaxsketch.solvers.newton.model_search import Geodesic, Parabolic, QuasiNewton
from jaxsketch.solvers.newton.search import Backtracking, Interior, Search, Secant
from jaxsketch.solvers.newton.sketcher import Deferring, Fixed, Reusing, Sketcher
from jaxsketch.solvers.newton.step import Method
from jaxsketch.solvers.newton.stopping import Answer, Online, Stopping

_FLATNESS = 0.05  # What a search leaves of the slope. Less saves steps, and costs trials.
_NON_CONVEX_FLATNESS = 0.3  # Each trial then runs the model, and an exact search gains less.
_TUNED_SUBPROBLEM, _PLAIN_SUBPROBLEM = 1e-2, 1e-6  # The share of its decrease that a subproblem may leave.
_UPDATE_ITERATIONS = 100  # Of conjugate gradients in a training step, whose curvature the next batch changes.
_SOLVES_ON_A_PATH = 3  # That share one sketch, which repays a larger one. More would suit only a fine path.
# A curve has few parameters, any of which can run off to a plateau; a network has many that stand in for each other.
_EXACT_DAMPING = Marquardt(aim=0.7, guard=1.0, reach=1e3)
_SKETCHED_DAMPING = SketchedMarquardt(aim=0.2, guard=0.1, reach=0.0)


class Goal(enum.Enum):
    """What a driver takes steps for."""

    ANSWER = enum.auto()
    PATH = enum.auto()
    CENTER = enum.auto()
    INTERIOR_POINT = enum.auto()
    UPDATE = enum.auto()
    DIRECTION = enum.auto()


def choose_method(
    problem: Problem,
    x: Array,
    settings: Settings,
    goal: Goal,
    *,
    factor: Factor | None = None,
    fixed_damping: bool = False,
) -> Method:
    """`factor` is a preconditioner for every step, if the curvature is known never to change."""
    over, transient = problem.proximal, goal not in (Goal.ANSWER, Goal.PATH)
    solves = _SOLVES_ON_A_PATH if goal is Goal.PATH else 1
    policy = Policy(settings.sketch, settings.accelerate, transient, constrained=over is not None, solves=solves)
    rule = {
        Goal.ANSWER: Answer,
        Goal.PATH: Answer,
        Goal.CENTER: Stopping,
        Goal.INTERIOR_POINT: Stopping,
        Goal.UPDATE: Online,
        Goal.DIRECTION: Online,
    }[goal]
    stopping = rule(settings.tol, settings.to_rounding, takes_last_step=settings.accelerate or over is not None)

    if not settings.accelerate:
        step = NewtonDescent() if over is None else ProximalDescent(over, _PLAIN_SUBPROBLEM)
        a, b = settings.sufficient_decrease, settings.backtrack
        return Method(Damping(), Sketcher(policy), step, stopping, Backtracking(a, b))  # Algorithms 1 and 2

    iterations = _UPDATE_ITERATIONS if rule is Online else MOST_ITERATIONS
    if not problem.convex and not fixed_damping and goal in (Goal.ANSWER, Goal.UPDATE):
        return _for_a_model(problem, x, policy, stopping, iterations)

    adapts = problem.needs_damping and not fixed_damping and rule is not Stopping
    damping = Levenberg() if adapts else Damping()
    renewing = Sketcher if transient else Deferring if over is None else Reusing
    return Method(
        Reweighting(damping, first_share=0.0) if problem.has_linear_tails else damping,
        renewing(policy) if factor is None else Fixed(policy, factor),
        ConjugateDescent(iterations) if over is None else ProximalDescent(over, _TUNED_SUBPROBLEM, iterations),
        stopping,
        (Interior if goal is Goal.CENTER else Secant)(_FLATNESS if problem.convex else _NON_CONVEX_FLATNESS),
    )


def _for_a_model(problem: Problem, x: Array, policy: Policy, stopping: Stopping, iterations: int) -> Method:
    """Levenberg-Marquardt: on the exact Gauss-Newton matrix if the parameters are few, and else on a small sketch."""
    over, few = problem.proximal, has_few_parameters(jax.eval_shape(lambda: problem.curvature(problem.images(x))))
    sketch = policy.sketch or (Identity() if few else None)
    search: Search
    if isinstance(sketch, Identity):
        damping, search = _EXACT_DAMPING, Geodesic()
    else:
        damping, search = _SKETCHED_DAMPING, (Parabolic if over else QuasiNewton)(_SKETCHED_DAMPING.aim)
    return Method(
        # Far from the data a robust loss has no curvature at all, which would leave the damping without units.
        Reweighting(damping, first_share=1.0) if problem.has_linear_tails else damping,
        Sketcher(policy._replace(sketch=sketch, damped=True)),
        DampedDescent(iterations) if over is None else ProximalDescent(over, _TUNED_SUBPROBLEM, iterations),
        stopping,
        search,
    )
