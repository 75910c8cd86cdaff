"""The design of a dense matrix, whose products read the data in place."""

from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import Shards, divide, platform, record, static, when
from jaxsketch.linalg.matrix import EntryMap, Matrix
from jaxsketch.linalg.products import Center, times, transpose_times

# Rows read to estimate the columns' means and norms: enough for a few percent, too few to cost a pass.
_SUBSAMPLE_ROWS = 512
# The largest ratio of a column's centre to its spread at which a float32 product is corrected afterwards. That costs
# about a digit, which is all that float32 can spare. Above it, the entries are centred, which is slower.
_MOST_CANCELLATION = 8
# If a column has fewer nonzeros in the subsample, the columns' norms take a pass over all the rows. Fewer would give a
# wild estimate.
_FEWEST_NONZEROS = 8
# The ratio of the largest row size in the subsample to the mean, above which measuring every row repays a pass.
_UNEVEN_RATIO = 8


@record
class Dense(Matrix):
    """A matrix stored as an `n × p` array of `values`."""

    values: Array
    center: Center | None = None
    """A row that is subtracted from every row of `values` as it is read, or None."""
    sizes: Array | None = None
    intercept: bool = static(default=False)
    shards: Shards | None = static(default=None)

    @property
    def stored_shape(self) -> tuple[int, int]:
        return self.values.shape[0], self.values.shape[1]

    def _centered(self, rows: Array) -> Array:
        return rows if self.center is None else rows - self.center.row[None, :]

    def stored_times(self, columns: Array) -> Array:
        return (times if self.center is None else self.center.times)(self.values, columns)

    def stored_transpose_times(self, outputs: Array) -> Array:
        if self.center is None:
            return transpose_times(self.values, outputs, self.shards is not None)
        return self.center.transpose_times(self.values, outputs)

    def combine(self, examples: Array, coefficients: Array) -> Array:
        groups, size, outputs = coefficients.shape
        rounds = -(-groups // platform.tuning().fused_gathers)
        fused = -(-groups // rounds)
        padding = (0, rounds * fused - groups)
        indices = jnp.pad(examples, (padding, (0, 0))).reshape(rounds, fused, size)
        factors = jnp.pad(coefficients, (padding, (0, 0), (0, 0))).reshape(rounds, fused, size, outputs)

        def add_round(step: Array | int, total: Array) -> Array:
            for index, factor in zip(indices[step], factors[step], strict=True):
                rows = self._centered(self.values.at[index].get(mode="promise_in_bounds"))
                # XLA fuses a gather into the sum only if no third axis comes between them.
                total += rows * factor if outputs == 1 else rows[:, :, None] * factor[:, None, :]
            return total

        zeros = jnp.zeros((size, self.stored_shape[1]) + (outputs,) * (outputs > 1), self.dtype)
        sums = add_round(0, zeros) if rounds == 1 else lax.fori_loop(0, rounds, add_round, zeros)
        return self.append_intercept(sums.reshape(size, -1), coefficients.sum(0))

    def to_dense(self) -> Array:
        return jnp.pad(self._centered(self.values), ((0, 0), (0, int(self.intercept))), constant_values=1)

    def entries_times(self, function: EntryMap, vector: Array, transpose: bool = False) -> Array:
        entries = function(self._centered(self.values))
        return (entries * vector[:, None]).sum(0) if transpose else (entries * vector[None, :]).sum(1)

    def term_sums(self, function: EntryMap, vector: Array, transpose: bool = False) -> Array:
        # Applied to the entries alone, `function` would be stored for several products to share.
        return function(self._centered(self.values) * jnp.expand_dims(vector, int(transpose))).sum(1 - transpose)

    def scaled(self, factors: Array, axis: int) -> Self:
        return replace(self, values=self.values * jnp.expand_dims(factors, 1 - axis))

    def largest(self, axis: int) -> Array:
        return jnp.abs(self.values).max(1 - axis)

    def every_kth_row(self, rows: Array, count: int) -> Array:
        """About `count` entries of `rows`, an array with one entry for each row of the matrix.

        The entries are evenly spaced within each device's rows, so that sorted data does not mislead.
        """
        pieces = self.shards.size if self.shards else 1
        stacked = rows.reshape(pieces, -1, *rows.shape[1:])
        count = min(stacked.shape[1], max(1, count // pieces))
        stride = stacked.shape[1] // count
        return stacked[:, : count * stride : stride].reshape(-1, *rows.shape[1:])

    def _subsample(self) -> Array:
        return self.every_kth_row(self.values, _SUBSAMPLE_ROWS)

    def measure_rows(self) -> Array:
        plain, ones = replace(self, center=None), jnp.ones(self.shape[0], self.dtype)
        squares = self._subsample() ** 2
        norms = float(len(ones)) * squares.mean(0)
        sampled = squares @ divide(1.0, norms)
        # A subsample cannot size a column that is rarely nonzero, and those columns matter most.
        rare = jnp.any(jnp.sum(squares > 0, axis=0, dtype=self.dtype) < _FEWEST_NONZEROS)

        def measure() -> Array:
            exact = when(rare, lambda: plain.squares_times(ones, True), norms, is_cheap=True)
            return plain.squares_times(divide(1.0, exact))

        # If the rows are all of much the same size, their mean serves for each, and saves a pass.
        is_uneven = rare | (sampled.max() > _UNEVEN_RATIO * sampled.mean())
        return when(is_uneven, measure, sampled.mean() * ones, is_cheap=True)

    def centered(self, weights: Array | None) -> Self:
        """The matrix with each column centred whose mean exceeds its nonzero spread in magnitude.

        Means and spreads are estimated from a subsample, leaving out the rows whose `weights` are zero.
        """
        subsample = lax.stop_gradient(self._subsample())
        counted = (
            jnp.ones(len(subsample), bool) if weights is None else self.every_kth_row(weights, _SUBSAMPLE_ROWS) > 0
        )
        first = subsample[jnp.argmax(counted)]
        shifted, where = subsample - first[None, :], counted[:, None]
        mean, spread = first + shifted.mean(0, where=where), shifted.std(0, where=where)
        return self._less(jnp.where((jnp.abs(mean) > spread) & (spread > 0), mean, 0.0), spread)

    def less(self, row: Array) -> Self:
        """The matrix with `row` subtracted from every row. The stored values are not copied."""
        return self._less(row, self._subsample().std(0))

    def _less(self, row: Array, spread: Array) -> Self:
        """The matrix with `row` as its centre. The columns' `spread` decides whether products would cancel too much."""
        cancels = jnp.any(jnp.abs(row) > _MOST_CANCELLATION * spread) if self.dtype == jnp.float32 else None
        return replace(self, center=Center(row, cancels, self.shards is not None))

    def transposed(self) -> "Dense":
        # Left to itself, XLA keeps the old layout, and copies the matrix again wherever rows are gathered.
        return Dense(lax.optimization_barrier(self.values.T.ravel()).reshape(self.stored_shape[::-1]))

    def partition(self, by_rows: Any, whole: Any) -> Self:
        sizes = None if self.sizes is None else by_rows
        return replace(super().partition(by_rows, whole), values=by_rows, sizes=sizes)
