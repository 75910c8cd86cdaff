"""An objective as a function of only those parameters that are not frozen."""

from dataclasses import replace
from typing import Any, Self

import jax
from jax import Array

from jaxsketch.base import Flaws, Layout, PyTree, abstract, is_traced, ravel, record
from jaxsketch.inputs import as_mask, unmasked_runs
from jaxsketch.linalg import Curvature, Selection
from jaxsketch.objectives.objective import Term


def free_entries(frozen: Any, params: PyTree) -> Selection | None:
    """The entries of the flattened `params` that are not frozen, or None if no entry is frozen.

    `frozen` is None, or a pytree prefix of `params` that holds booleans.
    """
    if frozen is None:
        return None
    if is_traced(frozen):
        raise TypeError("`frozen` must be known before tracing: build it outside `jit`, from Python or NumPy booleans.")
    # Flags for the entries of one array may come as a list.
    prefix = as_mask(frozen, "frozen", params.shape) if hasattr(params, "shape") else frozen
    if isinstance(params, list | tuple) and isinstance(frozen, list | tuple) and len(frozen) == len(params):
        prefix, params = list(frozen), list(params)
    try:
        flags = jax.tree.leaves(
            jax.tree.map(lambda flag, branch: [flag] * len(jax.tree.leaves(branch)), prefix, params)
        )
    except ValueError as error:
        raise ValueError(f"`frozen` must be a pytree prefix of the parameters. {error}") from error
    masks = [
        as_mask(flag, "frozen", leaf.shape) for flag, leaf in zip(flags, jax.tree.leaves(abstract(params)), strict=True)
    ]
    part = Selection(unmasked_runs(masks), sum(mask.size for mask in masks))
    if not part.size:
        raise ValueError("`frozen` must leave some parameter free.")
    return None if part.size == part.length else part


@record
class Frozen:
    """All the parameters as they were at the start, and which of their entries are free."""

    params: PyTree
    part: Selection
    """The free entries of the flattened `params`."""

    def unravel(self, vector: Array) -> PyTree:
        """All the parameters, with the free entries taken from `vector`."""
        return Layout.of(self.params).unravel(self.part.place(vector, ravel(self.params)))


def _inherited(name: str) -> Any:
    """A property that reads the attribute `name` of the wrapped term."""
    return property(lambda self: getattr(self.term, name))


@record
class PartlyFrozen(Term):
    """`term` as a function of the vector of free entries. That vector is also the image."""

    term: Term
    frozen: Frozen

    convex, damped, has_root, has_linear_tails, bounded_below, non_negative = map(
        _inherited, ("convex", "damped", "has_root", "has_linear_tails", "bounded_below", "non_negative")
    )
    dtype, reverse_only, sums_squares, has_stand_in, flaws_if_not_finite = map(
        _inherited, ("dtype", "reverse_only", "sums_squares", "has_stand_in", "flaws_if_not_finite")
    )

    has_scores, num_examples, fixed_work, is_general, shared_axes = map(
        _inherited, ("has_scores", "num_examples", "fixed_work", "is_general", "shared_axes")
    )

    def _image(self, vector: Array) -> PyTree:
        """The wrapped term's image, for the free entries in `vector`."""
        return self.term.image(self.frozen.unravel(vector))

    def value(self, image: Array) -> Array:
        return self.term.value(self._image(image))

    def curvature(self, image: Array) -> Curvature:
        return self.term.curvature(self._image(image)).restricted(self.frozen.part)

    def hessian(self, image: Array) -> Curvature:
        return self.term.hessian(self._image(image)).restricted(self.frozen.part)

    def parts(self, image: Array) -> tuple[Term, ...]:
        return tuple(replace(self, term=part) for part in self.term.parts(self._image(image)))

    def on_batch(self, size: int, turn: Array) -> Self:
        return replace(self, term=self.term.on_batch(size, turn))

    def reducible(self, image: Array) -> Array:
        return self.term.reducible(self._image(image))

    def residuals(self, image: Array) -> Array:
        return self.term.residuals(self._image(image))

    def reweighted(self, reweighting: Array) -> Self:
        return replace(self, term=self.term.reweighted(reweighting))

    def flaws(self, image: Array | None) -> Flaws:
        return self.term.flaws(None if image is None else self._image(image))
