"""The charge on second-order cones `‖v‖ ≤ t`, whose slacks are the two eigenvalues `t ∓ ‖v‖`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.base import Layout, PyTree, UserFunction, divide, ravel, record, safe_sqrt, with_derivative_of
from jaxsketch.linalg import Curvature, Root
from jaxsketch.objectives.barriers import Charge
from jaxsketch.objectives.objective import Term


class ConePoint(NamedTuple):
    """A point of the cones, or their multipliers, shaped as `fn` returns it."""

    t: Array
    v: Array


def cone_point(function: UserFunction, x: PyTree) -> ConePoint:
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
    radius = safe_sqrt(jnp.sum(point.v**2, axis=-1))
    return jnp.stack([point.t - radius, point.t + radius]).reshape(2, -1)


def determinant(point: ConePoint) -> Array:
    """The product of the eigenvalues. Unlike them, it is smooth on the cone's axis."""
    return with_derivative_of(
        point.t**2 - jnp.sum(point.v**2, axis=-1), eigenvalues(point).prod(0).reshape(point.t.shape)
    )


@record
class ConeTerm(Term):
    charge: Charge
    function: UserFunction

    def value(self, image: PyTree) -> Array:
        point = cone_point(self.function, image)
        if self.charge.margin is None:
            return -jnp.log(jnp.where(point.t > 0, determinant(point), jnp.nan)).sum()
        return self.charge(eigenvalues(point)).sum()

    def curvature(self, image: PyTree) -> Curvature:
        vector, point = ravel(image), cone_point(self.function, image)
        values, v = eigenvalues(point), point.v.reshape(point.t.size, -1)
        t_slopes, v_slopes = jax.jacfwd(lambda x: cone_point(self.function, Layout.of(image).unravel(x)))(vector)
        t_slopes, v_slopes = t_slopes.reshape(len(v), 1, -1), v_slopes.reshape(*v.shape, -1)
        radius = (values[1] - values[0]) / 2
        outward = divide(v, jnp.linalg.norm(v, axis=1, keepdims=True))[:, :, None]
        along = jnp.sum(outward * v_slopes, axis=1, keepdims=True)
        price, roots = self.charge.price(values), jnp.sqrt(self.charge.bend(values))
        # Around the axis, the curvature is the divided difference of the two prices.
        around = 2 * roots[0] * roots[1]
        if self.charge.margin is not None:
            around = jnp.where(roots[0] == roots[1], around, divide(price[0] - price[1], radius))
        parts = t_slopes - along, t_slopes + along, v_slopes - outward * along
        rows = [weight[:, None, None] * part for weight, part in zip((*roots, jnp.sqrt(around)), parts, strict=True)]
        return Curvature.of(Root.of(jnp.concatenate(rows, axis=1).reshape(-1, vector.size), exact=False))
