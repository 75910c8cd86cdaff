"""Products with a dense matrix, and with that matrix less a row of centres, without a centred copy where possible."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import in_any_lane, inner, platform, record, static, with_derivative_of


def times(values: Array, columns: Array) -> Array:
    """`values columns`, at full precision."""
    return jnp.matmul(values, columns, precision=lax.Precision.HIGHEST)


def transpose_times(values: Array, outputs: Array, sharded: bool = False) -> Array:
    """`valuesᵀ outputs`, in the form that XLA runs fastest."""
    if outputs.shape[1] > 1:
        return inner(outputs, values).T
    batches = 1 if sharded else platform.equal_batches(*values.shape)
    if batches == 1:
        return times(outputs.reshape(1, -1), values).T
    return times(outputs.reshape(batches, 1, -1), values.reshape(batches, -1, values.shape[1])).sum(0).T


@record
class Center:
    """A value to subtract from each column.

    Correcting a product afterwards is free, and cancels as many digits as the centre has above the column's
    spread. Centring the entries keeps those digits, and takes twice as long.
    """

    row: Array
    cancels: Array | None = None
    """Whether correcting afterwards would cancel more digits than the dtype can spare. None if it never would."""
    sharded: bool = static(default=False)

    def times(self, values: Array, columns: Array) -> Array:
        """`(values − row) columns`."""

        def corrected(values: Array, row: Array, columns: Array) -> Array:
            return times(values, columns) - inner(row, columns)[None, :]

        def place(product: Array, block: Array, columns: Array, start: Array, _: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(product, times(block, columns), start, 0)

        return self._product(values, columns, times, corrected, place)

    def transpose_times(self, values: Array, outputs: Array) -> Array:
        """`(values − row)ᵀ outputs`."""

        def corrected(values: Array, row: Array, outputs: Array) -> Array:
            return transpose_times(values, outputs, self.sharded) - jnp.outer(row, outputs.sum(0))

        def add(product: Array, block: Array, outputs: Array, start: Array, unseen: Array) -> Array:
            factors = lax.dynamic_slice_in_dim(outputs, start, len(block))
            return product + transpose_times(block, jnp.where(unseen[:, None], factors, 0.0))

        return self._product(values, outputs, partial(transpose_times, sharded=self.sharded), corrected, add)

    def _product(
        self,
        values: Array,
        operand: Array,
        plain: Callable[[Array, Array], Array],
        corrected: Callable[[Array, Array, Array], Array],
        with_block: Callable[[Array, Array, Array, Array, Array], Array],
    ) -> Array:
        """A product of the centred `values` with `operand`, by whichever of three forms is accurate and cheapest.

        `plain(centred, operand)` takes a matrix that is already centred. `corrected(values, row, operand)` corrects an
        uncentred product. `with_block(product, block, operand, start, unseen)` adds in one centred block of rows, where
        `unseen` flags the rows that no earlier block held: the last block may overlap the one before.
        """
        if self.cancels is None:
            return corrected(values, self.row, operand)
        whole = plain(values - self.row[None, :], operand)
        count, size = len(values), platform.block_rows(*values.shape)
        # A GPU's compiler fuses the centring into a product with one column.
        if self.sharded or count <= size or (platform.tuning().is_remote and operand.shape[1] == 1):
            return whole
        # To compute `whole`, XLA would centre a copy of the matrix, so `whole` serves only the derivatives.
        values, row, operand = lax.stop_gradient((values, self.row, operand))

        def add_block(index: Array, product: Array) -> Array:
            start = jnp.minimum(index * size, count - size)
            block = lax.dynamic_slice_in_dim(values, start, size) - row[None, :]
            unseen = start + jnp.arange(size, dtype=jnp.int32) >= index * size
            return with_block(product, block, operand, start, unseen)

        def by_blocks() -> Array:
            return lax.fori_loop(jnp.int32(0), jnp.int32(-(-count // size)), add_block, jnp.zeros_like(whole))

        value = lax.cond(in_any_lane(self.cancels), by_blocks, lambda: corrected(values, row, operand))
        return with_derivative_of(whole, value)
