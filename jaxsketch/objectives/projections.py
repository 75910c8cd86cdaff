"""Projections beyond optax's: weighted ones, and those onto nuclear-norm and total-variation balls.

The iterative searches carry no derivatives. A formula that is evaluated after each search supplies them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxsketch.base import divide, half_the_digits


def project_simplex(vector: Array, total: Array) -> Array:
    """The nearest point to `vector` whose entries are non-negative and sum to `total`, which may be zero."""
    with jax.numpy_dtype_promotion("standard"):  # optax's projection fails under strict promotion.
        return jnp.where(total > 0, optax.projections.projection_simplex(vector, total), 0.0)


def project_l1(vector: Array, radius: Array) -> Array:
    """The nearest point to `vector` whose l1 norm is at most `radius`, which may be zero."""
    with jax.numpy_dtype_promotion("standard"):
        return jnp.where(radius > 0, optax.projections.projection_l1_ball(vector, radius), 0.0)


def simplex_threshold(base: Array, shift: Array, weights: Array, total: Array) -> tuple[Array, Array]:
    """The `θ` at which `max(base + shift − θ / weights, 0)` sums to `total`, and a mask of the positive entries."""

    def threshold(free: Array) -> Array:
        excess = (jnp.where(free, base, 0.0).sum() - total) + jnp.where(free, shift, 0.0).sum()
        return excess / jnp.where(free, 1 / weights, 0.0).sum()

    scores = weights * (base + shift)

    def drop_entries(masks: tuple[Array, Array]) -> tuple[Array, Array]:
        free, _ = masks
        return free & ((scores > threshold(free)) | (scores == scores.max())), free

    # Michelot's method: the threshold only rises, so an entry whose score falls below it stays at zero.
    # The loop holds the latest mask of positive entries and the mask before, and ends when the two agree.
    everything = jnp.ones(base.shape, bool)
    free, _ = lax.while_loop(lambda masks: jnp.any(masks[0] != masks[1]), drop_entries, (everything, ~everything))
    return threshold(free), free


def ball_multiplier(center: Array, weights: Array, radius: Array) -> Array:
    """The least `λ ≥ 0` for which `weights · center / (weights + λ)` has a norm of at most `radius`."""

    def newton_step(multiplier: Array, center: Array, weights: Array, radius: Array) -> Array:
        point = center * (weights / (weights + multiplier))
        squares = jnp.sum(point**2)
        # Newton's method on 1/norm, which is nearly linear, rises to the solution from below.
        excess = jnp.sqrt(jnp.where(squares > 0, squares, 1.0)) / radius - 1
        return jnp.maximum(multiplier + excess * divide(squares, jnp.sum(point**2 / (weights + multiplier))), 0.0)

    constants = lax.stop_gradient((center, weights, radius))
    zero = jnp.zeros((), center.dtype)
    # The loop holds the latest multiplier and the one before, and ends when the multiplier stops rising.
    multiplier, _ = lax.while_loop(
        lambda pair: pair[0] > pair[1] * (1 + half_the_digits(center)),
        lambda pair: (newton_step(pair[0], *constants), pair[0]),
        (newton_step(zero, *constants), zero),
    )
    # Two more steps, outside `stop_gradient`, give the result its derivatives.
    return newton_step(newton_step(multiplier, center, weights, radius), center, weights, radius)


@jax.custom_jvp
def project_nuclear(matrix: Array, radius: Array) -> Array:
    """The nearest matrix to `matrix` whose singular values sum to at most `radius`."""
    left, values, right = jnp.linalg.svd(jnp.nan_to_num(matrix), full_matrices=False)
    shrunk = (left * project_l1(values, radius)[None, :]) @ right
    return jnp.where(values.sum() <= radius, matrix, shrunk)


@project_nuclear.defjvp
@jax.default_matmul_precision("highest")
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # The SVD's own derivative is infinite at repeated singular values, though the projection's is not.
    (matrix, radius), (change, radius_change) = primals, tangents
    left, values, right = jnp.linalg.svd(jnp.nan_to_num(matrix), full_matrices=False)
    shrunk = project_l1(values, radius)
    kept = (shrunk > 0).astype(values.dtype)
    rotated_change = left.T @ change @ right.T
    kept_alike = kept[:, None] == kept[None, :]
    slopes = divide(shrunk[:, None] - shrunk[None, :], jnp.where(kept_alike, 1.0, values[:, None] - values[None, :]))
    symmetric = jnp.where(kept_alike, kept[:, None], slopes) * (rotated_change + rotated_change.T) / 2
    skew = (
        divide(shrunk[:, None] + shrunk[None, :], values[:, None] + values[None, :])
        * (rotated_change - rotated_change.T)
        / 2
    )
    threshold_change = (kept @ jnp.diag(rotated_change) - radius_change) * divide(1.0, kept.sum())
    ratios = divide(shrunk, values)
    result = left @ (symmetric + skew - jnp.diag(kept * threshold_change)) @ right
    # Add the parts of the change that lie outside the spans of the left and of the right singular vectors.
    result += ((change @ right.T - left @ rotated_change) * ratios[None, :]) @ right
    result += (left * ratios[None, :]) @ (left.T @ change - rotated_change @ right)
    return project_nuclear(matrix, radius), jnp.where(values.sum() <= radius, change, result)


class _Pieces(NamedTuple):
    """A vector's division into constant pieces, as the state between steps of `project_total_variation`."""

    jumps: Array
    """The sign of the step after each entry, or zero where two entries are fused."""
    done: Array
    """Whether the last step fused no pieces, which ends the search."""


