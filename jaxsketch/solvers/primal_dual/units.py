"""The units of a program. Newton's method needs none, but its start and its regularization do.

Rescaling a row or a variable rescales its unit to match. Specks of rounding in place of zeros, and the huge
limits that users write for "none", are left out.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsketch.base import by_precision, divide
from jaxsketch.linalg import Dense, EntryMap, Matrix, conjugate_gradients
from jaxsketch.solvers.primal_dual.cone import Units

_ACCURACY, _ITERATIONS = 1e-6, 200  # Units within a few percent serve as well as exact ones.
# In float64 and float32: an entry this far below both its row and its column is a speck. A higher level would
# drop real entries of badly scaled programs.
_SPECK = (1e-10, 1e-6)
_CLUSTER = 1e4  # Limits within this factor of each other tell of the same size of `x`.
_FURTHEST_HINT = 1e8  # From the user's own unit of `x`. Beyond it, only a limit that `x` has to reach counts.


def _is_nonzero(entries: Array) -> Array:
    return (entries != 0).astype(entries.dtype)


def _log_size(entries: Array) -> Array:
    return jnp.log(jnp.where(entries == 0, 1.0, jnp.abs(entries)))


def _geometric_mean(entries: Array) -> Array:
    """Of the nonzero magnitudes, or 1 if there are none."""
    return jnp.exp(divide(_log_size(entries).sum(), _is_nonzero(entries).sum()))


def _without_specks(matrices: list[Matrix]) -> list[Matrix]:
    """With the largest entry of each row scaled to 1."""
    matrices = [matrix.scaled(divide(1.0, matrix.largest(0)), 0) for matrix in matrices]
    inverses = divide(1.0, jnp.stack([matrix.largest(1) for matrix in matrices]).max(0))
    speck = by_precision(inverses, *_SPECK)

    def cleaned(matrix: Any) -> Matrix:
        return replace(matrix, values=jnp.where(jnp.abs(matrix.scaled(inverses, 1).values) < speck, 0.0, matrix.values))

    return list(map(cleaned, matrices))


def balanced_columns(matrices: list[Matrix], cost: Array, diagonal: Array) -> Array:
    """The variables' sizes that bring the logarithms of the nonzeros nearest to zero (Curtis and Reid, 1972).

    Unlike balancing norms, this least-squares problem has a solution for every pattern of zeros.
    """
    matrices, ones = _without_specks([*matrices, Dense(jnp.stack([cost, jnp.sqrt(diagonal)]))]), jnp.ones_like(cost)
    counts = [matrix.entries_times(_is_nonzero, ones) for matrix in matrices]

    def down_columns(function: EntryMap, rows: Sequence[Array]) -> Array:
        return sum(
            (m.entries_times(function, r, transpose=True) for m, r in zip(matrices, rows, strict=True)), 0 * ones
        )

    def row_means(function: EntryMap, logs: Array) -> Array:
        return down_columns(
            _is_nonzero, [divide(m.entries_times(function, logs), n) for m, n in zip(matrices, counts, strict=True)]
        )

    every_row = list(map(jnp.ones_like, counts))
    degrees = down_columns(_is_nonzero, every_row)
    rhs = row_means(_log_size, ones) - down_columns(_log_size, every_row)
    # Only ratios are determined. The faint pull settles the rest on the user's own units.
    pulled = degrees * (1 + _ACCURACY) + _ACCURACY
    solve = conjugate_gradients(
        lambda logs: pulled * logs - row_means(_is_nonzero, logs),
        rhs,
        lambda r: r / pulled,
        accuracy=_ACCURACY,
        max_iterations=_ITERATIONS,
    )
    return jnp.exp(solve.x - solve.x.mean())


def overall_size(columns: Array, limits: Array, needed: Array, cost: Array, diagonal: Array) -> Array:
    """The multiple of the balanced `columns` to expect of `x`: at least what the limits that 0 violates have `needed`.

    The other limits and the objective's vertex only hint at it. Of hints that are far apart, the lower may be specks
    and the higher may stand for no limit, so those nearest to the user's own unit are believed.
    """
    vertex = divide(jnp.abs(cost * columns).max(), (diagonal * columns**2).max())
    # They are not joined, which would gather the limits from all devices.
    hints = [jnp.where(hint == 0, jnp.inf, _log_size(hint)) for hint in (limits, vertex)]
    nearest = jnp.minimum(*(jnp.abs(logs).min() for logs in hints))
    anchor = jnp.where(jnp.logical_or(*(jnp.any(logs == nearest) for logs in hints)), nearest, -nearest)
    close = [jnp.abs(logs - anchor) <= math.log(_CLUSTER) for logs in hints]
    total, count = hints[0].sum(where=close[0]) + hints[1].sum(where=close[1]), sum(map(jnp.sum, close))
    believed = jnp.exp(divide(total, jnp.asarray(count, cost.dtype)))
    believed = jnp.where(believed > _FURTHEST_HINT, 1.0, believed)
    return jnp.maximum(needed, believed)


def roughly_balanced(matrices: list[Matrix], cost: Array, diagonal: Array) -> Array:
    """The variables' sizes that give the columns one norm, once each row has norm 1. The least size is 1."""
    ones, objective = jnp.ones_like(cost), jnp.stack([cost**2, diagonal])
    squares = divide(objective, objective.sum(1, keepdims=True)).sum(0)
    squares += sum(m.squares_times(divide(1.0, m.squares_times(ones)), transpose=True) for m in matrices)
    return jnp.sqrt(divide(squares.max(), squares, 1.0))


