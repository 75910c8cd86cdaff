"""The term for a bare function in a training loop, chosen by what its traced program shows."""

import functools
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.base import (
    Computation,
    Dependence,
    Layout,
    PyTree,
    SumOfSquares,
    Traced,
    is_traced,
    ravel,
    record,
    safe_sqrt,
    static,
)
from jaxsketch.linalg import Curvature, ResidualJacobian, Root, Weighting
from jaxsketch.objectives.function_terms import Smooth
from jaxsketch.objectives.objective import Term

FEW_PARAMETERS = 64
"""Up to this many, a function that is not a sum of squares gets exact Newton steps, even if it is not convex."""


class _Reading(NamedTuple):
    """A function's squares, and the programs for their residuals."""

    found: SumOfSquares
    of_model: Computation
    of_parameters: Computation
    """The residuals that are single parameters, as those of weight decay are. Their curvature is a diagonal."""

    def squares(self, own: bool) -> list:
        return [square for square in self.found.squares if (square.dependence == Dependence.OWN) == own]


@functools.lru_cache(maxsize=64)
def _read(computation: Computation, num_parameters: int, twos: frozenset[int]) -> _Reading:
    found = SumOfSquares(computation, num_parameters, twos)
    groups = ([s for s in found.squares if (s.dependence == Dependence.OWN) == own] for own in (False, True))
    return _Reading(found, *map(found.residuals, groups))


@record
class FoundSquares(Term):
    """A user's function, with the Gauss-Newton curvature of the squares in it. Its value is the function's own."""

    smooth: Smooth
    twos: frozenset[int] = static()
    num_parameters: int = static()

    convex, damped, has_root = False, True, True

    @property
    def _function(self) -> Traced:
        assert isinstance(self.smooth.function, Traced)
        return self.smooth.function

    @property
    def _reading(self) -> _Reading:
        return _read(self._function.computation, self.num_parameters, self.twos)

    @property
    def reverse_only(self) -> bool:
        return self.smooth.reverse_only

    @property
    def sums_squares(self) -> bool:
        return not self._reading.found.left_over and not self._reading.squares(own=True)

    def value(self, image: PyTree) -> Array:
        return self.smooth.value(image)

    def _jacobian(self, image: PyTree, residuals: Computation) -> ResidualJacobian:
        return ResidualJacobian(replace(self._function, computation=residuals), image)

    def residuals(self, image: PyTree) -> Array:
        return self._jacobian(image, self._reading.of_model).outputs(ravel(image))

    def _strengths(self, image: PyTree, own: bool) -> Array:
        """The second derivative in each real residual. A square with a negative weight gets none."""
        reading, function = self._reading, self._function
        arguments = function.computation.typed(*function.constants, *jax.tree.leaves(image))
        squares = reading.squares(own)
        weights = zip(reading.found.weights(squares, arguments), squares, strict=True)
        parts = [jnp.stack([w, w], -1) if square.residual.aval.dtype.kind == "c" else w for w, square in weights]
        return 2 * jnp.maximum(ravel([part.astype(ravel(image).dtype) for part in parts]), 0.0)[:, None]

    def curvature(self, image: PyTree) -> Curvature:
        reading, size = self._reading, Layout.of(image).size
        weighting = Weighting(safe_sqrt(self._strengths(image, own=False)))
        curvature = Curvature.of(Root(self._jacobian(image, reading.of_model), weighting, size))
        if not reading.squares(own=True):
            return curvature
        decay = self._jacobian(image, reading.of_parameters)
        return curvature.shifted(decay.rmatvec(self._strengths(image, own=True) * decay.matvec(1 + curvature.diagonal)))


def for_training(term: Smooth, params: PyTree) -> Term:
    """The term that trains a traced bare function best.

    A function that shows no sign of a model is taken to be convex, and keeps its Newton steps.
    """
    function, count = term.function, len(jax.tree.leaves(params))
    assert isinstance(function, Traced)
    if term.root is not None or function.varying or function.computation.is_collective:
        return term
    scalars = ((i, c) for i, c in enumerate(function.constants) if not is_traced(c) and not isinstance(c, jax.Array))
    twos = frozenset(i for i, c in scalars if function.computation.has_powers and not jnp.ndim(c) and c == 2)
    found, few = _read(function.computation, count, twos).found, Layout.of(params).size <= FEW_PARAMETERS
    deepest = max((square.dependence for square in found.squares), default=Dependence.CONSTANT)
    only_squares = found.left_over <= Dependence.AFFINE
    if (only_squares and deepest >= Dependence.CURVED) or (deepest == Dependence.LAYERED and not few):
        return FoundSquares(term, twos, count)
    return replace(term, convex=few or found.left_over < Dependence.LAYERED)
