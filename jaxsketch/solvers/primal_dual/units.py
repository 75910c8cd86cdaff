"""Estimates of a program's units: the typical sizes of its rows, its variables and its objective.

Newton's method needs no units, but its start and its regularization do. Rescaling a row or a variable rescales its unit
to match. Rounding errors in place of zeros, and the huge limits that users write for "none", are left out.

The variables' relative sizes come from balancing the columns. Their overall size comes from hints: the distance from
the origin to each limit, and to the objective's unconstrained minimizer. Throughout, the objective is `½ xᵀPx + c·x`,
`cost` is `c`, and `diagonal` is the diagonal of `P`. The `rough` functions are the lean method's cheaper versions.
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

# The relative squared error, which also serves as the ridge, and the most conjugate-gradient iterations in balancing
# the columns. Units within a few percent serve as well as exact ones.
_ACCURACY, _ITERATIONS = 1e-6, 200
# In float64 and float32: an entry below this fraction of the largest in its column, once rows are scaled alike, is
# taken for a rounding error. A higher level would drop real entries of badly scaled programs.
_NEGLIGIBLE = (1e-10, 1e-6)
_CLUSTER = 1e4  # Hints within this factor of the one nearest to 1 are averaged to give the size of `x`.
# A hint beyond this multiple of the user's own unit is ignored, unless `x` must go that far to be feasible.
_FURTHEST_HINT = 1e8


def _is_nonzero(entries: Array) -> Array:
    return (entries != 0).astype(entries.dtype)


def _log_size(entries: Array) -> Array:
    return jnp.log(jnp.where(entries == 0, 1.0, jnp.abs(entries)))


def _geometric_mean(entries: Array) -> Array:
    """The geometric mean of the nonzero entries' magnitudes, or 1 if there are none."""
    return jnp.exp(divide(_log_size(entries).sum(), _is_nonzero(entries).sum()))


def _without_negligible(matrices: list[Matrix]) -> list[Matrix]:
    """The matrices with the largest entry of each row scaled to 1, and with negligible entries set to zero."""
    matrices = [matrix.scaled(divide(1.0, matrix.largest(0)), 0) for matrix in matrices]
    inverses = divide(1.0, jnp.stack([matrix.largest(1) for matrix in matrices]).max(0))
    negligible = by_precision(inverses, *_NEGLIGIBLE)

    def cleaned(matrix: Any) -> Matrix:
        relative = jnp.abs(matrix.scaled(inverses, 1).values)
        return replace(matrix, values=jnp.where(relative < negligible, 0.0, matrix.values))

    return list(map(cleaned, matrices))


def balanced_columns(matrices: list[Matrix], cost: Array, diagonal: Array) -> Array:
    """The variables' sizes that bring the logarithms of the nonzeros nearest to zero (Curtis and Reid, 1972).

    Unlike balancing norms, this least-squares problem has a solution for every pattern of zeros.
    """
    matrices, ones = _without_negligible([*matrices, Dense(jnp.stack([cost, jnp.sqrt(diagonal)]))]), jnp.ones_like(cost)
    counts = [matrix.entries_times(_is_nonzero, ones) for matrix in matrices]

    def column_sums(function: EntryMap, rows: Sequence[Array]) -> Array:
        return sum(
            (m.entries_times(function, r, transpose=True) for m, r in zip(matrices, rows, strict=True)), 0 * ones
        )

    def summed_row_means(function: EntryMap, logs: Array) -> Array:
        """For each column, the sum, over the rows in which it has a nonzero, of the row's mean of `function · logs`."""
        return column_sums(
            _is_nonzero, [divide(m.entries_times(function, logs), n) for m, n in zip(matrices, counts, strict=True)]
        )

    every_row = list(map(jnp.ones_like, counts))
    degrees = column_sums(_is_nonzero, every_row)
    rhs = summed_row_means(_log_size, ones) - column_sums(_log_size, every_row)
    # These normal equations determine only ratios of sizes. A faint ridge settles the rest on the user's own units.
    shifted_degrees = degrees * (1 + _ACCURACY) + _ACCURACY
    solve = conjugate_gradients(
        lambda logs: shifted_degrees * logs - summed_row_means(_is_nonzero, logs),
        rhs,
        lambda r: r / shifted_degrees,
        accuracy=_ACCURACY,
        max_iterations=_ITERATIONS,
    )
    return jnp.exp(solve.x - solve.x.mean())


