"""Ready-made problems: simulators, and small real series."""

from jfilt.problems.dynamics import linear_gaussian, lorenz63, lorenz96, stochastic_volatility
from jfilt.problems.minima import four_minima
from jfilt.problems.regression import flat_sigmoid, highly_nonlinear, sigmoid_fit, sparse_system
from jfilt.problems.series import eur_usd, mauna_loa, nile
from jfilt.problems.signals import level_crossings, poisson_events
from jfilt.problems.structural import trend_and_season
from jfilt.problems.target import tracking, tracking_nudge

__all__ = [
    "eur_usd",
    "flat_sigmoid",
    "four_minima",
    "highly_nonlinear",
    "level_crossings",
    "linear_gaussian",
    "lorenz63",
    "lorenz96",
    "mauna_loa",
    "nile",
    "poisson_events",
    "sigmoid_fit",
    "sparse_system",
    "stochastic_volatility",
    "tracking",
    "tracking_nudge",
    "trend_and_season",
]
