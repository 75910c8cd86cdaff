"""Convex sets, for `over=`. Each has a method `project(x)`, which returns the set's nearest point to `x`."""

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
    Handle,
    Layout,
    PyTree,
    at_full_precision,
    cast,
    divide,
    non_negative,
    raise_flaws,
    ravel,
    record,
    static,
    unwrap,
)
from jaxsketch.inputs import as_scalar
from jaxsketch.linalg import Curvature, Root, Selection
from jaxsketch.objectives.projections import (
    ball_multiplier,
    project_l1,
    project_nuclear,
    project_simplex,
    project_total_variation,
    simplex_threshold,
)
from jaxsketch.objectives.proximal import Prox, Proximal
from jaxsketch.objectives.shapes import as_limits, as_pattern, in_dtype, spread
from jaxsketch.tracing import Function, UserFunction

__all__ = ["box", "from_projection", "l1_ball", "l2_ball", "nonnegative", "nuclear_ball", "simplex", "tv_ball"]


class ConvexSet(Handle[Proximal]):
    """A closed convex set for `over=`, as the functions in `js.sets` return it."""

    def project(self, x: PyTree) -> PyTree:
        """Project onto the set, in the Euclidean norm.

        Args:
            x: An array, or a pytree of arrays.

        Returns:
            The point of the set that is nearest to `x`, shaped like `x`.
        """
        x = as_pattern(x, "x")
        vector = ravel(x)
        bound = cast(unwrap(self).traced(in_dtype(x, vector.dtype), vector.dtype), vector.dtype).bind(x)
        return Layout.of(x).unravel(at_full_precision(lambda bound, vector: bound.nearest(vector), bound, vector))


def as_proximal(over: Any) -> Proximal | None:
    """The solvers' form of the user's `over`, or None if no set was given."""
    if over is not None and not isinstance(over, ConvexSet):
        raise TypeError(f"`over` must be None or a set from `js.sets`, got {over!r}.")
    return None if over is None else unwrap(over)


@record
class Box(Proximal):
    """The set `lower ≤ x ≤ upper`. After `bind`, both limits are flat vectors."""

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


def _face_curvature(weights: Array, normal: Array) -> Curvature:
    """`Proximal.bend` on a face of a polytope.

    On the face, the entries where `normal` is zero are fixed, and the others lie on a hyperplane with that normal.
    """
    row = normal * jnp.sqrt(divide(1.0, jnp.sum(normal**2 / weights)))
    return Curvature(jnp.where(normal == 0, weights, 0.0), (Root.of(row[None, :]),))


@record
class Simplex(Proximal):
    """The set of `x ≥ 0` whose entries sum to `total`."""

    total: Array

    def nearest(self, point: Array) -> Array:
        return project_simplex(point, self.total)

    def prox(self, base: Array, shift: Array, weights: Array) -> Prox:
        threshold, free = simplex_threshold(base, shift, weights, self.total)
        point = jnp.where(free, jnp.maximum(base + (shift - threshold / weights), 0.0), 0.0)
        return Prox(point, jnp.where(free, threshold, weights * (base + shift)))

    def bend(self, center: Array, weights: Array) -> Curvature:
        _, free = simplex_threshold(center, jnp.zeros_like(center), weights, self.total)
        return _face_curvature(weights, free.astype(center.dtype))

    def flaws(self) -> Flaws:
        return non_negative(total=self.total)


class Ball(Proximal):
    """The set on which some norm or seminorm of `x` is at most `radius`."""

    radius: Array

    def flaws(self) -> Flaws:
        return {"The radius `r` must not be negative or NaN.": ~(self.radius >= 0)}


@record
class L1Ball(Ball):
    """The set `Σ |xᵢ| ≤ radius`. Outside it, a projection is one onto a simplex, with the signs put back."""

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
        return _face_curvature(weights, jnp.sign(point)).scaled(jnp.any(multiplier != 0).astype(center.dtype))


@record
class L2Ball(Ball):
    """The set `‖x‖₂ ≤ radius`."""

    radius: Array

    def nearest(self, point: Array) -> Array:
        return jnp.where(self.radius > 0, optax.projections.projection_l2_ball(point, self.radius), 0.0)

    def _multiplier(self, center: Array, weights: Array) -> Array:
        """The Lagrange multiplier of the ball's constraint. For a radius of zero, callers must discard the result."""
        return ball_multiplier(center, weights, jnp.where(self.radius > 0, self.radius, 1.0))

    def prox(self, base: Array, shift: Array, weights: Array) -> Prox:
        center = base + shift
        multiplier = self._multiplier(center, weights)
        point = jnp.where(self.radius > 0, center * (weights / (weights + multiplier)), 0.0)
        return Prox(point, jnp.where(self.radius > 0, multiplier * point, weights * center))

    def bend(self, center: Array, weights: Array) -> Curvature:
        multiplier = self._multiplier(center, weights)
        shrinkage = jnp.where(self.radius > 0, weights / (weights + multiplier), 0.0)
        row = shrinkage**2 * center * jnp.sqrt(divide(1.0, jnp.sum((shrinkage * center) ** 2 / (weights + multiplier))))
        diagonal = jnp.where(self.radius > 0, multiplier * shrinkage, weights)
        return Curvature(diagonal, (Root.of(jnp.where(multiplier > 0, row, 0.0)[None, :]),))


