"""`fit_glm` as scikit-learn estimators. This module alone needs scikit-learn."""

from typing import Any, Self

import jax
import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_consistent_length, check_is_fitted, column_or_1d, validate_data

from jaxsketch.inputs import as_column, check_alignment, is_frame
from jaxsketch.problems.glm.fit import fit_glm
from jaxsketch.problems.glm.result import features_per_column, with_new_levels_ignored

__all__ = ["GLMClassifier", "GLMRegressor"]


class _GLM(BaseEstimator):
    """What the two estimators share: scikit-learn's input checks, and the calls to `fit_glm` and `predict`."""

    rescue = True  # For an estimator that was pickled by a release without this parameter.

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _table(self, X: Any, reset: bool) -> Any:
        """`X` after scikit-learn's checks. A frame stays a frame, so that `fit_glm` can encode its categories.

        `reset` records the columns, as `fit` must, and otherwise they are compared with the recorded columns.
        """
        return validate_data(
            self, X, reset=reset, accept_sparse="csr", dtype=[np.float64, np.float32], skip_check_array=is_frame(X)
        )

    def _targets(self, X: Any, y: Any, numeric: bool = False) -> Any:
        """`y` as a vector, after scikit-learn's checks. `numeric` says that the targets are numbers, and not labels."""
        if y is None:
            raise ValueError(f"{type(self).__name__} requires y to be passed, but the target y is None.")
        check_alignment(X, y=y)
        y = as_column(y, "y") if numeric and hasattr(y, "to_numpy") and not is_frame(y) else y
        y = column_or_1d(check_array(y, ensure_2d=False, dtype=None, input_name="y"), warn=True)
        check_consistent_length(X, y)
        return y

    def _fit(self, X: Any, y: Any, family: Any, sample_weight: Any, offset: Any, **fit_options: Any) -> Self:
        options = {name: value for name, value in self.get_params(deep=False).items() if name != "family"}
        check_alignment(X, sample_weight=sample_weight)
        weights = None if sample_weight is None else np.asarray(as_column(sample_weight, "sample_weight"))
        weights = weights if weights is None or weights.ndim else np.full(len(y), weights)
        # scikit-learn's users expect the digits of their float64 data.
        with jax.enable_x64(True):
            self.fit_ = jax.device_get(fit_glm(X, y, family, weights=weights, offset=offset, **options, **fit_options))
        self.n_iter_ = int(self.fit_.solution.num_steps)
        by_column = np.split(self.fit_.coef, np.cumsum(features_per_column(self.fit_))[:-1])
        self.column_importances_ = np.array([np.abs(part).max(initial=0.0) for part in by_column])
        return self

    def _predict(self, X: Any, offset: Any) -> Any:
        check_is_fitted(self)
        check_alignment(X, offset=offset)
        # A rare level may fall wholly into one fold of a cross-validation, which has to get a score all the same.
        matrix = with_new_levels_ignored(self.fit_, self._table(X, reset=False))
        with jax.enable_x64(True):
            return np.array(self.fit_.predict(matrix, offset))


class GLMRegressor(RegressorMixin, _GLM):
    """`fit_glm` as a scikit-learn regressor. Data in float64 is fitted in float64.

    Args:
        family: "gaussian", "logistic", "poisson", "gamma", or one of `js.families`.
        l2: The ridge strength: a scalar, or one for each coefficient. It defaults to 1, as in scikit-learn's
            `LogisticRegression`, so that wide or separable data has one fit.
        l1: The strength of the l1 penalty: a scalar, one for each coefficient, or None.
        intercept: Whether to fit an intercept, which is not penalized.
        over: A set from `js.sets` to which the coefficients are confined. It cannot be used with `l1`.
        sketch: One of `js.sketches`, or None to choose from the shape of the data.
        tol: The gap at which to stop, as in `minimize`.
        max_steps: The limit on the Newton steps, as in `minimize`.
        key: An integer or a JAX key, which seeds the sketches.
        rescue: Whether to allow the slower method for singular and badly scaled problems, as in `minimize`.

    Attributes:
        coef_: One coefficient for each of `fit_.feature_names`.
        intercept_: The intercept, a float.
        column_importances_: For each column of `X`, the largest absolute value of its coefficients, of which a
            categorical column has several.
        n_iter_: The Newton steps taken.
        fit_: The `GLMFit`.
    """

    def __init__(
        self,
        family: Any = "gaussian",
        *,
        l2: Any = 1.0,
        l1: Any = None,
        intercept: bool = True,
        over: Any = None,
        sketch: Any = None,
        tol: Any = None,
        max_steps: int | None = None,
        key: Any = 0,
        rescue: bool = True,
    ) -> None:
        self.family, self.l2, self.l1, self.intercept, self.over = family, l2, l1, intercept, over
        self.sketch, self.tol, self.max_steps, self.key, self.rescue = sketch, tol, max_steps, key, rescue

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.family != "gaussian"
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> Self:
        """Fit the model to the data.

        Args:
            X: An `(n, d)` array, data frame or sparse matrix. A frame's text and categorical columns are one-hot
                encoded.
            y: The `n` targets.
            sample_weight: A scalar, or one weight for each row. A weight of 2 counts the row twice.
            offset: A scalar, or one for each row, which is added to the linear predictor.

        Returns:
            The estimator itself.
        """
        if self.family == "multinomial":
            raise ValueError("`family` must have one number as its mean. For classes, use `GLMClassifier`.")
        X = self._table(X, reset=True)
        self._fit(X, self._targets(X, y, numeric=True).astype(float), self.family, sample_weight, offset)
        self.coef_, self.intercept_ = self.fit_.coef, float(self.fit_.intercept)
        return self

    def predict(self, X: Any, offset: Any = None) -> Any:
        """Predict the mean of the target for each row.

        Args:
            X: `n` rows with the columns that were fitted. A level of a category that `fit` did not see has no effect.
            offset: A scalar, or one for each row, which is added to the linear predictor.

        Returns:
            A NumPy array of `n` means.
        """
        return self._predict(X, offset)


