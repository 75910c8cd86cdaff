"""Sketch a curvature as its plan says, and factor it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import divide, epsilon, half_the_digits
from jaxsketch.linalg import (
    Curvature,
    Factor,
    Operator,
    Outputs,
    Root,
    Woodbury,
    apply_to_rows,
    by_qr,
    by_qr_or_svd,
    factorize,
    roughly_condensed,
)
from jaxsketch.sketching.plan import Plan

# `_tail` takes the eigenvalue that lies `1 / _TAIL_DIVISOR` of the way up the sorted spectrum, since the very least
# eigenvalue is mostly noise.
_TAIL_DIVISOR = 8
# About how many rows of a root `sampled_diagonal` reads: enough to be within a few percent, and far less than a pass.
_SAMPLED_ROWS = 1024


class Sketched(NamedTuple):
    """A sketched curvature and its factor."""

    factor: Factor
    curvature: Curvature
    """The sketched curvature of the paper, with any damping, but without the diagonal from `_tail`."""
    scale: Array
    """The square root of the sketched curvature's diagonal before any damping: the units of the parameters."""


def sketch_and_factor(
    curvature: Curvature, plan: Plan, key: Array, step: Array, fill: Any = 1.0, damping: Operator | None = None
) -> Sketched:
    """Sketch `curvature` as `plan` says, and factor the result.

    `step` is the solver's count of steps, on which a sketch may depend. `fill` is the curvature to assume for a
    parameter that has none. `damping` maps the sketch's diagonal to the diagonal that is added to the sketch.
    """
    sketched, tail = _sketch(curvature, plan, key, step)
    if damping is not None:
        return _damp_and_factor(sketched, plan, fill, damping)
    if plan.policy.constrained:
        sketched = roughly_condensed(sketched) if plan.half_precision else sketched.condensed()
    elif not plan.policy.tuned:
        # The paper's step adds nothing to the sketch, so drop the tail wherever the exact diagonal makes up the rank.
        tail = jnp.where(curvature.diagonal > 0, 0.0, tail)
    careful, relative_shift = plan.policy.careful, plan.policy.relative_shift
    factor = factorize(
        sketched.shifted(tail),
        fill,
        careful=careful,
        relative_shift=relative_shift,
        rough=plan.half_precision,
        dense=plan.dense,
    )
    return Sketched(factor, sketched, factor.scale)


def sketch_outputs(curvature: Curvature, plan: Plan, key: Array, step: Array, outputs: Sequence[Array]) -> Array:
    """Apply the sketches that `sketch_and_factor` draws for a damped `curvature` to vectors, in place of the roots.

    `outputs` has an `(n, k)` array for each root, with a value for each output of each example. The result has one
    entry for each row of the sketched roots.
    """
    parts = []
    for index, (root, sketch, values) in enumerate(zip(curvature.roots, plan.sketches, outputs, strict=True)):
        column = replace(root, design=Outputs(values, root.design.shards), width=1)
        parts.append(
            column.to_dense() if sketch is None else sketch.sketch_rows(_key_of_root(key, index), column, step)
        )
    return jnp.concatenate(parts)[:, 0]


def _key_of_root(key: Array, index: int) -> Array:
    return jax.random.fold_in(key, index) if index else key


def sampled_diagonal(curvature: Curvature) -> Array:
    """An estimate of the diagonal, from evenly spaced rows of each root. The rows may miss a sparse column."""
    diagonal = replace(curvature, roots=()).full_diagonal()
    for root in curvature.roots:
        # A stride that shares a factor with the number of outputs would meet only some of the outputs.
        stride = root.num_rows // _SAMPLED_ROWS // root.num_outputs * root.num_outputs + 1
        diagonal += stride * jnp.sum(root.take(jnp.arange(0, root.num_rows, stride)) ** 2, axis=0)
    return diagonal


def _damp_and_factor(sketched: Curvature, plan: Plan, fill: Array, damping: Operator) -> Sketched:
    """Add damping to a sketched curvature, and factor the sum by Woodbury's inversion lemma, QR or Cholesky."""
    by_woodbury = not sketched.downdates and (sketched.is_low_rank or not (plan.is_exact or sketched.matrices))
    # A curve's Jacobian is often too ill-conditioned for its Gram matrix, which only lean steps in float64 will risk.
    may_form_gram = plan.is_exact and not plan.policy.careful and sketched.diagonal.dtype == jnp.float64
    # A model's rows are costly to compute, so each branch stores them or their product before they are read twice.
    if plan.policy.constrained or (may_form_gram and not by_woodbury):
        sketched, by_woodbury = sketched.condensed(), by_woodbury and sketched.is_low_rank
    else:
        sketched = (
            replace(sketched, roots=(Root.of(sketched.stacked_rows()),)) if by_woodbury else sketched.compressed()
        )
    diagonal = sketched.full_diagonal()
    added = damping(diagonal)
    added = jnp.where(added + sketched.diagonal > 0, added, fill)
    sketched = sketched.shifted(added)
    factor: Factor
    if by_woodbury:
        is_plain_sketch = any(plan.sketches) and not (plan.nystrom_rank or plan.policy.constrained)
        make = Woodbury.of_sketch if is_plain_sketch else Woodbury.of
        factor = make(sketched.diagonal, sketched.stacked_rows(), diagonal + added)
    elif plan.is_exact and not sketched.matrices:
        factor = by_qr_or_svd(sketched) if plan.policy.careful else by_qr(sketched)
    else:
        factor = factorize(sketched, careful=plan.policy.careful)
    return Sketched(factor, sketched, jnp.sqrt(diagonal))


def _sketch(curvature: Curvature, plan: Plan, key: Array, step: Array) -> tuple[Curvature, Array]:
    """The sketched curvature, and its tail: a diagonal for the directions that a sketch of too few rows misses."""
    roots: list[Root] = []
    tail = jnp.zeros_like(curvature.diagonal)
    for index, (root, sketch, kept) in enumerate(zip(curvature.roots, plan.sketches, plan.kept, strict=True)):
        if sketch is None:
            roots.append(root)
            continue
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
    values = jnp.linalg.eigvalsh(unit @ unit.T)
    return jnp.maximum(values[len(rows) // _TAIL_DIVISOR], epsilon(rows) * values[-1]) * squares


def _nystrom(products: Curvature, rank: int, key: Array) -> tuple[Array, Array]:
    """Rows of a Nyström approximation, and its least eigenvalue (Frangella, Tropp and Udell, 2021)."""
    probes = jax.random.normal(key, (rank, products.width), products.diagonal.dtype)
    images = apply_to_rows(products.times, probes)
    values, vectors = jnp.linalg.eigh(probes @ images.T)
    values = jnp.abs(values)
    rows = (vectors.T @ images) * divide(1.0, jnp.sqrt(values + half_the_digits(values) * values.max()))[:, None]
    spectrum = jnp.linalg.eigvalsh(rows @ rows.T)
    return rows, jnp.maximum(spectrum[0], half_the_digits(rows) * spectrum[-1])
