"""What one step hands to the next: the optimizer's state, and the memory of a loop on one objective."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.linalg.numerics import when
from jaxsketch.linalg.trees import zeros_like_result
from jaxsketch.objectives.proximal import Prox
from jaxsketch.solvers.preconditioner import Preconditioner, Quadratic
from jaxsketch.solvers.problem import Images, Point, Problem
from jaxsketch.solvers.settings import Settings
from jaxsketch.solvers.solution import Status
from jaxsketch.solvers.subproblem import Subsolution


class NewtonSketchState(NamedTuple):
    """The optimizer's state. It is all that a step needs beyond the objective and the parameters.

    Attributes:
        key: The random key, as raw `uint32` data so that every serializer takes it.
        count: The steps taken.
        damping: The multiple of the identity that is added to the curvature.
        status: A `Status`. `MAX_STEPS` means an ordinary step, after which more are needed.
        step_size: The step that the last line search chose, or zero if it failed.
    """

    key: Array
    count: Array  # type: ignore[assignment]
    damping: Array
    status: Array
    step_size: Array

    @classmethod
    def _initial(cls, key: Array, dtype: jnp.dtype) -> "NewtonSketchState":
        zero = jnp.zeros((), dtype)
        # Two words from any kind of key, so that the state has one shape.
        return cls(jax.random.bits(key, (2,), jnp.uint32), jnp.int32(0), zero, jnp.int32(Status.MAX_STEPS), zero)

    def _step_key(self) -> Array:
        return jax.random.fold_in(jax.random.wrap_key_data(self.key, impl="threefry2x32"), self.count)


class Memory(NamedTuple):
    """What carries over between steps on one fixed objective."""

    x: Array
    start: Array
    images: Images
    travel: Array
    """How far the images have been moved since they were computed from `x`, for each entry."""
    preconditioner: Preconditioner | None
    wants_sketch: Array
    gradient: Array
    direction: Array
    subsolution: Subsolution
    gap: Array
    least_gap: Array
    contraction: Array
    """The last gap over the one before."""
    idle: Array
    """Steps in a row that have achieved nothing."""

    @classmethod
    def blank(cls, problem: Problem, x: Array) -> "Memory":
        zeros, zero, inf = jnp.zeros_like(x), jnp.zeros((), x.dtype), jnp.array(jnp.inf, x.dtype)
        return cls(
            x=x,
            start=x,
            images=zeros_like_result(lambda: problem.images(x)),
            travel=jnp.where(x == 0, zeros, inf),
            preconditioner=None,
            wants_sketch=jnp.array(True),
            gradient=zeros,
            direction=zeros,
            subsolution=Subsolution(Prox(zeros, zeros), zero, zero),
            gap=inf,
            least_gap=inf,
            contraction=zero,
            idle=jnp.int32(0),
        )

    @classmethod
    def for_loop(cls, problem: Problem, settings: Settings, x: Array) -> "Memory":
        """A blank memory with room for a preconditioner, as the carry of a loop must have from the start."""
        memory = cls.blank(problem, x)

        def draw() -> Preconditioner:
            point = Point(x, memory.images, memory.gap, memory.gap, memory.gap, x)
            return Quadratic.at(problem, settings, point, memory.gap).draw(settings.key, memory.idle)

        return memory._replace(preconditioner=zeros_like_result(draw))

    def restarted(self) -> "Memory":
        """For a new objective on the same data: the record of progress is void."""
        unknown = jnp.full_like(self.gap, jnp.inf)
        return self._replace(gap=unknown, least_gap=unknown, idle=jnp.zeros_like(self.idle))

    def with_accurate_images(self, problem: Problem) -> "Memory":
        """Recompute the images once updates have put more rounding into them than a fresh product has."""
        if self.preconditioner is None:
            return self._replace(images=problem.images(self.x))
        scale = self.preconditioner.factor.scale
        worn = ~(jnp.sum((scale * self.travel) ** 2) <= 64 * jnp.sum((scale * self.x) ** 2))
        images = when(worn, lambda: problem.images(self.x), self.images)
        return self._replace(images=images, travel=jnp.where(worn, 0.0, self.travel))
