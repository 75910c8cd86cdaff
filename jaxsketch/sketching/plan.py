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

# Parameters up to which a bare function gets its exact Hessian, and the rank of the approximation beyond.
_EXACT_HESSIAN_LIMIT = 1024
_NYSTROM_RANK = 64
_DAMPED_NYSTROM_RANK = 16  # For a network, whose quasi-Newton moves learn the rest.
# Entries in a default sketch that has fewer rows than columns. More rows precondition better, and each
# conjugate-gradient iteration reads them four times.
_LOW_RANK_ENTRIES = 2**24
# How far a low-rank preconditioner is assumed to overstate the curvature, until a long step shows more.
_LOW_RANK_DISTORTION = 1e4
# Columns up to which a `d × d` factor is quick: for a model, for stored data, and for data that dwarfs the factor.
_DENSE_FOR_MODELS, _DENSE_FOR_MATRICES, _DENSE_FOR_TALL = 2048, 4096, 8192
# The rows of such a low-rank sketch: at least, at most, and at most over a set. More cost their square to factor.
_FEWEST_ROWS, _MOST_ROWS, _MOST_ROWS_OVER_A_SET = 16, 512, 2048
_SPARE_KEPT_ROWS = 8  # So that a narrow table also keeps a few rare levels whole.


class Policy(NamedTuple):
    """What a solver asks of its sketches."""

    sketch: Embedding | None
    """The one that the user named."""
    tuned: bool = True
    """False takes the sketch as the paper does: no rows are kept out of it, and nothing is rounded or added."""
    transient: bool = False
    """The curvature changes too fast for a sketch to serve twice."""
    constrained: bool = False
    """The sketch is the model of a subproblem over a set, and not just a preconditioner."""
    damped: bool = False
    """Damping will make up the rank of a sketch with few rows."""
    solves: int = 1
    """About how many solves one sketch serves."""
    careful: bool = True
    """Whether the factor has to bear a singular or badly conditioned curvature."""
    lift: float = 0.0
    """The share of its own diagonal that a factor which is not careful adds to the curvature."""


class Plan(NamedTuple):
    policy: Policy
    sketches: tuple[Embedding | None, ...]
    """For each root, its sketch, or None to keep it whole."""
    kept: tuple[int, ...]
    """For each root, how many of its heaviest examples stay out of the sketch."""
    nystrom_rank: int
    """Zero if Hessian-vector products are to fill a matrix."""
    distortion: float
    """A bound on how far the approximation overstates the curvature."""
    rough: bool
    """Whether it is too coarse for a step without conjugate gradients."""
    sizes: tuple[int, ...]
    """For each root, the rows that stand for it."""
    half_precision: bool
    """Whether a large Gram matrix is first tried from rounded rows."""
    dense: bool = False
    """Whether to take a `d × d` factor even of few rows."""
    faithful: bool = False
    """Whether the factor is a `d × d` one of the curvature itself, so that conjugate gradients have nothing to add."""

    @property
    def is_exact(self) -> bool:
        return not self.nystrom_rank and not any(self.sketches)

    @property
    def is_repeatable(self) -> bool:
        """Whether a key gives the same sketch for a root of any width and contents, and so for a model's outputs."""
        return all(sketch is None or isinstance(sketch, SparseSigns) for sketch in self.sketches)


