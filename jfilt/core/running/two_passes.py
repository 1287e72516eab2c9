"""Go forwards through data and then back, as smoothers do."""

from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from jfilt.core.arguments.inputs import PyTree, appended, between, count_rows, is_running
from jfilt.core.arguments.memory import bytes_of
from jfilt.core.running import padding
from jfilt.core.running.chunks import cut, joined
from jfilt.core.running.compiled import Compiled
from jfilt.kernels.loops import Count, scan_rows


def there_and_back(
    call: Compiled, request: Hashable, state: Any, data: PyTree, *extras: Any
) -> tuple[Any, PyTree]:
    """The last state, and the results for frames 0 to T of the method's `passes(request)`."""
    if not is_running():
        return call(_whole, (request,), state, data, *extras)
    room = padding.steps_that_fit(padding.row_bytes(data) + 2 * bytes_of(state))
    pieces = []
    for rows, count in cut(padding.on_host(data), count_rows(data, "data"), room):
        rows = padding.padded(rows, room)
        state, frames = call(_forward, (request,), state, rows, np.int32(count))
        pieces.append((frames, rows, count))
    carry, final = call(_turn, (request,), state, *extras)
    results = [final]
    while pieces:
        frames, rows, count = pieces.pop()
        carry, found = call(_backward, (request,), carry, frames, rows, np.int32(count))
        results.append((found, count))
    parts = [between(padding.on_host(found), 0, count) for found, count in results[:0:-1]]
    parts.append(jax.tree.map(lambda leaf: leaf[None], padding.on_host(final)))
    return state, padding.on_device(joined(parts))


def _whole(value: Any, request: Hashable, state: Any, data: PyTree, *extras: Any) -> Any:
    count = count_rows(data, "data")
    last, frames = _forward(value, request, state, data, count)
    carry, final = _turn(value, request, last, *extras)
    return last, appended(_backward(value, request, carry, frames, data, count)[1], final)


def _forward(value: Any, request: Hashable, state: Any, rows: PyTree, count: Count) -> Any:
    parts = value.make().for_rows(rows)
    return scan_rows(parts.passes(request).forward, state, rows, count, small=parts.is_small)


def _turn(value: Any, request: Hashable, last: Any, *extras: Any) -> Any:
    return value.make().passes(request).turn(last, *extras)


def _backward(
    value: Any, request: Hashable, carry: Any, frames: PyTree, rows: PyTree, count: Count
) -> Any:
    parts = value.make().for_rows(rows)
    backward, small = parts.passes(request).backward, parts.is_small
    return scan_rows(backward, carry, (frames, rows), count, reverse=True, small=small)
