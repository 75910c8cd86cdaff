"""Rough costs of a solve, in reads of one entry of the data. They choose a sketch's size, and when to redraw it."""

import math

from jaxsketch.base import platform
from jaxsketch.linalg import HALF_PRECISION_WORK, Root, Sparse

# Rows per column from which the default is chosen.
_OVERSAMPLING = (6, 8, 12, 16, 24, 32, 64)
# The logarithm of the factor by which one sketch typically cuts the gap: if it is reused, and if it is not.
_PROGRESS, _TRANSIENT_PROGRESS = 16.0, 3.0
# How much faster a product runs in bfloat16: between a CPU that has instructions for it and one that has none.
_HALF_PRECISION_GAIN = 3.5
# These costs are rough, and exact Newton has no bad luck, so a sketch must promise to be this much faster.
_MARGIN = 1.2
_LEAST_SAVING = 1e7  # A few milliseconds. Less in a solve does not repay the second that a sketch takes to compile.
_PER_EXAMPLE = 100  # A loss, a weight and a few trials of the line search; or a hash and a sign.
_PER_SKETCHED_ENTRY, _PER_GRAM_ENTRY = 12, 3  # To write a row and read it back, apart from the products.
_PER_SKETCH = 2e5  # The fixed cost of drawing one.
_FACTOR_WORK = 1.5  # Multiply-adds over `d³`, to factor and invert.
_FASTEST, _SLOWEST = 0.01, 0.9  # Contractions: curvature that changes limits the first, and searches the second.
_FEWEST_ROWS_TO_SUBSAMPLE = 2**17  # With fewer rows, a subsample saves too little to repay compiling its steps.
# A subsample's rows for each column, at least and at best. Each step with its Hessian cuts the gap by that factor.
_LEAST_SUBSAMPLE, _BEST_SUBSAMPLE = 200, 1000
# With a shorter stride a subsample costs too much, and with a longer one its Hessian bounds the gap poorly.
_LEAST_STRIDE, _MOST_STRIDE = 8, 32
_LEAST_QUADRATIC_WIDTH = 48  # Columns from which one exact Hessian costs more than a subsample's further steps.
_NARROWEST = 16  # A sketch is sized for at least this many columns, since a tiny one is often unlucky.


def entries_read(root: Root) -> int:
    return root.design.entries_read(root.num_examples * root.width)


def step_cost(root: Root) -> float:
    return 2 * entries_read(root) + _PER_EXAMPLE * root.num_rows


def draw_cost(root: Root, size: int | None) -> float:
    """To sketch to `size` rows, or with None to take the exact Hessian, and to factor the result."""
    width, read, speed = root.width, entries_read(root), platform.tuning().products_per_read
    factor = _FACTOR_WORK * width**3 / speed
    if (size or root.num_rows) * width**2 > HALF_PRECISION_WORK:
        speed *= _HALF_PRECISION_GAIN
    if size is not None:
        return step_cost(root) + size * (width**2 / speed + _PER_SKETCHED_ENTRY * width) + factor + _PER_SKETCH
    if isinstance(root.design, Sparse) and root.num_outputs == 1:
        return read * len(root.design.values) / root.num_examples + factor
    return read + root.num_rows * (width**2 / speed + _PER_GRAM_ENTRY * width) + factor


def contraction(root: Root, size: int | None) -> float:
    """The factor by which a step with a fresh sketch cuts the gap."""
    return _FASTEST if size is None else min(max(root.width / size, _FASTEST), _SLOWEST)


def cheapest_size(root: Root, transient: bool, solves: int = 1) -> int | None:
    """The size that should finish so many typical solves soonest, or None for the exact Hessian."""
    progress = _TRANSIENT_PROGRESS if transient else solves * _PROGRESS

    def solve_cost(size: int | None) -> float:
        steps = progress / -math.log(contraction(root, size))
        cost = draw_cost(root, size) + steps * step_cost(root)
        return cost if size is None else _MARGIN * cost + (0 if transient else _LEAST_SAVING)

    sizes = [ratio * max(root.width, _NARROWEST) for ratio in _OVERSAMPLING]
    return min([None, *(size for size in sizes if 2 * size <= root.num_examples)], key=solve_cost)


def subsample_stride(num_examples: int, width: int, is_quadratic: bool) -> int | None:
    """How many rows each row of a subsample should stand for, or None if a subsample would not make the solve faster.

    If the loss `is_quadratic`, one exact Hessian serves the whole solve, so a subsample has less to save.
    """
    if num_examples < max(_FEWEST_ROWS_TO_SUBSAMPLE, _LEAST_STRIDE * _LEAST_SUBSAMPLE * width):
        return None
    if is_quadratic and (width < _LEAST_QUADRATIC_WIDTH or num_examples < _LEAST_STRIDE * _BEST_SUBSAMPLE * width):
        return None
    return min(max(num_examples // (_BEST_SUBSAMPLE * width), _LEAST_STRIDE), _MOST_STRIDE)
