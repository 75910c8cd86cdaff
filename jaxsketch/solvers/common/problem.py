"""An objective and its feasible set, as functions of one flat vector."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.base import Flaws, Layout, PyTree, cast, divide, merge_flaws, non_negative, ravel, record
from jaxsketch.linalg import Correction, Curvature, Selection
from jaxsketch.objectives.frozen import Frozen, PartlyFrozen
from jaxsketch.objectives.objective import (
    KinkedTerm,
    Objective,
    solver_dtype,
    term_images,
    term_values,
    total_curvature,
)
from jaxsketch.objectives.proximal import Proximal

Images = tuple[PyTree, ...]


class Point(NamedTuple):
    x: Array
    images: Images
    value: Array
    magnitude: Array
    """The sum of the terms' absolute values, to which the value's rounding error is proportional."""
    data_magnitude: Array
    """The part of it from terms that sum over examples."""
    gradient: Array


@record
class Problem:
    objective: Objective
    layout: Layout
    proximal: Proximal | None = None
    subspace: Correction | None = None
    """The projector onto the directions that equality constraints leave open."""
    steering: Array | None = None
    """What an optax chain has made of the gradient, which stands for it in the choice of direction."""
    frozen: Frozen | None = None

    @classmethod
    def of(
        cls, objective: Objective, x: PyTree, proximal: Proximal | None = None, free: Selection | None = None
    ) -> tuple["Problem", Array]:
        """The problem in the `free` entries of `x`, and those entries."""
        dtype = solver_dtype(objective, x)
        objective, x = cast(objective, dtype), jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), x)
        proximal = None if proximal is None else cast(proximal, dtype).bind(x)
        if free is None:
            return cls(objective, Layout.of(x), proximal), ravel(x)
        frozen, vector = Frozen(x, free), free.take(ravel(x))
        objective = replace(objective, terms=tuple(PartlyFrozen(term, frozen) for term in objective.terms))
        return cls(objective, Layout.of(vector), proximal and proximal.restricted(free), frozen=frozen), vector

    def parameters(self, vector: Array) -> PyTree:
        """In the user's form, frozen ones included."""
        return (self.frozen or self.layout).unravel(vector)

    def measured(self) -> Self:
        terms = tuple(term.measured() for term in self.objective.terms)
        return replace(self, objective=replace(self.objective, terms=terms))

    @property
    def has_linear_tails(self) -> bool:
        return any(term.has_linear_tails for term in self.objective.terms)

    def reweighted(self, reweighting: Array) -> Self:
        terms = tuple(term.reweighted(reweighting) if term.has_linear_tails else term for term in self.objective.terms)
        return replace(self, objective=replace(self.objective, terms=terms))

    def images(self, vector: Array) -> Images:
        return term_images(self.objective, self.layout.unravel(vector))

    def value(self, images: Images) -> Array:
        """The value of the smooth part."""
        return term_values(self.objective, images).sum()

    def penalty(self, x: Array) -> Array:
        return jnp.zeros((), x.dtype) if self.proximal is None else self.proximal.penalty(x)

    def value_at(self, x: Array) -> Array:
        return self.value(self.images(x)) + self.penalty(x)

    def point(self, x: Array, images: Images) -> Point:
        values, pullback = jax.vjp(partial(term_values, self.objective), images)
        (slopes,) = pullback(jnp.ones_like(values))
        gradient = sum((term.pull(slope) for term, slope in zip(self.objective.terms, slopes, strict=True)), 0 * x)
        penalty, sizes = self.penalty(x), jnp.abs(values)
        data_magnitude = sizes.sum(where=jnp.array([term.has_root for term in self.objective.terms]))
        return Point(x, images, values.sum() + penalty, sizes.sum() + penalty, data_magnitude, gradient)

    def curvature(self, images: Images) -> Curvature:
        return total_curvature(self.objective, images)

    @property
    def convex(self) -> bool:
        return all(term.convex for term in self.objective.terms)

    @property
    def bounded_below(self) -> bool:
        return all(term.bounded_below for term in self.objective.terms)

    @property
    def non_negative(self) -> bool:
        return all(term.non_negative for term in self.objective.terms)

    def unsettled(self, changes: Images) -> Array:
        pairs = zip(self.objective.terms, changes, strict=True)
        return jnp.array([term.unsettled(change) for term, change in pairs]).any()

    @property
    def needs_damping(self) -> bool:
        return any(term.damped for term in self.objective.terms)

    @property
    def reverse_only(self) -> bool:
        return any(term.reverse_only for term in self.objective.terms)

    @property
    def has_kink(self) -> bool:
        return any(isinstance(term, KinkedTerm) for term in self.objective.terms)

    def _kinks(self) -> list[tuple[KinkedTerm, Array]]:
        pairs = zip(self.objective.terms, self.objective.scales, strict=True)
        return [(term, scale) for term, scale in pairs if isinstance(term, KinkedTerm)]

    def steered(self, point: Point) -> Point:
        """The point with the gradient that chooses the direction: at a kink, the subgradient nearest to zero."""
        if self.steering is not None:
            point = point._replace(gradient=self.steering)
        for term, scale in self._kinks():
            least = term.least_subgradient(point.gradient, scale)
            point = point._replace(gradient=jnp.where(point.x.any(), point.gradient, least))
        return point

    def way_down(self, point: Point, vector: Array) -> Array:
        """`vector`; or at a kink, from where it may climb, the steepest way down at the same slope."""
        for term, _ in self._kinks()[:1]:
            steepest = term.steepest(point.gradient)
            steepest *= divide(point.gradient @ vector, point.gradient @ steepest)
            vector = jnp.where(point.x.any(), vector, steepest)
        return vector

    def slope(self, point: Point, vector: Array) -> Array:
        stands_in = self.steering is not None and not self.has_kink
        return (self.point(point.x, point.images) if stands_in else point).gradient @ vector

    def flaws(self, x: Array) -> Flaws:
        shapes = jax.tree.map(jnp.zeros_like, jax.eval_shape(self.images, x))
        of_terms = (term.flaws(image) for term, image in zip(self.objective.terms, shapes, strict=True))
        of_set = self.proximal.flaws() if self.proximal else {}
        return merge_flaws(non_negative(factor=jnp.array(self.objective.scales)), *of_terms, of_set)
