"""Projections beyond optax's: weighted ones, and those onto nuclear-norm and total-variation balls.

Each search runs on constants, and a closed form after it carries the derivatives.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxsketch.base import divide, half_the_digits


def project_simplex(vector: Array, total: Array) -> Array:
    with jax.numpy_dtype_promotion("standard"):  # which optax needs
        return jnp.where(total > 0, optax.projections.projection_simplex(vector, total), 0.0)


def project_l1(vector: Array, radius: Array) -> Array:
    with jax.numpy_dtype_promotion("standard"):
        return jnp.where(radius > 0, optax.projections.projection_l1_ball(vector, radius), 0.0)


def simplex_level(base: Array, shift: Array, weights: Array, total: Array) -> tuple[Array, Array]:
    """The `θ` at which `max(base + shift − θ / weights, 0)` sums to `total`, and which entries are positive."""

    def level(free: Array) -> Array:
        excess = (jnp.where(free, base, 0.0).sum() - total) + jnp.where(free, shift, 0.0).sum()
        return excess / jnp.where(free, 1 / weights, 0.0).sum()

    scores = weights * (base + shift)

    def drop(sets: tuple[Array, Array]) -> tuple[Array, Array]:
        free, _ = sets
        return free & ((scores > level(free)) | (scores == scores.max())), free

    # Michelot's method: the level only rises, so an entry that falls below it is out for good.
    everything = jnp.ones(base.shape, bool)
    free, _ = lax.while_loop(lambda sets: jnp.any(sets[0] != sets[1]), drop, (everything, ~everything))
    return level(free), free


def ball_multiplier(center: Array, weights: Array, radius: Array) -> Array:
    """The least `λ ≥ 0` for which `weights · center / (weights + λ)` has a norm of at most `radius`."""

    def improve(multiplier: Array, center: Array, weights: Array, radius: Array) -> Array:
        point = center * (weights / (weights + multiplier))
        squares = jnp.sum(point**2)
        # Newton's method on 1/norm, which is nearly linear, rises to the root from below.
        excess = jnp.sqrt(jnp.where(squares > 0, squares, 1.0)) / radius - 1
        return jnp.maximum(multiplier + excess * divide(squares, jnp.sum(point**2 / (weights + multiplier))), 0.0)

    constants = lax.stop_gradient((center, weights, radius))
    zero = jnp.zeros((), center.dtype)
    multiplier, _ = lax.while_loop(
        lambda pair: pair[0] > pair[1] * (1 + half_the_digits(center)),
        lambda pair: (improve(pair[0], *constants), pair[0]),
        (improve(zero, *constants), zero),
    )
    return improve(improve(multiplier, center, weights, radius), center, weights, radius)


@jax.custom_jvp
def project_nuclear(matrix: Array, radius: Array) -> Array:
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
    core = left.T @ change @ right.T
    both = kept[:, None] == kept[None, :]
    slopes = divide(shrunk[:, None] - shrunk[None, :], jnp.where(both, 1.0, values[:, None] - values[None, :]))
    symmetric = jnp.where(both, kept[:, None], slopes) * (core + core.T) / 2
    skew = divide(shrunk[:, None] + shrunk[None, :], values[:, None] + values[None, :]) * (core - core.T) / 2
    level_change = (kept @ jnp.diag(core) - radius_change) * divide(1.0, kept.sum())
    ratios = divide(shrunk, values)
    result = left @ (symmetric + skew - jnp.diag(kept * level_change)) @ right
    result += ((change @ right.T - left @ core) * ratios[None, :]) @ right
    result += (left * ratios[None, :]) @ (left.T @ change - core @ right)
    return project_nuclear(matrix, radius), jnp.where(values.sum() <= radius, change, result)


class _Pieces(NamedTuple):
    jumps: Array
    """The sign of the step after each entry, or zero where two entries are fused."""
    done: Array


def project_total_variation(vector: Array, radius: Array) -> Array:
    """Follow the path of total-variation denoising, on which neighbours only ever fuse, down to `radius`."""

    def motion(jumps: Array, vector: Array) -> tuple[Array, Array]:
        """Each entry's piece's mean, and how fast the penalty moves it."""
        piece = jnp.pad(jnp.cumsum(jumps != 0), (1, 0))
        sums = lambda entries: jax.ops.segment_sum(entries, piece, len(vector))[piece]  # noqa: E731
        lengths = sums(jnp.ones_like(vector))
        return sums(vector) / lengths, sums(jnp.diff(jnp.pad(jumps, 1))) / lengths

    def strength(jumps: Array, means: Array, speeds: Array, radius: Array) -> Array:
        return jnp.maximum(divide(radius - jumps @ jnp.diff(means), jumps @ jnp.diff(speeds)), 0.0)

    constant, limit = lax.stop_gradient((vector, radius))

    def fuse(pieces: _Pieces) -> _Pieces:
        means, speeds = motion(pieces.jumps, constant)
        closing = pieces.jumps * jnp.diff(speeds) < 0
        meetings = jnp.where(closing, -divide(jnp.diff(means), jnp.diff(speeds)), jnp.inf)
        fused = (meetings <= meetings.min()) & (meetings < strength(pieces.jumps, means, speeds, limit))
        return _Pieces(jnp.where(fused, 0.0, pieces.jumps), ~fused.any())

    if len(vector) == 1:
        return vector
    start = _Pieces(jnp.sign(jnp.diff(constant)), jnp.array(False))
    jumps = lax.while_loop(lambda pieces: ~pieces.done, fuse, start).jumps
    means, speeds = motion(jumps, vector)
    inside = jnp.abs(jnp.diff(vector)).sum() <= radius
    return jnp.where(inside, vector, means + strength(jumps, means, speeds, radius) * speeds)
