"""An objective and its feasible set, as functions of one flat vector."""

from dataclasses import replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.linalg.curvature import Curvature
from jaxsketch.linalg.factor import Correction, Factor
from jaxsketch.linalg.inputs import Flaws
from jaxsketch.linalg.numerics import divide
from jaxsketch.linalg.trees import Layout, PyTree, cast, ravel, record, working_dtype
from jaxsketch.objectives.objective import KinkedTerm, Objective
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
    factor: Factor | None = None
    """A preconditioner for every step, if the curvature is known never to change."""

    @classmethod
    def of(cls, objective: Objective, x: PyTree, proximal: Proximal | None = None) -> tuple["Problem", Array]:
        """The problem and the flat `x`, in the dtype of the data, or failing that of `x`."""
        dtypes = [term.dtype for term in objective.terms if term.dtype is not None]
        dtype = working_dtype(*(dtypes or [leaf.dtype for leaf in jax.tree.leaves(x)]))
        x = jax.tree.map(lambda leaf: leaf.astype(dtype), x)
        proximal = None if proximal is None else cast(proximal, dtype)._bind(x)
        return cls(cast(objective, dtype), Layout.of(x), proximal), ravel(x)

    def measured(self) -> Self:
        terms = tuple(term.measured() for term in self.objective.terms)
        return replace(self, objective=replace(self.objective, terms=terms))

    @property
    def straightens(self) -> bool:
        return any(term.straightens for term in self.objective.terms)

    def cautious(self, caution: Array) -> Self:
        terms = tuple(term.cautious(caution) if term.straightens else term for term in self.objective.terms)
        return replace(self, objective=replace(self.objective, terms=terms))

    def images(self, vector: Array) -> Images:
        x = self.layout.unravel(vector)
        return tuple(term.image(x) for term in self.objective.terms)

    def value(self, images: Images) -> Array:
        """The value of the smooth part."""
        return self.objective._values(images).sum()

    def penalty(self, x: Array) -> Array:
        return jnp.zeros((), x.dtype) if self.proximal is None else self.proximal._penalty(x)

    def point(self, x: Array, images: Images) -> Point:
        values, pullback = jax.vjp(self.objective._values, images)
        (slopes,) = pullback(jnp.ones_like(values))
        gradient = sum((term.pull(slope) for term, slope in zip(self.objective.terms, slopes, strict=True)), 0 * x)
        penalty, sizes = self.penalty(x), jnp.abs(values)
        data_magnitude = sizes.sum(where=jnp.array([term.has_root for term in self.objective.terms]))
        return Point(x, images, values.sum() + penalty, sizes.sum() + penalty, data_magnitude, gradient)

    def curvature(self, images: Images) -> Curvature:
        return self.objective._curvature(images)

    @property
    def convex(self) -> bool:
        return all(term.convex for term in self.objective.terms)

    @property
    def floored(self) -> bool:
        return all(term.floored for term in self.objective.terms)

    @property
    def needs_damping(self) -> bool:
        return any(term.damped for term in self.objective.terms)

    @property
    def has_kink(self) -> bool:
        return any(isinstance(term, KinkedTerm) for term in self.objective.terms)

    def _kinks(self) -> list[tuple[KinkedTerm, Array]]:
        pairs = zip(self.objective.terms, self.objective.scales, strict=True)
        return [(term, scale) for term, scale in pairs if isinstance(term, KinkedTerm)]

    def off_kink(self, point: Point) -> Point:
        """At a kink, the point with the subgradient that is nearest to zero."""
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

    def flaws(self, x: Array) -> Flaws:
        shapes = jax.tree.map(jnp.zeros_like, jax.eval_shape(self.images, x))
        return {**self.objective._flaws(shapes), **(self.proximal._flaws() if self.proximal else {})}
