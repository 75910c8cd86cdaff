"""Sketchers: when to sketch and factor."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.base import divide, record, static, when
from jaxsketch.linalg import Curvature, DenseFactor, Factor, Woodbury, by_qr, by_qr_or_svd, suits_half_precision
from jaxsketch.sketches.embedding import UNKNOWN_DISTORTION
from jaxsketch.sketching.approximate import sampled_diagonal, sketch_and_factor, sketch_outputs
from jaxsketch.sketching.plan import Plan, Policy, make_plan
from jaxsketch.sketching.reuse import reuse_limits
from jaxsketch.solvers.newton.records import Progress, Quadratic
from jaxsketch.solvers.state import NewtonSketchState, step_key

# The drift is the fraction by which the weights of the Hessian's rows have changed since a sketch was drawn.
_LEAST_DRIFT = 0.005  # Below this drift a new sketch is no better.
_MOST_DRIFT = 0.2  # Above this drift a new sketch is likely to be better.
_MOST_DRIFT_OVER_A_SET = 0.05  # Over a set, no longer step can make up for curvature that has fallen.
# The distortion that is assumed of a sketch from one step ago, if there are no weights to measure it by. More costs a
# certificate more iterations.
_UNMEASURED_DISTORTION = 1e4
_STALE_FOR_PROOF = 30  # A sketch this stale is redrawn if a certificate fails with it. Less would redraw good ones.
SLOW_CONTRACTION = 0.5
"""A step that leaves this fraction of the gap calls for more work: a new sketch, or conjugate gradients."""


@record
class Preconditioner:
    """A factored sketch, as a step or a certificate works with it."""

    factor: Factor
    scale: Array
    """The units of the parameters: the root of the curvature's diagonal."""
    distortion: Array
    """A bound on how far the factor overstates the curvature."""
    fresh: Array | bool
    """Whether the sketch was drawn at the current point."""
    curvature: Curvature | None
    """Over a set, the sketched curvature itself."""
    plan: Plan = static()
    drawn_at: NewtonSketchState | None = None
    """If the same sketch can be applied to the residuals of a sum of squares, the state that it was drawn with."""

    def aged(self, staleness: Array) -> "Preconditioner":
        """This sketch, with the distortion for a curvature that has since fallen by up to the factor `staleness`."""
        most = jnp.maximum(self.distortion, UNKNOWN_DISTORTION)
        return replace(self, distortion=jnp.minimum(self.distortion * staleness, most))

    def of_outputs(self, curvature: Curvature, like: list[Array]) -> Callable[[list[Array]], Array]:
        """The same random map `S` as a function of the models' outputs, which are shaped `like` these arrays."""
        assert self.drawn_at is not None
        apply = partial(sketch_outputs, curvature, self.plan, step_key(self.drawn_at), self.drawn_at.count)
        return jax.linearize(apply, like)[1]


class _Kept(NamedTuple):
    """What a sketcher keeps between steps."""

    sketch: Preconditioner
    strengths: tuple[Array, ...] | None
    """The rows' weights when the sketch was drawn, or None if the curvature depends on `x` in other ways too."""
    expired: Array
    """Whether the sketch must not serve another step."""


@dataclass(frozen=True)
class Sketcher:
    """The part of a method that sketches and factors. This one does so afresh at each step, as the paper does."""

    policy: Policy

    def draw(self, quadratic: Quadratic, state: NewtonSketchState) -> Any:
        """Draw and factor a new sketch, and return it in the form that is kept between steps."""
        point, subspace, curvature = quadratic.point, quadratic.problem.subspace, quadratic.curvature
        # With no curvature to go by, a step along one coordinate aims to remove about the objective's value.
        level = jnp.where(point.magnitude > 0, point.magnitude, 1.0)
        fill = jnp.where(point.gradient**2 > 0, point.gradient**2 / level, level / jnp.maximum(point.x**2, 1.0))
        plan = make_plan(curvature, self.policy)
        factor, sketched, scale = sketch_and_factor(
            curvature, plan, step_key(state), state.count, fill, quadratic.sketch_damping
        )
        # Damping may overstate the least curvature by any factor.
        distortion = jnp.where(quadratic.inflated | self.policy.damped, UNKNOWN_DISTORTION, plan.distortion)
        factor = factor if subspace is None else factor.restricted(subspace)
        model = sketched if self.policy.constrained else None
        sketch = Preconditioner(factor, scale, distortion.astype(scale.dtype), jnp.array(False), model, plan)
        if isinstance(factor, Woodbury) and plan.is_repeatable and quadratic.problem.traits.sums_squares:
            sketch = replace(sketch, drawn_at=state)
        return _Kept(sketch, curvature.strengths(), jnp.array(False))

    def renew(
        self, quadratic: Quadratic, kept: Any, state: NewtonSketchState, progress: Progress
    ) -> tuple[Preconditioner, Any]:
        """The sketch for this step, and what to keep for the next."""
        kept = self.draw(quadratic, state)
        return replace(kept.sketch, fresh=True), kept

    def at_answer(self, quadratic: Quadratic, kept: Any) -> tuple[Preconditioner, Any]:
        """The sketch for a certificate, one step on from the last `renew`, and what to keep if steps resume."""
        if kept.strengths is None:
            return replace(kept.sketch, distortion=jnp.maximum(kept.sketch.distortion, _UNMEASURED_DISTORTION)), kept
        staleness = staleness_since(kept.strengths, quadratic.curvature)
        return kept.sketch.aged(staleness), kept._replace(expired=kept.expired | (staleness > _STALE_FOR_PROOF))

    def last(self, kept: Any) -> Preconditioner:
        return kept.sketch

    def has_exact_factor(self, kept: Any) -> bool:
        """Whether the sketch from `at_answer` is so close to the Hessian that its own decrement makes a good bound."""
        return kept.sketch.plan.factor_is_exact and kept.strengths is not None

    def first(self, zeros: Any, x: Array) -> Any:
        """What counts as kept before a first step from `x`, given `zeros` in the shape of what `draw` returns."""
        return zeros._replace(expired=jnp.array(True))


