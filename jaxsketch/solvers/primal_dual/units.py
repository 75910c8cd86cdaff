"""The units of a quadratic program. Newton's method needs none, but its start and its stopping test do."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsketch.base import divide
from jaxsketch.linalg import Curvature, Dense, conjugate_gradients
from jaxsketch.solvers.primal_dual.polyhedron import Block, Polyhedron

# How much a limit counts beside an entry of the matrix. Users write 1e10 for "none", so it is only a hint.
_LIMIT_WEIGHT = 0.05
_BALANCED_ROWS = 1024
_ACCURACY, _ITERATIONS = 1e-6, 200  # Units within a few percent serve as well as exact ones.


class Units(NamedTuple):
    """Typical sizes of each row's slack, of each variable, and of the objective."""

    rows: Array
    columns: Array
    value: Array
    """The largest of the objective's terms."""
    small_value: Array
    """A low one, for allowances that must not swallow an objective which the large terms never enter."""


def measure_units(polyhedron: Polyhedron, objective: Curvature, cost: Array) -> Units:
    """Rescaling a row or a variable rescales its unit to match, so the solver takes the same steps."""
    diagonal = jnp.abs(objective.full_diagonal())
    columns = _balance(polyhedron, jnp.stack([cost, jnp.sqrt(diagonal)]))
    rows = jnp.sqrt(polyhedron.entries_times(jnp.square, columns**2))
    limits = divide(polyhedron.limits, rows)
    # `x` must be large enough for the limits that the origin violates. The others only hint at its size.
    needed = jnp.where(polyhedron.equality, jnp.abs(limits), -limits).max()
    vertex = divide(jnp.abs(cost * columns).max(), (diagonal * columns**2).max())
    size = jnp.maximum(needed, _geometric_mean(limits, vertex))
    terms = jnp.abs(cost) * size * columns + diagonal * (size * columns) ** 2
    value, typical = jnp.where(terms.any(), terms.max(), 1.0), _geometric_mean(terms)
    empty = jnp.where(polyhedron.limits == 0, 1.0, jnp.abs(polyhedron.limits))
    return Units(jnp.where(rows == 0, empty, size * rows), size * columns, value, typical * (typical / value))


def _geometric_mean(*arrays: Array) -> Array:
    """Of the nonzero magnitudes, or 1 if there are none."""
    logs, count = (jnp.array([of(array).sum() for array in arrays]).sum() for of in (_log_size, _is_nonzero))
    return jnp.exp(divide(logs, count))


def _is_nonzero(entries: Array) -> Array:
    return (entries != 0).astype(entries.dtype)


def _log_size(entries: Array) -> Array:
    return jnp.log(jnp.where(entries == 0, 1.0, jnp.abs(entries)))


def _thinned(block: Block) -> Block:
    """Some rows of a tall dense block tell the sizes of its columns, without a logarithm of every entry."""
    matrix = block.matrix
    if not isinstance(matrix, Dense) or matrix.shape[0] <= 2 * (count := max(_BALANCED_ROWS, 4 * matrix.shape[1])):
        return block
    limits = tuple(matrix.thinned(limit, count) for limit in block.limits)
    return block._replace(matrix=Dense(matrix.thinned(matrix.values, count)), limits=limits)


def _balance(polyhedron: Polyhedron, objective_rows: Array) -> Array:
    """The variables' sizes that bring the logarithms of the nonzeros nearest to zero (Curtis and Reid, 1972).

    Unlike balancing norms, this least-squares problem has a solution for every pattern of zeros.
    """
    objective = Block(Dense(objective_rows), (0 * objective_rows[:, 0],), True)
    stack = Polyhedron.stacking(*map(_thinned, polyhedron.blocks), objective)
    limits = stack.limits
    ones = jnp.ones_like(objective_rows[0])
    counts = stack.entries_times(_is_nonzero, ones) + _LIMIT_WEIGHT * _is_nonzero(limits)

    def down_columns(function: Callable[[Array], Array], rows: Array) -> Array:
        return stack.entries_times(function, rows, transpose=True)

    def times(logs: Array) -> Array:
        row_means = divide(stack.entries_times(_is_nonzero, logs), counts)
        return degrees * logs - down_columns(_is_nonzero, row_means)

    degrees = down_columns(_is_nonzero, jnp.ones_like(limits))
    row_logs = stack.entries_times(_log_size, ones) + _LIMIT_WEIGHT * _log_size(limits)
    rhs = down_columns(_is_nonzero, divide(row_logs, counts)) - down_columns(_log_size, jnp.ones_like(limits))
    solve = conjugate_gradients(
        times, rhs, lambda r: divide(r, degrees), accuracy=_ACCURACY, max_iterations=_ITERATIONS
    )
    return jnp.exp(solve.x)
