"""The non-smooth part `h` of a problem: a set's indicator, or an l1 penalty."""

import abc
from dataclasses import replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxsketch.base import Flaws, PyTree, non_negative, ravel, record, static
from jaxsketch.linalg import Curvature, Root, Selection, apply_to_rows, check_dense_size
from jaxsketch.objectives.shapes import spread


class Prox(NamedTuple):
    """The result of `Proximal.prox`: the minimizer, and its multiplier."""

    point: Array
    multiplier: Array
    """A subgradient of the non-smooth function `h` at `point`, equal to `weights · (centre − point)`."""


class Proximal(abc.ABC):
    """A non-smooth convex function `h`, known by its proximal operator. After `bind`, it acts on flat vectors."""

    def bind(self, x: PyTree) -> "Proximal":
        """The function with its arguments checked against `x`, and shaped for the flattened `x`."""
        return self

    def traced(self, x: PyTree, dtype: DTypeLike) -> Self:
        """The function with any user's projection traced at the `abstract` `x`, for a solve in `dtype`."""
        return self

    def restricted(self, part: Selection) -> "Proximal":
        """After `bind`, the function of only the entries in `part`, while the other entries are frozen."""
        raise ValueError("With `frozen`, `over` must be a box: any other set ties the parameters together.")

    @abc.abstractmethod
    def prox(self, base: Array, shift: Array, weights: Array) -> Prox:
        """Minimize `h(z) + ½ Σ weights (z − base − shift)²` over `z`.

        The centre, `base + shift`, comes in two parts, since large weights would magnify the rounding in their sum.
        """

    def bend(self, center: Array, weights: Array) -> Curvature:
        """The derivative of `prox`'s multiplier with respect to the centre: the Hessian of `h`'s Moreau envelope."""
        check_dense_size(center.size)
        _, change = jax.linearize(lambda shift: self.prox(center, shift, weights).multiplier, 0 * center)
        rows = apply_to_rows(change, jnp.eye(center.size, dtype=center.dtype))
        return Curvature(jnp.zeros_like(center), matrices=((rows + rows.T) / 2,))

    def metric(self, diagonal: Array) -> Array:
        """The weights nearest to `diagonal` that `prox` can use."""
        return diagonal

    def penalty(self, point: Array) -> Array:
        """The value of `h` at a point where it is finite. For a set, the value is zero."""
        return jnp.zeros((), point.dtype)

    def nearest(self, point: Array) -> Array:
        """The nearest point at which `h` is finite."""
        return point

    @property
    def has_coordinates(self) -> bool:
        """Whether `prox`, `bend` and `penalty` act on `encode(x)` rather than on `x`."""
        return False

    def encode(self, point: Array) -> Array:
        """The linear change from a point to the coordinates in which `prox` works."""
        return point

    def decode(self, coordinates: Array) -> Array:
        """The point that has these coordinates: the inverse of `encode`."""
        return coordinates

    def flaws(self) -> Flaws:
        """The checks of the values in the function's arguments."""
        return {}


@record
class L1Penalty(Proximal):
    """`Σ strength |x|`, whose proximal operator is soft thresholding."""

    strength: Array

    def bind(self, x: PyTree) -> Self:
        return replace(self, strength=spread(self.strength, x, "l1"))

    def prox(self, base: Array, shift: Array, weights: Array) -> Prox:
        center = base + shift
        free = (jnp.abs(weights * center) > self.strength) | (self.strength == 0)
        multiplier = jnp.where(free, jnp.sign(center) * self.strength, weights * center)
        return Prox(jnp.where(free, center - multiplier / weights, 0.0), multiplier)

    def bend(self, center: Array, weights: Array) -> Curvature:
        return Curvature(jnp.where((jnp.abs(weights * center) > self.strength) | (self.strength == 0), 0.0, weights))

    def penalty(self, point: Array) -> Array:
        return jnp.sum(self.strength * jnp.abs(point))

    def flaws(self) -> Flaws:
        return non_negative(l1=self.strength)


@record
class AllButLast(Proximal):
    """`inner` applied to all rows of the parameters but the last, so that an intercept in the last row is free."""

    inner: Proximal
    count: int = static(default=0)
    """The number of flattened entries that `inner` acts on, which `bind` sets."""

    def bind(self, x: PyTree) -> Self:
        return replace(self, inner=self.inner.bind(x[:-1]), count=ravel(x[:-1]).size)

    def _joined(self, head: Array, whole: Array) -> Array:
        """`whole` with its first `count` entries replaced by `head`."""
        return jnp.concatenate([head, whole[self.count :]])

    def prox(self, base: Array, shift: Array, weights: Array) -> Prox:
        point, multiplier = self.inner.prox(base[: self.count], shift[: self.count], weights[: self.count])
        return Prox(self._joined(point, base + shift), self._joined(multiplier, jnp.zeros_like(base)))

    def bend(self, center: Array, weights: Array) -> Curvature:
        bend = self.inner.bend(center[: self.count], weights[: self.count])
        padding = (0, center.size - self.count)
        roots = tuple(Root.of(jnp.pad(root.to_dense(), ((0, 0), padding))) for root in bend.roots)
        return Curvature(jnp.pad(bend.diagonal, padding), roots, tuple(jnp.pad(m, padding) for m in bend.matrices))

    def metric(self, diagonal: Array) -> Array:
        return self._joined(self.inner.metric(diagonal[: self.count]), diagonal)

    def penalty(self, point: Array) -> Array:
        return self.inner.penalty(point[: self.count])

    def nearest(self, point: Array) -> Array:
        return self._joined(self.inner.nearest(point[: self.count]), point)

    @property
    def has_coordinates(self) -> bool:
        return self.inner.has_coordinates

    def encode(self, point: Array) -> Array:
        return self._joined(self.inner.encode(point[: self.count]), point)

    def decode(self, coordinates: Array) -> Array:
        return self._joined(self.inner.decode(coordinates[: self.count]), coordinates)

    def flaws(self) -> Flaws:
        return self.inner.flaws()
