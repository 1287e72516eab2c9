"""What a filter says of a whole series: its past frames, its residuals and its future."""

from typing import Any

import jax

from jfilt.core.arguments.inputs import PyTree, as_data, count_rows
from jfilt.core.arguments.precision import warn_if_rounded
from jfilt.core.running.algorithm import Algorithm, check_algorithm
from jfilt.core.running.prediction import Estimate
from jfilt.core.states.health import warn_if_unhealthy


def smooth(algo: Algorithm, state: Any, data: PyTree) -> Estimate:
    """The `estimate` and `std` of frames 0 to T given all T data. Frame 0 is `state`'s own.

    It keeps every step's belief, so its memory grows with the data. Warns if a step fails;
    that step's frame repeats the one before it.

    >>> import jfilt
    >>> algo = jfilt.kalman_filter(jfilt.GaussianModel(0, 1, 1, 1, 1, 1))
    >>> print(*(f"{x:.1f}" for x in jfilt.smooth(algo, algo.init(), [3.0]).estimate))
    1.0 2.0
    """
    check_algorithm(algo)
    if algo.smoother is None:
        raise TypeError("algo must be a filter or a streaming solver, which have past frames")
    data = as_data(data, "data")
    if count_rows(data, "data") == 0:
        return jax.tree.map(lambda leaf: leaf[None], Estimate(state.estimate, state.std))
    warn_if_rounded(data)
    last, smoothed = algo.smoother(state, data)
    warn_if_unhealthy(last)
    return smoothed
