"""L-BFGS's inverse Hessian, built on an initial inverse `H₀` that is applied only once for each step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import select


class Pairs(NamedTuple):
    """The newest pair is the first row, and rows not yet filled are zero."""

    moves: Array
    changes: Array
    """In the gradient."""
    solved_changes: Array
    """Their products with `H₀`."""
    gain: Array
    """The multiple of `H₀` that fits the newest pair."""

    @classmethod
    def empty(cls, count: int, like: Array, gain: Array) -> "Pairs":
        zeros = jnp.zeros((count, like.size), like.dtype)
        return cls(zeros, zeros, zeros, gain)

    def extended(self, move: Array, change: Array, solved_change: Array) -> "Pairs":
        """With this pair too, if it shows positive curvature."""
        rows = (
            jnp.concatenate([new[None], old[:-1]])
            for new, old in zip((move, change, solved_change), self[:3], strict=True)
        )
        gain = (move @ change) / (change @ solved_change)
        return select((move @ change > 0) & (gain > 0), Pairs(*rows, gain), self)  # type: ignore[call-arg]

    def solve(self, gradient: Array, solved: Array) -> Array:
        """The two-loop recursion, with each loop as a small triangular system. `solved` is `H₀ gradient`."""
        products = self.moves @ self.changes.T
        identity = jnp.eye(len(products), dtype=products.dtype)
        triangle = jnp.where(jnp.diag(products)[:, None] == 0, identity, products)
        inverse = lax.linalg.triangular_solve(triangle, identity, left_side=True, lower=True)
        shares = inverse @ (self.moves @ gradient)
        inner = self.gain * (solved - shares @ self.solved_changes)
        return inner + (jnp.diag(products) * shares - self.changes @ inner) @ inverse @ self.moves
