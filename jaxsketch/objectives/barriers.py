"""Terms that charge for a constraint's slack: the log barrier, or a squared shortfall while seeking a start."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.base import Layout, PyTree, UserFunction, divide, endless, ravel, record, safe_sqrt
from jaxsketch.linalg import Curvature, Root, inverse_cholesky
from jaxsketch.objectives.function_terms import hessian_operator
from jaxsketch.objectives.losses import Entrywise
from jaxsketch.objectives.objective import Term


@record
class Charge:
    """`−log slack`, or with a `margin`, `½ max(0, margin − slack)²`. An infinite slack is free."""

    margin: Array | None = None

    def __call__(self, slack: Array) -> Array:
        free = slack == jnp.inf
        slack = jnp.where(free, 1.0, slack)
        if self.margin is None:
            return jnp.where(free, 0.0, -jnp.log(slack))
        return jnp.where(free | (slack >= self.margin), 0.0, (self.margin - slack) ** 2 / 2)

    def price(self, slack: Array) -> Array:
        """The charge's slope, negated."""
        return 1 / slack if self.margin is None else jnp.maximum(self.margin - slack, 0.0)

    def bend(self, slack: Array) -> Array:
        return slack**-2 if self.margin is None else (slack < self.margin).astype(slack.dtype)


@record
class IntervalCharge(Entrywise):
    """A loss whose target is a lower and an upper limit. The lower may be None."""

    charge: Charge

    bounded_below = False

    def __call__(self, prediction: Array, target: tuple[Array | None, Array]) -> Array:
        return self.entries(prediction, target).sum()

    def entries(self, prediction: Array, target: PyTree) -> Array:
        lower, upper = target
        return self.charge(upper - prediction) + (0.0 if lower is None else self.charge(prediction - lower))


@record
class BoundsTerm(Term):
    charge: Charge
    lower: Array
    upper: Array

    def value(self, image: PyTree) -> Array:
        return IntervalCharge(self.charge)(ravel(image), (self.lower, self.upper))

    def curvature(self, image: PyTree) -> Curvature:
        vector = ravel(image)
        return Curvature(self.charge.bend(vector - self.lower) + self.charge.bend(self.upper - vector))


def _jacobian(function: Callable[[PyTree], Array], x: PyTree) -> Array:
    return jax.jacfwd(lambda vector: function(Layout.of(x).unravel(vector)))(ravel(x))


def convex_slack(function: UserFunction, x: PyTree) -> Array:
    return -jnp.asarray(function(x), ravel(x).dtype)


@record
class ConvexTerm(Term):
    charge: Charge
    function: UserFunction

    def value(self, image: PyTree) -> Array:
        return self.charge(convex_slack(self.function, image)).sum()

    def curvature(self, image: PyTree) -> Curvature:
        slack = convex_slack(self.function, image).ravel()
        normals = _jacobian(lambda x: convex_slack(self.function, x).ravel(), image)
        root = Root.of(normals * jnp.sqrt(self.charge.bend(slack))[:, None], exact=False)
        price = self.charge.price(slack)
        return Curvature.of(root) + hessian_operator(lambda x: -price @ convex_slack(self.function, x).ravel(), image)


def symmetric_slack(function: UserFunction, x: PyTree) -> Array:
    matrix = jnp.asarray(function(x), ravel(x).dtype)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"The `fn` of `psd` must return a square matrix, got shape {matrix.shape}.")
    return (matrix + matrix.T) / 2


@record
class SpectralTerm(Term):
    """The charge on each eigenvalue of an affine matrix function."""

    charge: Charge
    function: UserFunction

    def value(self, image: PyTree) -> Array:
        matrix = symmetric_slack(self.function, image)
        if self.charge.margin is None:
            return -2 * jnp.log(jnp.diag(jnp.linalg.cholesky(matrix))).sum()
        return self.charge(jnp.linalg.eigvalsh(matrix)).sum()

    def curvature(self, image: PyTree) -> Curvature:
        matrix = symmetric_slack(self.function, image)
        if self.charge.margin is None:
            basis, weights = inverse_cholesky(matrix).T, jnp.ones_like(matrix)
        else:
            # The second derivative of a spectral function holds the divided differences of the first.
            values, basis = jnp.linalg.eigh(matrix)
            price, bend = self.charge.price(values), self.charge.bend(values)
            across = divide(price[None, :] - price[:, None], values[:, None] - values[None, :])
            weights = jnp.where(bend[:, None] == bend[None, :], bend[:, None], across)
            # Rounding in the basis would otherwise be all the curvature that some variables have.
            weights += 1 / endless(matrix)
        slopes = _jacobian(lambda x: basis.T @ symmetric_slack(self.function, x) @ basis, image)
        upper = jnp.triu_indices(len(matrix))
        counts = 2 - jnp.eye(len(matrix), dtype=matrix.dtype)
        return Curvature.of(Root.of(slopes[upper] * safe_sqrt(counts * weights)[upper][:, None], exact=False))
