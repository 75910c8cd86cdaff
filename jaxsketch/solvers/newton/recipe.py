"""What every recipe shares: the records that pass between steps, and the stages that a step calls.

At a point `x` with gradient `g`, the Hessian is `BᵀB + E`, for a tall root `B` and a small or diagonal rest `E`. A step

1. forms the quadratic approximation, whose curvature is `BᵀB + E + L` for a diagonal damping `L` that may be zero;
2. draws a random `S` with few rows and factors `H = (SB)ᵀSB + E + L`, or keeps an earlier factor;
3. finds a direction, in the simplest case `−H⁻¹g`, and estimates the gap as `gᵀH⁻¹g / 2`;
4. chooses how far to move along that direction, from the objective's true values.

A step makes no claim about the answer: that is the certificate's job.
"""

import abc
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsketch.base import select, when, zeros_like_result
from jaxsketch.linalg import MOST_ITERATIONS, Curvature, factorize, roughly_condensed
from jaxsketch.objectives.proximal import Prox
from jaxsketch.sketches.embedding import UNKNOWN_DISTORTION
from jaxsketch.sketching.approximate import sketch_of
from jaxsketch.sketching.plan import Plan
from jaxsketch.solvers.common.method import Method
from jaxsketch.solvers.common.problem import Images, Point, Problem
from jaxsketch.solvers.common.settings import Settings
from jaxsketch.solvers.common.solution import Status
from jaxsketch.solvers.common.verdict import Verdict
from jaxsketch.solvers.newton.damping import reweighted
from jaxsketch.solvers.newton.decrement import Decrement, Tangent, by_sketch, null_gain, refined, without_stand_ins
from jaxsketch.solvers.newton.preconditioner import Preconditioner, assumed_curvature
from jaxsketch.solvers.newton.records import Chord, Direction, Move, Progress, Quadratic, Tolerance
from jaxsketch.solvers.newton.steering import own_gradient, steered, way_down
from jaxsketch.solvers.newton.stopping import SETTLED, SLOW_CONTRACTION, Accuracy, progress_after, squared_size
from jaxsketch.solvers.newton.subproblem import Subsolution, solve_subproblem
from jaxsketch.solvers.state import step_key

_MOST_MARGIN = 100  # By how much to beat the tolerance at most, so that a certificate needs no conjugate gradients.
_UPDATE_ITERATIONS = 100  # The most conjugate-gradient iterations in a training step, whose curvature is fleeting.
_SUBPROBLEM_MARGIN = 100  # By how much a subproblem beats the tolerance, so that its error never decides the status.


class Carry(NamedTuple):
    """What passes between steps on one fixed objective."""

    x: Array
    images: Images | None
    """The terms' images of `x`, for a recipe that moves them along with it."""
    sketch: Any
    """The last `Preconditioner`, or None if no step needs it."""
    progress: Progress
    subsolution: Subsolution | None
    """Over a set, the answer to the last subproblem."""
    memory: Any
    """The recipe's own state."""

    def restarted(self) -> "Carry":
        """The carry for a new objective on the same data: it keeps the sketch, and forgets the gaps so far."""
        return self._replace(progress=Progress.at(self.x)._replace(contraction=self.progress.contraction))

    def images_under(self, problem: Problem) -> Images:
        return self.images or problem.images(self.x)

    def point(self, problem: Problem) -> Point:
        """The value at `x`, and the gradient to follow."""
        return steered(problem, problem.point(self.x, self.images_under(problem)))

    def resumed(self, x: Array, images: Images) -> "Carry":
        """The carry at a point whose images have just been computed."""
        return self._replace(x=x, images=self.images and images)


