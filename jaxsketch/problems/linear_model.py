"""What GLMs and the SVM share: a loss on a linear predictor, with an intercept that is never penalized."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsketch.linalg.dense import Dense
from jaxsketch.linalg.inputs import as_floats, as_matrix
from jaxsketch.linalg.matrix import Matrix
from jaxsketch.linalg.numerics import accurate_inner, epsilon, inner, when
from jaxsketch.linalg.trees import record
from jaxsketch.objectives.data_terms import Examples, LinearLoss, as_offset
from jaxsketch.objectives.losses import squared
from jaxsketch.objectives.objective import Objective
from jaxsketch.solvers.derivatives import on_constants
from jaxsketch.solvers.settings import Settings
from jaxsketch.solvers.solution import Solution


def with_intercept(X: Matrix, intercept: bool, weights: Array | None = None) -> Matrix:
    """`X` and a column of ones, with nothing copied. Centring keeps a large mean from swamping float32."""
    if not intercept:
        return X
    return replace(X.centered(weights) if isinstance(X, Dense) else X, intercept=True)  # type: ignore[type-var]


def recenter(matrix: Matrix, x: Array, sign: int) -> Array:
    """Move the intercept, the last row of `x`, to (`+1`) or from (`−1`) the matrix's centred columns."""
    if not isinstance(matrix, Dense) or matrix.center is None:
        return x
    product = inner if matrix.center.cancels is None else accurate_inner
    return x.at[-1].set(product(jnp.pad(sign * matrix.center.row, (0, 1), constant_values=1), x))


def with_rounded_intercept(solution: Solution, objective: Objective, term: LinearLoss, settings: Settings) -> Solution:
    """With a gap that allows for `recenter`: large centres leave few of float32's digits for the intercept."""
    center = term.matrix.center if isinstance(term.matrix, Dense) else None
    if center is None or center.cancels is None:
        return solution

    cancels = center.cancels

    def lost() -> Array:
        x = solution.x
        shift = inner(center.row, x[:-1])
        # Half a unit in the last place for `recenter`, and half for balancing the classes.
        error = epsilon(x) * jnp.maximum(jnp.abs(shift), jnp.abs(shift - shift.mean()))
        root = objective._curvature(tuple(part.image(x) for part in objective.terms)).roots[0]
        return root.weighting.strengths().sum(0) @ error.ravel() ** 2 / 2

    return solution._limited_by(on_constants(lambda: when(cancels, lost, jnp.zeros_like(solution.gap))), settings.tol)


def per_coefficient(strength: Array, shape: tuple[int, ...], intercept: bool) -> Array:
    """A strength for each row of parameters of this shape, and zero for the intercept."""
    rows = jnp.pad(jnp.broadcast_to(strength, shape[0] - intercept), (0, int(intercept)))
    return jnp.expand_dims(rows, range(1, len(shape)))


def as_strength(value: Any, name: str, X: Matrix) -> Array:
    strength = as_floats(value, name, X.dtype)
    if strength.shape not in ((), X.shape[1:]):
        raise ValueError(f"`{name}` must be a scalar or have shape {X.shape[1:]}, got {strength.shape}.")
    return strength


@record
class LinearFit:
    coef: Array
    intercept: Array
    solution: Solution

    @property
    def converged(self) -> Array:
        """Whether the solve converged."""
        return self.solution.converged

    def _matrix(self, X: Any) -> Matrix:
        if self.solution.status.ndim:
            raise ValueError("This is a batch of fits. Map over it: `jax.vmap(lambda fit: fit.predict(X))(fits)`.")
        matrix = as_matrix(X, "X", self.coef.dtype)
        if matrix.shape[1] != len(self.coef):
            raise ValueError(f"`X` must have {len(self.coef)} columns, got shape {matrix.shape}.")
        return matrix

    def _predictor(self, X: Any, offset: Any = None) -> Array:
        matrix = self._matrix(X)
        term = LinearLoss(matrix, Examples(squared, None), as_offset(offset, matrix))
        return term.predictions(term.image(self.coef)) + self.intercept[None]

    def __repr__(self) -> str:
        return f"{type(self).__name__}(coef={self.coef}, intercept={self.intercept}, solution={self.solution})"


def split_intercept(x: Array, intercept: bool) -> tuple[Array, Array]:
    return (x[:-1], x[-1]) if intercept else (x, jnp.zeros_like(x[-1]))
