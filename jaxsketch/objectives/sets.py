"""Convex sets, for `over=`. Each has a `project(x)` method: the nearest point in the Euclidean norm."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import DTypeLike

from jaxsketch.base import (
    Flaws,
    Function,
    Handle,
    Layout,
    PyTree,
    UserFunction,
    as_scalar,
    cast,
    divide,
    non_negative,
    precisely,
    raise_flaws,
    ravel,
    record,
    static,
    unwrap,
)
from jaxsketch.linalg import Curvature, Root, Selection
from jaxsketch.objectives.projections import (
    ball_multiplier,
    project_l1,
    project_nuclear,
    project_simplex,
    project_total_variation,
    simplex_level,
)
from jaxsketch.objectives.proximal import Prox, Proximal
from jaxsketch.objectives.shapes import as_limits, as_pattern, in_dtype, spread

__all__ = ["box", "from_projection", "l1_ball", "l2_ball", "nonnegative", "nuclear_ball", "simplex", "tv_ball"]


class ConvexSet(Handle[Proximal]):
    def project(self, x: PyTree) -> PyTree:
        """The point of the set that is nearest to `x`."""
        x = as_pattern(x, "x")
        vector = ravel(x)
        bound = cast(unwrap(self).traced(in_dtype(x, vector.dtype), vector.dtype), vector.dtype).bind(x)
        return Layout.of(x).unravel(precisely(lambda bound, vector: bound.nearest(vector), bound, vector))


def as_proximal(over: Any) -> Proximal | None:
    if over is not None and not isinstance(over, ConvexSet):
        raise TypeError(f"`over` must be None or a set from `js.sets`, got {over!r}.")
    return None if over is None else unwrap(over)


@record
class Box(Proximal):
    lower: PyTree
    upper: PyTree

    def bind(self, x: PyTree) -> "Box":
        return Box(spread(self.lower, x, "lower"), spread(self.upper, x, "upper"))

    def restricted(self, part: Selection) -> "Box":
        return Box(part.take(self.lower), part.take(self.upper))

    def nearest(self, point: Array) -> Array:
        return optax.projections.projection_box(point, self.lower, self.upper)

    def prox(self, base: Array, shift: Array, weights: Array) -> Prox:
        below, above = (base - self.lower) + shift, (base - self.upper) + shift
        point = jnp.where(below < 0, self.lower, jnp.where(above > 0, self.upper, base + shift))
        return Prox(point, weights * jnp.where(below < 0, below, jnp.where(above > 0, above, 0.0)))

    def bend(self, center: Array, weights: Array) -> Curvature:
        return Curvature(jnp.where((center <= self.lower) | (center >= self.upper), weights, 0.0))

    def flaws(self) -> Flaws:
        lower, upper = ravel(self.lower), ravel(self.upper)
        if lower.size != upper.size and 1 not in (lower.size, upper.size):
            return {}
        valid = (lower <= upper) & (lower < jnp.inf) & (upper > -jnp.inf)
        return {"`lower` must not exceed `upper`, and neither may be NaN.": ~valid.all()}


def _face(weights: Array, normal: Array) -> Curvature:
    """The bend on a face where the entries with a zero `normal` are held, and the rest share a hyperplane."""
    row = normal * jnp.sqrt(divide(1.0, jnp.sum(normal**2 / weights)))
    return Curvature(jnp.where(normal == 0, weights, 0.0), (Root.of(row[None, :]),))


@record
class Simplex(Proximal):
    total: Array

    def nearest(self, point: Array) -> Array:
        return project_simplex(point, self.total)

    def prox(self, base: Array, shift: Array, weights: Array) -> Prox:
        level, free = simplex_level(base, shift, weights, self.total)
        point = jnp.where(free, jnp.maximum(base + (shift - level / weights), 0.0), 0.0)
        return Prox(point, jnp.where(free, level, weights * (base + shift)))

    def bend(self, center: Array, weights: Array) -> Curvature:
        _, free = simplex_level(center, jnp.zeros_like(center), weights, self.total)
        return _face(weights, free.astype(center.dtype))

    def flaws(self) -> Flaws:
        return non_negative(total=self.total)


class Ball(Proximal):
    radius: Array

    def flaws(self) -> Flaws:
        return {"The radius `r` must not be negative or NaN.": ~(self.radius >= 0)}


@record
class L1Ball(Ball):
    radius: Array

    def nearest(self, point: Array) -> Array:
        return project_l1(point, self.radius)

    def prox(self, base: Array, shift: Array, weights: Array) -> Prox:
        signs = jnp.where(base + shift < 0, -1.0, jnp.ones_like(base))
        # An infinite radius would leave NaN in the branch that is not taken, and so in the derivatives.
        radius = jnp.minimum(self.radius, 2 * jnp.abs(base + shift).sum() + 1)
        point, multiplier = Simplex(radius).prox(signs * base, signs * shift, weights)
        outside = multiplier.max() > 0
        return Prox(jnp.where(outside, signs * point, base + shift), jnp.where(outside, signs * multiplier, 0.0))

    def bend(self, center: Array, weights: Array) -> Curvature:
        point, multiplier = self.prox(center, jnp.zeros_like(center), weights)
        return _face(weights, jnp.sign(point)).scaled(jnp.any(multiplier != 0).astype(center.dtype))


@record
class L2Ball(Ball):
    radius: Array

    def nearest(self, point: Array) -> Array:
        return jnp.where(self.radius > 0, optax.projections.projection_l2_ball(point, self.radius), 0.0)

    def _multiplier(self, center: Array, weights: Array) -> Array:
        return ball_multiplier(center, weights, jnp.where(self.radius > 0, self.radius, 1.0))

    def prox(self, base: Array, shift: Array, weights: Array) -> Prox:
        center = base + shift
        level = self._multiplier(center, weights)
        point = jnp.where(self.radius > 0, center * (weights / (weights + level)), 0.0)
        return Prox(point, jnp.where(self.radius > 0, level * point, weights * center))

    def bend(self, center: Array, weights: Array) -> Curvature:
        level = self._multiplier(center, weights)
        kept = jnp.where(self.radius > 0, weights / (weights + level), 0.0)
        row = kept**2 * center * jnp.sqrt(divide(1.0, jnp.sum((kept * center) ** 2 / (weights + level))))
        diagonal = jnp.where(self.radius > 0, level * kept, weights)
        return Curvature(diagonal, (Root.of(jnp.where(level > 0, row, 0.0)[None, :]),))


@record
class TotalVariationBall(Ball):
    """In the coordinates of the first entry and the differences, this is an l1 ball."""

    radius: Array

    def bind(self, x: PyTree) -> Proximal:
        if getattr(x, "ndim", 0) != 1:
            raise ValueError(f"`tv_ball` is for a vector `x`, got {jax.tree.map(jnp.shape, x)}.")
        return self

    def nearest(self, point: Array) -> Array:
        return project_total_variation(point, self.radius)

    @property
    def has_coordinates(self) -> bool:
        return True

    def encode(self, point: Array) -> Array:
        return jnp.diff(jnp.pad(point, (1, 0)))

    def decode(self, coordinates: Array) -> Array:
        return jnp.cumsum(coordinates)

    def prox(self, base: Array, shift: Array, weights: Array) -> Prox:
        point, multiplier = L1Ball(self.radius).prox(base.at[0].set(0), shift.at[0].set(0), weights)
        return Prox(point.at[0].set(base[0] + shift[0]), multiplier)

    def bend(self, center: Array, weights: Array) -> Curvature:
        bend = L1Ball(self.radius).bend(center.at[0].set(0), weights)
        return replace(bend, diagonal=bend.diagonal.at[0].set(0))


class Euclidean(Proximal):
    """A set that has only its plain projection, so that every entry must get the same weight."""

    def metric(self, diagonal: Array) -> Array:
        return jnp.full_like(diagonal, jnp.exp(jnp.log(diagonal).mean()))

    def prox(self, base: Array, shift: Array, weights: Array) -> Prox:
        point = self.nearest(base + shift)
        return Prox(point, weights * (base + shift - point))


@record
class NuclearBall(Euclidean, Ball):
    radius: Array
    shape: tuple[int, ...] = static(default=())

    def bind(self, x: PyTree) -> Self:
        if getattr(x, "ndim", 0) != 2:
            raise ValueError(f"`nuclear_ball` is for a matrix `x`, got {jax.tree.map(jnp.shape, x)}.")
        return replace(self, shape=x.shape)

    def nearest(self, point: Array) -> Array:
        return project_nuclear(point.reshape(self.shape), self.radius).ravel()


@record
class UserSet(Euclidean):
    function: UserFunction
    layout: Any = static(default=None)

    def bind(self, x: PyTree) -> Self:
        return replace(self, layout=Layout.of(x))

    def traced(self, x: PyTree, dtype: DTypeLike) -> Self:
        return replace(self, function=self.function.traced(x, dtype=dtype))

    def nearest(self, point: Array) -> Array:
        projected = self.function(self.layout.unravel(point))
        if Layout.of(projected).shapes != self.layout.shapes:
            raise ValueError(
                f"The projection `fn` must keep the shape of `x`, got {jax.tree.map(jnp.shape, projected)}."
            )
        return ravel(projected).astype(point.dtype)


def _checked(indicator: Proximal) -> ConvexSet:
    raise_flaws(indicator.flaws())
    return ConvexSet(indicator)


def box(lower: Any, upper: Any) -> ConvexSet:
    """`lower ≤ x ≤ upper`. Each is a scalar or is shaped like `x`; an infinite one, or None, is no bound.

    >>> js.sets.box(0.0, 1.0).project(jnp.array([-2.0, 0.5, 3.0])).tolist()
    [0.0, 0.5, 1.0]
    """
    return _checked(Box(*as_limits(lower, upper)))


def nonnegative() -> ConvexSet:
    """`x ≥ 0`."""
    return box(0.0, None)


def simplex(total: Any = 1.0) -> ConvexSet:
    """`x ≥ 0` and `Σ x = total`."""
    return _checked(Simplex(as_scalar(total, "total")))


def l1_ball(r: Any) -> ConvexSet:
    """`Σ |xᵢ| ≤ r`."""
    return _checked(L1Ball(as_scalar(r, "r")))


def l2_ball(r: Any) -> ConvexSet:
    """`‖x‖₂ ≤ r`."""
    return _checked(L2Ball(as_scalar(r, "r")))


def nuclear_ball(r: Any) -> ConvexSet:
    """Matrices whose singular values sum to at most `r`."""
    return _checked(NuclearBall(as_scalar(r, "r")))


def tv_ball(r: Any) -> ConvexSet:
    """Vectors with `Σ |xᵢ₊₁ − xᵢ| ≤ r`."""
    return _checked(TotalVariationBall(as_scalar(r, "r")))


def from_projection(fn: Callable[[PyTree], PyTree]) -> ConvexSet:
    """The closed convex set onto which `fn(x)` projects in the Euclidean norm. JAX must be able to differentiate it.

    >>> halfspace = js.sets.from_projection(lambda x: x - jnp.maximum(x.mean(), 0.0))
    >>> js.minimize(lambda x: jnp.sum((x - jnp.array([3.0, 1.0])) ** 2), jnp.zeros(2), over=halfspace).x.round(3)
    Array([ 1., -1.], dtype=float32)
    """
    return ConvexSet(UserSet(Function.of(fn, "fn")))