@record
class TotalVariationBall(Ball):
    """The set `Σ |xᵢ₊₁ − xᵢ| ≤ radius`.

    Its coordinates are the first entry, which is free, and the differences, which lie in an l1 ball.
    """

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
    """A set that has only its Euclidean projection, so that `prox` needs every entry to have an equal weight."""

    def metric(self, diagonal: Array) -> Array:
        return jnp.full_like(diagonal, jnp.exp(jnp.log(diagonal).mean()))

    def prox(self, base: Array, shift: Array, weights: Array) -> Prox:
        point = self.nearest(base + shift)
        return Prox(point, weights * (base + shift - point))


@record
class NuclearBall(Euclidean, Ball):
    """The set of matrices whose singular values sum to at most `radius`."""

    radius: Array
    shape: tuple[int, ...] = static(default=())
    """The shape of the matrix, which `bind` sets."""

    def bind(self, x: PyTree) -> Self:
        if getattr(x, "ndim", 0) != 2:
            raise ValueError(f"`nuclear_ball` is for a matrix `x`, got {jax.tree.map(jnp.shape, x)}.")
        return replace(self, shape=x.shape)

    def nearest(self, point: Array) -> Array:
        return project_nuclear(point.reshape(self.shape), self.radius).ravel()


@record
class UserSet(Euclidean):
    """The set onto which a user's `function` projects."""

    function: UserFunction
    layout: Any = static(default=None)
    """The `Layout` of the parameters, which `bind` sets."""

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
    """Wrap a set for users, after raising an error for any flaw in its arguments."""
    raise_flaws(indicator.flaws())
    return ConvexSet(indicator)


def box(lower: Any, upper: Any) -> ConvexSet:
    """The box `lower ≤ x ≤ upper`.

    Args:
        lower: A scalar, or values shaped like `x`. None or −∞ means no lower bound.
        upper: A scalar, or values shaped like `x`. None or +∞ means no upper bound.

    Returns:
        A set for `over=`.

    >>> js.sets.box(0.0, 1.0).project(jnp.array([-2.0, 0.5, 3.0])).tolist()
    [0.0, 0.5, 1.0]
    """
    return _checked(Box(*as_limits(lower, upper)))


def nonnegative() -> ConvexSet:
    """The non-negative orthant, `x ≥ 0`.

    Returns:
        A set for `over=`.
    """
    return box(0.0, None)


def simplex(total: Any = 1.0) -> ConvexSet:
    """The simplex of points with `x ≥ 0` and `Σ x = total`.

    Args:
        total: The sum of the entries, a non-negative scalar.

    Returns:
        A set for `over=`.
    """
    return _checked(Simplex(as_scalar(total, "total")))


def l1_ball(r: Any) -> ConvexSet:
    """The l1 ball, `Σ |xᵢ| ≤ r`.

    Args:
        r: The radius, a non-negative scalar.

    Returns:
        A set for `over=`.
    """
    return _checked(L1Ball(as_scalar(r, "r")))


def l2_ball(r: Any) -> ConvexSet:
    """The Euclidean ball, `‖x‖₂ ≤ r`.

    Args:
        r: The radius, a non-negative scalar.

    Returns:
        A set for `over=`.
    """
    return _checked(L2Ball(as_scalar(r, "r")))


def nuclear_ball(r: Any) -> ConvexSet:
    """The nuclear-norm ball: matrices whose singular values sum to at most `r`.

    Args:
        r: The radius, a non-negative scalar.

    Returns:
        A set for `over=`. The parameters must be one matrix.
    """
    return _checked(NuclearBall(as_scalar(r, "r")))


def tv_ball(r: Any) -> ConvexSet:
    """The total-variation ball: vectors with `Σ |xᵢ₊₁ − xᵢ| ≤ r`.

    Args:
        r: The radius, a non-negative scalar.

    Returns:
        A set for `over=`. The parameters must be one vector.
    """
    return _checked(TotalVariationBall(as_scalar(r, "r")))


def from_projection(fn: Callable[[PyTree], PyTree]) -> ConvexSet:
    """A closed convex set that is given by its projection.

    Args:
        fn: A function of `x` that returns the set's nearest point in the Euclidean norm, shaped like `x`. JAX must be
            able to differentiate the function.

    Returns:
        A set for `over=`.

    >>> halfspace = js.sets.from_projection(lambda x: x - jnp.maximum(x.mean(), 0.0))
    >>> js.minimize(lambda x: jnp.sum((x - jnp.array([3.0, 1.0])) ** 2), jnp.zeros(2), over=halfspace).x.round(3)
    Array([ 1., -1.], dtype=float32)
    """
    return ConvexSet(UserSet(Function.of(fn, "fn")))
