"""Every choice that depends on the kind of device."""

from typing import NamedTuple

import jax


class Tuning(NamedTuple):
    block_entries: int
    """Entries in a block of rows. A CPU wants the block in cache; an accelerator wants few, large kernels."""
    fused_gathers: int
    """Gathers summed in one kernel. More of them save passes over the sum, and cost compile time."""
    radix: int
    """Order of the dense Hadamard factors. A larger one saves passes, and costs arithmetic."""
    products_per_read: float
    """Multiply-adds of a matrix product that take as long as reading one entry from memory."""
    inverted_by_products: range
    """Orders at which matrix products invert a triangle, since BLAS would leave its threads spinning for longer."""


CPU = Tuning(block_entries=2**20, fused_gathers=8, radix=16, products_per_read=8.0, inverted_by_products=range(32, 129))
ACCELERATOR = Tuning(
    block_entries=2**25, fused_gathers=16, radix=128, products_per_read=20.0, inverted_by_products=range(0)
)


def tuning() -> Tuning:
    return CPU if jax.default_backend() == "cpu" else ACCELERATOR


def block_rows(num_rows: int, width: int) -> int:
    """A power of two: how many rows of this width to hold at once."""
    fitting = max(64, tuning().block_entries // width)
    return min(1 << (fitting.bit_length() - 1), 1 << (num_rows - 1).bit_length())
