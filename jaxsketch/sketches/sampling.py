"""Sketches that sample rows, with replacement."""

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

# The number of random directions along which leverage is measured. With 32, a score's error is about a quarter of the
# score. More directions are more accurate, and cost more for each row.
_PROBES = 32
# The most times that a sampler's distortion assumes one row to be drawn. A larger number is safer, and makes
# convergence slower to confirm.
_MOST_REPEATS = 4


def _squared_norms(root: Root, transform: Operator) -> Array:
    """The squared norm of each row of `root` after `transform`, which is applied to a block of rows at a time."""
    block = platform.block_rows(root.num_rows, root.width)

    def add(norms: Array, rows: Array, offset: Array) -> Array:
        return lax.dynamic_update_slice(norms, jnp.sum(transform(rows) ** 2, axis=1), (offset,))

    return root.fold(add, jnp.zeros(root.num_rows + -root.num_rows % block, root.dtype), block)[: root.num_rows]


class Sampler(Embedding):
    """A sketch whose rows are rescaled rows of the root."""

    def distortion(self, num_rows: int, width: int) -> float:
        # A drawn row is weighted to stand for many rows that were not drawn, and may be drawn several times.
        return _MOST_REPEATS * max(num_rows / self.rows, super().distortion(num_rows, width))


class Uniform(Sampler):
    """A sampler that gives every row an equal probability."""

    def sketch_local(self, key: Array, root: Root, step: Array) -> Array:
        rows = jax.random.randint(key, (self.rows,), 0, root.num_rows, jnp.int32)
        return root.take(rows) * math.sqrt(root.num_rows / self.rows)


class Importance(Sampler, abc.ABC):
    """A sampler that draws each row with a probability proportional to the row's score."""

    @abc.abstractmethod
    def _scores(self, key: Array, root: Root) -> Array:
        """Numbers to which the rows' probabilities are proportional."""

    def sketch_local(self, key: Array, root: Root, step: Array) -> Array:
        score_key, row_key = jax.random.split(key)
        scores = self._scores(score_key, root)
        probabilities = divide(scores, scores.sum(), 1 / root.num_rows)
        rows = jax.random.choice(row_key, root.num_rows, (self.rows,), p=probabilities)
        return root.take(rows) * divide(1.0, jnp.sqrt(self.rows * probabilities[rows]))[:, None]


class RowNorm(Importance):
    """A sampler whose scores are the rows' squared norms."""

    name = "row_norm"

    def _scores(self, key: Array, root: Root) -> Array:
        return _squared_norms(root, lambda rows: rows)

    def distortion(self, num_rows: int, width: int) -> float:
        # A drawn row is divided by its norm, so the weight of a short row has no bound.
        return UNKNOWN_DISTORTION


class Leverage(Importance):
    """A sampler whose scores approximate the rows' leverage, from the factor of a sparse pilot sketch."""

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
    """Sample rows uniformly.

    This sketch reads only the rows that it draws, and can miss a direction that only a few rows carry.

    Args:
        size: The number of rows in the sketch. If None, it is chosen from the problem's shape.

    Returns:
        A sketch, for the `sketch` option of a solver.
    """
    return BuiltIn(Uniform(size))


def row_norm(size: int | None = None) -> Sketch:
    """Sample rows in proportion to their squared norms, which depend on the columns' units.

    Args:
        size: The number of rows in the sketch. If None, it is chosen from the problem's shape.

    Returns:
        A sketch, for the `sketch` option of a solver.
    """
    return BuiltIn(RowNorm(size))


def leverage(size: int | None = None) -> Sketch:
    """Sample rows in proportion to their leverage scores, which a sparse sketch approximates.

    Args:
        size: The number of rows in the sketch. If None, it is chosen from the problem's shape.

    Returns:
        A sketch, for the `sketch` option of a solver.
    """
    return BuiltIn(Leverage(size))
