"""The choice of a method's parts. No other module reads the switches that decide it."""

import enum

from jaxsketch.linalg import MOST_ITERATIONS, Factor
from jaxsketch.sketching.plan import Policy
from jaxsketch.solvers.common.problem import Problem
from jaxsketch.solvers.common.settings import Settings
from jaxsketch.solvers.newton.damping import Damping, Levenberg, Reweighting
from jaxsketch.solvers.newton.descent import ConjugateDescent, NewtonDescent, ProximalDescent
from jaxsketch.solvers.newton.search import Backtracking, Secant
from jaxsketch.solvers.newton.sketcher import Fixed, Reusing, Sketcher
from jaxsketch.solvers.newton.step import Method
from jaxsketch.solvers.newton.stopping import Answer, Online, Stopping

_FLATNESS = 0.05  # What a search leaves of the slope. Less saves steps, and costs trials.
_NON_CONVEX_FLATNESS = 0.3  # Each trial then runs the model, and an exact search gains less.
_TUNED_SUBPROBLEM, _PLAIN_SUBPROBLEM = 1e-3, 1e-6  # The share of its decrease that a subproblem may leave.
_UPDATE_ITERATIONS = 100  # Of conjugate gradients in a training step, whose curvature the next batch changes.


class Goal(enum.Enum):
    """What a driver takes steps for."""

    ANSWER = enum.auto()
    CENTER = enum.auto()
    UPDATE = enum.auto()


def choose_method(
    problem: Problem, settings: Settings, goal: Goal, *, factor: Factor | None = None, fixed_damping: bool = False
) -> Method:
    """`factor` is a preconditioner for every step, if the curvature is known never to change."""
    over, transient = problem.proximal, goal is not Goal.ANSWER
    policy = Policy(settings.sketch, settings.accelerate, transient, constrained=over is not None)
    rule = {Goal.ANSWER: Answer, Goal.CENTER: Stopping, Goal.UPDATE: Online}[goal]
    stopping = rule(settings.tol, settings.to_rounding, takes_last_step=settings.accelerate or over is not None)

    if not settings.accelerate:
        step = NewtonDescent() if over is None else ProximalDescent(over, _PLAIN_SUBPROBLEM)
        a, b = settings.sufficient_decrease, settings.backtrack
        return Method(Damping(), Sketcher(policy), step, stopping, Backtracking(a, b))  # Algorithms 1 and 2

    adapts = problem.needs_damping and not fixed_damping and goal is not Goal.CENTER
    damping = Levenberg() if adapts else Damping()
    sketcher = Fixed(policy, factor) if factor is not None else Sketcher(policy) if transient else Reusing(policy)
    iterations = _UPDATE_ITERATIONS if goal is Goal.UPDATE else MOST_ITERATIONS
    return Method(
        Reweighting(damping) if problem.has_linear_tails else damping,
        sketcher,
        ConjugateDescent(iterations) if over is None else ProximalDescent(over, _TUNED_SUBPROBLEM, iterations),
        stopping,
        Secant(_FLATNESS if problem.convex else _NON_CONVEX_FLATNESS),
    )
