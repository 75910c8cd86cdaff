"""Sketchers: when to sketch and factor."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsketch.base import divide, when
from jaxsketch.linalg import Curvature, Factor, suits_half_precision
from jaxsketch.sketches.embedding import UNKNOWN_DISTORTION
from jaxsketch.sketching.approximate import sampled_diagonal, sketch_and_factor
from jaxsketch.sketching.plan import Plan, Policy, make_plan
from jaxsketch.sketching.reuse import reuse_limits
from jaxsketch.solvers.newton.records import Model, Progress
from jaxsketch.solvers.state import NewtonSketchState, step_key

# Changes in the weights below which a new sketch is no better, and above which it likely is. Over a set the limit
# is lower, as no longer step can make up for curvature that has fallen.
_LEAST_DRIFT, _MOST_DRIFT, _MOST_DRIFT_OVER_A_SET = 0.005, 0.2, 0.05
SLOW_CONTRACTION = 0.5
"""A step that leaves this share of the gap calls for more work: a new sketch, or conjugate gradients."""


class Drawn(NamedTuple):
    """A sketcher's share of the carry."""

    factor: Factor
    model: Curvature | None = None
    """Over a set, the sketched curvature itself."""
    strengths: tuple[Array, ...] | None = None
    """If it may be reused, the weights at which it was drawn."""
    usable: Array | None = None
    """And whether it may serve again."""
    diagonal: Array | None = None
    """If the sketch alone is damped, its diagonal before that."""


class Preconditioner(NamedTuple):
    """The sketch that one step works with."""

    drawn: Drawn
    plan: Plan
    fresh: Array
    distortion: Array | float
    """A bound on how far it overstates the curvature, if it is `current` enough to confirm convergence."""
    current: Array

    @property
    def factor(self) -> Factor:
        return self.drawn.factor

    @property
    def scale(self) -> Array:
        """The units of the parameters: the root of the curvature's diagonal."""
        return self.factor.scale if self.drawn.diagonal is None else jnp.sqrt(self.drawn.diagonal)


@dataclass(frozen=True)
class Sketcher:
    """Sketch afresh at each step."""

    policy: Policy

    def start(self, model: Model, state: NewtonSketchState) -> Drawn:
        """The form of its share of the carry. Only the shapes count."""
        return self.draw(model, make_plan(model.curvature, self.policy), state)

    def draw(self, model: Model, plan: Plan, state: NewtonSketchState) -> Drawn:
        point, subspace = model.point, model.problem.subspace
        # With no curvature to go by, a step along one coordinate aims to remove about the objective's value.
        level = jnp.where(point.magnitude > 0, point.magnitude, 1.0)
        fill = jnp.where(point.gradient**2 > 0, point.gradient**2 / level, level / jnp.maximum(point.x**2, 1.0))
        factor, sketched, diagonal = sketch_and_factor(
            model.curvature, plan, step_key(state), state.count, fill, model.damping
        )
        factor = factor if subspace is None else factor.restricted(subspace)
        return Drawn(factor, sketched if self.policy.constrained else None, diagonal=diagonal)

    def renew(self, model: Model, old: Drawn, state: NewtonSketchState, progress: Progress) -> Preconditioner:
        plan, yes = make_plan(model.curvature, self.policy), jnp.array(True)
        # Damping may overstate the least curvature by any factor.
        distortion = plan.distortion if model.damping is None else UNKNOWN_DISTORTION
        return Preconditioner(self.draw(model, plan, state), plan, yes, distortion, yes)

    def keep(self, used: Preconditioner, unwanted: Array, progress: Progress) -> Drawn:
        return used.drawn


@dataclass(frozen=True)
class Fixed(Sketcher):
    factor: Factor

    def draw(self, model: Model, plan: Plan, state: NewtonSketchState) -> Drawn:
        return Drawn(self.factor)

    def renew(self, model: Model, old: Drawn, state: NewtonSketchState, progress: Progress) -> Preconditioner:
        return super().renew(model, old, state, progress)._replace(fresh=jnp.array(False))


class Reusing(Sketcher):
    """Keep a sketch until a new one would save more steps than it costs."""

    def draw(self, model: Model, plan: Plan, state: NewtonSketchState) -> Drawn:
        drawn = super().draw(model, plan, state)
        if reuse_limits(model.curvature, plan) is None:
            return drawn
        return drawn._replace(strengths=model.curvature.strengths(), usable=jnp.array(True))

    def renew(self, model: Model, old: Drawn, state: NewtonSketchState, progress: Progress) -> Preconditioner:
        plan = make_plan(model.curvature, self.policy)
        if (limits := reuse_limits(model.curvature, plan)) is None:
            return super().renew(model, old, state, progress)
        drift, staleness = _changes(old, model.curvature)
        worn = drift > (_MOST_DRIFT_OVER_A_SET if self.policy.constrained else _MOST_DRIFT)
        if not self.policy.constrained:
            slow = jnp.sum(old.factor.whiten(model.point.gradient) ** 2) / 2 > limits.contraction * progress.gap
            # A sketch too stale to confirm convergence has to go anyway, and the sooner the more steps gain.
            worn = (slow & (drift > _LEAST_DRIFT)) | (worn & (staleness > limits.staleness))
        fresh = worn | ~jnp.asarray(old.usable)
        drawn = self.replaced(old, fresh, model, plan, state)
        staleness = jnp.where(fresh, jnp.where(jnp.asarray(drawn.usable), 1.0, jnp.inf), staleness)
        distortion = plan.distortion * jnp.minimum(staleness, limits.staleness)
        return Preconditioner(drawn, plan, fresh, distortion, staleness <= limits.staleness)

    def replaced(self, old: Drawn, wanted: Array, model: Model, plan: Plan, state: NewtonSketchState) -> Drawn:
        return when(wanted, lambda: self.draw(model, plan, state), old)

    def keep(self, used: Preconditioner, unwanted: Array, progress: Progress) -> Drawn:
        spent, usable = unwanted | ((progress.contraction > SLOW_CONTRACTION) & ~used.fresh), used.drawn.usable
        return used.drawn if usable is None else used.drawn._replace(usable=usable & ~spent)


class Deferring(Reusing):
    """From a cold start, take one step on the diagonal first: a dear sketch drawn there would be stale at once."""

    def replaced(self, old: Drawn, wanted: Array, model: Model, plan: Plan, state: NewtonSketchState) -> Drawn:
        curvature = model.curvature
        local = all(root.num_shards == 1 for root in curvature.roots)
        if old.factor.whitener.ndim == 2 and local and suits_half_precision(curvature):
            cold = wanted & (state.count == 0) & (jnp.count_nonzero(model.point.x) <= 1)  # That one is an intercept.
            old = when(cold, lambda: old._replace(factor=sampled_diagonal(curvature), usable=jnp.array(False)), old)
            wanted &= ~cold
        return super().replaced(old, wanted, model, plan, state)


def _changes(drawn: Drawn, curvature: Curvature) -> tuple[Array, Array]:
    """Since the draw: the share by which the weights have drifted, and a bound on how far the curvature has fallen."""
    pairs = list(zip(drawn.strengths or (), curvature.strengths() or (), strict=True))
    drifts = [divide(jnp.abs(new - old).sum(), jnp.maximum(old, new).sum()) for old, new in pairs]
    return jnp.array(drifts).max(), jnp.array([jnp.where(old > new, old / new, 1.0).max() for old, new in pairs]).max()
