"""Choose how to approximate a curvature, from its shapes alone."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from jaxsketch.linalg import Curvature, Matrix, Root, check_dense_size
from jaxsketch.sketches.base import UserEmbedding
from jaxsketch.sketches.embedding import DEFAULT_OVERSAMPLING, Embedding
from jaxsketch.sketches.signs import SparseSigns
from jaxsketch.sketches.unsketched import Identity
from jaxsketch.sketching.costs import cheapest_size, entries_read

EXACT_HESSIAN_LIMIT = 1024
"""The most parameters for which a matrix is formed at the cost of one product, or one backward pass, for each."""
_NYSTROM_RANK = 64  # The rank of a Nyström approximation. Each unit preconditions better, and costs one product.
# Entries in a default sketch that has fewer rows than columns. More rows precondition better, and each
# conjugate-gradient iteration reads them four times.
_LOW_RANK_ENTRIES = 2**24
# How far a low-rank preconditioner is assumed to overstate the curvature, until a long step shows more.
_LOW_RANK_DISTORTION = 1e4
# The numbers of columns up to which a `d × d` factor is quick enough to prefer to a low-rank sketch.
_DENSE_FOR_MODELS = 2048  # For a model's Jacobian.
_DENSE_FOR_MATRICES = 4096  # For stored data.
_DENSE_FOR_TALL = 8192  # For stored data with at least twice as many entries as the factor.
# Limits on the rows of a sketch with fewer rows than columns. Factoring costs the square of the number of rows.
_FEWEST_ROWS, _MOST_ROWS = 16, 512
_MOST_ROWS_OVER_A_SET = 2048  # Replaces `_MOST_ROWS` over a set, where the sketch is more than a preconditioner.
# Rows that may stay out of a sketch beyond half the columns, so that a narrow table also keeps a few rare levels whole.
_SPARE_KEPT_ROWS = 8


class Plan(NamedTuple):
    """How to approximate one curvature, as chosen from its shapes while tracing."""

    sketches: tuple[Embedding | None, ...]
    """For each root, its sketch, or None to keep it whole."""
    sizes: tuple[int, ...]
    """For each root, the number of rows in its sketch, or its own number of rows if it is kept whole."""
    kept: tuple[int, ...]
    """For each root, how many of its heaviest examples stay out of the sketch."""
    nystrom_rank: int
    """The rank to which Hessian-vector products are approximated; zero if there are none, or they fill a matrix."""
    distortion: float
    """A bound on how far the approximation overstates the curvature."""
    rough: bool
    """Whether the approximation is too coarse for a step without conjugate gradients."""

    @classmethod
    def of(cls, curvature: Curvature, sketches: Sequence[Embedding | None], nystrom_rank: int) -> "Plan":
        """The plan with these sketches for the roots, and with no rows kept out of them."""
        width, pairs = curvature.width, list(zip(curvature.roots, sketches, strict=True))
        sizes = tuple(sketch.rows if sketch else root.num_rows for root, sketch in pairs)
        nystrom_rank = nystrom_rank if curvature.operators and not curvature.matrices else 0
        if nystrom_rank + sum(sizes) >= width or (curvature.operators and not nystrom_rank):
            check_dense_size(width)
        fewest = 0 if nystrom_rank else min((sketch.fewest_rows for sketch in sketches if sketch), default=math.inf)
        distortions = [sketch.distortion(root.num_rows, width) for root, sketch in pairs if sketch]
        distortion = max([_LOW_RANK_DISTORTION if fewest < width else 2.0, *distortions])
        return cls(tuple(sketches), sizes, (0,) * len(sizes), nystrom_rank, distortion, fewest < 2 * width)

    @property
    def is_exact(self) -> bool:
        """Whether no part of the curvature is sketched or approximated."""
        return not self.nystrom_rank and not any(self.sketches)


def make_plan(curvature: Curvature, named: Embedding | None, solves: int, over_a_set: bool = False) -> Plan:
    """The plan for a curvature with no damping, with the sketch that the user has `named`, or else the cheapest.

    One sketch is to serve about this many `solves`, or if that is zero, a single step. Over a set, the sketch defines
    a quadratic subproblem, and is not just a preconditioner.
    """
    width = curvature.width
    dense = bool(curvature.matrices) or any(_suits_dense_factor(root) for root in curvature.roots)
    dense |= named is not None and (named.size or 0) >= width
    sketches = [_choose_sketch(root, named, dense, solves, over_a_set) for root in curvature.roots]
    is_too_large = width > EXACT_HESSIAN_LIMIT and not isinstance(named, Identity)
    plan = Plan.of(curvature, sketches, _NYSTROM_RANK if is_too_large else 0)

    # Kept rows must not turn a sketch that has fewer rows than columns into a `d × d` factor.
    rows = plan.nystrom_rank + sum(plan.sizes)
    room = (width - 1 - rows) // max(sum(map(bool, sketches)), 1) if rows < width else math.inf
    # Leave room for the rows of high leverage. In an interior-point method, up to `d` constraints are active at once
    # and as many nearly so. In a table, the rows of rare levels are fewer.
    room = min(room, width // 2 + _SPARE_KEPT_ROWS if solves else 2 * width)
    pairs = zip(curvature.roots, sketches, strict=True)
    return plan._replace(kept=tuple(_num_kept_examples(root, sketch, room) if sketch else 0 for root, sketch in pairs))


def _suits_dense_factor(root: Root) -> bool:
    """Whether a `d × d` factor is small in itself, or small compared with the data."""
    if root.width <= (_DENSE_FOR_MATRICES if isinstance(root.design, Matrix) else _DENSE_FOR_MODELS):
        return True
    return root.width <= _DENSE_FOR_TALL and isinstance(root.design, Matrix) and entries_read(root) >= 2 * root.width**2


def _choose_sketch(
    root: Root, named: Embedding | None, dense: bool, solves: int, constrained: bool
) -> Embedding | None:
    """The sketch for one root, or None to keep the root whole. `dense` says that a `d × d` factor is affordable."""
    if isinstance(named, Identity):
        return None
    if named is not None and not root.exact:
        return named.sized(DEFAULT_OVERSAMPLING * root.width if dense else _low_rank_size(root, constrained))
    if dense:
        size = None if root.exact else cheapest_size(root, solves)
    else:
        is_dense_matrix = isinstance(root.design, Matrix) and entries_read(root) >= root.num_rows * root.width
        small = (
            root.num_rows <= _DENSE_FOR_MATRICES
            if is_dense_matrix
            else root.num_rows * root.width <= 2 * _LOW_RANK_ENTRIES
        )
        # An exact root too large to factor is sketched after all; conjugate gradients still see it whole.
        size = None if small and root.num_rows < root.width else _low_rank_size(root, constrained)
    return None if size is None else SparseSigns(size, nonzeros=1)


def _low_rank_size(root: Root, constrained: bool) -> int:
    """The number of rows for a sketch that is to have fewer rows than columns."""
    # Over a set the sketch defines the subproblem and is not just a preconditioner, so it may be larger.
    entries = 4 * _LOW_RANK_ENTRIES if constrained else min(_LOW_RANK_ENTRIES, entries_read(root) // 2)
    most = _MOST_ROWS_OVER_A_SET if constrained else _MOST_ROWS
    return max(_FEWEST_ROWS, min(entries // root.width, most, root.width // 2))


def _num_kept_examples(root: Root, sketch: Embedding, room: float) -> int:
    """How many of the root's heaviest examples stay out of `sketch`, if they may take up to `room` rows."""
    if not isinstance(root.design, Matrix) or isinstance(sketch, UserEmbedding):
        return 0
    rows = min(sketch.fewest_rows // 2, room)
    examples = min(int(rows) // root.num_outputs, root.num_examples)
    return examples - examples % root.num_shards
