"""The penalty on the slacks of second-order cones `‖v‖ ≤ t`. The slacks are the two eigenvalues `t ∓ ‖v‖`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.base import Layout, PyTree, divide, ravel, record, safe_sqrt, with_derivative_of
from jaxsketch.linalg import Curvature, Root
from jaxsketch.objectives.barriers import SlackPenalty
from jaxsketch.objectives.objective import Term
from jaxsketch.tracing import UserFunction


class ConePoint(NamedTuple):
    """A pair `(t, v)` for one or more cones, or its multipliers, shaped as the user's `fn` returns the pair."""

    t: Array
    v: Array


def cone_point(function: UserFunction, x: PyTree) -> ConePoint:
    """Call the user's `function` at `x`, and check that the result is a pair `(t, v)` of matching shapes."""
    pair = function(x)
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError("The `fn` of `second_order_cone` must return a pair `(t, v)`.")
    t, v = (jnp.asarray(part, ravel(x).dtype) for part in pair)
    if t.ndim > 1 or v.shape[:-1] != t.shape or not v.ndim:
        raise ValueError(
            f"A cone's `fn` must give shapes () and (p,), or (k,) and (k, p); got {t.shape} and {v.shape}."
        )
    return ConePoint(t, v)


def eigenvalues(point: ConePoint) -> Array:
    """`t − ‖v‖` and `t + ‖v‖`, as two rows with a column for each cone."""
    radius = safe_sqrt(jnp.sum(point.v**2, axis=-1))
    return jnp.stack([point.t - radius, point.t + radius]).reshape(2, -1)


def determinant(point: ConePoint) -> Array:
    """`t² − ‖v‖²`, the product of the eigenvalues. Unlike the eigenvalues, it is smooth at `v = 0`."""
    return with_derivative_of(
        point.t**2 - jnp.sum(point.v**2, axis=-1), eigenvalues(point).prod(0).reshape(point.t.shape)
    )


@record
class ConeTerm(Term):
    """The penalty on both eigenvalues of each cone, for an affine `function` that returns `(t, v)`."""

    penalty: SlackPenalty
    function: UserFunction

    def value(self, image: PyTree) -> Array:
        point = cone_point(self.function, image)
        if self.penalty.margin is None:
            return -jnp.log(jnp.where(point.t > 0, determinant(point), jnp.nan)).sum()
        return self.penalty(eigenvalues(point)).sum()

    def curvature(self, image: PyTree) -> Curvature:
        vector, point = ravel(image), cone_point(self.function, image)
        values, v = eigenvalues(point), point.v.reshape(point.t.size, -1)
        t_jacobian, v_jacobian = jax.jacfwd(lambda x: cone_point(self.function, Layout.of(image).unravel(x)))(vector)
        t_jacobian, v_jacobian = t_jacobian.reshape(len(v), 1, -1), v_jacobian.reshape(*v.shape, -1)
        radius = (values[1] - values[0]) / 2
        radial = divide(v, jnp.linalg.norm(v, axis=1, keepdims=True))[:, :, None]
        radial_jacobian = jnp.sum(radial * v_jacobian, axis=1, keepdims=True)
        multipliers, roots = self.penalty.multiplier(values), jnp.sqrt(self.penalty.second_derivative(values))
        # At right angles to `v`, the curvature is the difference of the two multipliers divided by `‖v‖`.
        tangential = 2 * roots[0] * roots[1]
        if self.penalty.margin is not None:
            tangential = jnp.where(roots[0] == roots[1], tangential, divide(multipliers[0] - multipliers[1], radius))
        # The root has rows for the lower eigenvalue, the upper eigenvalue, and the directions at right angles to `v`.
        parts = t_jacobian - radial_jacobian, t_jacobian + radial_jacobian, v_jacobian - radial * radial_jacobian
        rows = [
            weight[:, None, None] * part for weight, part in zip((*roots, jnp.sqrt(tangential)), parts, strict=True)
        ]
        return Curvature.of(Root.of(jnp.concatenate(rows, axis=1).reshape(-1, vector.size), exact=False))
