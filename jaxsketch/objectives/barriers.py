"""Terms that penalize a constraint's slack: the log barrier, or a squared shortfall while seeking a feasible start."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch.base import Layout, PyTree, divide, practical_infinity, ravel, record, safe_sqrt, where_finite
from jaxsketch.linalg import Curvature, Root, inverse_cholesky
from jaxsketch.objectives.function_terms import hessian_of
from jaxsketch.objectives.losses import Entrywise
from jaxsketch.objectives.objective import Term
from jaxsketch.tracing import UserFunction


@record
class SlackPenalty:
    """The penalty on a slack: `−log slack`, or with a `margin`, `½ max(0, margin − slack)²`.

    An infinite slack, which comes from an infinite limit, has a penalty of zero.
    """

    margin: Array | None = None
    """The slack that a search for a feasible start aims for, or None for the log barrier."""

    def __call__(self, slack: Array) -> Array:
        unlimited = slack == jnp.inf
        slack = jnp.where(unlimited, 1.0, slack)
        if self.margin is None:
            return jnp.where(unlimited, 0.0, -jnp.log(slack))
        return jnp.where(unlimited | (slack >= self.margin), 0.0, (self.margin - slack) ** 2 / 2)

    def multiplier(self, slack: Array) -> Array:
        """Minus the penalty's derivative in the slack: the Lagrange multiplier that the slack implies."""
        return 1 / slack if self.margin is None else jnp.maximum(self.margin - slack, 0.0)

    def second_derivative(self, slack: Array) -> Array:
        return slack**-2 if self.margin is None else (slack < self.margin).astype(slack.dtype)


@record
class IntervalPenalty(Entrywise):
    """The penalty on a prediction's slacks, as a loss whose target is `(lower, upper)`. `lower` may be None."""

    penalty: SlackPenalty

    bounded_below = False

    def __call__(self, prediction: Array, target: tuple[Array | None, Array]) -> Array:
        return self.entries(prediction, target).sum()

    def entries(self, prediction: Array, target: PyTree) -> Array:
        lower, upper = target
        return self.penalty(upper - prediction) + (0.0 if lower is None else self.penalty(prediction - lower))


@record
class BoundsTerm(Term):
    """The penalty on the slacks of `lower ≤ x ≤ upper`. Its curvature is diagonal."""

    penalty: SlackPenalty
    lower: Array
    upper: Array

    def value(self, image: PyTree) -> Array:
        return IntervalPenalty(self.penalty)(ravel(image), (self.lower, self.upper))

    def curvature(self, image: PyTree) -> Curvature:
        vector = ravel(image)
        from_lower = self.penalty.second_derivative(vector - self.lower)
        from_upper = self.penalty.second_derivative(self.upper - vector)
        return Curvature(from_lower + from_upper)


def _jacobian(function: Callable[[PyTree], Array], x: PyTree) -> Array:
    """The Jacobian of `function` at `x`, with a last axis for the flattened `x`."""
    return jax.jacfwd(lambda vector: function(Layout.of(x).unravel(vector)))(ravel(x))


def convex_slack(function: UserFunction, x: PyTree) -> Array:
    """The slack of the constraint `function(x) ≤ 0`."""
    return -jnp.asarray(function(x), ravel(x).dtype)


@record
class ConvexTerm(Term):
    """The penalty on the slacks of `function(x) ≤ 0`."""

    penalty: SlackPenalty
    function: UserFunction

    def value(self, image: PyTree) -> Array:
        return self.penalty(convex_slack(self.function, image)).sum()

    def curvature(self, image: PyTree) -> Curvature:
        slack = convex_slack(self.function, image).ravel()
        normals = _jacobian(lambda x: convex_slack(self.function, x).ravel(), image)
        root = Root.of(normals * jnp.sqrt(self.penalty.second_derivative(slack))[:, None], exact=False)
        multipliers = self.penalty.multiplier(slack)
        return Curvature.of(root) + hessian_of(lambda x: -multipliers @ convex_slack(self.function, x).ravel(), image)


def symmetric_slack(function: UserFunction, x: PyTree) -> Array:
    """The slack of the constraint `function(x) ⪰ 0`: the symmetric part of that matrix."""
    matrix = jnp.asarray(function(x), ravel(x).dtype)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"The `fn` of `psd` must return a square matrix, got shape {matrix.shape}.")
    return (matrix + matrix.T) / 2


@record
class SpectralTerm(Term):
    """The penalty on each eigenvalue of an affine matrix function, for the constraint `function(x) ⪰ 0`."""

    penalty: SlackPenalty
    function: UserFunction

    def value(self, image: PyTree) -> Array:
        matrix = symmetric_slack(self.function, image)
        if self.penalty.margin is None:
            return -2 * jnp.log(jnp.diag(jnp.linalg.cholesky(matrix))).sum()
        return self.penalty(where_finite(jnp.linalg.eigvalsh, matrix)).sum()

    def curvature(self, image: PyTree) -> Curvature:
        matrix = symmetric_slack(self.function, image)
        if self.penalty.margin is None:
            basis, weights = inverse_cholesky(matrix).T, jnp.ones_like(matrix)
        else:
            # The Hessian of a function of eigenvalues is made of the divided differences of its first derivative.
            values, basis = where_finite(jnp.linalg.eigh, matrix)
            multipliers, second = self.penalty.multiplier(values), self.penalty.second_derivative(values)
            divided_differences = divide(multipliers[None, :] - multipliers[:, None], values[:, None] - values[None, :])
            weights = jnp.where(second[:, None] == second[None, :], second[:, None], divided_differences)
            # Without this small floor, the only curvature of some variables would be rounding error in the basis.
            weights += 1 / practical_infinity(matrix)
        jacobian = _jacobian(lambda x: basis.T @ symmetric_slack(self.function, x) @ basis, image)
        # The root has a row for each entry of the upper triangle, so an entry off the diagonal counts twice.
        upper = jnp.triu_indices(len(matrix))
        multiplicity = 2 - jnp.eye(len(matrix), dtype=matrix.dtype)
        return Curvature.of(Root.of(jacobian[upper] * safe_sqrt(multiplicity * weights)[upper][:, None], exact=False))
