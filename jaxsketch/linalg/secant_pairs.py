"""The memory of L-BFGS, in the compact form of Byrd, Nocedal and Schnabel (1994)."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

MEMORY = 10
"""The secant pairs to keep. More see more of the curvature, and cost passes over memory."""


class SecantPairs(NamedTuple):
    """Recent steps, each with the change in the gradient that it caused. A new pair takes the oldest one's row."""

    moves: Array
    changes: Array
    inverse: Array
    """The inverse of the matrix that holds each move's product with its own change and with each later one."""
    count: Array  # type: ignore[assignment]
    """The pairs so far."""

    @classmethod
    def empty(cls, size: int, like: Array) -> "SecantPairs":
        """Room for `size` pairs of vectors with the size and dtype of `like`."""
        zeros = jnp.zeros((size, like.size), like.dtype)
        return cls(zeros, zeros, jnp.zeros((size, size), like.dtype), jnp.int32(0))

    def stored(self, rows: Array, new: Array) -> Array:
        """`rows`, with `new` in the row that the next pair will take. An entry that is not finite becomes zero."""
        return lax.dynamic_update_index_in_dim(rows, jnp.where(jnp.isfinite(new), new, 0.0), self.count % len(rows), 0)

    def extended(self, move: Array, change: Array) -> "SecantPairs":
        """The memory without its oldest pair, and with this one if it shows positive curvature."""
        moves, is_new = (
            self.stored(self.moves, move),
            jnp.arange(len(self.moves), dtype=jnp.int32) == self.count % len(self.moves),
        )
        products = moves @ change
        own = jnp.sum(products, where=is_new)
        kept = jnp.where(is_new[:, None] | is_new[None, :], 0.0, self.inverse)
        column = jnp.where(is_new, 1.0, -kept @ products) / own
        is_sound = (own > 0) & jnp.isfinite(column).all()
        inverse = jnp.where(is_new[None, :] & is_sound, column[:, None], kept)
        return SecantPairs(moves, self.stored(self.changes, change), inverse, self.count + 1)

    def kept_if(self, flag: Array) -> "SecantPairs":
        """The memory, or an empty one if `flag` is false."""
        return self._replace(inverse=jnp.where(flag, self.inverse, 0.0))

    def solve(self, gradient: Array, initial: Callable[[Array], Array]) -> Array:
        """The L-BFGS inverse Hessian times `gradient`.

        `initial(weights)` is the initial inverse Hessian times `gradient - weights @ changes`.
        """
        weights = self.inverse @ (self.moves @ gradient)
        solved, own = initial(weights), jnp.diag(self.inverse)
        return solved + (weights / jnp.where(own > 0, own, 1.0) - self.changes @ solved) @ self.inverse @ self.moves
