"""Rough costs of a solve, in reads of one entry of the data. They choose a sketch's size, and when to redraw it."""

import math

from jaxsketch.base import platform
from jaxsketch.linalg import Root, Sparse, half_precision_gain

# The candidates for a default sketch's size, in rows for each column.
_OVERSAMPLING = (6, 8, 12, 16, 24, 32, 64)
# The logarithm of the factor by which a reused sketch typically cuts the gap. More progress favours a larger sketch.
_PROGRESS = 16.0
# The logarithm of the factor by which a sketch typically cuts the gap if the curvature changes too fast to reuse it.
_TRANSIENT_PROGRESS = 3.0
# These costs are rough, and exact Newton has no bad luck, so a sketch must promise to be this many times faster.
_MARGIN = 1.2
# The cost that a sketch must save in a solve, a few milliseconds, to repay the second that it takes to compile.
_LEAST_SAVING = 1e7
# The cost of a row beyond its entries: a loss, a weight and a few trials of the line search; or a hash and a sign.
_PER_EXAMPLE = 100
_PER_SKETCHED_ENTRY = 12  # The cost of writing an entry of a sketch and reading it back, apart from the products.
_PER_GRAM_ENTRY = 3  # The cost of writing an entry of a root and reading it back for the exact Hessian.
_PER_SKETCH = 2e5  # The fixed cost of drawing a sketch.
_FACTOR_WORK = 1.5  # The multiply-adds to factor and invert a `d × d` matrix, divided by `d³`.
_FASTEST_CONTRACTION = 0.01  # The least fraction of the gap that a step leaves, since the curvature changes on the way.
_SLOWEST_CONTRACTION = 0.9  # The greatest fraction of the gap that a step leaves, since the line search ensures a gain.
_FEWEST_ROWS_TO_SUBSAMPLE = 2**17  # With fewer rows, a subsample saves too little to repay compiling its steps.
# A subsample's rows for each column. Each step with the subsample's Hessian cuts the gap by about this ratio.
_LEAST_SUBSAMPLE = 200  # The smallest ratio at which a subsample is used.
_BEST_SUBSAMPLE = 1000  # The ratio to aim for.
_LEAST_STRIDE = 8  # With a shorter stride, a subsample costs too much.
_MOST_STRIDE = 32  # With a longer stride, a subsample's Hessian bounds the gap poorly.
# For a quadratic loss, the number of columns from which one exact Hessian costs more than a subsample's further steps.
_LEAST_QUADRATIC_WIDTH = 48
_NARROWEST = 16  # A sketch is sized for at least this many columns, since a tiny sketch is often unlucky.


def entries_read(root: Root) -> int:
    """How many entries of the data one product with `root` reads."""
    return root.design.entries_read(root.num_examples * root.width)


def step_cost(root: Root) -> float:
    """The cost of one step with a factor in hand: two products with `root`, and some work for each row."""
    return 2 * entries_read(root) + _PER_EXAMPLE * root.num_rows


def draw_cost(root: Root, size: int | None) -> float:
    """The cost of sketching `root` to `size` rows, or with None of its exact Hessian, and of factoring the result."""
    width, read, speed = root.width, entries_read(root), platform.tuning().products_per_read
    factor = _FACTOR_WORK * width**3 / speed
    speed *= half_precision_gain((size or root.num_rows) * width**2)
    if size is not None:
        return step_cost(root) + size * (width**2 / speed + _PER_SKETCHED_ENTRY * width) + factor + _PER_SKETCH
    if isinstance(root.design, Sparse) and root.num_outputs == 1:
        return read * len(root.design.values) / root.num_examples + factor
    return read + root.num_rows * (width**2 / speed + _PER_GRAM_ENTRY * width) + factor


def contraction(root: Root, size: int | None) -> float:
    """The fraction of the gap left by one step with a fresh sketch of `size` rows, or with None the exact Hessian."""
    return (
        _FASTEST_CONTRACTION
        if size is None
        else min(max(root.width / size, _FASTEST_CONTRACTION), _SLOWEST_CONTRACTION)
    )


def cheapest_size(root: Root, solves: int) -> int | None:
    """The sketch size that should finish `solves` typical solves soonest, or None for the exact Hessian.

    If `solves` is zero, the curvature changes too fast for a sketch to be reused.
    """
    progress = solves * _PROGRESS or _TRANSIENT_PROGRESS

    def solve_cost(size: int | None) -> float:
        steps = progress / -math.log(contraction(root, size))
        cost = draw_cost(root, size) + steps * step_cost(root)
        return cost if size is None else _MARGIN * cost + (_LEAST_SAVING if solves else 0)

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
