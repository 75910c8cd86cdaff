"""A factored sketch, and how far the curvature has moved since it was drawn."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxsketch.base import divide, record, static
from jaxsketch.linalg import Curvature, Factor
from jaxsketch.sketches.embedding import UNKNOWN_DISTORTION
from jaxsketch.sketching.plan import Plan
from jaxsketch.solvers.common.problem import Point

# The distortion that is assumed of a sketch from one step ago, if there are no weights to measure it by. More costs a
# certificate more iterations.
_UNMEASURED_DISTORTION = 1e4


@record
class Preconditioner:
    """A factored sketch, as a step or a certificate works with it."""

    factor: Factor
    scale: Array
    """The units of the parameters: the root of the curvature's diagonal."""
    distortion: Array
    """A bound on how far the factor overstates the curvature."""
    plan: Plan = static()
    careful: bool = static()
    """Whether the factor bears a singular or badly conditioned curvature."""
    curvature: Curvature | None = None
    """Over a set, the sketched curvature itself."""
    strengths: tuple[Array, ...] | None = None
    """The rows' weights when the sketch was drawn, or None if the curvature depends on `x` in other ways too."""

    @property
    def misses_directions(self) -> Array | bool:
        """Whether the sketch may be singular where the Hessian is not. The paper's step is then not defined."""
        return self.plan.nystrom_rank > 0 or (not self.plan.is_exact and self.factor.singular)

    def staleness(self, curvature: Curvature) -> Array:
        """A bound on the factor by which `curvature` lies below the one that was sketched."""
        if self.strengths is None:
            return jnp.maximum(_UNMEASURED_DISTORTION / self.distortion, 1.0)
        pairs = zip(self.strengths, curvature.strengths() or (), strict=True)
        return jnp.array([jnp.where(old > new, old / new, 1.0).max() for old, new in pairs]).max()

    def drift(self, curvature: Curvature) -> Array:
        """The fraction by which the weights of `curvature` differ from those that were sketched."""
        pairs = zip(self.strengths or (), curvature.strengths() or (), strict=True)
        return jnp.array([divide(jnp.abs(new - old).sum(), jnp.maximum(old, new).sum()) for old, new in pairs]).max()

    def aged(self, staleness: Array) -> "Preconditioner":
        """This sketch, with the distortion for a curvature that has since fallen by up to the factor `staleness`."""
        most = jnp.maximum(self.distortion, UNKNOWN_DISTORTION)
        return replace(self, distortion=jnp.minimum(self.distortion * staleness, most))


def assumed_curvature(point: Point) -> Array:
    """The curvature to assume for a parameter that has none: a step along it then aims to remove about the value."""
    level = jnp.where(point.magnitude > 0, point.magnitude, 1.0)
    return jnp.where(point.gradient**2 > 0, point.gradient**2 / level, level / jnp.maximum(point.x**2, 1.0))
