"""The result of `fit_glm`: its predictions, its standard errors and its leave-one-out predictions."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxsketch.base import is_traced, record, warn
from jaxsketch.inputs import as_column, as_flag, check_alignment, encode, is_frame, less_origin
from jaxsketch.objectives.data_terms import LinearLoss, linear_term
from jaxsketch.problems.glm.leave_one_out import leave_one_out
from jaxsketch.problems.glm.specification import Specification
from jaxsketch.problems.glm.standard_errors import StandardErrors, Summary, check_frequencies, standard_errors
from jaxsketch.problems.linear_model import LinearFit, as_features, linear_predictor


@record
class GLMFit(LinearFit):
    """A fitted GLM, and a pytree. If it was fitted to a frame, the columns of later frames are matched by name.

    Attributes:
        coef: The coefficients, of shape `(d,)`, or `(d, k)` for the multinomial family with `k` classes.
        intercept: A scalar, or of shape `(k,)`; zero with `intercept=False`.
        converged: Whether the solve converged.
        solution: The solver's `Solution`, whose `x` is `coef` with the intercept, if there is one, as a last row.
    """

    _model: Specification

    __repr__ = LinearFit.__repr__

    @property
    def feature_names(self) -> list[str]:
        """A name for each row of `coef`: from a frame, such as `age` and `region[west]`, or else `x0`, `x1`, etc."""
        if self._model.schema is None:
            return [f"x{index}" for index in range(self.coef.shape[self.solution.status.ndim])]
        return [name for column in self._model.schema for name in column.features]

    def predict(self, X: Any, offset: Any = None) -> Array:
        """Predict the mean of the target for each row.

        Args:
            X: An array, data frame or sparse matrix of `n` rows, with the columns that were fitted.
            offset: A scalar, or one for each row, which is added to the linear predictor.

        Returns:
            The means, of shape `(n,)`. For the logistic family they are the probabilities of the positive class, and
            for the multinomial family the probabilities of each class, of shape `(n, k)`.
        """
        check_alignment(X, offset=offset)
        fit = replace(self, intercept=self._x[-1]) if self._model.origin is not None else self
        offset = as_column(offset, "offset", may_be_nan=True)
        return self._model.family.mean(linear_predictor(fit, self._encoded(X), offset))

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
        """Standard errors of the coefficients and the intercept, from the data that was fitted.

        Classical standard errors use the Fisher information, with Pearson's dispersion for the gaussian, gamma and
        Tweedie families. A ridge adds to the information. They are not defined for a fit with `l1` or `over`.

        Args:
            X: The features that were fitted.
            y: The targets that were fitted.
            weights: The weights that were fitted, if there were any.
            offset: The offset that was fitted, if there was one.
            sandwich: Whether to give White's robust standard errors (HC0) in place of the classical ones.
            weighting: What a weight means. With "frequency", the default, a weight counts repeated rows. With
                "precision", a row is the mean of that many observations, as a proportion of trials is; these are
                statsmodels' `var_weights`.

        Returns:
            A named tuple whose fields `coef` and `intercept` are shaped like the fit's. A coefficient that the data
            does not determine gets infinity.
        """
        if self._model.constrained:
            raise ValueError("Standard errors are not defined for a fit with `l1` or `over`.")
        if weighting not in (None, "frequency", "precision"):
            raise ValueError(f"`weighting` must be 'frequency' or 'precision', got {weighting!r}.")
        term, sandwich = self._term(X, y, weights, offset), as_flag(sandwich, "sandwich")
        if weighting != "precision" and weights is not None and not is_traced(term):
            check_frequencies(self._model, term, sandwich, explicit=weighting is not None)
        return standard_errors(self._model, term, self._x, sandwich=sandwich, precision=weighting == "precision")

    def summary(self, X: Any, y: Any, weights: Any = None, offset: Any = None, **options: Any) -> Summary:
        """A table of the coefficients and their significance, to print.

        Args:
            X: The features that were fitted.
            y: The targets that were fitted.
            weights: The weights that were fitted, if there were any.
            offset: The offset that was fitted, if there was one.
            **options: `sandwich` and `weighting`, as in `standard_errors`.

        Returns:
            A named tuple that prints as a table. Its fields `names`, `coef`, `standard_errors`, `z` and `p` have an
            entry for each coefficient and intercept. `p` is two-sided, from the normal law.
        """
        errors = self.standard_errors(X, y, weights, offset, **options)
        names, rows = self.feature_names + ["intercept"] * self._model.intercept, len(self.solution.x)
        return Summary.of(names, self.solution.x, jnp.concatenate([errors.coef, errors.intercept[None]])[:rows])

    def leave_one_out(self, X: Any, y: Any, weights: Any = None, offset: Any = None) -> Array:
        """Each row's predicted mean had the row been left out, weight and all, by one Newton step from the fit.

        The step is exact for a gaussian ridge, and differentiable, so that strengths can be tuned with no folds. On
        large, tall data the leverages are estimated from a sketch. A fit with `l1` or `over` is refused.

        Args:
            X: The features that were fitted.
            y: The targets that were fitted.
            weights: The weights that were fitted, if there were any.
            offset: The offset that was fitted, if there was one.

        Returns:
            The means, shaped like `predict(X)`. A row gets NaN if its leverage is 1 to within half the dtype's digits.
            With no penalty, that happens to the only row that has some level of a category.
        """
        if self._model.constrained:
            raise ValueError("`leave_one_out` is not defined for a fit with `l1` or `over`.")
        return leave_one_out(self._model, self._term(X, y, weights, offset), self._x)

    @property
    def _x(self) -> Array:
        """`solution.x`, with the intercept that goes with `_encoded` features."""
        x = jnp.asarray(self.solution.x)
        return x if self._model.origin is None else x.at[-1].set(self._model.intercept_at_origin)

    def _encoded(self, X: Any) -> Any:
        """`X` as the fitted features were read: a frame encoded, and any origin subtracted."""
        X = encode(X, self._model.schema) if self._model.schema is not None and is_frame(X) else X
        return X if self._model.origin is None else less_origin(X, self._model.origin, "X")

    def _term(self, X: Any, y: Any, weights: Any, offset: Any) -> LinearLoss:
        """The loss on the fitted data, given again. Warns if the fit had weights or an offset that is missing here."""
        check_alignment(X, y=y, weights=weights, offset=offset)
        weights = as_column(weights, "weights")
        y, offset, matrix = as_column(y, "y", weights), as_column(offset, "offset"), as_features(self, self._encoded(X))
        had = (False, False) if is_traced(self._model.extras) else self._model.extras
        given = zip(("`weights`", "`offset`"), had, (weights, offset), strict=True)
        if absent := [name for name, needed, value in given if value is None and needed]:
            warn(f"The fit had {' and '.join(absent)}, which this call lacks. Pass the same, or the result is wrong.")
        return linear_term(self._model.family.loss, matrix, y, weights, offset)


def features_per_column(fit: GLMFit) -> list[int]:
    """For each column of the fitted `X`, its number of rows in `coef`. A categorical column may have several."""
    schema = fit._model.schema
    return [1] * len(fit.coef) if schema is None else [len(column.features) for column in schema]


def with_new_levels_ignored(fit: GLMFit, X: Any) -> Any:
    """`X` as a matrix for `fit.predict`, in which a level that the fit did not see has no effect."""
    schema = fit._model.schema
    return encode(X, schema, allow_new_levels=True) if schema is not None and is_frame(X) else X
