"""Leave-one-out predictions, by one Newton step from the fit (Rad and Maleki, 2020)."""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import at_full_precision, half_the_digits, platform, with_lazy_derivative
from jaxsketch.inputs import as_key
from jaxsketch.linalg import Curvature, DenseFactor, Root, Weighting, check_dense_size, factorize
from jaxsketch.objectives.data_terms import LinearLoss
from jaxsketch.objectives.objective import term_images, total_curvature
from jaxsketch.problems.glm.specification import Specification
from jaxsketch.problems.linear_model import recenter
from jaxsketch.sketches.embedding import Embedding
from jaxsketch.sketches.signs import SparseSigns
from jaxsketch.sketches.unsketched import Identity
from jaxsketch.sketching.approximate import sketch_of
from jaxsketch.sketching.plan import make_plan
from jaxsketch.tracing import compiled

# Leverages are estimated, from a sketched Hessian, only if the data is both costly and tall by the next two limits.
_MOST_EXACT_WORK = 2**30  # Multiply-adds up to which exact leverages are cheap enough.
_LEAST_ROWS_PER_COLUMN = 30  # With this many rows for each column, leverages are small, and their errors smaller still.
_OVERSAMPLING = 12  # The sketch's rows for each column. More make the leverages more accurate, and cost more.
_PROBES = 48  # Random directions along which the inverse Hessian is probed. More cut the noise, and cost more.
# For each column, how many of the rows with the largest estimated leverages are recomputed without probes, though still
# with the sketched Hessian. Their corrections are large, so the probes' noise would show.
_EXACT_ROWS_PER_COLUMN = 0.5


@compiled
def leave_one_out(model: Specification, term: LinearLoss, x: Array) -> Array:
    """Each row's predicted mean had the row been left out, for the fitted parameters `x` in the user's units."""
    return at_full_precision(_leave_one_out, model, term, x)


def _leave_one_out(model: Specification, term: LinearLoss, x: Array) -> Array:
    objective, term, _ = model.objective(term)
    images = term_images(objective, recenter(term.matrix, x, +1))
    curvature, predictions = total_curvature(objective, images), term.predictions(images[0])
    root, slopes = curvature.roots[0], jax.grad(term.examples.total)(predictions).reshape(len(predictions), -1)
    check_dense_size(x.size)
    if root.num_rows * x.size**2 > _MOST_EXACT_WORK and root.num_examples >= _LEAST_ROWS_PER_COLUMN * x.size:
        variances = _sketched_predictor_variances(curvature)
    else:
        variances = _predictor_variances(root, _whitener(curvature, Identity()))

    def correction(variance: Array, weighting: Weighting, slope: Array) -> Array:
        """The change in a row's linear predictor when the row is left out: `Q (I − H Q)⁻¹ slope`.

        `Q` is the row's `variance`, from `_predictor_variances`. `H` and `slope` are the second and the first
        derivative of the row's loss in its predictor.
        """
        identity = jnp.eye(len(slope), dtype=x.dtype)
        remaining = identity - jax.vmap(lambda column: weighting.transpose(weighting.apply(column)), 1, 1)(variance)
        step = variance @ (slope / remaining[0] if len(slope) == 1 else jnp.linalg.solve(remaining, slope))
        # With a leverage very near 1, both `slope` and `remaining` are only rounding, so the result is NaN.
        one_minus_leverage = lax.stop_gradient(remaining[0, 0] if len(slope) == 1 else jnp.linalg.det(remaining))
        return jnp.where(one_minus_leverage > half_the_digits(x), step, jnp.nan)

    corrections = jax.vmap(correction)(variances, root.weighting, slopes)
    return model.family.mean(predictions + corrections.reshape(predictions.shape))


def _whitener(curvature: Curvature, sketch: Embedding) -> Array:
    """A matrix `W` for which `W Wᵀ` is the inverse, on its range, of the curvature as sketched by `sketch`."""
    sketched, tail = sketch_of(
        lax.stop_gradient(curvature), make_plan(curvature, sketch, solves=1), as_key(0), jnp.int32(0)
    )
    factor = factorize(sketched.shifted(tail), dense=True)
    assert isinstance(factor, DenseFactor)
    rows, null = factor.inverse_root()
    white = jnp.where(null[:, None], 0.0, rows).T

    def with_derivative(curvature: Curvature, white: Array) -> Array:
        # The factor's fallbacks have no derivatives. So differentiate `W (Wᵀ H W)^(−½)`, which equals `W` at this
        # curvature `H`, through its series to second order.
        change = white.T @ curvature.to_matrix() @ white
        change -= lax.stop_gradient(change)
        return white - white @ change / 2 + 3 * white @ change @ change / 8

    return with_lazy_derivative(with_derivative, white, curvature, white)


def _predictor_variances(root: Root, directions: Array, examples: Array | None = None) -> Array:
    """`aᵢᵀ W Wᵀ aᵢ` for each example, where `aᵢ` holds the example's unweighted rows and `W` is `directions`.

    If `W Wᵀ` is the inverse Hessian, this is the `k × k` covariance of the example's `k` linear predictors, and its
    product with the example's curvature is the leverage. `examples` holds indices, and None means all. The data is read
    one block of rows at a time.
    """
    outputs = root.num_outputs
    unweighted = replace(root, weighting=Weighting(jnp.ones_like(root.weighting.scale)))

    @jax.checkpoint
    def of_block(examples: Array) -> Array:
        rows = unweighted.take((examples[:, None] * outputs + jnp.arange(outputs, dtype=jnp.int32)[None, :]).ravel())
        white = (rows @ directions).reshape(len(examples), outputs, -1)
        return jnp.sum(white[:, :, None, :] * white[:, None, :, :], axis=-1)

    examples = jnp.arange(root.num_examples, dtype=jnp.int32) if examples is None else examples
    size = platform.block_rows(len(examples), root.width * outputs**2)
    blocks = jnp.pad(examples, (0, -len(examples) % size)).reshape(-1, size)
    return lax.collapse(lax.map(of_block, blocks), 0, 2)[: len(examples)]


def _sketched_predictor_variances(curvature: Curvature) -> Array:
    """An estimate of `_predictor_variances` for every example, from a sketched Hessian and random probes."""
    root, width = curvature.roots[0], curvature.width
    white = _whitener(curvature, SparseSigns(_OVERSAMPLING * width))
    probes = jax.random.rademacher(as_key(1), (width, _PROBES), white.dtype) / math.sqrt(_PROBES)
    # The inverse of a sketched Hessian is too large by a known factor, but not along the rows that are kept out of
    # the sketch. So only the probed estimates are scaled down, and not those of the heaviest rows.
    variances = _predictor_variances(root, white @ probes) * (1 - 1 / _OVERSAMPLING)
    leverages = lax.stop_gradient(jnp.trace(variances, axis1=1, axis2=2) * root.weighting.strengths().max(1))
    _, heaviest = lax.top_k(leverages.astype(jnp.float32), int(_EXACT_ROWS_PER_COLUMN * width) + 1)
    return variances.at[heaviest].set(_predictor_variances(root, white, heaviest))
