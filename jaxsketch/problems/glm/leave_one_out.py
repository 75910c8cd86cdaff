"""Leave-one-out predictions, by one Newton step from the fit (Rad and Maleki, 2020)."""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import as_key, compiled, half_the_digits, lazily, platform, precisely
from jaxsketch.linalg import Curvature, DenseFactor, Root, Weighting, check_dense_size
from jaxsketch.objectives.data_terms import LinearLoss
from jaxsketch.objectives.objective import term_images, total_curvature
from jaxsketch.problems.glm.specification import Specification
from jaxsketch.problems.linear_model import recenter
from jaxsketch.sketches.embedding import Embedding
from jaxsketch.sketches.signs import SparseSigns
from jaxsketch.sketches.unsketched import Identity
from jaxsketch.sketching.approximate import sketch_and_factor
from jaxsketch.sketching.plan import Policy, make_plan

# Multiply-adds up to which leverages are exact. Beyond it, with this many rows for each column, they are small, and
# their errors smaller still: the Hessian is then sketched, and its inverse probed along a few random directions.
_EXACT_WORK, _TALL = 2**30, 30
_OVERSAMPLING, _PROBES = 12, 48
# A row whose estimated leverage is among the largest gets its exact one, in the sketched Hessian: there the
# correction is large, and a probe's noise would show.
_EXACT_ROWS_PER_COLUMN = 0.5


@compiled
def leave_one_out(model: Specification, term: LinearLoss, x: Array) -> Array:
    return precisely(_leave_one_out, model, term, x)


def _leave_one_out(model: Specification, term: LinearLoss, x: Array) -> Array:
    objective, term, _ = model.objective(term)
    images = term_images(objective, recenter(term.matrix, x, +1))
    curvature, predictions = total_curvature(objective, images), term.predictions(images[0])
    root, slopes = curvature.roots[0], jax.grad(term.examples.total)(predictions).reshape(len(predictions), -1)
    check_dense_size(x.size)
    sketched = root.num_rows * x.size**2 > _EXACT_WORK and root.num_examples >= _TALL * x.size
    spreads = _sketched_spreads(curvature) if sketched else _spreads(root, _whitener(curvature, Identity()))

    def correction(spread: Array, weighting: Weighting, slope: Array) -> Array:
        """`Q (I − H Q)⁻¹ slope`, where `H` is the row's own curvature."""
        identity = jnp.eye(len(slope), dtype=x.dtype)
        remaining = identity - jax.vmap(lambda column: weighting.transpose(weighting.apply(column)), 1, 1)(spread)
        step = spread @ (slope / remaining[0] if len(slope) == 1 else jnp.linalg.solve(remaining, slope))
        # With a leverage this near 1, both the residual and what divides it are rounding.
        left = lax.stop_gradient(remaining[0, 0] if len(slope) == 1 else jnp.linalg.det(remaining))
        return jnp.where(left > half_the_digits(x), step, jnp.nan)

    corrections = jax.vmap(correction)(spreads, root.weighting, slopes)
    return model.family.mean(predictions + corrections.reshape(predictions.shape))


def _whitener(curvature: Curvature, sketch: Embedding) -> Array:
    """`W`, with `W Wᵀ` the inverse of the curvature on its range."""
    plan = make_plan(curvature, Policy(sketch))._replace(dense=True, half_precision=False)
    factor = sketch_and_factor(lax.stop_gradient(curvature), plan, as_key(0), jnp.int32(0)).factor
    assert isinstance(factor, DenseFactor)
    rows, null = factor.inverse_root()
    white = jnp.where(null[:, None], 0.0, rows).T

    def with_derivative(curvature: Curvature, white: Array) -> Array:
        # The factor's fallbacks have no derivatives. `W (Wᵀ H W)^(−½)` has, and is `W` itself where it is taken.
        change = white.T @ curvature.to_matrix() @ white
        change -= lax.stop_gradient(change)
        return white - white @ change / 2 + 3 * white @ change @ change / 8

    return lazily(with_derivative, white, curvature, white)


def _spreads(root: Root, directions: Array, examples: Array | None = None) -> Array:
    """`aᵢᵀ W Wᵀ aᵢ` for each example, a `k × k` matrix, from one block of rows at a time."""
    outputs = root.num_outputs
    plain = replace(root, weighting=Weighting(jnp.ones_like(root.weighting.scale)))

    @jax.checkpoint
    def of_block(examples: Array) -> Array:
        rows = plain.take((examples[:, None] * outputs + jnp.arange(outputs, dtype=jnp.int32)[None, :]).ravel())
        white = (rows @ directions).reshape(len(examples), outputs, -1)
        return jnp.sum(white[:, :, None, :] * white[:, None, :, :], axis=-1)

    examples = jnp.arange(root.num_examples, dtype=jnp.int32) if examples is None else examples
    size = platform.block_rows(len(examples), root.width * outputs**2)
    blocks = jnp.pad(examples, (0, -len(examples) % size)).reshape(-1, size)
    return lax.collapse(lax.map(of_block, blocks), 0, 2)[: len(examples)]


def _sketched_spreads(curvature: Curvature) -> Array:
    root, width = curvature.roots[0], curvature.width
    white = _whitener(curvature, SparseSigns(_OVERSAMPLING * width))
    probes = jax.random.rademacher(as_key(1), (width, _PROBES), white.dtype) / math.sqrt(_PROBES)
    # The inverse of a sketched Hessian is too large by a known factor, but not along the rows that it keeps whole.
    spreads = _spreads(root, white @ probes) * (1 - 1 / _OVERSAMPLING)
    leverages = lax.stop_gradient(jnp.trace(spreads, axis1=1, axis2=2) * root.weighting.strengths().max(1))
    _, heaviest = lax.top_k(leverages.astype(jnp.float32), int(_EXACT_ROWS_PER_COLUMN * width) + 1)
    return spreads.at[heaviest].set(_spreads(root, white, heaviest))