class Step(NamedTuple):
    """What a step saw and did."""

    point: Point
    """Where the step set out."""
    sketch: Preconditioner
    tolerance: Tolerance
    direction: Direction
    moved: Array
    """Whether a search was made, which then counts as a step."""
    x: Array
    """Where the step ended."""
    move: Move
    images: Images | None = None
    damping: Array | None = None
    """The damping for the next step, or None to leave it."""
    memory: Any = None
    work: Any = None
    """The step's work in gradients, if its recipe counts that."""
    remembered: Any = None
    """New values for further fields of the state, by name."""
    verdict: Verdict | None = None
    """What the step has proved of its start, if its recipe has a certificate of its own."""

    @property
    def finite(self) -> Array:
        return _is_finite(self.point, self.sketch, self.direction)


def _is_finite(point: Point, sketch: Preconditioner, direction: Direction) -> Array:
    # Zero times a NaN or an infinity is NaN, so one product tests the gradient, the sketch and the direction.
    return jnp.isfinite(point.value + (0 * point.gradient + 0 * sketch.scale) @ direction.vector)


def is_usable(point: Point, sketch: Preconditioner, direction: Direction) -> Array:
    """Whether a search along `direction` makes sense: everything is finite, and the factor is accurate."""
    return _is_finite(point, sketch, direction) & sketch.factor.accurate


