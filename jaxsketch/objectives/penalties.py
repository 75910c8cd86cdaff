"""Smooth penalties. Their curvature is structured, and is kept exact."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsketch.base import Flaws, PyTree, divide, epsilon, non_negative, ravel, record
from jaxsketch.inputs import as_array, as_floats, as_scalar
from jaxsketch.linalg import Curvature, Root, Sparse, Weighting
from jaxsketch.objectives.objective import KinkedTerm, Objective, Term
from jaxsketch.objectives.shapes import as_pattern, spread

__all__ = ["graph", "lp_norm", "ridge"]


@record
class Ridge(Term):
    """`½ Σ strength (x − center)²`, where `strength` is a scalar or is shaped like `x`."""

    strength: PyTree
    center: Array | float = 0.0

    bounded_below = takes_complex = True

    def value(self, image: PyTree) -> Array:
        offsets = ravel(image) - self.center
        return jnp.sum(spread(self.strength, image, "strength") * offsets * offsets) / 2

    def curvature(self, image: PyTree) -> Curvature:
        return Curvature(spread(self.strength, image, "strength"))

    def flaws(self, image: PyTree | None) -> Flaws:
        return non_negative(strength=ravel(self.strength))


@record
class Graph(Term):
    """`½ Σ strength ‖xᵢ − xⱼ‖²` over the `edges` `(i, j)`, with one strength for each edge."""

    edges: Array
    strength: Array

    bounded_below = True

    def _nodes(self, x: PyTree) -> Array:
        """`x` as a matrix with a row for each node. The nodes are an array's rows, or any other pytree's entries."""
        return x.reshape(len(x), -1) if getattr(x, "ndim", 0) else ravel(x)[:, None]

    def value(self, image: PyTree) -> Array:
        nodes = self._nodes(image)
        ends = nodes.at[self.edges].get(mode="fill", fill_value=jnp.nan)
        return jnp.sum(self.strength.astype(nodes.dtype)[:, None] * (ends[:, 0] - ends[:, 1]) ** 2) / 2

    def curvature(self, image: PyTree) -> Curvature:
        nodes, count = self._nodes(image), len(self.edges)
        if count == 0:
            return Curvature(jnp.zeros(nodes.size, nodes.dtype))
        incidence = Sparse(
            values=jnp.tile(jnp.array([1, -1], nodes.dtype), count),
            rows=jnp.repeat(jnp.arange(count, dtype=jnp.int32), 2),
            columns=jnp.clip(self.edges.ravel(), 0, len(nodes) - 1),
            extent=(count, len(nodes)),
        )
        scale = jnp.broadcast_to(jnp.sqrt(self.strength.astype(nodes.dtype))[:, None], (count, nodes.shape[1]))
        return Curvature.of(Root(incidence, Weighting(scale), nodes.size, exact=True))

    def flaws(self, image: PyTree | None) -> Flaws:
        outside = self.edges < 0
        if image is not None:
            outside |= self.edges >= len(self._nodes(image))
        return {"`edges` must hold indices into `x`.": outside.any(), **non_negative(strength=self.strength)}


def _power(base: Array, exponent: Array) -> Array:
    """`base ** exponent`, with the value and its derivatives set to zero where `base` is zero."""
    return jnp.where(base == 0, 0.0, jnp.where(base == 0, 1.0, base) ** exponent)


def _norm(vector: Array, p: Array) -> Array:
    """The `p`-norm of `vector`, scaled by its largest entry on the way so that the powers cannot overflow."""
    largest = lax.stop_gradient(jnp.abs(vector).max())
    return largest * _power(_power(divide(jnp.abs(vector), largest), p).sum(), 1 / p)


@record
class LpNorm(KinkedTerm):
    """`strength ‖x‖ₚ` for `1 < p < ∞`."""

    p: Array
    strength: Array

    bounded_below = True

    def value(self, image: PyTree) -> Array:
        vector = ravel(image)
        return self.strength.astype(vector.dtype) * _norm(vector, self.p.astype(vector.dtype))

    def curvature(self, image: PyTree) -> Curvature:
        vector = ravel(image)
        p, strength = self.p.astype(vector.dtype), self.strength.astype(vector.dtype)
        norm = _norm(vector, p)
        ratios = divide(jnp.abs(vector), norm)
        factor = divide(strength * (p - 1), norm)
        # For p < 2 the curvature at a zero entry is infinite, and would hold the entry at zero, so 1 is used.
        diagonal = jnp.where((ratios == 0) & (p <= 2), 1.0, _power(jnp.maximum(ratios, epsilon(vector) ** 2), p - 2))
        return Curvature(factor * diagonal, downdates=(jnp.sqrt(factor) * jnp.sign(vector) * _power(ratios, p - 1),))

    @property
    def _dual_power(self) -> Array:
        """The exponent `q` of the dual norm, for which `1/p + 1/q = 1`."""
        return self.p / (self.p - 1)

    def least_subgradient(self, gradient: Array, scale: Array) -> Array:
        return gradient * jnp.maximum(0.0, 1 - divide(scale * self.strength, _norm(gradient, self._dual_power)))

    def steepest(self, gradient: Array) -> Array:
        ratios = divide(jnp.abs(gradient), _norm(gradient, self._dual_power))
        return -jnp.sign(gradient) * _power(ratios, self._dual_power - 1)

    def flaws(self, image: PyTree | None) -> Flaws:
        valid = (self.p > 1) & jnp.isfinite(self.p)
        return {"`p` must be finite and above 1.": ~valid, **non_negative(strength=self.strength)}


def ridge(strength: Any) -> Objective:
    """The ridge penalty, `½ strength ‖x‖²`.

    Args:
        strength: A non-negative scalar, or values shaped like `x` that give each entry its own strength.

    Returns:
        An objective: a function of the parameters that can be added to others and scaled.

    >>> float(js.penalties.ridge(jnp.array([1.0, 0.0]))(jnp.array([2.0, 5.0])))
    2.0
    """
    return Objective.checked(Ridge(as_pattern(strength, "strength")))


def graph(edges: Any, strength: Any) -> Objective:
    """A penalty on differences along the edges `(i, j)` of a graph: `½ strength Σ (xᵢ − xⱼ)²`.

    Args:
        edges: An `(e, 2)` array of integers, with a row `(i, j)` for each edge. The integers index the first axis of
            `x`, or the flattened `x` if `x` is not an array.
        strength: A non-negative scalar, or a vector with a strength for each edge.

    Returns:
        An objective: a function of the parameters that can be added to others and scaled.
    """
    edges, strength = as_array(edges, "edges"), as_floats(strength, "strength")
    if edges.ndim != 2 or edges.shape[1] != 2 or not jnp.issubdtype(edges.dtype, jnp.integer):
        raise ValueError(f"`edges` must be integers of shape (e, 2), got {edges.dtype} of shape {edges.shape}.")
    if strength.shape not in ((), (len(edges),)):
        raise ValueError(f"`strength` must be a scalar or have shape ({len(edges)},), got {strength.shape}.")
    return Objective.checked(Graph(edges.astype(jnp.int32), jnp.broadcast_to(strength, len(edges))))


def lp_norm(p: Any, strength: Any) -> Objective:
    """The penalty `strength ‖x‖ₚ`. It has a kink at `x = 0`, where a solve may nonetheless start or end.

    Args:
        p: The order of the norm, with `1 < p < ∞`.
        strength: A non-negative scalar.

    Returns:
        An objective: a function of the parameters that can be added to others and scaled.
    """
    return Objective.checked(LpNorm(as_scalar(p, "p"), as_scalar(strength, "strength")))
