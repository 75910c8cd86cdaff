"""An objective and its feasible set, as functions of one flat vector."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.base import Flaws, Layout, PyTree, cast, merge_flaws, non_negative, ravel, record, static
from jaxsketch.linalg import Correction, Curvature, Selection, Tiling
from jaxsketch.objectives.frozen import Frozen, PartlyFrozen
from jaxsketch.objectives.objective import Objective, solver_dtype, term_images, term_values, total_curvature
from jaxsketch.objectives.proximal import Proximal
from jaxsketch.objectives.traits import Traits

Images = tuple[PyTree, ...]
"""For each term of the objective, what it computes from `x` before its loss, such as `A x`."""


class Point(NamedTuple):
    """A flat `x`, with the objective's value and gradient there."""

    x: Array
    images: Images
    value: Array
    """The objective, with any penalty that is not smooth included."""
    magnitude: Array
    """The sum of the terms' absolute values, to which the value's rounding error is proportional."""
    data_magnitude: Array
    """The part of `magnitude` that comes from terms with a root, such as those that sum over examples."""
    gradient: Array
    """The gradient of the objective's smooth part."""
    steering: Array | None = None
    """The part of `gradient` that an optax chain has added to the objective's own."""


@record
class Problem:
    """What a solver minimizes: a smooth objective, with any set or penalty, over one flat vector."""

    objective: Objective
    layout: Layout
    """How the flat vector maps to the pytree that the objective takes."""
    proximal: Proximal | None = None
    """The feasible set or the penalty that is not smooth, if there is one."""
    subspace: Correction | None = None
    """The projector onto the directions that equality constraints leave open."""
    steer: Callable[["Problem", Point], Array] | None = static(default=None)
    """A map from a point to an optax chain's version of its gradient, from which the direction is found."""
    frozen: Frozen | None = None
    """If some parameters are frozen, their values and the places of the free ones."""

    @classmethod
    def of(
        cls, objective: Objective, x: PyTree, proximal: Proximal | None = None, free: Selection | None = None
    ) -> tuple["Problem", Array]:
        """The problem in the `free` entries of `x`, or in all if `free` is None, and those entries as a flat vector."""
        dtype = solver_dtype(objective, x)
        objective, x = cast(objective, dtype), jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), x)
        proximal = None if proximal is None else cast(proximal, dtype).bind(x)
        if free is None:
            return cls(objective, Layout.of(x), proximal), ravel(x)
        frozen, vector = Frozen(x, free), free.take(ravel(x))
        objective = replace(objective, terms=tuple(PartlyFrozen(term, frozen) for term in objective.terms))
        return cls(objective, Layout.of(vector), proximal and proximal.restricted(free), frozen=frozen), vector

    def parameters(self, vector: Array) -> PyTree:
        """The flat `vector` as the user's pytree of parameters, frozen ones included."""
        return (self.frozen or self.layout).unravel(vector)

    @property
    def tiling(self) -> Tiling:
        """How the flat vector falls into layers."""
        return Tiling(Layout.of(self.frozen.params), self.frozen.part) if self.frozen else Tiling(self.layout, None)

    def in_parts(self, images: Images) -> Self:
        """The problem with each term replaced by its `parts` at the point that has these `images`."""
        objective = self.objective
        members = zip(objective.terms, images, objective.scales, objective.exact, strict=True)
        parts = [(part, scale, exact) for term, image, scale, exact in members for part in term.parts(image)]
        return replace(self, objective=Objective(*zip(*parts, strict=True)))

    def on_batch(self, size: int, turn: Array) -> Self:
        """An estimate of the problem from the batch whose `turn` it is, with `size` examples of the largest term."""
        counts = [term.num_examples for term in self.objective.terms]
        terms, scales = list(self.objective.terms), list(self.objective.scales)
        for index, count in enumerate(counts):
            if count > (wanted := math.ceil(size * math.sqrt(count / max(counts)))):
                terms[index] = terms[index].on_batch(wanted, turn)
                scales[index] *= count / terms[index].num_examples
        return replace(self, objective=replace(self.objective, terms=tuple(terms), scales=tuple(scales)))

    def reducible(self, images: Images) -> Array:
        """About how much the value would fall if the models' outputs were free. No constant in it adds to that."""
        triples = zip(self.objective.terms, self.objective.scales, images, strict=True)
        return jnp.array([scale * term.reducible(image) for term, scale, image in triples]).sum()

    def with_row_sizes(self) -> Self:
        """The problem with each term holding what every sketch would otherwise compute again, such as row sizes."""
        terms = tuple(term.with_row_sizes() for term in self.objective.terms)
        return replace(self, objective=replace(self.objective, terms=terms))

    def reweighted(self, reweighting: Array) -> Self:
        """The problem in which each loss with linear tails has this fraction of a curvature that never vanishes."""
        terms = tuple(term.reweighted(reweighting) if term.has_linear_tails else term for term in self.objective.terms)
        return replace(self, objective=replace(self.objective, terms=terms))

    def images(self, vector: Array) -> Images:
        return term_images(self.objective, self.layout.unravel(vector))

    def value(self, images: Images) -> Array:
        """The value of the smooth part."""
        return term_values(self.objective, images).sum()

    def penalty(self, x: Array) -> Array:
        """The value of the part that is not smooth, or zero if there is none."""
        return jnp.zeros((), x.dtype) if self.proximal is None else self.proximal.penalty(x)

    def value_at(self, x: Array) -> Array:
        return self.value(self.images(x)) + self.penalty(x)

    def point(self, x: Array, images: Images) -> Point:
        """The value and the gradient at `x`, whose `images` are already known."""
        values, pullback = jax.vjp(partial(term_values, self.objective), images)
        (slopes,) = pullback(jnp.ones_like(values))
        gradient = sum((term.pull(slope) for term, slope in zip(self.objective.terms, slopes, strict=True)), 0 * x)
        penalty, sizes = self.penalty(x), jnp.abs(values)
        data_magnitude = sizes.sum(where=jnp.array([term.has_root for term in self.objective.terms]))
        return Point(x, images, values.sum() + penalty, sizes.sum() + penalty, data_magnitude, gradient)

    def residuals(self, images: Images) -> list[Array]:
        """For a sum of squares, one array for each root of the curvature."""
        pairs = zip(self.objective.terms, images, strict=True)
        return [part.residuals(image) for term, image in pairs for part in term.parts(image)]

    def curvature(self, images: Images) -> Curvature:
        return total_curvature(self.objective, images)

    def hessian(self, images: Images) -> Curvature:
        """The curvature with no stand-in for any term's Hessian."""
        return total_curvature(self.objective, images, stand_ins=False)

    @property
    def traits(self) -> Traits:
        return Traits.of(self.objective)

    def flaws_if_not_finite(self, finite: Array) -> Flaws:
        """The flaws that may explain an objective which is not finite. All their flags are off if it is `finite`."""
        flaws = merge_flaws(*(term.flaws_if_not_finite() for term in self.objective.terms))
        return {message: flag & ~finite for message, flag in flaws.items()}

    def flaws(self, x: Array) -> Flaws:
        """The checks of the values in the objective and the set. Only the shape of `x` matters."""
        # The terms read only the images' shapes, so the compiler drops the products.
        of_terms = (term.flaws(image) for term, image in zip(self.objective.terms, self.images(x), strict=True))
        of_set = self.proximal.flaws() if self.proximal else {}
        return merge_flaws(non_negative(factor=jnp.array(self.objective.scales)), *of_terms, of_set)