def project_total_variation(vector: Array, radius: Array) -> Array:
    """The nearest point to `vector` whose total variation, `Σ |xᵢ₊₁ − xᵢ|`, is at most `radius`.

    As the strength of total-variation denoising rises, neighbouring entries fuse into constant pieces and never part.
    The search follows that path until the total variation has fallen to `radius`.
    """

    def means_and_speeds(jumps: Array, vector: Array) -> tuple[Array, Array]:
        """For each entry, the mean of its piece, and the rate at which the piece moves as the strength rises."""
        piece = jnp.pad(jnp.cumsum(jumps != 0), (1, 0))
        sums = lambda entries: jax.ops.segment_sum(entries, piece, len(vector))[piece]  # noqa: E731
        lengths = sums(jnp.ones_like(vector))
        return sums(vector) / lengths, sums(jnp.diff(jnp.pad(jumps, 1))) / lengths

    def strength(jumps: Array, means: Array, speeds: Array, radius: Array) -> Array:
        """The strength of denoising at which the total variation would equal `radius`, if no more pieces fused."""
        return jnp.maximum(divide(radius - jumps @ jnp.diff(means), jumps @ jnp.diff(speeds)), 0.0)

    constant, limit = lax.stop_gradient((vector, radius))

    def fuse(pieces: _Pieces) -> _Pieces:
        """Fuse the neighbouring pieces that meet first, unless the total variation reaches `radius` before then."""
        means, speeds = means_and_speeds(pieces.jumps, constant)
        closing = pieces.jumps * jnp.diff(speeds) < 0
        fusing_strengths = jnp.where(closing, -divide(jnp.diff(means), jnp.diff(speeds)), jnp.inf)
        fused = (fusing_strengths <= fusing_strengths.min()) & (
            fusing_strengths < strength(pieces.jumps, means, speeds, limit)
        )
        return _Pieces(jnp.where(fused, 0.0, pieces.jumps), ~fused.any())

    if len(vector) == 1:
        return vector
    start = _Pieces(jnp.sign(jnp.diff(constant)), jnp.array(False))
    jumps = lax.while_loop(lambda pieces: ~pieces.done, fuse, start).jumps
    means, speeds = means_and_speeds(jumps, vector)
    inside = jnp.abs(jnp.diff(vector)).sum() <= radius
    return jnp.where(inside, vector, means + strength(jumps, means, speeds, radius) * speeds)
