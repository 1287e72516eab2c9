"""Pictures of states, traces and series. They need Matplotlib, which is the `plot` extra.

Each function draws on `ax`, or on a new figure, and returns the axes.
"""

try:
    import matplotlib.pyplot  # noqa: F401
except ImportError as error:
    raise ImportError(
        'jfilt.plot needs Matplotlib. From a clone of jfilt, run pip install ".[plot]"'
    ) from error

from jfilt.plot.series import forecast, residuals
from jfilt.plot.states import band, cloud, covariance, ess, parameters, revisions

__all__ = ["band", "cloud", "covariance", "ess", "forecast", "parameters", "residuals", "revisions"]
