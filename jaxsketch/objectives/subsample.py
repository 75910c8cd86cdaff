"""Draw a subsample of a tall table's rows, weighted so that its loss estimates the whole table's loss.

The rows are divided into strata of `stride` rows, each spread evenly over the table so that sorted data does no harm,
and one row is drawn from each stratum. A row is likelier to be drawn the more it could matter: by its weight, by an
unusual target such as a rare class, or by unusual features such as a rare level.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import divide
from jaxsketch.linalg import Dense
from jaxsketch.objectives.data_terms import LinearLoss

# A drawn row's weight grows by at most this number times `stride`. A larger cap is less biased, and slower to certify.
_MAX_WEIGHT_GROWTH = 4


def subsample_of(term: LinearLoss, outputs: tuple[int, ...], stride: int, key: Array) -> tuple[LinearLoss, Array]:
    """The term on a subsample of one row in `stride`, and the largest factor by which any row's weight has grown.

    No row is drawn twice, so the subsample's Hessian is at most that factor times the whole term's. `outputs` is the
    shape of one row's prediction.
    """
    assert isinstance(term.matrix, Dense)
    count, examples = term.matrix.shape[0], term.examples
    # Each column holds the scores of one stratum.
    strata = jnp.pad(_importance(term, outputs), (0, -count % stride)).reshape(stride, -1)
    totals = strata.sum(0)
    thresholds = jax.random.uniform(key, totals.shape, totals.dtype) * totals

    def visit_next_rows(carry: tuple[Array, Array, Array], scores: Array) -> tuple[tuple[Array, Array, Array], None]:
        """In each stratum, keep the last row of positive score whose predecessors sum to at most the threshold."""
        cumulative, drawn, rows = carry
        return (
            cumulative + scores,
            jnp.where((cumulative <= thresholds) & (scores > 0), rows, drawn),
            rows + len(rows),
        ), None

    first = jnp.arange(len(totals), dtype=jnp.int32)
    (_, rows, _), _ = lax.scan(visit_next_rows, (jnp.zeros_like(totals), first, first), strata)
    factors = jnp.minimum(divide(totals, strata.ravel()[rows]), _MAX_WEIGHT_GROWTH * stride)

    def drawn(array: Array) -> Array:
        return array.at[rows].get(mode="promise_in_bounds")

    weights = factors if examples.weights is None else factors * drawn(examples.weights)
    examples = replace(examples, targets=jax.tree.map(drawn, examples.targets), weights=weights)
    matrix = replace(term.matrix, values=drawn(term.matrix.values), sizes=None)
    return LinearLoss(
        matrix, examples.with_safe_targets(), jax.tree.map(drawn, term.offset)
    ).with_row_sizes(), factors.max()


def _importance(term: LinearLoss, outputs: tuple[int, ...]) -> Array:
    """For each row, a score to which its chance of being drawn is proportional. A row of weight zero scores zero."""
    count, weights = term.matrix.shape[0], term.examples.weights
    weights = jnp.ones(count, term.dtype) if weights is None else weights
    slopes = jax.grad(term.value)(jnp.zeros((count, *outputs), term.dtype)).reshape(count, -1)
    slope_deviations = jnp.abs(slopes - weights[:, None] * (slopes.sum(0, keepdims=True) / weights.sum())).sum(1)
    sizes = weights * term.matrix.row_sizes()
    return jnp.where(
        weights > 0, 1 + slope_deviations * divide(1.0, slope_deviations.mean()) + sizes / sizes.mean(), 0.0
    )
