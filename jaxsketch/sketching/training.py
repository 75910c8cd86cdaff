"""The sketch of a damped model. Damping hides the small eigenvalues, so it needs far fewer rows than columns."""

import math
from collections.abc import Sequence

from jaxsketch.linalg import Curvature, Root

_GRAM_SHARE = 3  # Its Gram matrix may take this many forward passes' work. More rows lengthen steps only slowly.
_FEWEST_ROWS, _MOST_ROWS, _ROW_MULTIPLE = 32, 1024, 16
_MOST_ENTRIES = 2**25  # Beyond this the rows shrink to the fewest, so that the workspace stays some dozens of vectors.
_ROWS_BY_PASSES = 64  # Where each row takes a backward pass of its own.
_GRADIENT_PASSES = 3  # A gradient's work, in forward passes.
_ENTRY_WORK = 100  # Writing, scaling and reading an entry of the sketch take as long as this many multiply-adds.
_GRAM_SPEED = 2  # By how much one large product outruns a model's many small ones.
# The exact Gauss-Newton matrix converges in far fewer steps. It is taken up to this width, or this work.
_FEW_PARAMETERS, _LITTLE_WORK = 64, 2**26


def _work(root: Root) -> int:
    return max(root.design.work(root.num_examples * root.width), 1)


def has_few_parameters(curvature: Curvature) -> bool:
    rows = sum(root.num_rows for root in curvature.roots)
    return curvature.width <= _FEW_PARAMETERS or rows * curvature.width**2 <= _LITTLE_WORK


def training_size(root: Root) -> int:
    size = math.isqrt(_GRAM_SHARE * _work(root) // root.width)
    size = size if root.design.sketch_passes(size) == 1 else _ROWS_BY_PASSES
    size = min(round(size / _ROW_MULTIPLE) * _ROW_MULTIPLE, _MOST_ENTRIES // root.width, _MOST_ROWS)
    return max(size, _FEWEST_ROWS)


def sketch_cost(curvature: Curvature, sizes: Sequence[int]) -> float:
    """In gradients: to draw a sketch of these sizes from the roots, and to factor it."""
    pairs = list(zip(curvature.roots, sizes, strict=True))
    gradient = _GRADIENT_PASSES * sum(_work(root) for root, _ in pairs)
    passes = _GRADIENT_PASSES * sum(_work(root) * root.design.sketch_passes(size) for root, size in pairs)
    return (passes + sum(sizes) * curvature.width * (sum(sizes) / _GRAM_SPEED + _ENTRY_WORK)) / gradient
