"""The recipes that make a method from five parts, and the choice among them."""

import enum

import jax
from jax import Array

from jaxsketch.base import by_precision, epsilon
from jaxsketch.linalg import MOST_ITERATIONS, Curvature, Factor
from jaxsketch.sketches.embedding import Embedding
from jaxsketch.sketches.signs import SparseSigns
from jaxsketch.sketches.unsketched import Identity
from jaxsketch.sketching.plan import Policy
from jaxsketch.sketching.training import has_few_parameters
from jaxsketch.solvers.common.problem import Problem
from jaxsketch.solvers.common.settings import Settings
from jaxsketch.solvers.newton import minibatch
from jaxsketch.solvers.newton.damping import (
    Damping,
    Levenberg,
    Marquardt,
    OnlineMarquardt,
    Reweighting,
    SketchedMarquardt,
)
from jaxsketch.solvers.newton.descent import (
    ConjugateDescent,
    Descent,
    NewtonDescent,
    ProximalDescent,
)
from jaxsketch.solvers.newton.model_descent import DampedDescent, SecondOrderDescent
from jaxsketch.solvers.newton.model_search import Geodesic, Parabolic, QuasiNewton
from jaxsketch.solvers.newton.search import Backtracking, Interior, Secant
from jaxsketch.solvers.newton.sketcher import Deferring, Fixed, Reusing, Sketcher, Undamping
from jaxsketch.solvers.newton.step import Method
from jaxsketch.solvers.newton.stopping import Predicting, Stopping
from jaxsketch.solvers.newton.tolerances import Accuracy
from jaxsketch.solvers.state import MinibatchState

_FLATNESS = 0.05  # The fraction of the slope that a search may leave. Less saves steps, and costs trials.
_NON_CONVEX_FLATNESS = 0.3  # It is larger for a model, which each trial has to run.
_TUNED_SUBPROBLEM, _PLAIN_SUBPROBLEM = 1e-2, 1e-6  # The fraction of its decrease that a subproblem may leave.
_UPDATE_ITERATIONS = 100  # The most conjugate-gradient iterations in a training step, whose curvature is fleeting.
_SOLVES_ON_A_PATH = 3  # Solves for which a path sizes each sketch. More would suit only a fine path.
# A curve has few parameters, any of which can run off to a plateau; a network has many that stand in for each other.
_EXACT_DAMPING = Marquardt(aim=0.7, guard=1.0, reach=1e3)
_ONLINE_DAMPING = OnlineMarquardt(aim=0.7, guard=1.0, reach=1e3)
# A network's damping in float64 and in float32. A strong guard damps all parameters alike and lets the damping fall
# further, which float32's rounding does not allow.
_SKETCHED_DAMPING = (
    SketchedMarquardt(aim=0.3, guard=10.0, reach=0.0),
    SketchedMarquardt(aim=0.3, guard=0.1, reach=0.0),
)
_FIRST_TRIAL = 0.6  # The first step size for a small sketch. At twice the aim, one trial tells if damping may fall.


class Goal(enum.Enum):
    """What a driver takes steps for."""

    ANSWER = enum.auto()
    """The minimizer of one problem."""
    PATH = enum.auto()
    """The minimizer of one of a sequence of nearby problems."""
    CENTER = enum.auto()
    """A centre of the barrier method."""
    INTERIOR_POINT = enum.auto()
    """A strictly feasible start for the barrier method."""
    UPDATE = enum.auto()
    """One update of `newton_sketch`."""
    DIRECTION = enum.auto()
    """One direction of `scale_by_newton_sketch`."""

    @property
    def is_certified(self) -> bool:
        """Whether a certificate follows the steps. If none does, the steps have to bound the gap themselves."""
        return self in (Goal.ANSWER, Goal.PATH)

    @property
    def is_online(self) -> bool:
        """Whether each step may see a new objective, which need not be convex."""
        return self in (Goal.UPDATE, Goal.DIRECTION)


def choose_method(
    problem: Problem,
    x: Array,
    settings: Settings,
    goal: Goal,
    *,
    factor: Factor | None = None,
    fixed_damping: bool = False,
) -> Method:
    """The five parts that suit this problem and goal, from its traits and shapes alone.

    `factor` is a preconditioner for every step, if the curvature is known never to change. `fixed_damping` says that
    the user has named the damping. With `settings.rescue` the method is the careful one, whose factors bear any
    conditioning.
    """
    policy = Policy(
        settings.sketch,
        tuned=settings.accelerate,
        transient=not goal.is_certified,
        constrained=problem.proximal is not None,
        solves=_SOLVES_ON_A_PATH if goal is Goal.PATH else 1,
        careful=settings.rescue,
    )
    accuracy = Accuracy(settings.tol, settings.to_rounding, resolution=epsilon(x) ** 2 * x)
    rule = Predicting if settings.accelerate or policy.constrained else Stopping
    stopping = rule(accuracy, problem.traits.convex and not goal.is_online)
    if not settings.accelerate:
        return _newton_sketch(problem, settings, policy, stopping)
    if problem.traits.convex or fixed_damping or goal not in (Goal.ANSWER, Goal.UPDATE):
        return _accelerated_newton_sketch(problem, goal, policy, stopping, factor, fixed_damping)
    if suits_exact_gauss_newton(problem, x, policy.sketch):
        return _levenberg_marquardt(problem, goal, policy, stopping, tall=not _shapes(problem, x).is_low_rank)
    return _sketched_levenberg_marquardt(problem, goal, policy, stopping)


