"""Linear regression for scikit-learn, as a square-root information filter.

The estimators work in NumPy: scikit-learn's users expect float64, and a search over pipelines
changes the number of features too often to compile for each.
"""

# mypy: disable-error-code="import-untyped"
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from jfilt.core.arguments.options import as_positive


class KalmanRegressor(RegressorMixin, BaseEstimator):
    """A linear model that learns its noise level, and gives error bars.

    `partial_fit` on any pieces, in any order, gives what `fit` gives on them all, in memory that
    does not grow. Features need no scaling.

    Args:
        alpha: The weight of a prior that each standardised coefficient is zero, in rows. The
            default only settles what the data leave open.

    Attributes:
        coef_: One coefficient for each feature; `coef_std_` has their standard errors.
        intercept_: The prediction at zero.
        noise_var_: The variance of y about the model. It is infinite until a row is left over.

    >>> from jfilt.sklearn import KalmanRegressor
    >>> model = KalmanRegressor().fit([[0], [1], [2], [3]], [1.0, 3.1, 4.9, 7.2])
    >>> mean, std = model.predict([[4]], return_std=True)
    >>> print(f"{mean[0]:.2f} ± {std[0]:.2f}")
    9.15 ± 0.23
    """

    def __init__(self, alpha: float = 1e-6) -> None:
        self.alpha = alpha

    def fit(self, X: Any, y: Any) -> Self:
        """Learn from these rows alone."""
        return self._learn(X, y, anew=True)

    def partial_fit(self, X: Any, y: Any) -> Self:
        """Learn from these rows too."""
        return self._learn(X, y, anew=not hasattr(self, "coef_"))

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The mean of y and, with `return_std`, the standard deviation of a new y about it."""
        check_is_fitted(self)
        offsets = validate_data(self, X, reset=False, dtype=np.float64) - self._centre[:-1]
        mean = offsets @ self.coef_ + self._centre[-1]
        if not return_std:
            return mean
        leverage = np.sum((offsets @ self._root) ** 2, axis=1) + 1 / self.n_samples_seen_
        return mean, np.sqrt(self.noise_var_ * (1 + leverage))

    def _learn(self, X: Any, y: Any, anew: bool) -> Self:
        alpha = float(as_positive(self.alpha, "alpha"))
        rows = np.column_stack(
            validate_data(self, X, y, reset=anew, dtype=np.float64, y_numeric=True)
        )
        if anew:
            size = rows.shape[1] + 1
            self._origin, self._factor = rows[0].copy(), np.zeros((size, size))
            self.n_samples_seen_ = 0
        rows = np.column_stack([np.ones(len(rows)), rows - self._origin])
        self._factor = np.asarray(np.linalg.qr(np.vstack([self._factor, rows]), mode="r"))
        self.n_samples_seen_ += len(rows)
        self._solve(alpha)
        return self

    def _solve(self, alpha: float) -> None:
        """The factor's first row holds the means, and the rest is a root of the scatter."""
        self._centre = self._origin + self._factor[0, 1:] / self._factor[0, 0]
        features, target = self._factor[1:, 1:-1], self._factor[1:, -1]
        scales = np.linalg.norm(features, axis=0) / self.n_samples_seen_**0.5
        scales[scales == 0] = 1
        left, strengths, right = np.linalg.svd(features / scales, full_matrices=False)
        spreads = (strengths**2 + alpha) ** -0.5
        self._root = right.T * spreads / scales[:, None]
        self.coef_ = self._root @ (strengths * spreads * (target @ left))
        self.intercept_ = self._centre[-1] - self._centre[:-1] @ self.coef_
        spare = self.n_samples_seen_ - 1 - np.sum((strengths * spreads) ** 2)
        squares = np.sum((target - features @ self.coef_) ** 2)
        self.noise_var_ = squares / spare if spare > 0.5 else np.inf
        self.coef_std_ = np.sqrt(self.noise_var_) * np.linalg.norm(self._root, axis=1)
