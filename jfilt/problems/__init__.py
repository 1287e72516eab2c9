"""Ready-made problems: simulators, and small real series."""

from jfilt.problems.regression import sigmoid_fit, sparse_system
from jfilt.problems.series import mauna_loa

__all__ = ["mauna_loa", "sigmoid_fit", "sparse_system"]
