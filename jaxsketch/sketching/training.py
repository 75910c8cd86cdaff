"""Size the sketch of a damped model. Damping hides small eigenvalues, so far fewer rows than columns will do."""

import math
from collections.abc import Sequence

from jaxsketch.base import by_precision, platform
from jaxsketch.linalg import Curvature, Root
from jaxsketch.sketches.embedding import Embedding
from jaxsketch.sketches.signs import SparseSigns
from jaxsketch.sketches.unsketched import Identity
from jaxsketch.sketching.plan import Plan

# The work that the sketch's Gram matrix may take, in forward passes over the data, for float64 and for float32. More
# rows allow a lower damping, which float32's rounding rules out.
_GRAM_BUDGET = (16, 3)
_FEWEST_ROWS = 32  # The fewest rows in the sketch of one root.
_MOST_ROWS = 1024  # The most rows that the budget gives to all the roots together.
_ROW_MULTIPLE = 16  # A sketch's number of rows is rounded to a multiple of this.
_ROWS_BY_PASSES = 64  # The rows for a root whose sketch takes a backward pass for each row.
_NYSTROM_RANK = 16  # The Nyström rank for a network, whose quasi-Newton steps learn the rest of the curvature.
GRADIENT_PASSES = 3
"""A gradient's work, in forward passes."""
# The cost charged for a Hessian-vector product, in gradients. Its work is only two gradients, but a sketch from a few
# products knows less than the quasi-Newton pairs that the sketch replaces.
_PRODUCT_GRADIENTS = 10
_MOST_ROWS_PER_COLUMN = 2  # More rows for each column would add little but the cost of their Gram matrix.
_ENTRY_WORK = 100  # Writing, scaling and reading an entry of the sketch take as long as this many multiply-adds.
_GRAM_SPEED = 2  # How many times faster a multiply-add runs in one large product than in a model's many small ones.


def _work(root: Root) -> int:
    """The multiply-adds in one forward pass over the root's examples, and at least 1."""
    return max(root.design.work(root.num_examples * root.width), 1)


def _sizes(curvature: Curvature) -> list[int]:
    """For each root, the number of rows in its sketch.

    The roots share one Gram matrix, so their work together sets its size. A term with few examples, such as a
    boundary condition, needs more rows than its own work would earn, so the rows are divided in proportion to the
    square root of each root's number of examples.
    """
    width, roots = curvature.width, [root for root in curvature.roots if not root.exact]
    total = math.sqrt(by_precision(curvature.diagonal, *_GRAM_BUDGET) * sum(map(_work, roots)) / width)
    affordable = platform.tuning().sketch_entries / width
    total = min(total, affordable, _MOST_ROWS, _MOST_ROWS_PER_COLUMN * width)
    total_weight = sum(math.sqrt(root.num_examples) for root in roots)

    def size(root: Root) -> int:
        rows = total * math.sqrt(root.num_examples) / max(total_weight, 1)
        if root.design.sketch_passes(2) > 1:
            rows = min(_ROWS_BY_PASSES, affordable)
        elif root.num_rows > rows:  # An example goes into one row, however many outputs it has.
            rows = min(rows, root.num_examples)
        return max(round(rows / _ROW_MULTIPLE) * _ROW_MULTIPLE, _FEWEST_ROWS)

    return list(map(size, curvature.roots))


def damped_plan(curvature: Curvature, named: Embedding | None) -> Plan:
    """The plan for a curvature whose rank damping will make up, with the sketch that the user has `named`, if any."""

    def choose(root: Root, size: int) -> Embedding | None:
        whole = root.exact or isinstance(named, Identity) or (named is None and root.num_rows <= size)
        return None if whole else (named or SparseSigns()).sized(size)

    sketches = list(map(choose, curvature.roots, _sizes(curvature)))
    return Plan.of(curvature, sketches, 0 if isinstance(named, Identity) else _NYSTROM_RANK)


def gradient_work(curvature: Curvature) -> int:
    """The multiply-adds in one gradient of the terms that have roots."""
    return GRADIENT_PASSES * max(sum(map(_work, curvature.roots)), 1)


def sketch_cost(curvature: Curvature, sizes: Sequence[int], products: int) -> float:
    """The cost, in gradients, of drawing and factoring sketches of `sizes` rows and `products` Hessian products."""
    pairs = list(zip(curvature.roots, sizes, strict=True))
    passes = GRADIENT_PASSES * sum(_work(root) * root.design.sketch_passes(size) for root, size in pairs)
    factoring = sum(sizes) * curvature.width * (sum(sizes) / _GRAM_SPEED + _ENTRY_WORK)
    return (passes + factoring) / gradient_work(curvature) + _PRODUCT_GRADIENTS * products
