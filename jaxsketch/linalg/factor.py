"""What solvers ask of a factored curvature `P`, which is held as a whitener `W` with `P⁻¹ = W Wᵀ`."""

import abc
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.base import divide, epsilon, inner, rank_cutoff, record, where_finite
from jaxsketch.linalg.curvature import Operator

# The gap that rounding hides, in multiples of ε² times the parameters' squared size. It allows for the rounding of the
# parameters, of their images and of a step.
_PARAMETER_ROUNDING = 16


class Correction(NamedTuple):
    """The symmetric matrix `I + basisᵀ core basis`."""

    basis: Array
    core: Array

    def apply(self, vector: Array) -> Array:
        """The matrix times `vector`."""
        return vector + inner(self.core @ (self.basis @ vector), self.basis)


def row_space(rows: Array) -> Correction:
    """The projector that removes the span of `rows`, some of which may be redundant."""
    unit = rows * divide(1.0, jnp.linalg.norm(rows, axis=1, keepdims=True))
    _, values, basis = where_finite(lambda unit: jnp.linalg.svd(unit, full_matrices=False), unit)
    return Correction(basis, -jnp.diag((values > rank_cutoff(rows) * values[0]).astype(rows.dtype)))


class Unresolved(NamedTuple):
    """What rounding hides from a solve with a factor."""

    gap: Array
    """A bound on the decrease that the solve cannot see."""
    unclear_rank: Array | bool = False
    """Whether no clear jump in the singular values marks the rank, so that the whole objective may be hidden."""


@record
class Factor(abc.ABC):
    """A factored curvature `P`, with a whitener `W` such that `P⁻¹ = W Wᵀ`.

    The methods' defaults are for a factor with no null space. A subclass that has one overrides them.
    """

    scale: Array
    """The square root of `P`'s diagonal: the units of each parameter."""
    amplification: Array
    """About the trace of `P⁻¹` once `P` is scaled to a unit diagonal: how much a solve magnifies rounding."""
    accurate: Array
    """Whether `W` is fit for use despite rounding. Always true after a careful factorization."""

    @abc.abstractmethod
    def whiten(self, vector: Array) -> Array:
        """`Wᵀ vector`."""

    @abc.abstractmethod
    def unwhiten(self, vector: Array) -> Array:
        """`W vector`."""

    def solve(self, vector: Array) -> Array:
        """`P⁻¹ vector`."""
        return self.unwhiten(self.whiten(vector))

    @property
    def singular(self) -> Array | bool:
        """Whether `P` had null directions, which the factor has given a small curvature."""
        return False

    def solver_above(self, rounding: Array) -> Operator:
        """A version of `solve` that ignores a vector's part along a null direction if it is below `rounding`."""
        return self.solve

    def null_slope(self, vector: Array, rounding: Array) -> Array | float:
        """The largest part of `vector` along a null direction, or zero if none exceeds `rounding`.

        Parts are measured with `P` scaled to a unit diagonal.
        """
        return 0.0

    def null_solve(self, vector: Array) -> Array:
        """The part of `solve(vector)` that lies along the null directions."""
        return jnp.zeros_like(vector)

    def unresolved(self, size: Array, magnitude: Array) -> Unresolved:
        """What rounding hides from a solve with this factor.

        `size` is the squared norm of the parameters in the factor's units, and `magnitude` is the size of the loss on
        the data.
        """
        return Unresolved(_PARAMETER_ROUNDING * epsilon(size) ** 2 * size)

    def restricted(self, projector: Correction) -> "Factor":
        """The factor of `P` on the subspace that `projector`, from `row_space`, keeps."""
        whitened = row_space(jax.vmap(self.whiten)(projector.core @ projector.basis))
        return _Restricted(self.scale, self.amplification, self.accurate, self, whitened, projector)


@record
class _Restricted(Factor):
    """The factor `whole`, restricted to a subspace."""

    whole: Factor
    whitened: Correction
    """The projector in whitened coordinates, which makes the solve right."""
    plain: Correction
    """The projector in the parameters' coordinates, which keeps rounding from drifting out of the subspace."""

    def whiten(self, vector: Array) -> Array:
        return self.whitened.apply(self.whole.whiten(self.plain.apply(vector)))

    def unwhiten(self, vector: Array) -> Array:
        return self.plain.apply(self.whole.unwhiten(self.whitened.apply(vector)))

    @property
    def singular(self) -> Array | bool:
        return self.whole.singular

    def unresolved(self, size: Array, magnitude: Array) -> Unresolved:
        return self.whole.unresolved(size, magnitude)
