"""A fitted GLM, and what can be asked of it."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsketch.base import as_column, as_flag, check_alignment, encode, is_frame, is_traced, record, warn
from jaxsketch.objectives.data_terms import LinearLoss, linear_term
from jaxsketch.problems.glm.leave_one_out import leave_one_out
from jaxsketch.problems.glm.specification import Specification
from jaxsketch.problems.glm.standard_errors import StandardErrors, Summary, check_frequencies, standard_errors
from jaxsketch.problems.linear_model import LinearFit, as_features, linear_predictor


@record
class GLMFit(LinearFit):
    """A fitted GLM, and a pytree. If it was fitted to a frame, later frames are matched to that one by name.

    Attributes:
        coef: Shape `(d,)`, or `(d, k)` for the multinomial family.
        intercept: A scalar, or shape `(k,)`; zero with `intercept=False`.
        converged: Whether the solve converged.
        solution: The solver's `Solution`, whose `x` is `coef` with the intercept as a last row.
    """

    _model: Specification

    __repr__ = LinearFit.__repr__

    @property
    def feature_names(self) -> list[str]:
        """One for each row of `coef`: a frame's own, such as `age` and `region[west]`, or else `x0`, `x1` and so on."""
        if self._model.schema is None:
            return [f"x{index}" for index in range(self.coef.shape[self.solution.status.ndim])]
        return [name for column in self._model.schema for name in column.features]

    def predict(self, X: Any, offset: Any = None) -> Array:
        """The mean for each row of `X`: for the logistic and multinomial families, probabilities."""
        check_alignment(X, offset=offset)
        return self._model.family.mean(
            linear_predictor(self, self._encoded(X), as_column(offset, "offset", may_be_nan=True))
        )

    def standard_errors(
        self,
        X: Any,
        y: Any,
        weights: Any = None,
        offset: Any = None,
        *,
        sandwich: bool = False,
        weighting: str | None = None,
    ) -> StandardErrors:
        """Standard errors in the fields `coef` and `intercept`, from the data that was fitted.

        Classical ones use the Fisher information, with Pearson's dispersion for the gaussian, gamma and Tweedie
        families. `sandwich=True` gives White's (HC0). A ridge adds to the information. A coefficient that the data
        does not determine gets infinity.

        With `weighting="frequency"`, the default, a weight counts repeated rows. With `"precision"`, a row is the
        mean of that many observations, as a proportion of trials is: statsmodels' `var_weights`.
        """
        if self._model.constrained:
            raise ValueError("Standard errors are not defined for a fit with `l1` or `over`.")
        if weighting not in (None, "frequency", "precision"):
            raise ValueError(f"`weighting` must be 'frequency' or 'precision', got {weighting!r}.")
        term, sandwich = self._term(X, y, weights, offset), as_flag(sandwich, "sandwich")
        if weighting != "precision" and weights is not None and not is_traced(term):
            check_frequencies(self._model, term, sandwich, chosen=weighting is not None)
        return standard_errors(
            self._model, term, jnp.asarray(self.solution.x), sandwich=sandwich, precision=weighting == "precision"
        )

    def summary(self, X: Any, y: Any, weights: Any = None, offset: Any = None, **options: Any) -> Summary:
        """A table to print, of names, coefficients, standard errors, z and p. It takes `standard_errors`' arguments."""
        errors = self.standard_errors(X, y, weights, offset, **options)
        names, rows = self.feature_names + ["intercept"] * self._model.intercept, len(self.solution.x)
        return Summary.of(names, self.solution.x, jnp.concatenate([errors.coef, errors.intercept[None]])[:rows])

    def leave_one_out(self, X: Any, y: Any, weights: Any = None, offset: Any = None) -> Array:
        """Each row's predicted mean had it been left out, weight and all, by one Newton step from the fit.

        It is exact for a gaussian ridge, and differentiable, so that strengths can be tuned with no folds. On tall
        data a sketch gives the leverages. A row gets NaN if its leverage is 1 to within half the dtype's digits, as
        that of a level seen once is with no penalty. It is not defined for a fit with `l1` or `over`.
        """
        if self._model.constrained:
            raise ValueError("`leave_one_out` is not defined for a fit with `l1` or `over`.")
        return leave_one_out(self._model, self._term(X, y, weights, offset), jnp.asarray(self.solution.x))

    def _encoded(self, X: Any) -> Any:
        return encode(X, self._model.schema) if self._model.schema is not None and is_frame(X) else X

    def _term(self, X: Any, y: Any, weights: Any, offset: Any) -> LinearLoss:
        check_alignment(X, y=y, weights=weights, offset=offset)
        weights = as_column(weights, "weights")
        y, offset, matrix = as_column(y, "y", weights), as_column(offset, "offset"), as_features(self, self._encoded(X))
        had = (False, False) if is_traced(self._model.extras) else self._model.extras
        given = zip(("`weights`", "`offset`"), had, (weights, offset), strict=True)
        if absent := [name for name, needed, value in given if value is None and needed]:
            warn(f"The fit had {' and '.join(absent)}, which this call lacks. Pass the same, or the result is wrong.")
        return linear_term(self._model.family.loss, matrix, y, weights, offset)


def features_per_column(fit: GLMFit) -> list[int]:
    """For each column that `X` had, how many rows of `coef` it has."""
    schema = fit._model.schema
    return [1] * len(fit.coef) if schema is None else [len(column.features) for column in schema]


def with_new_levels_ignored(fit: GLMFit, X: Any) -> Any:
    """`X` as a matrix for `fit.predict`, in which a level that the fit did not see has no effect."""
    schema = fit._model.schema
    return encode(X, schema, allow_new_levels=True) if schema is not None and is_frame(X) else X