def make_plan(curvature: Curvature, policy: Policy) -> Plan:
    width, named = curvature.width, policy.sketch
    dense = bool(curvature.matrices) or any(_suits_dense_factor(root) for root in curvature.roots)
    dense |= named is not None and (named.size or 0) >= width
    sketches = (
        _for_training(curvature, named)
        if policy.damped
        else tuple(_choose(root, policy, dense) for root in curvature.roots)
    )
    pairs = list(zip(curvature.roots, sketches, strict=True))
    sketched = [(root, sketch) for root, sketch in pairs if sketch]

    large = (
        (policy.damped or width > _EXACT_HESSIAN_LIMIT) and not curvature.matrices and not isinstance(named, Identity)
    )
    nystrom_rank = (_DAMPED_NYSTROM_RANK if policy.damped else _NYSTROM_RANK) if curvature.operators and large else 0
    sizes = tuple(sketch.rows if sketch else root.num_rows for root, sketch in pairs)
    rows = nystrom_rank + sum(sizes)
    if rows >= width or (curvature.operators and not nystrom_rank):
        check_dense_size(width)
    # Kept rows must not turn a sketch that has fewer rows than columns into a `d × d` factor.
    room = (width - 1 - rows) // max(len(sketched), 1) if rows < width else math.inf
    # Up to `d` constraints are active at once and as many nearly so; rare levels are fewer.
    room = min(room, 2 * width if policy.transient else width // 2 + _SPARE_KEPT_ROWS)
    kept = tuple(
        _kept(root, sketch, room) if sketch and policy.tuned and not policy.damped else 0 for root, sketch in pairs
    )

    distortions = [sketch.distortion(root.num_rows, width) for root, sketch in sketched]
    if nystrom_rank or any(sketch.fewest_rows < width for _, sketch in sketched):
        distortions.append(_LOW_RANK_DISTORTION)
    rough = bool(nystrom_rank) or any(sketch.fewest_rows < 2 * width for _, sketch in sketched)
    distortion, half_precision = max([2.0, *distortions]), policy.tuned and not policy.damped
    plan = Plan(policy, sketches, kept, nystrom_rank, distortion, rough, sizes, half_precision)
    return plan._replace(faithful=plan.is_exact and not policy.damped and not curvature.is_low_rank)


def _suits_dense_factor(root: Root) -> bool:
    """Whether a `d × d` factor is small in itself, or beside the data."""
    if root.width <= (_DENSE_FOR_MATRICES if isinstance(root.design, Matrix) else _DENSE_FOR_MODELS):
        return True
    return root.width <= _DENSE_FOR_TALL and isinstance(root.design, Matrix) and entries_read(root) >= 2 * root.width**2


def _for_training(curvature: Curvature, named: Embedding | None) -> tuple[Embedding | None, ...]:
    def choose(root: Root, size: int) -> Embedding | None:
        whole = root.exact or isinstance(named, Identity) or (named is None and root.num_rows <= size)
        return None if whole else (named or SparseSigns()).sized(size)

    return tuple(map(choose, curvature.roots, training_sizes(curvature)))


def _choose(root: Root, policy: Policy, dense: bool) -> Embedding | None:
    named, constrained = policy.sketch, policy.constrained
    if isinstance(named, Identity):
        return None
    if named is not None and not root.exact:
        return named.sized(DEFAULT_OVERSAMPLING * root.width if dense else _low_rank_size(root, constrained))
    if dense:
        size = None if root.exact else cheapest_size(root, policy.transient, policy.solves)
    else:
        stored = isinstance(root.design, Matrix) and entries_read(root) >= root.num_rows * root.width
        small = root.num_rows <= _DENSE_FOR_MATRICES if stored else root.num_rows * root.width <= 2 * _LOW_RANK_ENTRIES
        # An exact root too large to factor is sketched after all; conjugate gradients still see it whole.
        size = None if small and root.num_rows < root.width else _low_rank_size(root, constrained)
    return None if size is None else SparseSigns(size, nonzeros=1)


def _low_rank_size(root: Root, constrained: bool) -> int:
    # Over a set the sketch is the model and not just a preconditioner, so it gets all the room there is.
    entries = 4 * _LOW_RANK_ENTRIES if constrained else min(_LOW_RANK_ENTRIES, entries_read(root) // 2)
    most = _MOST_ROWS_OVER_A_SET if constrained else _MOST_ROWS
    return max(_FEWEST_ROWS, min(entries // root.width, most, root.width // 2))


def _kept(root: Root, sketch: Embedding, room: float) -> int:
    if not isinstance(root.design, Matrix) or isinstance(sketch, UserEmbedding):
        return 0
    rows = min(sketch.fewest_rows // 2, room)
    examples = min(int(rows) // root.num_outputs, root.num_examples)
    return examples - examples % root.num_shards
