"""A curvature's diagonal in the eigenvectors of its Kronecker factors, learned from rows of sketches.

Each array of parameters is viewed as a matrix, and so is its share `R` of a sketch's row. Running means of `RRᵀ` and
`RᵀR` are the Kronecker factors of that array's block of the curvature, with no knowledge of layers. In the product of
their eigenvectors the block is nearly diagonal, and the running mean of the rows' squares is that diagonal.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import divide
from jaxsketch.linalg.tiling import Matrices, blocks_of

_LONGEST_AXIS = 2048  # A longer axis, such as an embedding's vocabulary, keeps its own coordinates.
_FUSED_ROWS = 4  # The rows that one kernel adds up. More save passes over the sum, and cost compile time.

Sides = tuple[dict[str, Array], ...]
"""For each layer, the blocks of a matrix on its "left" and on its "right". Either may be absent."""


def _rotated(matrix: Array, bases: dict[str, Array], back: bool = False) -> Array:
    """`Uᵀ matrix V` for the block diagonal `U` and `V` in `bases`, or with `back`, `U matrix Vᵀ`."""
    rows, columns = matrix.shape
    if (left := bases.get("left")) is not None:
        matrix = ((left if back else left.mT) @ matrix.reshape(len(left), -1, columns)).reshape(rows, columns)
    if (right := bases.get("right")) is not None:
        stacked = matrix.reshape(rows, len(right), -1).swapaxes(0, 1) @ (right.mT if back else right)
        matrix = stacked.swapaxes(0, 1).reshape(rows, columns)
    return matrix


def _gram(rows: Array, side: str, count: int) -> Array:
    """The diagonal blocks of `Σ RRᵀ` for the left side, or of `Σ RᵀR` for the right, over a stack of matrices `R`."""
    tall = lax.collapse(rows.mT if side == "left" else rows, 0, 2)
    blocks = tall.reshape(len(tall), count, -1).swapaxes(0, 1)
    return blocks.mT @ blocks


def _summed_squares(rows: Array) -> Array:
    """A sum over the first axis, which XLA's own reduction makes at a fraction of the speed."""
    return lax.fori_loop(1, len(rows), lambda index, total: total + rows[index] ** 2, rows[0] ** 2, unroll=_FUSED_ROWS)


class Kronecker(NamedTuple):
    """The running means, and the bases in which `diagonal` is held."""

    factors: Sides
    bases: Sides
    diagonal: Matrices

    @classmethod
    def blank(cls, like: Matrices) -> "Kronecker":
        """With no row seen yet, in the parameters' own coordinates."""

        def identities(matrix: Array) -> dict[str, Array]:
            sides = {
                side: blocks_of(n)
                for side, n in zip(("left", "right"), matrix.shape, strict=True)
                if 1 < n <= _LONGEST_AXIS
            }
            return {
                side: jnp.tile(jnp.eye(size, dtype=matrix.dtype), (count, 1, 1))
                for side, (count, size) in sides.items()
            }

        bases = tuple(map(identities, like))
        return cls(jax.tree.map(jnp.zeros_like, bases), bases, tuple(map(jnp.zeros_like, like)))

    def rotated(self, matrices: Matrices, back: bool = False) -> Matrices:
        """The matrices in the bases, or with `back`, in the parameters' own coordinates again."""
        return tuple(_rotated(matrix, bases, back) for matrix, bases in zip(matrices, self.bases, strict=True))

    def solve_gently(self, matrices: Matrices, floor: float) -> tuple[Matrices, Array]:
        """In the bases, the `matrices` over the curvature to the power 3/4; and the curvature along each result.

        Newton's power of 1 would amplify a batch's noise in the flat directions. The curvature is taken relative to
        its mean, with `floor` added.
        """
        mean = jnp.array([matrix.sum() for matrix in self.diagonal]).sum() / float(sum(m.size for m in self.diagonal))
        inverse = divide(1.0, mean)
        relative = [inverse * diagonal + floor for diagonal in self.diagonal]
        pairs = zip(relative, self.rotated(matrices), strict=True)
        solved = tuple(lax.rsqrt(diagonal * jnp.sqrt(diagonal)) * (inverse * matrix) for diagonal, matrix in pairs)
        return solved, mean * jnp.array([jnp.sum(d * matrix**2) for d, matrix in zip(relative, solved, strict=True)])

    def with_rows(self, rows: Matrices, penalty: Matrices, share: Array) -> "Kronecker":
        """With this `share` of each running mean taken from a sketch's stacked `rows`, and a diagonal `penalty`.

        The penalty is taken to be even within a layer, which makes it the same in any basis.
        """
        factors = tuple(
            {side: old + share * (_gram(stack, side, len(old)) - old) for side, old in sides.items()}
            for stack, sides in zip(rows, self.factors, strict=True)
        )
        triples = zip(self.diagonal, jax.vmap(self.rotated)(rows), penalty, strict=True)
        diagonal = tuple(old + share * (_summed_squares(new) + even.mean() - old) for old, new, even in triples)
        return Kronecker(factors, self.bases, diagonal)

    def with_new_bases(self) -> "Kronecker":
        """With the factors' eigenvectors as its bases, and the diagonal carried over to them."""

        def eigenvectors(factor: Array) -> Array:
            unit = jnp.nan_to_num(divide(factor, jnp.abs(factor).max()))
            return lax.linalg.eigh(unit, symmetrize_input=False)[0]

        bases = jax.tree.map(eigenvectors, self.factors)
        overlaps = self._replace(bases=jax.tree.map(lambda old, new: (old.mT @ new) ** 2, self.bases, bases))
        return Kronecker(self.factors, bases, overlaps.rotated(self.diagonal))
