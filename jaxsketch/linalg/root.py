"""A tall Hessian square root `B`, read through products and blocks of rows."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import PartitionSpec
from jax.typing import DTypeLike

from jaxsketch.base import inner, platform, record, static, working_dtype
from jaxsketch.linalg.dense import Dense
from jaxsketch.linalg.design import Design
from jaxsketch.linalg.householder import qr
from jaxsketch.linalg.matrix import Matrix
from jaxsketch.linalg.sparse import Sparse
from jaxsketch.linalg.sums import Sums
from jaxsketch.linalg.weighting import Weighting

T = TypeVar("T")
_FEW_ROWS_PER_COLUMN = 4  # Up to this many rows for each column, compressing a root costs more than it saves.
_FEW_ROWS = 512  # Up to this many rows in all, compressing a root costs more than it saves.
_SPLIT_WORK = 2**29  # Multiply-adds in a Gram matrix below which using its symmetry does not repay compiling it.


@record
class Root:
    """A matrix `B` whose `BᵀB` is part of a Hessian: a design with each example's outputs weighted.

    `B` has `k` consecutive rows for each of `n` examples.
    """

    design: Design
    weighting: Weighting
    width: int = static()
    """The number of columns, `d`, which is the number of parameters."""
    exact: bool = static(default=False)
    """Whether the root is to be factored as it is. An exact root is sketched only if it is too large to factor."""
    varies: bool = static(default=False)
    """Whether a stored design's own entries change from point to point, and not just its weighting."""

    @classmethod
    def of(cls, rows: Array, exact: bool = True) -> "Root":
        """The root with these dense rows, unweighted."""
        return cls(Dense(rows), Weighting(jnp.ones((len(rows), 1), rows.dtype)), rows.shape[1], exact)

    @property
    def num_examples(self) -> int:
        return self.weighting.scale.shape[0]

    @property
    def num_outputs(self) -> int:
        return self.weighting.scale.shape[1]

    @property
    def num_rows(self) -> int:
        return self.weighting.scale.size

    @property
    def num_shards(self) -> int:
        return self.design.shards.size if self.design.shards else 1

    @property
    def dtype(self) -> jnp.dtype:
        return self.weighting.scale.dtype

    def scaled(self, factors: Array) -> Self:
        """The root with its rows multiplied by a scalar, or by `(n, 1)` factors, one for each example."""
        return replace(self, weighting=replace(self.weighting, scale=self.weighting.scale * factors))

    def times(self, vector: Array) -> Array:
        """`BᵀB vector`."""
        return self.design.rmatvec(self.weighting.transpose(self.weighting.apply(self.design.matvec(vector))))

    def sums(self, examples: Array, signs: Array) -> "Root":
        """A root whose `m` rows are sums of this root's rows, given `(g, m)` examples and `(g, m, k)` signs.

        Examples past the end count as zero. For a dense design, the sums are computed only when they are read.
        """
        inside = jnp.minimum(examples, self.num_examples - 1)
        signs = jnp.where((examples < self.num_examples)[..., None], signs, 0.0)
        coefficients = self.weighting.take(inside).transpose(signs)
        if not isinstance(self.design, Dense):
            return Root.of(self.design.combine(inside, coefficients))
        ones = Weighting(jnp.ones((examples.shape[1], 1), self.dtype))
        return Root(Sums(self.design, inside, coefficients, self.num_examples), ones, self.width, exact=True)

    def take(self, rows: Array) -> Array:
        """The rows at these indices, as a dense array. Rows past the end are zero."""
        examples = jnp.minimum(lax.div(rows, jnp.array(self.num_outputs, rows.dtype)), self.num_examples - 1)
        outputs = rows[:, None] - examples[:, None] * self.num_outputs
        picks = (outputs == jnp.arange(self.num_outputs, dtype=rows.dtype)[None, :]).astype(self.dtype)
        return self.design.take(examples, self.weighting.take(examples).transpose(picks))

    def column_squares(self) -> Array:
        """The squared norm of each column, which is the diagonal of `BᵀB`."""
        if isinstance(self.design, Matrix) and self.num_outputs == 1 and not self.design.intercept:
            return self.design.squares_times(self.weighting.strengths()[:, 0], transpose=True)

        def local(root: Root, _: Array) -> Array:
            return root.fold(lambda total, rows, _: total + jnp.sum(rows**2, axis=0), zeros, root._tall_block())

        zeros = jnp.zeros(self.width, self.dtype)
        return self.on_each_shard(local).sum(0)

    def bend(self, vector: Array) -> Array:
        """`Bᵀ` times the weighted second derivative along `vector` of the function that `B` linearizes."""
        second = self.design.second_derivative(vector)
        if second is None:
            return jnp.zeros_like(vector)
        return self.design.rmatvec(self.weighting.transpose(self.weighting.apply(second)))

    def to_dense(self) -> Array:
        if isinstance(self.design, Dense) and self.num_outputs == 1:
            return self.design.to_dense() * self.weighting.transpose(jnp.ones_like(self.weighting.scale))
        if (columns := self.design.all_columns()) is not None:
            return jax.vmap(self.weighting.apply)(columns).reshape(self.width, -1).T
        return self.take(jnp.arange(self.num_rows))

    def fold(self, add: Callable[[T, Array, Array], T], initial: T, size: int) -> T:
        """Run `total = add(total, rows, offset)` over consecutive blocks of `size` rows. Zeros fill the last block."""

        def add_block(index: Array, total: T) -> T:
            return add(total, self.take(index * size + jnp.arange(size, dtype=jnp.int32)), index * size)

        if self.num_rows == size:
            return add(initial, self.to_dense(), jnp.int32(0))
        blocks = jnp.arange(-(-self.num_rows // size), dtype=jnp.int32)
        # A derivative reads each block again, and does not keep them all.
        return lax.scan(
            jax.checkpoint(lambda total, index: (add_block(index, total), None), prevent_cse=False), initial, blocks
        )[0]

    def on_each_shard(self, function: Callable[["Root", Array], Any]) -> Any:
        """Stack `function(root of the device's own rows, device index)` over the devices that hold rows."""
        shards = self.design.shards
        if shards is None:
            return jax.tree.map(lambda leaf: leaf[None], function(self, jnp.int32(0)))
        by_rows = PartitionSpec(shards.axes)
        local = replace(self, design=self.design.unsharded())
        specs = replace(
            local,
            design=local.design.partition(by_rows, PartitionSpec()),
            weighting=jax.tree.map(lambda _: by_rows, self.weighting),
        )
        return shards.map(function, local, specs)

    @property
    def gram_work(self) -> int:
        """The dense multiply-adds in `gram`."""
        return 0 if self._is_sparse else self.num_rows * self.width**2

    @property
    def _is_sparse(self) -> bool:
        """Whether `gram` can work from the nonzeros of a sparse design."""
        return isinstance(self.design, Sparse) and self.num_outputs == 1

    def gram(self, row_dtype: DTypeLike) -> Array:
        """`BᵀB`, from rows rounded to `row_dtype`, and summed in float32 at least."""
        dtype = working_dtype(row_dtype)
        if isinstance(self.design, Sparse) and self._is_sparse:
            return self.design.gram(self.weighting.strengths()[:, 0]).astype(dtype)

        # By symmetry a quarter of a large product can be left out.
        edges = [0, self.width // 2, self.width] if self.gram_work > _SPLIT_WORK else [0, self.width]
        pairs = list(itertools.combinations_with_replacement(map(slice, edges, edges[1:]), 2))

        def add(totals: list[Array], rows: Array, _: Array) -> list[Array]:
            rows = lax.optimization_barrier(rows.astype(row_dtype))  # Or XLA gathers the rows for each part.
            return [total + inner(rows[:, i], rows[:, j], dtype) for total, (i, j) in zip(totals, pairs, strict=True)]

        zeros = [jnp.zeros((i.stop - i.start, j.stop - j.start), dtype) for i, j in pairs]
        parts = [part.sum(0) for part in self.on_each_shard(lambda root, _: root.fold(add, zeros, root._tall_block()))]
        return parts[0] if len(parts) == 1 else jnp.block([parts[:2], [parts[1].T, parts[2]]])

    def compressed(self) -> Array:
        """Dense rows whose Gram matrix is `BᵀB`, computed with nothing squared.

        A tall root gives a `d × d` triangle for each shard, by Householder QR. A short root gives its own rows.
        """
        if self.num_rows <= max(_FEW_ROWS_PER_COLUMN * self.width, _FEW_ROWS):
            return self.to_dense()

        def add(triangle: Array, rows: Array, _: Array) -> Array:
            return qr(jnp.concatenate([triangle, rows]))[1]

        zeros = jnp.zeros((self.width, self.width), self.dtype)
        triangles = self.on_each_shard(lambda root, _: root.fold(add, zeros, root._tall_block()))
        return triangles.reshape(-1, self.width)

    def _tall_block(self) -> int:
        """The rows in each of nearly equal blocks, tall enough to repay rewriting a `d × d` total after each block."""
        largest = max(platform.block_rows(self.num_rows, self.width), 2 * self.width)
        num_blocks = -(-self.num_rows // largest)
        return -(-self.num_rows // num_blocks)
