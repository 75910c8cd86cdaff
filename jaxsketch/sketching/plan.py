"""Choose how to approximate a curvature, from its shapes alone."""

import math
from typing import NamedTuple

from jaxsketch.linalg import Curvature, Matrix, Root, check_dense_size
from jaxsketch.sketches.base import UserEmbedding
from jaxsketch.sketches.embedding import DEFAULT_OVERSAMPLING, Embedding
from jaxsketch.sketches.signs import SparseSigns
from jaxsketch.sketches.unsketched import Identity
from jaxsketch.sketching.costs import cheapest_size, entries_read
from jaxsketch.sketching.training import training_sizes

# Parameters up to which a function that offers only Hessian-vector products gets its exact Hessian, at one product for
# each parameter. With more parameters it gets a Nyström approximation.
_EXACT_HESSIAN_LIMIT = 1024
_NYSTROM_RANK = 64  # The rank of a Nyström approximation. Each unit preconditions better, and costs one product.
_DAMPED_NYSTROM_RANK = 16  # The Nyström rank for a network, whose quasi-Newton steps learn the rest of the curvature.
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


class Policy(NamedTuple):
    """What a solver asks of its sketches."""

    sketch: Embedding | None
    """The sketch that the user named, or None to choose one from the shapes."""
    tuned: bool = True
    """False takes the sketch as the paper does: no rows are kept out of it, and nothing is rounded or added."""
    transient: bool = False
    """Whether the curvature changes too fast for a sketch to serve twice."""
    constrained: bool = False
    """Whether the sketch defines a quadratic subproblem over a set, and is not just a preconditioner."""
    damped: bool = False
    """Whether damping will make up the rank of a sketch with few rows."""
    solves: int = 1
    """About how many solves one sketch serves."""
    careful: bool = True
    """Whether the factor has to bear a singular or badly conditioned curvature."""
    relative_shift: float = 0.0
    """The fraction of the curvature's diagonal that is added to the curvature before a lean factorization."""


class Plan(NamedTuple):
    """How to approximate one curvature: the choices that `make_plan` makes while tracing."""

    policy: Policy
    sketches: tuple[Embedding | None, ...]
    """For each root, its sketch, or None to keep it whole."""
    kept: tuple[int, ...]
    """For each root, how many of its heaviest examples stay out of the sketch."""
    nystrom_rank: int
    """The rank to which Hessian-vector products are approximated; zero if there are none, or they fill a matrix."""
    distortion: float
    """A bound on how far the approximation overstates the curvature."""
    rough: bool
    """Whether the approximation is too coarse for a step without conjugate gradients."""
    sizes: tuple[int, ...]
    """For each root, the number of rows in its sketch, or its own number of rows if it is kept whole."""
    half_precision: bool
    """Whether a large Gram matrix is first tried from rows rounded to bfloat16."""
    dense: bool = False
    """Whether to take a `d × d` factor even if there are fewer rows than columns."""
    factor_is_exact: bool = False
    """Whether the factor is a `d × d` one of the curvature itself, so that conjugate gradients have nothing to add."""

    @property
    def is_exact(self) -> bool:
        """Whether no part of the curvature is sketched or approximated."""
        return not self.nystrom_rank and not any(self.sketches)

    @property
    def is_repeatable(self) -> bool:
        """Whether the sketches ignore a root's width and contents, so that `sketch_outputs` can apply them again."""
        return all(sketch is None or isinstance(sketch, SparseSigns) for sketch in self.sketches)


def make_plan(curvature: Curvature, policy: Policy) -> Plan:
    """Choose a sketch for each root of `curvature`, and work out how good an approximation the result is."""
    width, named = curvature.width, policy.sketch
    dense = bool(curvature.matrices) or any(_suits_dense_factor(root) for root in curvature.roots)
    dense |= named is not None and (named.size or 0) >= width
    sketches = (
        _damped_sketches(curvature, named)
        if policy.damped
        else tuple(_choose_sketch(root, policy, dense) for root in curvature.roots)
    )
    pairs = list(zip(curvature.roots, sketches, strict=True))
    sketched = [(root, sketch) for root, sketch in pairs if sketch]

    too_large_to_form = (
        (policy.damped or width > _EXACT_HESSIAN_LIMIT) and not curvature.matrices and not isinstance(named, Identity)
    )
    nystrom_rank = (
        (_DAMPED_NYSTROM_RANK if policy.damped else _NYSTROM_RANK) if curvature.operators and too_large_to_form else 0
    )
    sizes = tuple(sketch.rows if sketch else root.num_rows for root, sketch in pairs)
    rows = nystrom_rank + sum(sizes)
    if rows >= width or (curvature.operators and not nystrom_rank):
        check_dense_size(width)
    # Kept rows must not turn a sketch that has fewer rows than columns into a `d × d` factor.
    room = (width - 1 - rows) // max(len(sketched), 1) if rows < width else math.inf
    # Leave room for the rows of high leverage. In an interior-point method, up to `d` constraints are active at once
    # and as many nearly so. In a table, the rows of rare levels are fewer.
    room = min(room, 2 * width if policy.transient else width // 2 + _SPARE_KEPT_ROWS)
    kept = tuple(
        _num_kept_examples(root, sketch, room) if sketch and policy.tuned and not policy.damped else 0
        for root, sketch in pairs
    )

    distortions = [sketch.distortion(root.num_rows, width) for root, sketch in sketched]
    if nystrom_rank or any(sketch.fewest_rows < width for _, sketch in sketched):
        distortions.append(_LOW_RANK_DISTORTION)
    rough = bool(nystrom_rank) or any(sketch.fewest_rows < 2 * width for _, sketch in sketched)
    distortion, half_precision = max([2.0, *distortions]), policy.tuned and not policy.damped
    plan = Plan(policy, sketches, kept, nystrom_rank, distortion, rough, sizes, half_precision)
    return plan._replace(factor_is_exact=plan.is_exact and not policy.damped and not curvature.is_low_rank)


def _suits_dense_factor(root: Root) -> bool:
    """Whether a `d × d` factor is small in itself, or small compared with the data."""
    if root.width <= (_DENSE_FOR_MATRICES if isinstance(root.design, Matrix) else _DENSE_FOR_MODELS):
        return True
    return root.width <= _DENSE_FOR_TALL and isinstance(root.design, Matrix) and entries_read(root) >= 2 * root.width**2


def _damped_sketches(curvature: Curvature, named: Embedding | None) -> tuple[Embedding | None, ...]:
    """For each root of a damped model's curvature, its sketch, or None to keep the root whole."""

    def choose(root: Root, size: int) -> Embedding | None:
        whole = root.exact or isinstance(named, Identity) or (named is None and root.num_rows <= size)
        return None if whole else (named or SparseSigns()).sized(size)

    return tuple(map(choose, curvature.roots, training_sizes(curvature)))


def _choose_sketch(root: Root, policy: Policy, dense: bool) -> Embedding | None:
    """The sketch for one root, or None to keep the root whole. `dense` says that a `d × d` factor is affordable."""
    named, constrained = policy.sketch, policy.constrained
    if isinstance(named, Identity):
        return None
    if named is not None and not root.exact:
        return named.sized(DEFAULT_OVERSAMPLING * root.width if dense else _low_rank_size(root, constrained))
    if dense:
        size = None if root.exact else cheapest_size(root, policy.transient, policy.solves)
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
