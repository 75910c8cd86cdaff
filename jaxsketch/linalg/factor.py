"""What solvers ask of a factored curvature `P`. It is held as a whitener `W`, with `P⁻¹ = W Wᵀ`."""

import abc
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.base import divide, epsilon, inner, rank_cutoff, record
from jaxsketch.linalg.curvature import Operator

_ROUNDED_X = 16  # In ε² of the parameters' squared size: their own rounding, that of their images, and a step's.


class Correction(NamedTuple):
    """The symmetric matrix `I + basisᵀ core basis`."""

    basis: Array
    core: Array

    def apply(self, vector: Array) -> Array:
        return vector + inner(self.core @ (self.basis @ vector), self.basis)


def row_space(rows: Array) -> Correction:
    """The projector that removes the span of `rows`, some of which may be redundant."""
    unit = rows * divide(1.0, jnp.linalg.norm(rows, axis=1, keepdims=True))
    _, values, basis = jnp.linalg.svd(unit, full_matrices=False)
    return Correction(basis, -jnp.diag((values > rank_cutoff(rows) * values[0]).astype(rows.dtype)))


class Unresolved(NamedTuple):
    """What rounding hides from a solve with a factor."""

    gap: Array
    """A bound on the decrease that the solve cannot see."""
    unclear_rank: Array | bool = False
    """Whether the singular values run on through the cutoff, so that the hidden part may be the whole objective."""


@record
class Factor(abc.ABC):
    """The defaults here are for a factor with no null space. A subclass that has one overrides them."""

    scale: Array
    """The square root of `P`'s diagonal: the units of each parameter."""
    amplification: Array
    """About the trace of `P⁻¹` in those units: how much a solve magnifies rounding."""
    accurate: Array
    """Whether rounding has left `W` fit for use. A careful factorization always does."""

    @abc.abstractmethod
    def whiten(self, vector: Array) -> Array:
        """`Wᵀ vector`."""

    @abc.abstractmethod
    def unwhiten(self, vector: Array) -> Array:
        """`W vector`."""

    def solve(self, vector: Array) -> Array:
        return self.unwhiten(self.whiten(vector))

    @property
    def singular(self) -> Array | bool:
        """Whether `P` had null directions, which the factor has given a small curvature."""
        return False

    def solver_above(self, rounding: Array) -> Operator:
        """`solve`, blind to any part within `rounding` along a null direction."""
        return self.solve

    def null_slope(self, vector: Array, rounding: Array) -> Array | float:
        """The largest part of `vector` beyond `rounding` along a null direction, with unit columns."""
        return 0.0

    def null_solve(self, vector: Array) -> Array:
        """The part of `solve(vector)` that lies along the null directions."""
        return jnp.zeros_like(vector)

    def unresolved(self, size: Array, magnitude: Array) -> Unresolved:
        """At parameters of this squared `size` in the factor's units, on data whose loss has this `magnitude`."""
        return Unresolved(_ROUNDED_X * epsilon(size) ** 2 * size)

    def restricted(self, projector: Correction) -> "Factor":
        """The factor of `P` on the subspace that `projector`, from `row_space`, keeps."""
        whitened = row_space(jax.vmap(self.whiten)(projector.core @ projector.basis))
        return _Restricted(self.scale, self.amplification, self.accurate, self, whitened, projector)


@record
class _Restricted(Factor):
    """The projection in whitened units gives the right solve, and the plain one keeps rounding from drifting."""

    whole: Factor
    whitened: Correction
    plain: Correction

    def whiten(self, vector: Array) -> Array:
        return self.whitened.apply(self.whole.whiten(self.plain.apply(vector)))

    def unwhiten(self, vector: Array) -> Array:
        return self.plain.apply(self.whole.unwhiten(self.whitened.apply(vector)))

    @property
    def singular(self) -> Array | bool:
        return self.whole.singular

    def unresolved(self, size: Array, magnitude: Array) -> Unresolved:
        return self.whole.unresolved(size, magnitude)
