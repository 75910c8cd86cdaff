"""The sketch of a damped model. Damping hides the small eigenvalues, so it needs far fewer rows than columns."""

import math
from collections.abc import Sequence

from jaxsketch.base import by_precision
from jaxsketch.linalg import Curvature, Root

# The forward passes' work that a Gram matrix may take, in float64 and float32. More rows allow a lower damping, which
# float32's rounding does not.
_GRAM_SHARE = (16, 3)
_FEWEST_ROWS, _MOST_ROWS, _ROW_MULTIPLE = 32, 1024, 16
_MOST_ENTRIES = 2**25  # Beyond this the rows shrink to the fewest, so that the workspace stays some dozens of vectors.
_ROWS_BY_PASSES = 64  # Where each row takes a backward pass of its own.
_GRADIENT_PASSES = 3  # A gradient's work, in forward passes.
# A Hessian-vector product is two gradients' work. It counts as more, since a sketch from a few of them knows less
# than the quasi-Newton pairs that it replaces.
_PRODUCT_GRADIENTS = 10
_MOST_ROWS_PER_COLUMN = 2  # More would add little but the cost of their Gram matrix.
_ENTRY_WORK = 100  # Writing, scaling and reading an entry of the sketch take as long as this many multiply-adds.
_GRAM_SPEED = 2  # By how much one large product outruns a model's many small ones.
# The exact Gauss-Newton matrix converges in far fewer steps. It is taken up to this width, or this work.
_FEW_PARAMETERS, _LITTLE_WORK = 64, 2**26


def _work(root: Root) -> int:
    return max(root.design.work(root.num_examples * root.width), 1)


def has_few_parameters(curvature: Curvature) -> bool:
    rows = sum(root.num_rows for root in curvature.roots)
    return curvature.width <= _FEW_PARAMETERS or 0 < rows * curvature.width**2 <= _LITTLE_WORK


def training_sizes(curvature: Curvature) -> list[int]:
    """For each root, the rows of its sketch.

    The roots share one Gram matrix, so their work together sets its size. A term with few examples, such as a
    boundary condition, needs more rows than its own work would earn.
    """
    width, roots = curvature.width, [root for root in curvature.roots if not root.exact]
    total = math.sqrt(by_precision(curvature.diagonal, *_GRAM_SHARE) * sum(map(_work, roots)) / width)
    total = min(total, _MOST_ENTRIES / width, _MOST_ROWS, _MOST_ROWS_PER_COLUMN * width)
    shares = sum(math.sqrt(root.num_examples) for root in roots)

    def size(root: Root) -> int:
        rows = total * math.sqrt(root.num_examples) / max(shares, 1)
        if root.design.sketch_passes(2) > 1:
            rows = min(_ROWS_BY_PASSES, _MOST_ENTRIES / width)
        elif root.num_rows > rows:  # An example goes into one row, however many outputs it has.
            rows = min(rows, root.num_examples)
        return max(round(rows / _ROW_MULTIPLE) * _ROW_MULTIPLE, _FEWEST_ROWS)

    return list(map(size, curvature.roots))


def sketch_cost(curvature: Curvature, sizes: Sequence[int], products: int) -> float:
    """In gradients: to draw a sketch of these sizes and with so many Hessian-vector products, and to factor it."""
    pairs = list(zip(curvature.roots, sizes, strict=True))
    gradient = _GRADIENT_PASSES * max(sum(_work(root) for root, _ in pairs), 1)
    passes = _GRADIENT_PASSES * sum(_work(root) * root.design.sketch_passes(size) for root, size in pairs)
    factoring = sum(sizes) * curvature.width * (sum(sizes) / _GRAM_SPEED + _ENTRY_WORK)
    return (passes + factoring) / gradient + _PRODUCT_GRADIENTS * products
