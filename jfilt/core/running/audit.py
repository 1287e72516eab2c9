"""Tell the user when a pass of a linearised method has ended far from its own minimum."""

import warnings
from typing import Any

import numpy as np

from jfilt.core.arguments.inputs import PyTree, count_rows, is_running
from jfilt.core.arguments.memory import bytes_of
from jfilt.core.running import padding
from jfilt.core.running.algorithm import Engine
from jfilt.core.running.chunks import cut
from jfilt.core.states.printing import as_vector

_MOST_ERRORS = 3.0


def warn_if_astray(engine: Engine, start: Any, end: Any, data: PyTree) -> None:
    """Warn a runner's caller, if that was one healthy pass from a fresh state, outside `jit`."""
    if not (engine.outline.has_slope and is_running()):
        return
    if not (rows := count_rows(data, "data")) or np.any(start.count) or np.any(end.status):
        return
    room = padding.steps_that_fit(padding.row_bytes(data) + 2 * bytes_of(end.mean))
    estimate = end.estimate  # which may take work to read
    slopes = [
        engine.call(_slope, (), estimate, padding.padded(piece, room), np.int32(count))
        for piece, count in cut(padding.on_host(data), rows, room)
    ]
    if (distance := _distance(start, end, sum(map(as_vector, slopes)))) > _MOST_ERRORS:
        warnings.warn(
            f"the estimate is about {distance:,.0f} standard errors from the minimum of this "
            "method's own cost, so its error bars do not hold: early rows were linearised far from "
            "the answer. Use jfilt.online_fit for one pass, or jfilt.fit. To skip this check, pass "
            "verify=False.",
            stacklevel=3,
        )


def _slope(value: Any, params: PyTree, rows: PyTree, count: Any) -> Any:
    return value.make().slope(params, rows, count)


def _distance(start: Any, end: Any, slope: Any) -> float:
    """A Newton step by the state's own covariance, in the entry that it would move furthest."""
    mean, root = as_vector(end.estimate), np.asarray(end.root, float)
    slope = slope + _precision_times(np.asarray(start.root, float), mean - as_vector(start.mean))
    # No estimate can be nearer than its own rounding.
    step = np.abs(root @ (slope @ root)) - 8 * np.finfo(end.root.dtype).eps * np.abs(mean)
    std = np.linalg.norm(root, axis=1)
    return float(np.max(step[std > 0] / std[std > 0], initial=0))


def _precision_times(root: np.ndarray, vector: np.ndarray) -> np.ndarray:
    std = np.linalg.norm(root, axis=1)
    scale = np.where(std > 0, std, np.inf)
    if np.count_nonzero(root) == np.count_nonzero(np.diag(root)):
        return vector / scale**2
    inverse = np.linalg.pinv(root / scale[:, None]) / scale
    return (inverse @ vector) @ inverse
