"""Estimators for scikit-learn, which learn from rows as they come and say how sure they are."""

from jfilt.adapters.kalman_classifier import KalmanClassifier
from jfilt.adapters.kalman_regressor import KalmanRegressor

__all__ = ["KalmanClassifier", "KalmanRegressor"]