class GLMClassifier(ClassifierMixin, _GLM):
    """Logistic regression for two classes and multinomial for more, with labels of any kind.

    Args:
        l2: The ridge strength: a scalar, or one for each coefficient. It defaults to 1, as in scikit-learn's
            `LogisticRegression`, so that wide or separable data has one fit.
        l1: The strength of the l1 penalty: a scalar, one for each coefficient, or None.
        intercept: Whether to fit an intercept, which is not penalized.
        over: A set from `js.sets` to which the coefficients are confined. It cannot be used with `l1`.
        sketch: One of `js.sketches`, or None to choose from the shape of the data.
        tol: The gap at which to stop, as in `minimize`.
        max_steps: The limit on the Newton steps, as in `minimize`.
        key: An integer or a JAX key, which seeds the sketches.
        rescue: Whether to allow the slower method for singular and badly scaled problems, as in `minimize`.

    Attributes:
        classes_: The labels, sorted.
        coef_: The coefficients, of shape `(1, d)` for two classes, and `(k, d)` for more.
        intercept_: The intercepts, of shape `(1,)` or `(k,)`.
        column_importances_: For each column of `X`, the largest absolute value of its coefficients, of which a
            categorical column has several.
        n_iter_: The Newton steps taken.
        fit_: The `GLMFit`.
    """

    def __init__(
        self,
        *,
        l2: Any = 1.0,
        l1: Any = None,
        intercept: bool = True,
        over: Any = None,
        sketch: Any = None,
        tol: Any = None,
        max_steps: int | None = None,
        key: Any = 0,
        rescue: bool = True,
    ) -> None:
        self.l2, self.l1, self.intercept, self.over = l2, l1, intercept, over
        self.sketch, self.tol, self.max_steps, self.key, self.rescue = sketch, tol, max_steps, key, rescue

    def fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> Self:
        """Fit the model to the data.

        Args:
            X: An `(n, d)` array, data frame or sparse matrix. A frame's text and categorical columns are one-hot
                encoded.
            y: The `n` labels, of at least two classes.
            sample_weight: A scalar, or one weight for each row. A weight of 2 counts the row twice.
            offset: A scalar, or one for each row, which is added to the linear predictor.

        Returns:
            The estimator itself.
        """
        X = self._table(X, reset=True)
        check_classification_targets(y := self._targets(X, y))
        self.classes_, labels = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise ValueError("`y` must hold more than one class.")
        count = len(self.classes_) if len(self.classes_) > 2 else None
        self._fit(X, labels, "multinomial" if count else "logistic", sample_weight, offset, num_classes=count)
        self.coef_, self.intercept_ = np.atleast_2d(self.fit_.coef.T), np.atleast_1d(self.fit_.intercept)
        return self

    def predict_proba(self, X: Any, offset: Any = None) -> Any:
        """Predict each row's probability of each class.

        Args:
            X: `n` rows with the columns that were fitted. A level of a category that `fit` did not see has no effect.
            offset: A scalar, or one for each row, which is added to the linear predictor.

        Returns:
            A NumPy array of shape `(n, k)`, with a column for each of `classes_`.
        """
        probabilities = self._predict(X, offset)
        return probabilities if probabilities.ndim == 2 else np.stack([1 - probabilities, probabilities], axis=1)

    def predict(self, X: Any, offset: Any = None) -> Any:
        """Predict each row's most probable label.

        Args:
            X: `n` rows with the columns that were fitted. A level of a category that `fit` did not see has no effect.
            offset: A scalar, or one for each row, which is added to the linear predictor.

        Returns:
            A NumPy array of `n` labels from `classes_`.
        """
        probabilities = self.predict_proba(X, offset)
        return self.classes_[probabilities.argmax(1)]
