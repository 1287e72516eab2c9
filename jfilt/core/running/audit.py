"""Tell the user when a pass of a linearised method has ended far from its own minimum."""

import warnings
from typing import Any

import jax
import numpy as np

from jfilt.core.arguments.inputs import PyTree, count_rows, is_running
from jfilt.core.running import padding
from jfilt.core.running.algorithm import Engine
from jfilt.core.running.chunks import cut

_MOST_ERRORS = 3.0


def warn_if_astray(engine: Engine, start: Any, end: Any, data: PyTree) -> None:
    """Warn a runner's caller, if that was one healthy pass from a fresh state, outside `jit`."""
    if not (engine.outline.has_audit and is_running()):
        return
    if not (rows := count_rows(data, "data")) or np.any(start.count) or np.any(end.status):
        return
    room = padding.steps_that_fit(padding.row_bytes(data) + 16 * len(end.ceiling))
    pieces = [
        engine.call(_sums, (), end, padding.padded(piece, room), np.int32(count))
        for piece, count in cut(padding.on_host(data), rows, room)
    ]
    sums = jax.tree.map(lambda *parts: np.sum(parts, axis=0), *jax.device_get(pieces))
    if (distance := float(engine.call(_distance, (), start, end, sums))) > _MOST_ERRORS:
        warnings.warn(
            f"the estimate is about {distance:,.0f} standard errors from the minimum of this "
            "method's own cost, so its error bars do not hold: early rows were linearised far from "
            "the answer. Use jfilt.online_fit for one pass, or jfilt.fit. To skip this check, pass "
            "verify=False.",
            stacklevel=3,
        )


def _sums(value: Any, end: Any, rows: PyTree, count: Any) -> PyTree:
    return value.make().audit.sums(end, rows, count)


def _distance(value: Any, start: Any, end: Any, sums: PyTree) -> Any:
    return value.make().audit.distance(start, end, sums)
