"""Every choice that depends on the device."""

import contextlib
import functools
from pathlib import Path
from typing import Any, NamedTuple

import jax

_FEWEST_BLOCK_ROWS = 64  # With fewer rows in a block, the loop over blocks costs more than missing the cache.
# The fewest rows to aim for in a batch of a sum. With fewer, the partial sums cost more than they save.
_LEAST_BATCH = 256
_MOST_BATCH_MULTIPLE = 4  # A batch gains over a single sum up to this multiple of its best size.
_FEWEST_BATCHES = 8  # Data that would fill fewer batches than this is in cache anyway, and is not split.
_BLOCKS_IN_MEMORY = 512  # An accelerator's bytes for each entry of a block. Its workspace is some dozens of bytes.
_SKETCHES_IN_MEMORY = 64  # The same for a network's sketch, of which a step holds a few copies.
_ASSUMED_MEMORY = 2**34  # The bytes of an accelerator that does not report them.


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
    sketch_entries: int
    """The most entries in a network's sketch."""
    batch_gain: int
    """How many times a CPU's minibatch a step can take in about the same time."""
    product_bits: int
    """The fewest bits of mantissa that a float32 operand may keep in a product of the default precision."""
    is_remote: bool
    """Whether the host steers the device from afar. It then waits at each branch and at each test of a loop, and
    launches the factorizations of a batch one by one."""


def _cpu_has_bfloat16() -> bool:
    """Whether Linux lists instructions for bfloat16. Without them, XLA converts such rows back, and gains nothing."""
    listing = Path("/proc/cpuinfo")
    return listing.exists() and "bf16" in listing.read_text()


CPU = Tuning(
    block_entries=2**20,
    fused_gathers=16,
    radix=16,
    products_per_read=8.0,
    strided_entries=2**17,
    bfloat16_gain=3.5 if _cpu_has_bfloat16() else 1.0,
    sketch_entries=2**25,
    batch_gain=1,
    product_bits=10,  # A caller's gradient may come from a GPU.
    is_remote=False,
)


def accelerator(memory: int = _ASSUMED_MEMORY, is_tpu: bool = False) -> Tuning:
    """The tuning for a GPU or a TPU with this many bytes. It comes from their designs, and not from any timing."""
    return Tuning(
        block_entries=memory // _BLOCKS_IN_MEMORY,
        fused_gathers=16,
        radix=128,
        products_per_read=20.0,
        strided_entries=None,
        bfloat16_gain=3.5,
        sketch_entries=memory // _SKETCHES_IN_MEMORY,
        batch_gain=8,
        product_bits=7 if is_tpu else 10,
        is_remote=not is_tpu,
    )


def _default_device() -> Any:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


@functools.cache
def _of_accelerator(device: Any) -> Tuning:
    memory = (device.memory_stats() or {}).get("bytes_limit", _ASSUMED_MEMORY)
    # Hosts must compile the same program, so small differences in their memory are rounded away.
    return accelerator(1 << (memory.bit_length() - 1), device.platform == "tpu")


def tuning() -> Tuning:
    """The tuning for JAX's default device, which `on_device_of` sets."""
    device = _default_device()
    return CPU if device.platform == "cpu" else _of_accelerator(device)


def on_device_of(tree: Any) -> contextlib.AbstractContextManager[Any]:
    """A context whose default device is one that holds the arrays in `tree`, if any has been put on a device.

    JAX keeps a trace for each default device, so one device's tuning never serves another.
    """
    for leaf in jax.tree.leaves(tree):
        if not isinstance(leaf, jax.core.Tracer) and getattr(leaf, "committed", False):
            devices = leaf.sharding.addressable_devices
            if devices and _default_device() not in devices:
                return jax.default_device(min(devices, key=lambda device: device.id))
            break
    return contextlib.nullcontext()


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
