"""Choose how to approximate a curvature, from its shapes alone."""

import math
from typing import NamedTuple

from jaxsketch.linalg.curvature import Curvature
from jaxsketch.linalg.factorize import check_dense_size
from jaxsketch.linalg.matrix import Matrix
from jaxsketch.linalg.root import Root
from jaxsketch.sketches.base import BuiltIn, Sketch
from jaxsketch.sketches.schedule import Growing
from jaxsketch.sketches.signs import SparseSigns
from jaxsketch.sketches.unsketched import Identity
from jaxsketch.solvers.costs import cheapest_size, contraction, draw_cost, entries_read, step_cost
from jaxsketch.solvers.settings import Settings

# Parameters up to which a bare function gets its exact Hessian, and the rank of the approximation beyond.
_EXACT_HESSIAN_LIMIT = 1024
_NYSTROM_RANK = 64
# Entries in a default sketch that has fewer rows than columns. More rows precondition better, and each
# conjugate-gradient iteration reads them four times.
_LOW_RANK_ENTRIES = 2**24
# How far a low-rank preconditioner is assumed to overstate the curvature, until a long step shows more.
_LOW_RANK_DISTORTION = 1e4


class Reuse(NamedTuple):
    """The limits past which a new sketch saves more steps than it costs."""

    contraction: float
    """Of the gap, in one step."""
    staleness: float
    """Of the old sketch, for confirming convergence."""


class Plan(NamedTuple):
    sketches: tuple[Sketch | None, ...]
    """For each root, its sketch, or None to keep it whole."""
    kept: tuple[int, ...]
    """For each root, how many of its heaviest examples stay out of the sketch."""
    nystrom_rank: int
    """Zero if Hessian-vector products are to fill a matrix."""
    distortion: float
    """A bound on how far the approximation overstates the curvature."""
    rough: bool
    """Whether it is too coarse for a step without conjugate gradients."""
    reuse: Reuse | None
    """None if a factor is not worth keeping while the curvature drifts."""

    @property
    def is_exact(self) -> bool:
        return not self.nystrom_rank and not any(self.sketches)


def make_plan(curvature: Curvature, settings: Settings, constrained: bool = False) -> Plan:
    width, named = curvature.width, settings.sketch
    dense = bool(curvature.matrices) or any(_suits_dense_factor(root) for root in curvature.roots)
    dense |= named is not None and (named.size or 0) >= width
    sketches = tuple(_choose(root, settings, dense, constrained) for root in curvature.roots)
    pairs = list(zip(curvature.roots, sketches, strict=True))
    sketched = [(root, sketch) for root, sketch in pairs if sketch]

    large = width > _EXACT_HESSIAN_LIMIT and not curvature.matrices and not isinstance(named, Identity)
    nystrom_rank = _NYSTROM_RANK if curvature.operators and large else 0
    rows = nystrom_rank + sum(sketch._rows if sketch else root.num_rows for root, sketch in pairs)
    if rows >= width or (curvature.operators and not nystrom_rank):
        check_dense_size(width)
    # Kept rows must not turn a sketch that has fewer rows than columns into a `d × d` factor.
    room = (width - 1 - rows) // max(len(sketched), 1) if rows < width else math.inf
    # Up to `d` constraints are active at once and as many nearly so; rare levels are fewer.
    room = min(room, 2 * width if settings.transient else width // 2 + 8)
    kept = tuple(_kept(root, sketch, room) if sketch and settings.accelerate else 0 for root, sketch in pairs)

    distortions = [sketch._distortion(root.num_rows, width) for root, sketch in sketched]
    if nystrom_rank or any(sketch._fewest_rows < width for _, sketch in sketched):
        distortions.append(_LOW_RANK_DISTORTION)
    rough = bool(nystrom_rank) or any(sketch._fewest_rows < 2 * width for _, sketch in sketched)
    reusable = settings.accelerate and not settings.transient and curvature.strengths() is not None
    reusable &= not isinstance(named, Growing) and not (rough and constrained)
    reuse = _reuse(pairs) if reusable and pairs else None
    return Plan(sketches, kept, nystrom_rank, max([2.0, *distortions]), rough, reuse)


def _reuse(pairs: list[tuple[Root, Sketch | None]]) -> Reuse | None:
    root, sketch = max(pairs, key=lambda pair: step_cost(pair[0]))
    size = sketch._rows if sketch else None
    steps, progress = draw_cost(root, size) / step_cost(root), -math.log(contraction(root, size))
    # While an exact factor costs about a step, a fresh one converges faster for nothing.
    if sketch is None and steps < 2:
        return None
    # Those steps are weighed against what is typically left of a solve, a factor of e¹⁰ in the gap; and against
    # the further steps that it takes to confirm convergence with a stale sketch.
    return Reuse(math.exp(-1 / (1 / progress + steps / 10)), math.exp(min(max((steps - 2) * progress, 5.0), 14.0)))


def _suits_dense_factor(root: Root) -> bool:
    """Whether a `d × d` factor is small in itself, or beside the data."""
    if root.width <= (4096 if isinstance(root.design, Matrix) else 2048):
        return True
    return root.width <= 8192 and isinstance(root.design, Matrix) and entries_read(root) >= 2 * root.width**2


def _choose(root: Root, settings: Settings, dense: bool, constrained: bool) -> Sketch | None:
    named = settings.sketch
    if isinstance(named, Identity):
        return None
    if named is not None and not root.exact:
        return named._sized(8 * root.width if dense else _low_rank_size(root, constrained))
    if dense:
        size = None if root.exact else cheapest_size(root, settings.transient)
    else:
        stored = isinstance(root.design, Matrix) and entries_read(root) >= root.num_rows * root.width
        small = root.num_rows <= 4096 if stored else root.num_rows * root.width <= 2 * _LOW_RANK_ENTRIES
        # An exact root too large to factor is sketched after all; conjugate gradients still see it whole.
        size = None if small and root.num_rows < root.width else _low_rank_size(root, constrained)
    return None if size is None else SparseSigns(size, nonzeros=1)


def _low_rank_size(root: Root, constrained: bool) -> int:
    # Over a set the sketch is the model and not just a preconditioner, so it gets all the room there is.
    entries = 4 * _LOW_RANK_ENTRIES if constrained else min(_LOW_RANK_ENTRIES, entries_read(root) // 2)
    return max(16, min(entries // root.width, 2048 if constrained else 512, root.width // 2))


def _kept(root: Root, sketch: Sketch, room: float) -> int:
    if not isinstance(root.design, Matrix) or not isinstance(sketch, BuiltIn):
        return 0
    rows = min(sketch._fewest_rows // 2, room)
    examples = min(int(rows) // root.num_outputs, root.num_examples)
    return examples - examples % root.num_shards
