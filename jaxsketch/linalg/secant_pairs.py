"""L-BFGS's inverse Hessian, built on an initial inverse `H₀` that is applied only once for each step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import select


class SecantPairs(NamedTuple):
    """The memory of L-BFGS: recent steps, each paired with the change in the gradient that it caused.

    The newest pair is the first row of each array, and rows not yet filled are zero.
    """

    moves: Array
    """The steps in the parameters."""
    changes: Array
    """The change in the gradient over each step."""
    solved_changes: Array
    """Each change in the gradient, multiplied by the initial inverse Hessian `H₀`."""
    gain: Array
    """The multiple of `H₀` that fits the newest pair."""

    @classmethod
    def empty(cls, count: int, like: Array, gain: Array) -> "SecantPairs":
        """Room for `count` pairs of vectors with the size and dtype of `like`."""
        zeros = jnp.zeros((count, like.size), like.dtype)
        return cls(zeros, zeros, zeros, gain)

    def extended(self, move: Array, change: Array, solved_change: Array) -> "SecantPairs":
        """The memory with a new pair in place of the oldest, or unchanged if the pair shows no positive curvature."""
        rows = (
            jnp.concatenate([new[None], old[:-1]])
            for new, old in zip((move, change, solved_change), self[:3], strict=True)
        )
        gain = (move @ change) / (change @ solved_change)
        return select((move @ change > 0) & (gain > 0), SecantPairs(*rows, gain), self)  # type: ignore[call-arg]

    def solve(self, gradient: Array, solved: Array) -> Array:
        """The L-BFGS inverse Hessian times `gradient`, where `solved` is `H₀ gradient`.

        This is the two-loop recursion, with each loop written as a small triangular system.
        """
        products = self.moves @ self.changes.T
        identity = jnp.eye(len(products), dtype=products.dtype)
        triangle = jnp.where(jnp.diag(products)[:, None] == 0, identity, products)
        inverse = lax.linalg.triangular_solve(triangle, identity, left_side=True, lower=True)
        coefficients = inverse @ (self.moves @ gradient)
        initial_solve = self.gain * (solved - coefficients @ self.solved_changes)
        return initial_solve + (jnp.diag(products) * coefficients - self.changes @ initial_solve) @ inverse @ self.moves
