"""Row sampling, with replacement."""

import abc
import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import divide, platform
from jaxsketch.linalg import Curvature, Operator, Root, factorize
from jaxsketch.sketches.base import BuiltIn, Sketch
from jaxsketch.sketches.embedding import DEFAULT_OVERSAMPLING, UNKNOWN_DISTORTION, Embedding
from jaxsketch.sketches.signs import SparseSigns

# Random directions along which leverage is measured: each score is then within about a quarter.
_PROBES = 32
_REPEATS = 4  # How often a row is taken to be drawn at most. More would make convergence slower to confirm.


def _squared_norms(root: Root, transform: Operator) -> Array:
    block = platform.block_rows(root.num_rows, root.width)

    def add(norms: Array, rows: Array, offset: Array) -> Array:
        return lax.dynamic_update_slice(norms, jnp.sum(transform(rows) ** 2, axis=1), (offset,))

    return root.fold(add, jnp.zeros(root.num_rows + -root.num_rows % block, root.dtype), block)[: root.num_rows]


class Sampler(Embedding):
    def distortion(self, num_rows: int, width: int) -> float:
        # One row, drawn a few times, can stand for all the rows that were passed over.
        return _REPEATS * max(num_rows / self.rows, super().distortion(num_rows, width))


class Uniform(Sampler):
    def sketch_local(self, key: Array, root: Root, step: Array) -> Array:
        rows = jax.random.randint(key, (self.rows,), 0, root.num_rows, jnp.int32)
        return root.take(rows) * math.sqrt(root.num_rows / self.rows)


class Importance(Sampler, abc.ABC):
    @abc.abstractmethod
    def _scores(self, key: Array, root: Root) -> Array:
        """Numbers to which the rows' probabilities are proportional."""

    def sketch_local(self, key: Array, root: Root, step: Array) -> Array:
        score_key, row_key = jax.random.split(key)
        scores = self._scores(score_key, root)
        chances = divide(scores, scores.sum(), 1 / root.num_rows)
        rows = jax.random.choice(row_key, root.num_rows, (self.rows,), p=chances)
        return root.take(rows) * divide(1.0, jnp.sqrt(self.rows * chances[rows]))[:, None]


class RowNorm(Importance):
    def _scores(self, key: Array, root: Root) -> Array:
        return _squared_norms(root, lambda rows: rows)

    def distortion(self, num_rows: int, width: int) -> float:
        # A short row has a weight without bound.
        return UNKNOWN_DISTORTION


class Leverage(Importance):
    def _scores(self, key: Array, root: Root) -> Array:
        sketch_key, probe_key = jax.random.split(key)
        pilot = SparseSigns(min(DEFAULT_OVERSAMPLING * root.width, 2 * self.rows), nonzeros=4)
        factor = factorize(Curvature.of(Root.of(pilot.sketch_local(sketch_key, root, jnp.int32(0)))))
        if root.width <= _PROBES:
            probes = jnp.eye(root.width, dtype=root.dtype)
        else:
            probes = jax.random.normal(probe_key, (_PROBES, root.width), root.dtype)
        directions = jax.vmap(factor.unwhiten, out_axes=1)(probes)
        return _squared_norms(root, lambda rows: rows @ directions)


def uniform(size: int | None = None) -> Sketch:
    """Rows drawn uniformly. It reads only those rows, and can miss the few that alone carry a direction."""
    return BuiltIn(Uniform(size))


def row_norm(size: int | None = None) -> Sketch:
    """Rows drawn in proportion to their squared norms, which depend on the columns' units."""
    return BuiltIn(RowNorm(size))


def leverage(size: int | None = None) -> Sketch:
    """Rows drawn in proportion to their leverage scores, which a sparse sketch approximates."""
    return BuiltIn(Leverage(size))
