"""What GLMs and the SVM share: a loss on a linear predictor, with an intercept that is never penalized."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsketch.base import accurate_inner, epsilon, inner, record
from jaxsketch.linalg import Dense, Matrix, as_matrix
from jaxsketch.objectives.data_terms import Examples, LinearLoss, as_offset
from jaxsketch.objectives.losses import Squared
from jaxsketch.solvers.common.solution import Solution
from jaxsketch.solvers.common.verdict import Finding
from jaxsketch.solvers.newton.certificate import Test
from jaxsketch.solvers.newton.preconditioner import Preconditioner
from jaxsketch.solvers.newton.records import Quadratic


def with_intercept(X: Matrix, intercept: bool, weights: Array | None = None) -> Matrix:
    """`X` with a last column of ones if `intercept` is set, and with nothing copied.

    A dense `X` also has its columns centred on their weighted means, so that a large mean does not swamp float32.
    """
    if not intercept:
        return X
    return replace(X.centered(weights) if isinstance(X, Dense) else X, intercept=True)  # type: ignore[type-var]


def _center(matrix: Matrix, origin: Array | None) -> tuple[list[Array], Array | bool | None]:
    """The rows that have been subtracted from the user's columns, and whether they are large enough to cost digits."""
    center = matrix.center if isinstance(matrix, Dense) else None
    rows, cancels = ([center.row], center.cancels) if center else ([], None)
    return (rows, cancels) if origin is None else ([*rows, origin], True)


def recenter(matrix: Matrix, x: Array, sign: int, origin: Array | None = None) -> Array:
    """Convert the intercept, the last row of `x`, between the user's columns and the matrix's centred columns.

    `sign=+1` converts to the centred columns, and `sign=−1` converts back. `origin` is any row that was subtracted
    before the matrix was made.
    """
    rows, cancels = _center(matrix, origin)
    product = inner if cancels is None else accurate_inner
    for row in rows:
        x = x.at[-1].set(product(jnp.pad(sign * row, (0, 1), constant_values=1), x))
    return x


def intercept_tests(matrix: Matrix, origin: Array | None = None) -> list[Test]:
    """Tests that add to the certificate's gap the rounding error that `recenter` will put into the intercept.

    That error matters only in float32, for columns whose means are far larger than their spreads.
    """
    rows, cancels = _center(matrix, origin)

    def rounded_intercept(quadratic: Quadratic, _: Preconditioner) -> Finding:
        shift = inner(sum(rows[1:], rows[0]), quadratic.problem.parameters(quadratic.point.x)[:-1])
        # Half a unit in the last place for `recenter`, and half for balancing the classes.
        error = epsilon(shift) * jnp.maximum(jnp.abs(shift), jnp.abs(shift - shift.mean()))
        strengths = quadratic.curvature.roots[0].weighting.strengths()
        return Finding(jnp.where(jnp.asarray(cancels), jnp.sum(strengths * error.reshape(1, -1) ** 2) / 2, 0.0))

    return [] if cancels is None else [rounded_intercept]


def per_coefficient(strength: Array, shape: tuple[int, ...], intercept: bool) -> Array:
    """A penalty's strength for each row of parameters of shape `shape`, with zero for the intercept's row."""
    rows = jnp.pad(jnp.broadcast_to(strength, shape[0] - intercept), (0, int(intercept)))
    return jnp.expand_dims(rows, range(1, len(shape)))


@record
class LinearFit:
    """The fields that a fitted GLM and a fitted SVM share."""

    coef: Array
    intercept: Array
    solution: Solution

    @property
    def converged(self) -> Array:
        """Whether the solve converged."""
        return self.solution.converged

    def __repr__(self) -> str:
        return f"{type(self).__name__}(coef={self.coef}, intercept={self.intercept}, solution={self.solution})"


def as_features(fit: LinearFit, X: Any) -> Matrix:
    """`X` as a matrix in the fit's dtype, checked to have a column for each row of `fit.coef`."""
    if fit.solution.status.ndim:
        raise ValueError("This is a batch of fits. Map over it: `jax.vmap(lambda fit: fit.predict(X))(fits)`.")
    matrix = as_matrix(X, "X", fit.coef.dtype)
    if matrix.shape[1] != len(fit.coef):
        raise ValueError(f"`X` must have {len(fit.coef)} columns, got shape {matrix.shape}.")
    return matrix


def linear_predictor(fit: LinearFit, X: Any, offset: Any = None) -> Array:
    """`X @ fit.coef + fit.intercept + offset`."""
    matrix = as_features(fit, X)
    term = LinearLoss(matrix, Examples(Squared(), None), as_offset(offset, matrix))
    return term.predictions(term.image(jnp.asarray(fit.coef))) + jnp.asarray(fit.intercept)[None]


def split_intercept(x: Array, intercept: bool) -> tuple[Array, Array]:
    """The coefficients and the intercept, which is the last row of `x`, or zero if the model has none."""
    return (x[:-1], x[-1]) if intercept else (x, jnp.zeros_like(x[-1]))