@dataclass(frozen=True)
class Fixed(Sketcher):
    """One factor for every step, for a curvature that never changes."""

    factor: Factor

    def draw(self, quadratic: Quadratic, state: NewtonSketchState) -> Any:
        plan, no = make_plan(quadratic.curvature, self.policy), jnp.array(False)
        distortion = jnp.array(plan.distortion, self.factor.scale.dtype)
        return _Kept(Preconditioner(self.factor, self.factor.scale, distortion, no, None, plan), (), no)

    def renew(
        self, quadratic: Quadratic, kept: Any, state: NewtonSketchState, progress: Progress
    ) -> tuple[Preconditioner, Any]:
        return self.draw(quadratic, state).sketch, kept

    def at_answer(self, quadratic: Quadratic, kept: Any) -> tuple[Preconditioner, Any]:
        kept = self.draw(quadratic, None)  # type: ignore[arg-type]
        return kept.sketch, kept


class Undamping(Sketcher):
    """The sketcher for a model with few parameters, which gives the certificate an exact factor with no damping."""

    def at_answer(self, quadratic: Quadratic, kept: Any) -> tuple[Preconditioner, Any]:
        curvature = quadratic.curvature
        if curvature.operators:
            curvature = replace(curvature, operators=(), matrices=(replace(curvature, roots=()).to_matrix(),))
            curvature = replace(curvature, diagonal=0 * curvature.diagonal, downdates=())
        curvature = curvature.compressed()
        factor = by_qr_or_svd(curvature) if self.policy.careful else by_qr(curvature)
        scale, exact = jnp.sqrt(jnp.abs(curvature.full_diagonal())), jnp.ones_like(kept.sketch.distortion)
        sketch = replace(kept.sketch, factor=factor, scale=scale, distortion=exact)
        return sketch, kept._replace(sketch=sketch)

    def has_exact_factor(self, kept: Any) -> bool:
        return True


class Reusing(Sketcher):
    """Keep a sketch until a new one would save more steps than it costs."""

    def renew(
        self, quadratic: Quadratic, kept: Any, state: NewtonSketchState, progress: Progress
    ) -> tuple[Preconditioner, Any]:
        if (limits := reuse_limits(quadratic.curvature, kept.sketch.plan)) is None:
            return super().renew(quadratic, kept, state, progress)
        drift, staleness = (measure(kept.strengths, quadratic.curvature) for measure in (_drift, staleness_since))
        if self.policy.constrained:
            expired = drift > _MOST_DRIFT_OVER_A_SET
        else:
            white = kept.sketch.factor.whiten(quadratic.point.gradient)
            slow = white @ white / 2 > limits.contraction * progress.gap
            # A sketch too stale for the certificate has to go anyway, and the sooner the more steps gain.
            expired = (slow & (drift > _LEAST_DRIFT)) | ((drift > _MOST_DRIFT) & (staleness > limits.staleness))
        fresh = expired | kept.expired | (~kept.sketch.fresh & (progress.contraction > SLOW_CONTRACTION))
        kept = self._replaced(kept, fresh, quadratic, state)
        kept = kept._replace(sketch=replace(kept.sketch, fresh=fresh))
        return kept.sketch.aged(jnp.where(fresh, 1.0, staleness)), kept

    def _replaced(self, kept: _Kept, wanted: Array, quadratic: Quadratic, state: NewtonSketchState) -> _Kept:
        return when(wanted, lambda: self.draw(quadratic, state), kept)


class Deferring(Reusing):
    """Reuse sketches, and from a cold start step on the diagonal first: a sketch there would be stale at once."""

    def _replaced(self, kept: _Kept, wanted: Array, quadratic: Quadratic, state: NewtonSketchState) -> _Kept:
        curvature, factor = quadratic.curvature, kept.sketch.factor
        local = all(root.num_shards == 1 for root in curvature.roots)
        if not (isinstance(factor, DenseFactor) and local and suits_half_precision(curvature)):
            return super()._replaced(kept, wanted, quadratic, state)

        def on_diagonal() -> _Kept:
            diagonal = sampled_diagonal(curvature)
            scale, unbounded = jnp.sqrt(jnp.where(diagonal > 0, diagonal, 1.0)), kept.sketch.distortion + jnp.inf
            sketch = replace(
                kept.sketch, factor=factor.diagonal(scale, diagonal > 0), scale=scale, distortion=unbounded
            )
            return kept._replace(sketch=sketch, expired=jnp.array(True))

        cold = wanted & (state.count == 0) & (jnp.count_nonzero(quadratic.point.x) <= 1)  # An intercept may be set.
        return super()._replaced(when(cold, on_diagonal, kept), wanted & ~cold, quadratic, state)


def _drift(strengths: tuple[Array, ...], curvature: Curvature) -> Array:
    """The fraction by which the curvature's weights have changed since they were these `strengths`."""
    pairs = zip(strengths, curvature.strengths() or (), strict=True)
    return jnp.array([divide(jnp.abs(new - old).sum(), jnp.maximum(old, new).sum()) for old, new in pairs]).max()


def staleness_since(strengths: tuple[Array, ...], curvature: Curvature) -> Array:
    """A bound on the factor by which the curvature has fallen since its weights were these `strengths`."""
    pairs = zip(strengths, curvature.strengths() or (), strict=True)
    return jnp.array([jnp.where(old > new, old / new, 1.0).max() for old, new in pairs]).max()
