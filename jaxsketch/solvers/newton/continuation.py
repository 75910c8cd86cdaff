"""Where to start each of a sequence of nearby problems: on a polynomial through the last answers."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.solvers.common.problem import Images, Problem

_DEGREES = 8  # Polynomials to try, from degree zero up. A higher degree suits a smooth path, and magnifies errors.


class Forecast(NamedTuple):
    """The next answer by each degree of polynomial, if the problems are evenly spaced. The degree is the first axis."""

    x: Array
    images: Images

    @classmethod
    def constant(cls, x: Array, problem: Problem) -> "Forecast":
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (_DEGREES, *leaf.shape)), cls(x, problem.images(x)))

    def after(self, x: Array, images: Images) -> "Forecast":
        """The forecasts once the answer `x` is known. Each degree adds the error of the degree below it."""

        def extend(forecasts: Array, found: Array) -> Array:
            return jnp.stack(list(itertools.accumulate((found - lower for lower in forecasts[:-1]), initial=found)))

        return jax.tree.map(extend, self, Forecast(x, images))

    def best_start(self, problem: Problem) -> tuple[Array, Images]:
        """The forecast of least value, and its images. After a kink or an uneven step, a low degree wins."""
        values = jax.vmap(lambda guess: problem.value(guess.images) + problem.penalty(guess.x))(self)
        return jax.tree.map(lambda leaf: leaf[jnp.nanargmin(values)], (self.x, self.images))
