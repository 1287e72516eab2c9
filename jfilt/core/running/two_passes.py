"""Go forwards through data, and then back as smoothers do."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jfilt.core.arguments.inputs import PyTree, count_rows, is_running
from jfilt.core.arguments.memory import bytes_of
from jfilt.core.running import padding
from jfilt.core.running.chunks import cut
from jfilt.core.running.compiled import Compiled
from jfilt.core.running.parts import Parts, Request
from jfilt.kernels.loops import Count, scan_recalling, scan_rows
from jfilt.kernels.rows import appended, between, joined, last_row


def there_and_back(
    call: Compiled, request: Request, in_pieces: bool, state: Any, data: PyTree, *extras: Any
) -> tuple[Any, PyTree]:
    """The last state, and the results for frames 0 to T of the method's `passes(request)`."""
    if not in_pieces:
        return call(_whole, (request,), state, data, *extras)
    step_bytes = padding.row_bytes(data) + 2 * bytes_of(state) * max(1, request.num_paths // 4)
    # Each piece has work of its own, which large states must share among enough steps.
    room = max(padding.steps_that_fit(step_bytes), padding.steps_that_fit(step_bytes / 16, 300))
    pieces = []
    for rows, count in _pieces(data, room):
        state, frames = call(_forward, (request,), state, rows, count)
        pieces.append((frames, rows, count))
    carry, final = call(_turn, (request,), state, *extras)
    results = [(jax.tree.map(lambda leaf: leaf[None], padding.on_host(final)), 1)]
    while pieces:
        frames, rows, count = pieces.pop()
        carry, found = call(_backward, (request,), carry, frames, rows, count)
        results.append((found, count))
    return state, _rejoined(results[::-1])


def forwards(call: Compiled, body: Any, state: Any, data: PyTree) -> tuple[Any, PyTree]:
    """Scan `body(parts, state, row) -> (state, result)`, a module's own function, over data."""
    if not (is_running() and count_rows(data, "data")):
        return call(_each, (body,), state, data)
    results = []
    for rows, count in _pieces(
        data, padding.steps_that_fit(8 * padding.row_bytes(data) + bytes_of(state))
    ):
        state, found = call(_each, (body,), state, rows, count)
        results.append((found, count))
    return state, _rejoined(results)


def _rejoined(pieces: list[tuple[PyTree, Any]]) -> PyTree:
    parts = [between(padding.on_host(rows), 0, count) for rows, count in pieces]
    return padding.on_device(joined(parts))


def _pieces(data: PyTree, room: int) -> Iterator[tuple[PyTree, Any]]:
    for rows, count in cut(padding.on_host(data), count_rows(data, "data"), room):
        yield padding.padded(rows, room), np.int32(count)


def _each(value: Any, body: Any, state: Any, rows: PyTree, count: Count | None = None) -> Any:
    count = count_rows(rows, "data") if count is None else count
    return scan_rows(functools.partial(body, value.make()), state, rows, count)


def _whole(value: Any, request: Request, state: Any, data: PyTree, *extras: Any) -> Any:
    count = count_rows(data, "data")
    last, frames = _forward(value, request, state, data, count)
    carry, final = _turn(value, request, last, *extras)
    return last, appended(_backward(value, request, carry, frames, data, count)[1], final)


def _forward(value: Any, request: Request, state: Any, rows: PyTree, count: Count) -> Any:
    parts = value.make().for_rows(rows)
    forward = parts.passes(request).forward
    if parts.in_parallel and count:
        states, frames = parts.in_parallel(forward, state, rows)
        return last_row(states), frames
    return _scan(parts, forward, state, rows, count, small=parts.is_small)


def _turn(value: Any, request: Request, last: Any, *extras: Any) -> Any:
    return value.make().passes(request).turn(last, *extras)


def _backward(
    value: Any, request: Request, carry: Any, frames: PyTree, rows: PyTree, count: Count
) -> Any:
    parts = value.make().for_rows(rows)
    passes = parts.passes(request)
    if passes.in_parallel:
        return None, passes.in_parallel(carry, (frames, rows))
    small = parts.is_small and passes.is_plain
    return _scan(parts, passes.backward, carry, (frames, rows), count, small=small, reverse=True)


def _scan(parts: Parts, body: Any, *over: Any, small: bool, reverse: bool = False) -> Any:
    carry, rows, count = over
    if parts.recalling:
        return scan_recalling(body, carry, rows, count, reverse)
    return scan_rows(
        lambda *args: body(*args)[:2], carry, rows, count, reverse=reverse, small=small
    )