@dataclass(frozen=True)
class Recipe(abc.ABC):
    """One algorithm. A subclass writes `step`, and replaces any stage that it does in its own way."""

    settings: Settings
    plan: Plan
    reason: str
    """Why `choose` picked this recipe."""
    certified: bool = True
    """Whether a certificate follows the steps. If none does, each step has to bound its own gap."""

    name: ClassVar[str]
    moves_images: ClassVar[bool] = True
    """Whether a search moves the terms' images along with `x`, so that no trial reads the data."""
    subproblem_accuracy: ClassVar[float] = 1e-2
    """Over a set, the fraction of its decrease that a subproblem may leave."""

    @abc.abstractmethod
    def step(self, problem: Problem, state: Any, carry: Carry, may_move: Array) -> Step:
        """One step from `carry.x`. If `may_move` is false, the direction is still found, and `x` stays."""

    def init(self, problem: Problem, x: Array, state: Any) -> Carry:
        """The carry for a first step from `x`."""
        zeros, zero = zeros_like_result(lambda: problem.images(x)), jnp.zeros((), x.dtype)
        images = when(x.any(), lambda: problem.images(x), zeros, is_cheap=True) if self.moves_images else None
        subsolution = Subsolution(Prox(jnp.zeros_like(x), jnp.zeros_like(x)), zero, zero) if problem.proximal else None
        carry = Carry(x, images, None, Progress.at(x), subsolution, self.first_memory(x))
        return carry if self.settings.training else carry._replace(sketch=self.blank_sketch(problem, carry, state))

    def blank_sketch(self, problem: Problem, carry: Carry, state: Any) -> Any:
        """Zeros in the shape of a sketch, to start a loop's carry. The first step draws a real one."""

        def draw() -> Preconditioner:
            x, value = carry.x, carry.progress.gap
            point = Point(x, carry.images_under(problem), value, value, value, x)
            return self.draw(self.quadratic(problem, point, state, carry.progress), state)

        return zeros_like_result(draw)

    def first_memory(self, x: Array) -> Any:
        return None

    def advance(self, problem: Problem, state: Any, carry: Carry, may_move: Array) -> tuple[Any, Carry, Step]:
        """Take a step, and record it in the state and the carry. `state.status` is left alone."""
        step = self.step(problem, state, carry, may_move)
        damping = state.damping if step.damping is None else jnp.where(step.moved, step.damping, state.damping)
        count = state.count + step.moved.astype(jnp.int32)
        progress = progress_after(step.point, step.direction, step.tolerance, step.move, carry.progress)
        carry = Carry(step.x, step.images, self.kept(step), progress, step.direction.subsolution, step.memory)
        if step.remembered:
            state = select(step.moved, state._replace(**step.remembered), state)
        return state._replace(count=count, damping=damping, step_size=step.move.step_size), carry, step

    def unproven_step(self, point: Point, vector: Array, value: Array, moves: Array, damping: Array) -> Step:
        """The step along all of `vector` to this `value`, if it `moves`. It factors no sketch, and bounds no gap."""
        size, zero, no = moves.astype(value.dtype), jnp.zeros_like(value), jnp.array(False)
        direction = Direction(vector, slope := point.gradient @ vector, jnp.abs(slope), no, zero + jnp.inf)
        sketch = Preconditioner(None, jnp.zeros_like(vector), zero, self.plan, False)  # type: ignore[arg-type]
        x, move = direction.reach(point.x, size), Move(size, value, no, size)
        return Step(point, sketch, Tolerance(zero, zero, zero), direction, moves, x, move, damping=damping, work=zero)

    def kept(self, step: Step) -> Preconditioner:
        """The sketch to carry on from this step."""
        return step.sketch

    def last_sketch(self, carry: Carry) -> Preconditioner:
        """The sketch that preconditions the solves of a derivative, once the steps have ended."""
        return carry.sketch

    def has_arrived(self, step: Step, progress: Progress) -> Array:
        """Whether `step` should have ended within the tolerance, if it cut the gap as much as the one before did."""
        contraction = jnp.where(progress.contraction > 0, jnp.minimum(progress.contraction, 1.0), 1.0)
        expected = step.direction.gap * contraction * jnp.minimum(step.sketch.distortion, _MOST_MARGIN)
        return step.direction.near | (expected <= step.tolerance.above_floor)

    def evidence(self, quadratic: Quadratic, carry: Carry) -> tuple[Preconditioner, bool, Carry]:
        """For a certificate: a sketch, whether its own bound is tight, and the carry if steps resume."""
        curvature = quadratic.curvature
        is_exact = self.plan.is_exact and curvature.has_strengths and not curvature.is_low_rank
        return carry.sketch.aged(carry.sketch.staleness(curvature)), is_exact, carry

    def careful_may_help(self, status: Array, sketch: Preconditioner) -> Array:
        """Whether a lean solve that ended with this status and sketch has failed where a careful one might not."""
        return status == int(Status.STALLED)

    @property
    def method(self) -> Method:
        return Method.of(self.name, self.plan, self.reason)

    @property
    def accuracy(self) -> Accuracy:
        return Accuracy(self.settings.tol, self.settings.to_rounding)

    @property
    def iterations(self) -> int:
        """The most conjugate-gradient iterations in one step."""
        return _UPDATE_ITERATIONS if self.settings.training else MOST_ITERATIONS

    def quadratic(self, problem: Problem, point: Point, state: Any, progress: Progress) -> Quadratic:
        """The quadratic approximation at `point`. A robust loss gets some curvature in its tails."""
        problem, inflated = reweighted(problem, point, progress, first_fraction=0.0)
        return Quadratic(problem, point, problem.curvature(point.images), inflated)

    def draw(self, quadratic: Quadratic, state: Any) -> Preconditioner:
        """Draw and factor a new sketch. A large Gram matrix is first tried in half precision."""
        sketched, tail = sketch_of(quadratic.curvature, self.plan, step_key(state), state.count)
        sketched = roughly_condensed(sketched) if quadratic.problem.proximal else sketched
        return self.factored(quadratic, sketched, tail, rough=True)

    def factored(self, quadratic: Quadratic, sketched: Curvature, tail: Array, rough: bool) -> Preconditioner:
        """The preconditioner of the `sketched` curvature, with the diagonal `tail` added to its factor."""
        problem, careful, fill = quadratic.problem, self.settings.rescue, assumed_curvature(quadratic.point)
        factor = factorize(sketched.shifted(tail), fill, careful=careful, rough=rough)
        factor = factor if problem.subspace is None else factor.restricted(problem.subspace)
        distortion = jnp.where(quadratic.inflated, UNKNOWN_DISTORTION, self.plan.distortion).astype(fill.dtype)
        kept, strengths = sketched if problem.proximal else None, quadratic.curvature.strengths()
        return Preconditioner(factor, factor.scale, distortion, self.plan, careful, kept, strengths)

    def tolerance(self, quadratic: Quadratic, sketch: Preconditioner, progress: Progress) -> Tolerance:
        """The gap for this step to aim for: the tight one, or the loose one once progress has ended."""
        point, convex = quadratic.point, quadratic.problem.traits.convex and not self.settings.training
        size = squared_size(sketch.scale, point.x)
        aim = self.accuracy.aim(point.magnitude, size, convex)
        acceptable = self.accuracy.acceptable(aim, point.magnitude, size, sketch.factor.amplification)
        return aim._replace(gap=jnp.where(progress.idle >= SETTLED, acceptable, aim.gap))

    def improved(
        self, quadratic: Quadratic, sketch: Preconditioner, tolerance: Tolerance, rough: Decrement, wanted: Array | bool
    ) -> Decrement:
        """The `rough` decrement, refined by conjugate gradients if that is `wanted`, or is needed for a bound.

        If `wanted` is Python's `False` and no bound is needed, no conjugate gradients are compiled.
        """
        wanted = wanted if self.certified else wanted | rough.is_within(tolerance)
        if wanted is False:
            return rough

        def refine() -> Decrement:
            iterations, gradient = jnp.where(wanted, self.iterations, 0), quadratic.point.gradient
            return refined(without_stand_ins(quadratic), sketch, gradient, rough, iterations, tolerance.above_floor)

        # XLA linearizes a model before the loop, even one that takes no trip, unless a branch holds both.
        return refine() if quadratic.problem.traits.convex else when(wanted, refine, rough, is_cheap=True)

    def is_too_rough(self, sketch: Preconditioner, progress: Progress) -> Array | bool:
        """Whether a step with no damping needs conjugate gradients to make up for its sketch."""
        if self.plan.is_exact:
            return False
        return (
            sketch.misses_directions
            | (progress.contraction > SLOW_CONTRACTION)
            | self.plan.rough
            | (not self.certified)
        )

    def ray(self, quadratic: Quadratic, vector: Array, near: Array, decrement: Decrement) -> Direction:
        """The `Direction` along `vector`, with the slope there and what `decrement` shows of the gap."""
        vector, bound = way_down(quadratic.problem, quadratic.point, vector), decrement.bound
        bound = jnp.where(quadratic.inflated, jnp.inf, bound)
        return Direction(vector, own_gradient(quadratic.point) @ vector, decrement.gap, near, bound)

    def chord(self, quadratic: Quadratic, sketch: Preconditioner, tolerance: Tolerance, carry: Carry) -> Chord:
        """Over a set, the segment to the minimizer of the sketched quadratic."""
        proximal, point, allowed = quadratic.problem.proximal, quadratic.point, tolerance.above_floor
        assert proximal is not None and carry.subsolution is not None
        accuracy = self.subproblem_accuracy
        found = solve_subproblem(sketch, proximal, point, carry.subsolution, accuracy, allowed / _SUBPROBLEM_MARGIN)
        normal, slack = Tangent.of(proximal, found.prox, point.x)
        vector = proximal.decode(found.prox.point - proximal.encode(point.x))
        slope = (point.gradient + normal) @ vector - slack
        gap = (slack - slope) / 2 + found.error

        def bound_at_end() -> Array:
            """The unsketched quadratic's duality gap at the step's end, for the subproblem's multiplier."""
            true = without_stand_ins(quadratic)
            residual = point.gradient + normal + true.curvature.times(vector)
            rough = by_sketch(true, sketch, residual)
            fine = refined(
                true, sketch, residual, rough, jnp.where(rough.bound <= allowed, 0, self.iterations), allowed
            )
            return jnp.where(true.inflated, jnp.inf, fine.bound + null_gain(true, sketch, residual))

        bound = when(not self.certified and gap <= allowed, bound_at_end, jnp.full_like(gap, jnp.inf))
        end, rise = proximal.decode(found.prox.point), normal @ vector - slack
        return Chord(vector, slope, jnp.abs(gap), gap <= allowed, bound, end, rise, found)
