"""Choose the term for a bare function (a plain callable) in a training loop, by reading its traced program."""

import functools
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.base import Layout, PyTree, is_traced, ravel, record, safe_sqrt, static
from jaxsketch.linalg import Curvature, Root, Weighting, WholeJacobian
from jaxsketch.objectives.function_terms import Smooth
from jaxsketch.objectives.objective import Term
from jaxsketch.tracing import Computation, Dependence, SumOfSquares, Traced

FEW_PARAMETERS = 64
"""Up to this many parameters, a function that is not a sum of squares is treated as convex, even if it is not."""


class _Analysis(NamedTuple):
    """The squares found in a function, and the programs that compute their residuals."""

    found: SumOfSquares
    model_residuals: Computation
    """The program for the residuals that are not single parameters."""
    parameter_residuals: Computation
    """The program for the residuals that are single parameters, as in weight decay. Their curvature is diagonal."""

    def squares(self, of_parameters: bool) -> list:
        """The squares of single parameters if `of_parameters` is true, and otherwise all the other squares."""
        return [square for square in self.found.squares if (square.dependence == Dependence.OWN) == of_parameters]


@functools.lru_cache(maxsize=64)
def _analyse(computation: Computation, num_parameters: int, twos: frozenset[int]) -> _Analysis:
    """Find the squares in a traced function. The arguments are as for `SumOfSquares`."""
    found = SumOfSquares(computation, num_parameters, twos)
    of_model = [square for square in found.squares if square.dependence != Dependence.OWN]
    of_parameters = [square for square in found.squares if square.dependence == Dependence.OWN]
    return _Analysis(found, found.residuals(of_model), found.residuals(of_parameters))


@record
class FoundSquares(Term):
    """A user's function, with the Gauss-Newton curvature of the squares in it. Its value is the function's own."""

    smooth: Smooth
    twos: frozenset[int] = static()
    """The positions of the function's constants that equal 2, and so may be the exponent of a square."""
    num_parameters: int = static()
    """The number of arrays in the pytree of parameters."""

    convex, damped, has_root = False, True, True

    @property
    def _function(self) -> Traced:
        assert isinstance(self.smooth.function, Traced)
        return self.smooth.function

    @property
    def _analysis(self) -> _Analysis:
        return _analyse(self._function.computation, self.num_parameters, self.twos)

    @property
    def reverse_only(self) -> bool:
        return self.smooth.reverse_only

    @property
    def finding(self) -> str:
        sizes = [square.residual.aval.size for square in self._analysis.squares(of_parameters=False)]
        rest = " Whatever else it adds gives no curvature." if self._analysis.found.left_over else ""
        return f"A bare function sums the squares of {' and '.join(map(str, sizes))} residuals.{rest}"

    @property
    def sums_squares(self) -> bool:
        return not self._analysis.found.left_over and not self._analysis.squares(of_parameters=True)

    def value(self, image: PyTree) -> Array:
        return self.smooth.value(image)

    def _jacobian(self, image: PyTree, residuals: Computation) -> WholeJacobian:
        return WholeJacobian(replace(self._function, computation=residuals), image)

    def residuals(self, image: PyTree) -> Array:
        return self._jacobian(image, self._analysis.model_residuals).outputs(ravel(image))

    def _second_derivatives(self, image: PyTree, of_parameters: bool) -> Array:
        """A column of the function's second derivatives in each real residual, with negative ones set to zero."""
        analysis, function = self._analysis, self._function
        arguments = function.computation.typed(*function.constants, *jax.tree.leaves(image))
        squares = analysis.squares(of_parameters)
        weights = zip(analysis.found.weights(squares, arguments), squares, strict=True)
        # A complex residual counts as two real ones, which have one weight.
        parts = [jnp.stack([w, w], -1) if square.residual.aval.dtype.kind == "c" else w for w, square in weights]
        return 2 * jnp.maximum(ravel([part.astype(ravel(image).dtype) for part in parts]), 0.0)[:, None]

    def reducible(self, image: PyTree) -> Array:
        return jnp.sum(self._second_derivatives(image, of_parameters=False) * self.residuals(image) ** 2) / 2

    def curvature(self, image: PyTree) -> Curvature:
        analysis, size = self._analysis, Layout.of(image).size
        weighting = Weighting(safe_sqrt(self._second_derivatives(image, of_parameters=False)))
        curvature = Curvature.of(Root(self._jacobian(image, analysis.model_residuals), weighting, size))
        if not analysis.squares(of_parameters=True):
            return curvature
        decay = self._jacobian(image, analysis.parameter_residuals)
        # These residuals have a diagonal Gauss-Newton matrix, so its product with a vector of ones is its diagonal.
        second_derivatives = self._second_derivatives(image, of_parameters=True)
        ones = 1 + curvature.diagonal
        return curvature.shifted(decay.rmatvec(second_derivatives * decay.matvec(ones)))


def for_training(term: Smooth, params: PyTree) -> Term:
    """The term with which to train a traced bare function.

    A sum of squares of curved residuals, and a large network with squares in its loss, get Gauss-Newton curvature. Any
    other function keeps its Hessian, and is taken to be convex unless it is found to have many parameters and the
    layers of a network.
    """
    function, num_arrays = term.function, len(jax.tree.leaves(params))
    assert isinstance(function, Traced)
    if term.root is not None or function.varying or function.computation.is_collective:
        return term
    host_constants = (
        (i, c) for i, c in enumerate(function.constants) if not is_traced(c) and not isinstance(c, jax.Array)
    )
    twos = frozenset(i for i, c in host_constants if function.computation.has_powers and not jnp.ndim(c) and c == 2)
    found = _analyse(function.computation, num_arrays, twos).found
    is_small = Layout.of(params).size <= FEW_PARAMETERS
    residual_dependence = max((square.dependence for square in found.squares), default=Dependence.CONSTANT)
    only_squares = found.left_over <= Dependence.AFFINE
    is_nonlinear_least_squares = only_squares and residual_dependence >= Dependence.CURVED
    is_large_network = residual_dependence == Dependence.LAYERED and not is_small
    if is_nonlinear_least_squares or is_large_network:
        return FoundSquares(term, twos, num_arrays)
    return replace(term, convex=is_small or found.left_over < Dependence.LAYERED)
