"""A share of a tall table's rows, weighted so that its loss stands for the whole table's.

The rows are dealt into hands of `stride` rows from all over the table, so that their order cannot matter, and one row
is drawn from each hand. A row is likelier to be drawn the more it could matter: by its weight, by an unusual target
such as a rare class, or by unusual features such as a rare level.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import divide
from jaxsketch.linalg import Dense
from jaxsketch.objectives.data_terms import LinearLoss

_HEAVIEST = 4  # In strides: the most rows that one drawn row stands for. More is less biased, and slower to certify.


def subsample_of(term: LinearLoss, outputs: tuple[int, ...], stride: int, key: Array) -> tuple[LinearLoss, Array]:
    """The term on one row in `stride`, and the largest factor by which any row's weight has grown.

    No row is drawn twice, so the share's Hessian is at most that factor times the whole term's. `outputs` is the shape
    of one row's prediction.
    """
    assert isinstance(term.matrix, Dense)
    count, examples = term.matrix.shape[0], term.examples
    hands = jnp.pad(_importance(term, outputs), (0, -count % stride)).reshape(stride, -1)
    totals = hands.sum(0)
    marks = jax.random.uniform(key, totals.shape, totals.dtype) * totals

    def pass_over(carry: tuple[Array, Array, Array], scores: Array) -> tuple[tuple[Array, Array, Array], None]:
        """From each hand, the last row that counts and whose predecessors' scores add up to less than the mark."""
        before, drawn, rows = carry
        return (before + scores, jnp.where((before <= marks) & (scores > 0), rows, drawn), rows + len(rows)), None

    first = jnp.arange(len(totals), dtype=jnp.int32)
    (_, rows, _), _ = lax.scan(pass_over, (jnp.zeros_like(totals), first, first), hands)
    factors = jnp.minimum(divide(totals, hands.ravel()[rows]), _HEAVIEST * stride)

    def drawn(array: Array) -> Array:
        return array.at[rows].get(mode="promise_in_bounds")

    weights = factors if examples.weights is None else factors * drawn(examples.weights)
    examples = replace(examples, targets=jax.tree.map(drawn, examples.targets), weights=weights)
    matrix = replace(term.matrix, values=drawn(term.matrix.values), sizes=None)
    return LinearLoss(matrix, examples.screened(), jax.tree.map(drawn, term.offset)).measured(), factors.max()


def _importance(term: LinearLoss, outputs: tuple[int, ...]) -> Array:
    """For each row, a score to which its chance of being drawn is proportional. A row of weight zero has none."""
    count, weights = term.matrix.shape[0], term.examples.weights
    weights = jnp.ones(count, term.dtype) if weights is None else weights
    slopes = jax.grad(term.value)(jnp.zeros((count, *outputs), term.dtype)).reshape(count, -1)
    surprises = jnp.abs(slopes - weights[:, None] * (slopes.sum(0, keepdims=True) / weights.sum())).sum(1)
    sizes = weights * term.matrix.row_sizes()
    return jnp.where(weights > 0, 1 + surprises * divide(1.0, surprises.mean()) + sizes / sizes.mean(), 0.0)
