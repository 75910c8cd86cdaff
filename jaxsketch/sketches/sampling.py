"""Row sampling, with replacement."""

import abc
import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.linalg import platform
from jaxsketch.linalg.curvature import Curvature, Operator
from jaxsketch.linalg.factorize import factorize
from jaxsketch.linalg.numerics import divide
from jaxsketch.linalg.root import Root
from jaxsketch.sketches.base import BuiltIn, Sketch
from jaxsketch.sketches.signs import SparseSigns

# Random directions along which leverage is measured: each score is then within about a quarter.
_PROBES = 32


def _squared_norms(root: Root, transform: Operator) -> Array:
    block = platform.block_rows(root.num_rows, root.width)

    def add(norms: Array, rows: Array, offset: Array) -> Array:
        return lax.dynamic_update_slice(norms, jnp.sum(transform(rows) ** 2, axis=1), (offset,))

    return root.fold(add, jnp.zeros(root.num_rows + -root.num_rows % block, root.dtype), block)[: root.num_rows]


class Sampler(BuiltIn):
    def _distortion(self, num_rows: int, width: int) -> float:
        # One row, drawn a few times, can stand for all the rows that were passed over.
        return 4 * max(num_rows / self._rows, super()._distortion(num_rows, width))


class Uniform(Sampler):
    def _sketch_local(self, key: Array, root: Root, step: Array) -> Array:
        rows = jax.random.randint(key, (self._rows,), 0, root.num_rows, jnp.int32)
        return root.take(rows) * math.sqrt(root.num_rows / self._rows)


class Importance(Sampler, abc.ABC):
    @abc.abstractmethod
    def _scores(self, key: Array, root: Root) -> Array:
        """Numbers to which the rows' probabilities are proportional."""

    def _sketch_local(self, key: Array, root: Root, step: Array) -> Array:
        score_key, row_key = jax.random.split(key)
        scores = self._scores(score_key, root)
        chances = divide(scores, scores.sum(), 1 / root.num_rows)
        rows = jax.random.choice(row_key, root.num_rows, (self._rows,), p=chances)
        return root.take(rows) * divide(1.0, jnp.sqrt(self._rows * chances[rows]))[:, None]


class RowNorm(Importance):
    def _scores(self, key: Array, root: Root) -> Array:
        return _squared_norms(root, lambda rows: rows)

    def _distortion(self, num_rows: int, width: int) -> float:
        # A short row has a weight without bound.
        return Sketch._distortion(self, num_rows, width)


class Leverage(Importance):
    def _scores(self, key: Array, root: Root) -> Array:
        sketch_key, probe_key = jax.random.split(key)
        pilot = SparseSigns(min(8 * root.width, 2 * self._rows), nonzeros=4)
        factor = factorize(Curvature.of(Root.of(pilot._sketch_local(sketch_key, root, jnp.int32(0)))))
        if root.width <= _PROBES:
            probes = jnp.eye(root.width, dtype=root.dtype)
        else:
            probes = jax.random.normal(probe_key, (_PROBES, root.width), root.dtype)
        directions = jax.vmap(factor.unwhiten, out_axes=1)(probes)
        return _squared_norms(root, lambda rows: rows @ directions)


def uniform(size: int | None = None) -> Sketch:
    """Rows drawn uniformly. It reads only those rows, and can miss the few that alone carry a direction."""
    return Uniform(size)


def row_norm(size: int | None = None) -> Sketch:
    """Rows drawn in proportion to their squared norms, which depend on the columns' units."""
    return RowNorm(size)


def leverage(size: int | None = None) -> Sketch:
    """Rows drawn in proportion to their leverage scores, which a sparse sketch approximates."""
    return Leverage(size)