def suits_exact_gauss_newton(problem: Problem, x: Array, named: Embedding | None) -> bool:
    """Whether a model is solved unsketched: because the user has `named` the identity, or it has few parameters."""
    return isinstance(named, Identity) or (named is None and has_few_parameters(_shapes(problem, x)))


def _shapes(problem: Problem, x: Array) -> Curvature:
    return jax.eval_shape(lambda: problem.curvature(problem.images(x)))


def _newton_sketch(problem: Problem, settings: Settings, policy: Policy, stopping: Stopping) -> Method:
    """The paper's Algorithms 1 and 2."""
    descent: Descent = NewtonDescent(MOST_ITERATIONS, bounds_gap=True)
    if problem.proximal is not None:
        descent = ProximalDescent(MOST_ITERATIONS, False, problem.proximal, _PLAIN_SUBPROBLEM)
    search = Backtracking(settings.sufficient_decrease, settings.backtrack)
    return Method(Damping(), Sketcher(policy), descent, stopping, search)


def _accelerated_newton_sketch(
    problem: Problem, goal: Goal, policy: Policy, stopping: Stopping, factor: Factor | None, fixed_damping: bool
) -> Method:
    """Conjugate steps on a sketch that is reused, with a nearly exact search."""
    adapts = problem.traits.damped and not fixed_damping and (goal.is_certified or goal.is_online)
    damping = Levenberg() if adapts else Damping()
    renewing = Sketcher if policy.transient else Reusing if policy.constrained else Deferring
    return Method(
        Reweighting(damping, first_fraction=0.0) if problem.traits.has_linear_tails else damping,
        renewing(policy) if factor is None else Fixed(policy, factor),
        _descent(ConjugateDescent, problem, goal, bounds_gap=not goal.is_certified),
        stopping,
        (Interior if goal is Goal.CENTER else Secant)(_FLATNESS if problem.traits.convex else _NON_CONVEX_FLATNESS),
    )


def _levenberg_marquardt(problem: Problem, goal: Goal, policy: Policy, stopping: Stopping, tall: bool) -> Method:
    """For a model with few parameters: the exact Gauss-Newton matrix, and steps that bend with the valley."""
    # Without a certificate's own exact factor, the steps have to undo the damping to bound the gap.
    certified = tall and goal.is_certified
    second_order = tall and policy.careful and not problem.traits.reverse_only
    return Method(
        _robust(_EXACT_DAMPING if goal.is_certified else _ONLINE_DAMPING, problem),
        (Undamping if tall else Sketcher)(policy._replace(sketch=Identity(), damped=True)),
        _descent(SecondOrderDescent if second_order else DampedDescent, problem, goal, bounds_gap=not certified),
        stopping,
        Geodesic(),
    )


def _sketched_levenberg_marquardt(problem: Problem, goal: Goal, policy: Policy, stopping: Stopping) -> Method:
    """For a network: a small damped sketch, and quasi-Newton steps from it."""
    return Method(
        _robust(by_precision(stopping.accuracy.resolution, *_SKETCHED_DAMPING), problem),
        Sketcher(policy._replace(damped=True)),
        _descent(DampedDescent, problem, goal, bounds_gap=True),
        stopping,
        (Parabolic if policy.constrained else QuasiNewton)(_FIRST_TRIAL),
    )


def minibatch_method(problem: Problem, x: Array, settings: Settings, state: MinibatchState) -> Method:
    """For noisy data: a tiny sketch, momentum, and no search."""
    sketch = settings.sketch or SparseSigns()
    return Method(
        _robust(minibatch.RunningDamping(), problem),
        Sketcher(Policy(sketch.sized(minibatch.ROWS), transient=True, damped=True)),
        minibatch.Momentum(0, False, state),
        Predicting(Accuracy(None, False, resolution=0 * x), convex=False),
        minibatch.WholeStep(),
    )


def _descent(unconstrained: type[Descent], problem: Problem, goal: Goal, bounds_gap: bool) -> Descent:
    iterations = _UPDATE_ITERATIONS if goal.is_online else MOST_ITERATIONS
    if problem.proximal is None:
        return unconstrained(iterations, bounds_gap)
    return ProximalDescent(iterations, not goal.is_certified, problem.proximal, _TUNED_SUBPROBLEM)


def _robust(damping: Damping, problem: Problem) -> Damping:
    """`damping`, with reweighting for a robust loss, whose tails have no curvature to give the damping its units."""
    return Reweighting(damping, first_fraction=1.0) if problem.traits.has_linear_tails else damping
