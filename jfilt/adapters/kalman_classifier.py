"""Logistic regression for scikit-learn, as an iterated information filter."""

# mypy: disable-error-code="import-untyped"
import warnings
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.multiclass import check_classification_targets, unique_labels
from sklearn.utils.validation import check_is_fitted, validate_data

from jfilt.core.arguments.options import as_positive, as_size

_MOST_STEPS, _TOLERANCE = 200, 1e-12
_INTERCEPT_VAR = 100.0  # of a logit at the features' mean


class KalmanClassifier(ClassifierMixin, BaseEstimator):
    """Logistic regression whose probabilities allow for its own uncertainty.

    The latest rows are kept whole and fitted anew. Older ones are folded into a Gaussian belief
    about the estimate of their time, so memory does not grow. Features need no scaling.

    Args:
        prior_var: The prior variance of each standardised coefficient.
        block_size: How many rows are kept whole. More bring `partial_fit` nearer to `fit`,
            above all if the rows are sorted.

    Attributes:
        coef_: A row for each class, or one row for two; `coef_std_` has their standard errors.
        intercept_: The logits at zero.

    >>> from jfilt.sklearn import KalmanClassifier
    >>> model = KalmanClassifier().fit([[0], [1], [2], [3]], ["no", "no", "yes", "yes"])
    >>> print(model.predict([[0.5], [2.5]]))
    ['no' 'yes']
    """

    def __init__(self, prior_var: float = 4.0, block_size: int = 1024) -> None:
        self.prior_var, self.block_size = prior_var, block_size

    def fit(self, X: Any, y: Any) -> Self:
        """Learn from these rows alone."""
        return self._learn(X, y, None, anew=True)

    def partial_fit(self, X: Any, y: Any, classes: Any = None) -> Self:
        """Learn from these rows too. The first call needs all the `classes` that may come."""
        anew = not hasattr(self, "coef_")
        if anew and classes is None:
            raise ValueError("classes must be passed on the first call to partial_fit")
        if not (anew or classes is None or np.array_equal(unique_labels(classes), self.classes_)):
            raise ValueError(f"classes must stay {self.classes_}, got {classes}")
        return self._learn(X, y, classes, anew)

    def decision_function(self, X: Any, return_std: bool = False) -> Any:
        """The logits, drawn towards zero as far as they are uncertain, and that uncertainty.

        See MacKay, "The evidence framework applied to classification networks".
        """
        check_is_fitted(self)
        rows = self._design(validate_data(self, X, reset=False, dtype=np.float64))
        variances = np.column_stack([np.sum(rows @ cov * rows, axis=1) for cov in self._covs])
        # One factor for all classes, which keeps their order. Two of them differ by two errors.
        spread = variances.mean(axis=1, keepdims=True) * min(len(self._covs), 2)
        found = rows @ self._weights.T / np.sqrt(1 + np.pi / 8 * spread), np.sqrt(variances)
        logits, std = (part[:, 0] if len(self._covs) == 1 else part for part in found)
        return (logits, std) if return_std else logits

    def predict_proba(self, X: Any) -> np.ndarray:
        """Each class's probability, in the order of `classes_`."""
        logits = self.decision_function(X)
        return np.exp(_log_probabilities(logits.reshape(len(logits), -1)))

    def predict(self, X: Any) -> np.ndarray:
        """The likeliest class."""
        likeliest = np.argmax(self.predict_proba(X), axis=1)
        return self.classes_[likeliest]

    def _design(self, X: np.ndarray) -> np.ndarray:
        return np.column_stack([X - self._origin, np.ones(len(X))])

    def _begin(self, X: np.ndarray, classes: np.ndarray) -> None:
        if len(classes) < 2:
            raise ValueError(f"there must be at least two classes, got one class: {classes}")
        self.classes_, self._origin, width = classes, X[0].copy(), X.shape[1] + 1
        self._weights = np.zeros((len(classes) if len(classes) > 2 else 1, width))
        self._pull = np.zeros(self._weights.size)
        self._information = np.zeros((self._weights.size,) * 2)
        self._rows, self._hot = np.zeros((0, width)), np.zeros((0, len(classes)), bool)
        self._moments = np.zeros((2, width))

    def _learn(self, X: Any, y: Any, classes: Any, anew: bool) -> Self:
        kept = as_size(self.block_size, "block_size")
        prior_var = float(as_positive(self.prior_var, "prior_var"))
        X, y = validate_data(self, X, y, reset=anew, dtype=np.float64)
        check_classification_targets(y)
        if anew:
            self._begin(X, unique_labels(y if classes is None else classes))
        hot = y[:, None] == self.classes_[None, :]
        if not hot.any(axis=1).all():
            raise ValueError(f"y holds {y[~hot.any(axis=1)][0]}, which is not in {self.classes_}")
        rows = self._design(X)
        self._moments = self._moments + np.stack([rows.sum(axis=0), (rows**2).sum(axis=0)])
        rows, hot = np.vstack([self._rows, rows]), np.vstack([self._hot, hot])
        prior = np.kron(np.eye(len(self._weights)), self._prior_information(prior_var))
        self._report(self._minimize(rows, hot, prior + self._information))
        _, gradient, information = _expansion(self._weights, rows[:-kept], hot[:-kept])
        self._information = self._information + information
        self._pull = self._pull + information @ self._weights.ravel() - gradient
        self._rows, self._hot = rows[-kept:].copy(), hot[-kept:].copy()
        return self

    def _prior_information(self, prior_var: float) -> np.ndarray:
        mean, square = self._moments / self._moments[0, -1]
        variances = (square - mean**2)[:-1]
        slopes = np.append(np.where(variances > 0, variances, 1) / prior_var, 0)
        return np.diag(slopes) + np.outer(mean, mean) / _INTERCEPT_VAR

    def _minimize(self, rows: np.ndarray, hot: np.ndarray, known: np.ndarray) -> np.ndarray:
        """Newton's method, halving a step that fails. Returns the information at the minimum."""
        best, step, lowest = self._weights.ravel(), np.zeros(self._weights.size), np.inf
        for _ in range(_MOST_STEPS):
            trial = best + step
            cost, gradient, information = _expansion(trial.reshape(self._weights.shape), rows, hot)
            cost += trial @ (known @ trial / 2 - self._pull)
            if cost > lowest + 1e-10 * abs(lowest):
                step = step / 2
                continue
            gradient, curvature = gradient + known @ trial - self._pull, information + known
            best, lowest, step = trial, cost, -_solve(curvature, gradient[:, None])[:, 0]
            if -gradient @ step < _TOLERANCE:
                break
        else:
            warnings.warn("the fit did not converge: lower prior_var", ConvergenceWarning, 4)
        self._weights = best.reshape(self._weights.shape)
        return curvature

    def _report(self, information: np.ndarray) -> None:
        count, width = self._weights.shape
        cov = _solve(information, np.eye(len(information))).reshape(count, width, count, width)
        self._covs = np.einsum("kikj->kij", cov)
        if count > 1:  # what all logits share changes nothing
            self._covs = self._covs - cov.mean(axis=(0, 2))
        self.coef_ = self._weights[:, :-1]
        self.intercept_ = self._weights[:, -1] - self.coef_ @ self._origin
        self.coef_std_ = np.sqrt(np.einsum("kii->ki", self._covs)[:, :-1])


def _log_probabilities(logits: np.ndarray) -> np.ndarray:
    if logits.shape[1] == 1:
        logits = np.column_stack([np.zeros(len(logits)), logits])
    return logits - np.logaddexp.reduce(logits, axis=1, keepdims=True)


def _expansion(weights: np.ndarray, rows: np.ndarray, hot: np.ndarray) -> tuple[Any, ...]:
    """The rows' negative log-likelihood, with its gradient and Hessian."""
    count, logs = len(weights), _log_probabilities(rows @ weights.T)
    chances = np.exp(logs[:, -count:])
    weighted = (chances[:, :, None] * rows[:, None, :]).reshape(len(rows), weights.size)
    same_class = np.kron(np.eye(count), np.ones((rows.shape[1],) * 2))
    hessian = same_class * np.tile(weighted.T @ rows, count) - weighted.T @ weighted
    return -logs[hot].sum(), ((chances - hot[:, -count:]).T @ rows).ravel(), hessian


def _solve(matrix: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Whatever the features' units."""
    scales = np.sqrt(np.diag(matrix))[:, None]
    return np.linalg.solve(matrix / scales / scales.T, columns / scales) / scales
