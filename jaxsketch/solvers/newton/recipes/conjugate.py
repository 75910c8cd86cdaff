"""For a convex loss on data: conjugate steps, on a sketch that is kept until a new one would pay."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsketch.base import divide, when
from jaxsketch.sketching.reuse import reuse_limits
from jaxsketch.solvers.common.problem import Problem
from jaxsketch.solvers.newton.decrement import by_sketch
from jaxsketch.solvers.newton.line_search import search_images, secant_search
from jaxsketch.solvers.newton.preconditioner import Preconditioner
from jaxsketch.solvers.newton.recipe import Carry, Recipe, Step, is_usable
from jaxsketch.solvers.newton.records import Direction, Quadratic, Tolerance
from jaxsketch.solvers.newton.stopping import SLOW_CONTRACTION

# The drift is the fraction by which the weights of the Hessian's rows have changed since a sketch was drawn.
_LEAST_DRIFT = 0.005  # Below this drift a new sketch is no better.
_MOST_DRIFT = 0.2  # Above this drift a new sketch is likely to be better.
_MOST_DRIFT_OVER_A_SET = 0.05  # Over a set, no longer step can make up for curvature that has fallen.
_STALE_FOR_PROOF = 30  # A sketch this stale is redrawn if a certificate fails with it. Less would redraw good ones.


class Memory(NamedTuple):
    """What conjugate steps keep from one to the next."""

    gradient: Array
    vector: Array
    """The last direction."""
    fresh: Array
    """Whether the last step drew its own sketch."""
    expired: Array
    """Whether the sketch must not serve another step."""
    distortion: Array
    """The sketch's distortion when it was drawn."""
    start: Any = None
    """For a recipe that does not start with a sketch, what it starts with."""


class Conjugate(Recipe):
    """The paper's direction, made conjugate to the last one while a sketch is reused, and a nearly exact search.

    A sketched inverse is biased, so the unit step would be too long.
    """

    name = "conjugate"

    def step(self, problem: Problem, state: Any, carry: Carry, may_move: Array) -> Step:
        point = carry.point(problem)
        quadratic = self.quadratic(problem, point, state, carry.progress)
        sketch, fresh, memory = self.renewed(quadratic, state, carry)
        tolerance = self.tolerance(quadratic, sketch, carry.progress)
        if problem.proximal is None:
            direction = self._conjugate(quadratic, sketch, tolerance, carry, fresh)
            memory = memory._replace(gradient=point.gradient, vector=direction.vector)
        else:
            direction = self.chord(quadratic, sketch, tolerance, carry)
        moves = may_move & is_usable(point, sketch, direction)
        found = search_images(secant_search, quadratic, direction, tolerance, moves)
        return Step(point, sketch, tolerance, direction, moves, *found, memory=memory)

    def first_memory(self, x: Array) -> Memory:
        return Memory(jnp.zeros_like(x), jnp.zeros_like(x), jnp.array(False), jnp.array(True), jnp.zeros_like(x[0]))

    def renewed(self, quadratic: Quadratic, state: Any, carry: Carry) -> tuple[Preconditioner, Array | bool, Memory]:
        """The sketch for this step, whether it is new, and the memory. It is new if that saves more than it costs."""
        sketch, memory, progress, over_a_set = carry.sketch, carry.memory, carry.progress, quadratic.problem.proximal
        limits = None if over_a_set and self.plan.rough else reuse_limits(quadratic.curvature, self.plan)
        if limits is None:
            sketch = self.draw(quadratic, state)
            return sketch, True, memory._replace(distortion=sketch.distortion)
        drift, staleness = sketch.drift(quadratic.curvature), sketch.staleness(quadratic.curvature)
        if over_a_set:
            expired = drift > _MOST_DRIFT_OVER_A_SET
        else:
            white = sketch.factor.whiten(quadratic.point.gradient)
            slow = white @ white / 2 > limits.contraction * progress.gap
            # A sketch too stale for the certificate has to go anyway, and the sooner the more steps gain.
            expired = (slow & (drift > _LEAST_DRIFT)) | ((drift > _MOST_DRIFT) & (staleness > limits.staleness))
        fresh = expired | memory.expired | (~memory.fresh & (progress.contraction > SLOW_CONTRACTION))
        sketch = when(fresh, lambda: self.draw(quadratic, state), sketch)
        memory = memory._replace(fresh=fresh, expired=jnp.array(False), distortion=sketch.distortion)
        return sketch.aged(jnp.where(fresh, 1.0, staleness)), fresh, memory

    def kept(self, step: Step) -> Preconditioner:
        return replace(step.sketch, distortion=step.memory.distortion)

    def evidence(self, quadratic: Quadratic, carry: Carry) -> tuple[Preconditioner, bool, Carry]:
        sketch, is_exact, carry = super().evidence(quadratic, carry)
        # With a Hessian from many steps ago, conjugate gradients confirm an answer sooner than a new Hessian would.
        is_exact &= reuse_limits(quadratic.curvature, self.plan) is None
        is_stale = sketch.distortion > _STALE_FOR_PROOF * carry.sketch.distortion
        return sketch, is_exact, carry._replace(memory=carry.memory._replace(expired=carry.memory.expired | is_stale))

    def _conjugate(
        self, quadratic: Quadratic, sketch: Preconditioner, tolerance: Tolerance, carry: Carry, fresh: Array | bool
    ) -> Direction:
        gradient, last, refine = quadratic.point.gradient, carry.memory, self.is_too_rough(sketch, carry.progress)
        rough = by_sketch(quadratic, sketch, gradient)
        fine, near = self.improved(quadratic, sketch, tolerance, rough, refine), rough.is_within(tolerance)
        if fresh is True:
            return self.ray(quadratic, -fine.solved, near, fine)
        # The momentum is the lesser of Hestenes and Stiefel's and of Dai and Yuan's. The first alone would forbid
        # making up for what an inexact search has left along the last direction.
        change = gradient - last.gradient
        momentum = divide(jnp.minimum(rough.solved @ change, rough.solved @ gradient), last.vector @ change)
        conjugate = jnp.maximum(momentum, 0.0) * last.vector - rough.solved
        is_conjugate = ~(fresh | near | refine) & (gradient @ conjugate < 0)
        return self.ray(quadratic, jnp.where(is_conjugate, conjugate, -fine.solved), near, fine)


@dataclass(frozen=True)
class OnOneFactor(Conjugate):
    """Conjugate steps for a curvature that never changes, whose `factor` the caller has made."""

    factor: Any = None
    """It stays out of the carry, which under `vmap` would hold a copy for each right-hand side."""

    def blank_sketch(self, problem: Problem, carry: Carry, state: Any) -> None:
        return None

    def last_sketch(self, carry: Carry) -> Preconditioner:
        distortion = jnp.array(self.plan.distortion, carry.x.dtype)
        return Preconditioner(self.factor, self.factor.scale, distortion, self.plan, self.settings.rescue)

    def renewed(self, quadratic: Quadratic, state: Any, carry: Carry) -> tuple[Preconditioner, Array | bool, Memory]:
        return self.last_sketch(carry), False, carry.memory

    def evidence(self, quadratic: Quadratic, carry: Carry) -> tuple[Preconditioner, bool, Carry]:
        return self.last_sketch(carry), self.plan.is_exact and not quadratic.curvature.is_low_rank, carry

    def kept(self, step: Step) -> Any:
        return None
