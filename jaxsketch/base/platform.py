"""Every choice that depends on the kind of device."""

from typing import NamedTuple

import jax

_FEWEST_ROWS = 64  # In a block. With fewer, the loop over blocks costs more than missing the cache.
# Rows in a batch of a sum, below which the partial sums cost more than they save, and the multiple of the best
# size that still gains. Data that fills fewer batches is in cache anyway.
_LEAST_BATCH, _LOOSEST_BATCH, _FEWEST_BATCHES = 256, 4, 8


class Tuning(NamedTuple):
    block_entries: int
    """Entries in a block of rows. A CPU wants the block in cache; an accelerator wants few, large kernels."""
    fused_gathers: int
    """Gathers summed in one kernel. More of them save passes over the sum, and cost compile time."""
    radix: int
    """Order of the dense Hadamard factors. A larger one saves passes, and costs arithmetic."""
    products_per_read: float
    """Multiply-adds of a matrix product that take as long as reading one entry from memory."""
    strided_entries: int | None
    """Entries that a product can read down the columns and still find in cache, if that limits it."""
    factored_in_blocks: range
    """Orders at which matrix products do most of a Cholesky factorization.

    LAPACK needs less arithmetic, but its threads fight XLA's for the cores, and go on spinning after it returns.
    """


CPU = Tuning(
    block_entries=2**20,
    fused_gathers=16,
    radix=16,
    products_per_read=8.0,
    strided_entries=2**17,
    factored_in_blocks=range(32, 1025),
)
ACCELERATOR = Tuning(
    block_entries=2**25,
    fused_gathers=16,
    radix=128,
    products_per_read=20.0,
    strided_entries=None,
    factored_in_blocks=range(0),
)


def tuning() -> Tuning:
    return CPU if jax.default_backend() == "cpu" else ACCELERATOR


def block_rows(num_rows: int, width: int) -> int:
    """A power of two: how many rows of this width to hold at once."""
    fitting = max(_FEWEST_ROWS, tuning().block_entries // width)
    return min(1 << (fitting.bit_length() - 1), 1 << (num_rows - 1).bit_length())


def equal_batches(num_rows: int, width: int) -> int:
    """Into how many to split a sum over rows, so that it runs at the speed of memory. Unequal ones need a copy."""
    entries = tuning().strided_entries
    if entries is None or num_rows * width < _FEWEST_BATCHES * entries:
        return 1
    best = max(entries // width, _LEAST_BATCH)
    sizes = (size for size in range(best // 2, _LOOSEST_BATCH * best) if num_rows % size == 0)
    return num_rows // min(sizes, key=lambda size: max(size / best, best / size), default=num_rows)