def overall_size(columns: Array, limits: Array, needed: Array, cost: Array, diagonal: Array) -> Array:
    """The multiple of the balanced `columns` to expect of `x`. It is at least `needed`, which feasibility requires.

    The `limits`, each over its row's norm, and the objective's unconstrained minimizer only hint at the size. Of hints
    that are far apart, the lower may be rounding errors and the higher may stand for no limit, so the hints nearest to
    the user's own unit are used.
    """
    minimizer_size = divide(jnp.abs(cost * columns).max(), (diagonal * columns**2).max())
    # The two kinds of hint are kept apart, because joining them would gather the limits from all devices.
    hints = [jnp.where(hint == 0, jnp.inf, _log_size(hint)) for hint in (limits, minimizer_size)]
    nearest = jnp.minimum(*(jnp.abs(logs).min() for logs in hints))
    anchor = jnp.where(jnp.logical_or(*(jnp.any(logs == nearest) for logs in hints)), nearest, -nearest)
    close = [jnp.abs(logs - anchor) <= math.log(_CLUSTER) for logs in hints]
    total, count = hints[0].sum(where=close[0]) + hints[1].sum(where=close[1]), sum(map(jnp.sum, close))
    estimate = jnp.exp(divide(total, jnp.asarray(count, cost.dtype)))
    estimate = jnp.where(estimate > _FURTHEST_HINT, 1.0, estimate)
    return jnp.maximum(needed, estimate)


def roughly_balanced(matrices: list[Matrix], cost: Array, diagonal: Array) -> Array:
    """The variables' sizes that give the columns equal norms, once each row has norm 1. The least size is 1."""
    ones, objective = jnp.ones_like(cost), jnp.stack([cost**2, diagonal])
    squares = divide(objective, objective.sum(1, keepdims=True)).sum(0)
    squares += sum(m.squares_times(divide(1.0, m.squares_times(ones)), transpose=True) for m in matrices)
    return jnp.sqrt(divide(squares.max(), squares, 1.0))


def rough_size(columns: Array, limits: Array, needed: Array, cost: Array, diagonal: Array) -> tuple[Array, Array]:
    """The multiple of `columns` to expect of `x`, and the least hint as a fraction of that multiple.

    The multiple is the geometric mean of the plausible `limits`, each over its row's norm. If none is plausible, the
    objective's unconstrained minimizer gives it. It is at least `needed`, which feasibility requires.
    """
    slope, curvature = jnp.stack([jnp.abs(cost * columns), diagonal * columns**2]).max(1)
    minimizer_size, limits = divide(slope, curvature), jnp.abs(limits)
    plausible = [(hint > 1 / _FURTHEST_HINT) & (hint < _FURTHEST_HINT) for hint in (limits, minimizer_size)]
    total, count = jnp.where(plausible[0][None, :], jnp.stack([jnp.log(limits), jnp.ones_like(limits)]), 0.0).sum(1)
    size = jnp.exp(total / jnp.maximum(count, 1.0))
    size = jnp.maximum(needed, jnp.where(plausible[1] & (count == 0), minimizer_size, size))
    least = jnp.minimum(jnp.where(limits > 0, limits, size).min(), jnp.where(minimizer_size > 0, minimizer_size, size))
    return size, jnp.minimum(jnp.maximum(least, needed) / size, 1.0)


def units_of(rows: Array, columns: Array, cost: Array, diagonal: Array) -> Units:
    """The `Units` with these sizes of rows and variables, and the sizes of the objective that follow from them."""
    terms = (jnp.abs(cost) + diagonal * columns) * columns
    value = jnp.where(terms.any(), terms.max(), 1.0)
    typical = _geometric_mean(jnp.where(terms > by_precision(terms, *_NEGLIGIBLE) * value, terms, 0.0))
    # An objective that ends near zero is judged no more coarsely than in the user's own unit of `x`.
    in_user_units = jnp.where(terms.any(), (jnp.abs(cost) + diagonal).max(), 1.0)
    return Units(rows, columns, value, jnp.minimum(typical * (typical / value), in_user_units), jnp.ones_like(value))


def rough_units_of(rows: Array, columns: Array, cost: Array, diagonal: Array, floor_fraction: Array) -> Units:
    """The `Units` with these sizes of rows and variables, whose `small_value` comes from the objective's least term."""
    terms = (jnp.abs(cost) + diagonal * columns) * columns
    largest, least = terms.max(), jnp.where(terms > 0, terms, jnp.inf).min()
    value = jnp.where(largest > 0, largest, 1.0)
    return Units(
        rows,
        columns,
        value,
        jnp.minimum(least, value) * (floor_fraction / jnp.maximum(columns.max(), 1.0)) ** 2,
        floor_fraction,
    )
