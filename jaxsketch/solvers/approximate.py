"""Sketch a curvature as its plan says."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.linalg.curvature import Curvature, apply_to_rows
from jaxsketch.linalg.numerics import divide, epsilon
from jaxsketch.linalg.root import Root
from jaxsketch.solvers.plan import Plan


class Approximation(NamedTuple):
    model: Curvature
    """The sketched curvature of the paper."""
    tail: Array
    """A diagonal that stands for the directions which a sketch with too few rows cannot see."""


def approximate(curvature: Curvature, plan: Plan, key: Array, step: Array) -> Approximation:
    roots: list[Root] = []
    tail = jnp.zeros_like(curvature.diagonal)
    for index, (root, sketch, kept) in enumerate(zip(curvature.roots, plan.sketches, plan.kept, strict=True)):
        if sketch is None:
            roots.append(root)
            continue
        if kept:
            heavy, root = _split_heaviest(root, kept)
            roots.append(Root.of(heavy))
        roots.append(sketch._sketch_root(jax.random.fold_in(key, index) if index else key, root, step))
        if sketch._rows < root.width:
            tail += _tail(roots[-1].to_dense())
    model = replace(curvature, roots=tuple(roots), operators=())
    if curvature.operators:
        products = Curvature(jnp.zeros_like(tail), operators=curvature.operators)
        if plan.nystrom_rank:
            rows, floor = _nystrom(products, plan.nystrom_rank, jax.random.fold_in(key, len(curvature.roots)))
            model, tail = model + Curvature.of(Root.of(rows)), tail + floor
        else:
            model = replace(model, matrices=(*model.matrices, products.to_matrix()))
    return Approximation(model, tail)


def _split_heaviest(root: Root, count: int) -> tuple[Array, Root]:
    """The rows of the `count` heaviest examples, and the root without them.

    A row with leverage near 1, such as an active constraint or a rare one-hot level, alone carries a
    direction, which a sketch can lose.
    """

    def local(piece: Root, _: Array) -> tuple[Array, Array]:
        scores = piece.weighting.strengths().sum(1) * piece.design.row_sizes()  # type: ignore[operator]
        # XLA has a fast selection for float32 only; the root keeps a wide range of scores within it.
        _, examples = lax.top_k(jnp.sqrt(scores / scores.max()).astype(jnp.float32), count // root.num_shards)
        rows = examples[:, None] * root.num_outputs + jnp.arange(root.num_outputs, dtype=examples.dtype)[None, :]
        return piece.take(rows.ravel()), jnp.ones_like(scores).at[examples].set(0)

    heavy, remaining = root.on_each_shard(local)
    return heavy.reshape(-1, root.width), root.scaled(remaining.reshape(-1, 1))


def _tail(rows: Array) -> Array:
    """Each column's squared norm, times a low eigenvalue of the sketch with unit columns."""
    squares = jnp.sum(rows**2, axis=0)
    unit = rows * divide(1.0, jnp.sqrt(squares))[None, :]
    values = jnp.linalg.eigvalsh(unit @ unit.T)
    return jnp.maximum(values[len(rows) // 8], epsilon(rows) * values[-1]) * squares


def _nystrom(products: Curvature, rank: int, key: Array) -> tuple[Array, Array]:
    """Rows of a Nyström approximation, and its least eigenvalue (Frangella, Tropp and Udell, 2021)."""
    probes = jax.random.normal(key, (rank, products.width), products.diagonal.dtype)
    images = apply_to_rows(products.times, probes)
    values, vectors = jnp.linalg.eigh(probes @ images.T)
    values = jnp.abs(values)
    rows = (vectors.T @ images) * divide(1.0, jnp.sqrt(values + epsilon(values) ** 0.5 * values.max()))[:, None]
    spectrum = jnp.linalg.eigvalsh(rows @ rows.T)
    return rows, jnp.maximum(spectrum[0], epsilon(rows) ** 0.5 * spectrum[-1])
