"""A Hessian, kept as the sum of its structured parts. A sketched Hessian has the same form."""

from collections.abc import Callable
from dataclasses import replace
from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxsketch.base import diagonal_of, record, static, working_dtype
from jaxsketch.linalg.batches import apply_to_rows
from jaxsketch.linalg.columns import Columns, Selection
from jaxsketch.linalg.matrix import Matrix
from jaxsketch.linalg.root import Root

Operator = Callable[[Array], Array]
"""A linear map, given as the function that multiplies a vector by it."""


@record
class Curvature:
    """`diag(diagonal) + Σ BᵀB + Σ matrices + Σ operators − Σ u uᵀ`, over the roots `B` and downdates `u`."""

    diagonal: Array
    roots: tuple[Root, ...] = ()
    matrices: tuple[Array, ...] = ()
    downdates: tuple[Array, ...] = ()
    operators: tuple[Operator, ...] = static(default=())

    @classmethod
    def of(cls, *roots: Root) -> "Curvature":
        """The curvature `Σ BᵀB` of these roots alone."""
        return cls(jnp.zeros(roots[0].width, roots[0].dtype), roots)

    @property
    def width(self) -> int:
        """The number of parameters, `d`."""
        return len(self.diagonal)

    @property
    def is_low_rank(self) -> bool:
        """Whether the matrix inversion lemma is cheaper than a `d × d` factor."""
        return not self.matrices and sum(root.num_rows for root in self.roots) < self.width

    def __add__(self, other: "Curvature") -> "Curvature":
        return Curvature(
            self.diagonal + other.diagonal,
            self.roots + other.roots,
            self.matrices + other.matrices,
            self.downdates + other.downdates,
            self.operators + other.operators,
        )

    def scaled(self, factor: Array) -> "Curvature":
        def scale(operator: Operator) -> Operator:
            return lambda vector: factor * operator(vector)

        return Curvature(
            factor * self.diagonal,
            tuple(root.scaled(jnp.sqrt(factor)) for root in self.roots),
            tuple(factor * matrix for matrix in self.matrices),
            tuple(jnp.sqrt(factor) * vector for vector in self.downdates),
            tuple(map(scale, self.operators)),
        )

    def shifted(self, shift: Array) -> Self:
        """The curvature with `shift` added to its diagonal."""
        return replace(self, diagonal=self.diagonal + shift)

    def exact(self) -> Self:
        """The curvature with every root marked as `exact`."""
        return replace(self, roots=tuple(replace(root, exact=True) for root in self.roots))

    def times(self, vector: Array) -> Array:
        products = [root.times(vector) for root in self.roots]
        products += [matrix @ vector for matrix in self.matrices]
        products += [-(downdate @ vector) * downdate for downdate in self.downdates]
        products += [operator(vector) for operator in self.operators]
        return sum(products, self.diagonal * vector)

    def absolute_times(self, vector: Array) -> Array:
        """For each entry of `times(vector)`, the summed magnitudes of its terms, to judge rounding by.

        A root contributes an upper bound. Operators and downdates are left out.
        """
        vector, norms = jnp.abs(vector), [jnp.sqrt(root.column_squares()) for root in self.roots]
        products = [jnp.abs(matrix) @ vector for matrix in self.matrices] + [(norm @ vector) * norm for norm in norms]
        return sum(products, self.diagonal * vector)

    def to_matrix(self, row_dtype: DTypeLike | None = None) -> Array:
        """The curvature as a `d × d` matrix, with the roots' rows rounded to `row_dtype` if one is given."""
        row_dtype = row_dtype or self.diagonal.dtype
        dtype = working_dtype(row_dtype)
        parts = [root.gram(row_dtype) for root in self.roots] + list(self.matrices)
        parts += [-jnp.outer(downdate, downdate) for downdate in self.downdates]
        for operator in self.operators:
            columns = apply_to_rows(operator, jnp.eye(self.width, dtype=self.diagonal.dtype))
            parts.append((columns + columns.T) / 2)
        return sum((part.astype(dtype) for part in parts), jnp.diag(self.diagonal).astype(dtype))

    def full_diagonal(self) -> Array:
        """The diagonal of the whole curvature, leaving out operators and downdates."""
        return sum([*(root.column_squares() for root in self.roots), *map(diagonal_of, self.matrices)], self.diagonal)

    def stacked_rows(self) -> Array:
        """The rows of all the roots, as one dense array."""
        empty = jnp.zeros((0, self.width), self.diagonal.dtype)
        return jnp.concatenate([empty, *(root.to_dense() for root in self.roots)])

    def condensed(self) -> "Curvature":
        """An equal curvature that does not refer to the data: one `d × d` matrix, or dense rows if they are fewer."""
        if not self.is_low_rank:
            return Curvature(jnp.zeros_like(self.diagonal), matrices=(self.to_matrix(),))
        return replace(self, roots=(Root.of(self.stacked_rows()),) if self.roots else ())

    def compressed(self) -> "Curvature":
        """An equal curvature with each tall root reduced by QR. Nothing is squared, and the data is read once."""
        return replace(self, roots=tuple(Root.of(root.compressed()) for root in self.roots))

    def restricted(self, part: Selection) -> "Curvature":
        """The curvature along the parameters that `part` selects."""

        def narrow(operator: Operator) -> Operator:
            return lambda vector: part.take(operator(part.place(vector)))

        return Curvature(
            part.take(self.diagonal),
            tuple(replace(root, design=Columns(root.design, part), width=part.size) for root in self.roots),
            tuple(part.take(part.take(matrix).T) for matrix in self.matrices),
            tuple(map(part.take, self.downdates)),
            tuple(map(narrow, self.operators)),
        )

    @property
    def has_strengths(self) -> bool:
        """Whether the curvature depends on `x` only through its diagonal and its rows' weights.

        `matrices` are taken to be constant.
        """
        has_fixed_rows = all(isinstance(root.design, Matrix) and not root.varies for root in self.roots)
        return has_fixed_rows and not self.operators and not self.downdates

    def strengths(self) -> tuple[Array, ...] | None:
        """The diagonal and each root's row weights, whose changes bound the curvature's; or None if they do not."""
        return (self.diagonal, *(root.weighting.strengths() for root in self.roots)) if self.has_strengths else None