def rough_size(columns: Array, limits: Array, needed: Array, cost: Array, diagonal: Array) -> tuple[Array, Array]:
    """As `overall_size`, by the geometric mean of the hints; and the least hint's share of that size."""
    slope, bend = jnp.stack([jnp.abs(cost * columns), diagonal * columns**2]).max(1)
    vertex, limits = divide(slope, bend), jnp.abs(limits)
    believed = [(hint > 1 / _FURTHEST_HINT) & (hint < _FURTHEST_HINT) for hint in (limits, vertex)]
    total, count = jnp.where(believed[0][None, :], jnp.stack([jnp.log(limits), jnp.ones_like(limits)]), 0.0).sum(1)
    size = jnp.exp(total / jnp.maximum(count, 1.0))
    size = jnp.maximum(needed, jnp.where(believed[1] & (count == 0), vertex, size))
    least = jnp.minimum(jnp.where(limits > 0, limits, size).min(), jnp.where(vertex > 0, vertex, size))
    return size, jnp.minimum(jnp.maximum(least, needed) / size, 1.0)


def units_of(rows: Array, columns: Array, cost: Array, diagonal: Array) -> Units:
    terms = (jnp.abs(cost) + diagonal * columns) * columns
    value = jnp.where(terms.any(), terms.max(), 1.0)
    typical = _geometric_mean(jnp.where(terms > by_precision(terms, *_SPECK) * value, terms, 0.0))
    # An objective that ends near zero is judged no more coarsely than in the user's own unit of `x`.
    own = jnp.where(terms.any(), (jnp.abs(cost) + diagonal).max(), 1.0)
    return Units(rows, columns, value, jnp.minimum(typical * (typical / value), own), jnp.ones_like(value))


def rough_units_of(rows: Array, columns: Array, cost: Array, diagonal: Array, trust: Array) -> Units:
    """As `units_of`, with the least of the objective's terms for its small value."""
    terms = (jnp.abs(cost) + diagonal * columns) * columns
    largest, least = terms.max(), jnp.where(terms > 0, terms, jnp.inf).min()
    value = jnp.where(largest > 0, largest, 1.0)
    return Units(
        rows, columns, value, jnp.minimum(least, value) * (trust / jnp.maximum(columns.max(), 1.0)) ** 2, trust
    )
