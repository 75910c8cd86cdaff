"""Sketch a curvature as its plan says."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import divide, epsilon, half_the_digits, where_finite
from jaxsketch.linalg import Curvature, Outputs, Root, apply_to_rows
from jaxsketch.sketching.plan import Plan

# `_tail` takes the eigenvalue that lies `1 / _TAIL_DIVISOR` of the way up the sorted spectrum, since the very least
# eigenvalue is mostly noise.
_TAIL_DIVISOR = 8


def sketch_outputs(curvature: Curvature, plan: Plan, key: Array, step: Array, outputs: Sequence[Array]) -> Array:
    """Apply the sketches that `sketch_of` draws for a damped `curvature` to vectors, in place of the roots.

    `outputs` has an `(n, k)` array for each root, with a value for each output of each example. The result has one
    entry for each row of the sketched roots.
    """
    parts = []
    for index, (root, sketch, values) in enumerate(zip(curvature.roots, plan.sketches, outputs, strict=True)):
        column = replace(root, design=Outputs(values, root.design.for_sketch().shards), width=1)
        parts.append(
            column.to_dense() if sketch is None else sketch.sketch_rows(_key_of_root(key, index), column, step)
        )
    return jnp.concatenate(parts)[:, 0]


def _key_of_root(key: Array, index: int) -> Array:
    return jax.random.fold_in(key, index) if index else key


def sketch_of(curvature: Curvature, plan: Plan, key: Array, step: Array) -> tuple[Curvature, Array]:
    """The sketched curvature, and its tail: a diagonal for the directions that a sketch of too few rows misses.

    `step` is the solver's count of steps, on which a sketch may depend.
    """
    roots: list[Root] = []
    tail = jnp.zeros_like(curvature.diagonal)
    for index, (root, sketch, kept) in enumerate(zip(curvature.roots, plan.sketches, plan.kept, strict=True)):
        if sketch is None:
            roots.append(root)
            continue
        root = replace(root, design=root.design.for_sketch())
        if kept:
            heavy, root = _split_heaviest(root, kept)
            roots.append(Root.of(heavy))
        roots.append(sketch.sketch_root(_key_of_root(key, index), root, step))
        if sketch.rows < root.width:
            tail += _tail(roots[-1].to_dense())
    sketched = replace(curvature, roots=tuple(roots), operators=())
    if curvature.operators:
        products = Curvature(jnp.zeros_like(tail), operators=curvature.operators)
        if plan.nystrom_rank:
            rows, least_eigenvalue = _nystrom(
                products, plan.nystrom_rank, jax.random.fold_in(key, len(curvature.roots))
            )
            sketched, tail = sketched + Curvature.of(Root.of(rows)), tail + least_eigenvalue
        else:
            sketched = replace(sketched, matrices=(*sketched.matrices, products.to_matrix()))
    return sketched, tail


def _split_heaviest(root: Root, count: int) -> tuple[Array, Root]:
    """The rows of the `count` heaviest examples, and the root without them.

    A row with leverage near 1, such as an active constraint or a rare one-hot level, alone carries a
    direction, which a sketch can lose.
    """

    def split_shard(piece: Root, _: Array) -> tuple[Array, Array]:
        scores = piece.weighting.strengths().sum(1) * piece.design.row_sizes()  # type: ignore[operator]
        # XLA has a fast selection for float32 only; the square root keeps a wide range of scores within float32.
        _, examples = lax.top_k(jnp.sqrt(scores / scores.max()).astype(jnp.float32), count // root.num_shards)
        rows = examples[:, None] * root.num_outputs + jnp.arange(root.num_outputs, dtype=examples.dtype)[None, :]
        return piece.take(rows.ravel()), jnp.ones_like(scores).at[examples].set(0)

    heavy, remaining = root.on_each_shard(split_shard)
    return heavy.reshape(-1, root.width), root.scaled(remaining.reshape(-1, 1))


def _tail(rows: Array) -> Array:
    """A diagonal that stands for the curvature in the directions that a sketch with fewer rows than columns misses.

    Each entry is a column's squared norm, times a low eigenvalue of the sketch with its columns scaled to unit norm.
    """
    squares = jnp.sum(rows**2, axis=0)
    unit = rows * divide(1.0, jnp.sqrt(squares))[None, :]
    values = where_finite(jnp.linalg.eigvalsh, unit @ unit.T)
    return jnp.maximum(values[len(rows) // _TAIL_DIVISOR], epsilon(rows) * values[-1]) * squares


def _nystrom(products: Curvature, rank: int, key: Array) -> tuple[Array, Array]:
    """Rows of a Nyström approximation, and its least eigenvalue (Frangella, Tropp and Udell, 2021)."""
    probes = jax.random.normal(key, (rank, products.width), products.diagonal.dtype)
    images = apply_to_rows(products.times, probes)
    values, vectors = where_finite(jnp.linalg.eigh, probes @ images.T)
    values = jnp.abs(values)
    rows = (vectors.T @ images) * divide(1.0, jnp.sqrt(values + half_the_digits(values) * values.max()))[:, None]
    spectrum = where_finite(jnp.linalg.eigvalsh, rows @ rows.T)
    return rows, jnp.maximum(spectrum[0], half_the_digits(rows) * spectrum[-1])
