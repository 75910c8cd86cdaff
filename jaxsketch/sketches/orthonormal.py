"""Randomized orthonormal systems: flip signs, transform, and sample rows.

A transform of length `L · B` splits into one of length `B` on each of `L` blocks, and one across the blocks.
Only sampled rows of the latter are needed, so the cost is `n d log B` and the data streams through once.
"""

import abc
import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.base import platform
from jaxsketch.linalg import hadamard_entries, hadamard_product
from jaxsketch.sketches.base import BuiltIn, Sketch
from jaxsketch.sketches.embedding import Embedding


class Orthonormal(Embedding, abc.ABC):
    """A sketch that flips the rows' signs at random, applies an orthonormal transform, and samples rows."""

    @abc.abstractmethod
    def _contribution(self, block: Array, within: Array, across: Array, index: Array, num_blocks: int) -> Array:
        """What block number `index` adds to the sampled rows of the unnormalized transform.

        The sampled rows are `across · len(block) + within`.
        """

    def block_rows(self, num_rows: int, width: int) -> int:
        # Each block updates the whole sketch, so a block much shorter than the sketch would waste passes.
        at_least = min(1 << (self.rows.bit_length() - 1), 1 << (num_rows - 1).bit_length())
        return max(platform.block_rows(num_rows, width), at_least)

    def apply_block(self, key: Array, block: Array, offset: Array, num_rows: int, step: Array) -> Array:
        length = len(block)
        # The number of blocks, rounded up to a power of two.
        num_blocks = 1 << (-(-num_rows // length) - 1).bit_length()
        row_key, sign_key = jax.random.split(key)
        rows = jax.random.randint(row_key, (self.rows,), 0, num_blocks * length, jnp.int32)
        signs = jax.random.rademacher(jax.random.fold_in(sign_key, offset), (length, 1), block.dtype)
        signed = block * (signs / math.sqrt(self.rows))
        return self._contribution(signed, rows % length, rows // length, offset // length, num_blocks)


class Hadamard(Orthonormal):
    """The randomized orthonormal system of the Walsh-Hadamard transform."""

    def _contribution(self, block: Array, within: Array, across: Array, index: Array, num_blocks: int) -> Array:
        sampled = hadamard_product(block).at[within].get(mode="promise_in_bounds")
        return hadamard_entries(across, index, block.dtype)[:, None] * sampled


class Fourier(Orthonormal):
    """The randomized orthonormal system of the Hartley transform, whose entries are `cos + sin`.

    Each block is treated as one strided subsequence of the transform's input.
    """

    def _contribution(self, block: Array, within: Array, across: Array, index: Array, num_blocks: int) -> Array:
        length = len(block)
        spectrum = jnp.fft.rfft(block, axis=0)[jnp.minimum(within, length - within)]
        imaginary = jnp.where((2 * within > length)[:, None], -spectrum.imag, spectrum.imag)
        turns = (within * index).astype(block.dtype) / length + (across * index % num_blocks).astype(block.dtype)
        angle = (2 * math.pi / num_blocks * turns)[:, None]
        cosine, sine = jnp.cos(angle), jnp.sin(angle)
        return (cosine + sine) * spectrum.real - (cosine - sine) * imaginary


def hadamard(size: int | None = None) -> Sketch:
    """The subsampled randomized Hadamard transform, for any number of rows.

    Args:
        size: The number of rows in the sketch. If None, it is chosen from the problem's shape.

    Returns:
        A sketch, for the `sketch` option of a solver.
    """
    return BuiltIn(Hadamard(size))


def fourier(size: int | None = None) -> Sketch:
    """The subsampled randomized Fourier transform, in its real (Hartley) form.

    Args:
        size: The number of rows in the sketch. If None, it is chosen from the problem's shape.

    Returns:
        A sketch, for the `sketch` option of a solver.
    """
    return BuiltIn(Fourier(size))
