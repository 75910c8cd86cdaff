"""Every choice that depends on the kind of device."""

from pathlib import Path
from typing import NamedTuple

import jax

_FEWEST_BLOCK_ROWS = 64  # With fewer rows in a block, the loop over blocks costs more than missing the cache.
# The fewest rows to aim for in a batch of a sum. With fewer, the partial sums cost more than they save.
_LEAST_BATCH = 256
_MOST_BATCH_MULTIPLE = 4  # A batch gains over a single sum up to this multiple of its best size.
_FEWEST_BATCHES = 8  # Data that would fill fewer batches than this is in cache anyway, and is not split.


class Tuning(NamedTuple):
    """The sizes and costs that suit one kind of device."""

    block_entries: int
    """Entries in a block of rows. A CPU wants the block in cache; an accelerator wants few, large kernels."""
    fused_gathers: int
    """Gathers summed in one kernel. More of them save passes over the sum, and cost compile time."""
    radix: int
    """Order of the dense Hadamard factors. A larger one saves passes, and costs arithmetic."""
    products_per_read: float
    """Multiply-adds of a matrix product that take as long as reading one entry from memory."""
    strided_entries: int | None
    """The most entries that a product can read down the columns and still find in cache, or None for no limit."""
    bfloat16_gain: float
    """How many times faster a matrix product runs from rows in bfloat16."""


def _cpu_has_bfloat16() -> bool:
    """Whether Linux lists instructions for bfloat16. Without them, XLA converts such rows back, and gains nothing."""
    listing = Path("/proc/cpuinfo")
    return listing.exists() and "bf16" in listing.read_text()


ACCELERATOR = Tuning(
    block_entries=2**25, fused_gathers=16, radix=128, products_per_read=20.0, strided_entries=None, bfloat16_gain=3.5
)
CPU = Tuning(
    block_entries=2**20,
    fused_gathers=16,
    radix=16,
    products_per_read=8.0,
    strided_entries=2**17,
    bfloat16_gain=3.5 if _cpu_has_bfloat16() else 1.0,
)


def tuning() -> Tuning:
    """The tuning for JAX's default backend."""
    return CPU if jax.default_backend() == "cpu" else ACCELERATOR


def block_rows(num_rows: int, width: int) -> int:
    """How many rows of this width to hold at once. The result is a power of two."""
    fitting = max(_FEWEST_BLOCK_ROWS, tuning().block_entries // width)
    return min(1 << (fitting.bit_length() - 1), 1 << (num_rows - 1).bit_length())


def equal_batches(num_rows: int, width: int) -> int:
    """Into how many equal batches to split a sum over rows, so that the sum runs at the speed of memory.

    Unequal batches would need a copy of the data, so the result is 1 if no suitable size divides `num_rows`.
    """
    entries = tuning().strided_entries
    if entries is None or num_rows * width < _FEWEST_BATCHES * entries:
        return 1
    best = max(entries // width, _LEAST_BATCH)
    sizes = (size for size in range(best // 2, _MOST_BATCH_MULTIPLE * best) if num_rows % size == 0)
    return num_rows // min(sizes, key=lambda size: max(size / best, best / size), default=num_rows)
