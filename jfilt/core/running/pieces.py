"""Drive the compiled loop from Python, a piece at a time."""

import contextlib
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np

from jfilt.core.arguments.inputs import PyTree, is_running, is_traced
from jfilt.core.arguments.memory import bytes_of
from jfilt.core.arguments.programs import Traced
from jfilt.core.running import padding
from jfilt.core.running.algorithm import Engine
from jfilt.core.running.chunks import Piece
from jfilt.core.running.loop import Plan, one_piece
from jfilt.core.running.progress import progress_bar
from jfilt.core.running.records import as_recorded
from jfilt.kernels.rows import between, joined, room_for


class Driver:
    """Takes pieces of up to `rows` rows. Shorter ones are padded, unless something is traced."""

    def __init__(
        self, engine: Engine, plan: Plan, record: Traced | None, state: Any, data: PyTree
    ) -> None:
        """`data` has rows like those to come."""
        self.engine, self.record, self.state = engine, record, state
        # Padding of the data is never read, so it counts for less than that of the trace.
        step_bytes = 0 if plan.repeat else padding.row_bytes(data) * plan.rows_per_step / 4
        steps = padding.steps_that_fit(step_bytes + _recorded_bytes(record) / plan.every)
        self.steps = steps - steps % plan.every if plan.every <= steps else steps
        self.plan = plan._replace(stride=math.gcd(plan.every, self.steps))
        self.rows, self.phase = self.steps * plan.rows_per_step, 0
        # A record of the padding may be NaN, which `jax.debug_nans` would take for a failure.
        is_checked = record is not None and (jax.debug_nans.value or jax.debug_infs.value)
        self.pads = engine.outline.takes_padding and is_running() and not is_checked
        self.traces: list[tuple[PyTree, int]] = []

    def shorter_rows(self, most_steps: int) -> int:
        """Rows for a piece of at most so many steps, in whole strides if they fit."""
        steps = min(self.steps, max(1, most_steps))
        return max(self.plan.stride, steps - steps % self.plan.stride) * self.plan.rows_per_step

    def run(self, pieces: Iterable[Piece], progress: bool, total: int | None) -> tuple[Any, PyTree]:
        """Go through the pieces, and join their traces. An error carries the result so far."""
        start, done, pending = self.state, (self.state, 0), 0
        try:
            with progress_bar(progress, "step" if self.plan.repeat else "row", total) as advance:
                for data, rows in pieces:
                    # Waiting only now lets the device work while the next piece is read.
                    advance(_finished(self.state, pending))
                    self._take(data, rows)
                    done, pending = (self.state, len(self.traces)), rows  # Ctrl-C cannot split it
                advance(_finished(self.state, pending))
        except BaseException as error:
            if total is None or done[0] is not start:
                _attach(error, done[0], self._trace(done[1]))
            raise
        return self.state, self._trace(len(self.traces))

    def _take(self, data: PyTree, rows: int) -> None:
        rest = rows % self.plan.rows_per_step
        if self.plan.repeat or not self.pads:
            self._call(self.plan, data, rows, None if self.plan.repeat and self.pads else rows)
            return
        if rows > rest:
            self._call(self.plan, padding.padded(data, self.rows), rows - rest, None)
        if rest:  # a shorter last batch has a shape of its own
            plan = self.plan._replace(batch_size=rest, stride=1)
            self._call(plan, between(data, rows - rest), rest, rest)

    def _call(self, plan: Plan, data: PyTree, rows: int, fixed_count: int | None) -> None:
        if self.phase % plan.stride:  # after a pass that ended in the middle of a stride
            plan = plan._replace(stride=1)
        slots = -(-(plan.steps(rows) if fixed_count else self.steps) // plan.every)
        place = np.array([rows, self.phase], np.int32)
        sizes = plan, slots, fixed_count
        self.state, trace = self.engine.call(one_piece, sizes, self.record, self.state, data, place)
        filled, self.phase = divmod(self.phase + plan.steps(rows), plan.every)
        if filled and self.record:
            self.traces.append((trace, filled))

    def _trace(self, pieces: int) -> PyTree:
        if self.record is None:
            return None
        parts = [between(padding.on_host(part), 0, n) for part, n in self.traces[:pieces]]
        parts = parts or [room_for(0, self.record.shapes)]
        return as_recorded(padding.on_device(joined(parts)))


def _recorded_bytes(record: Traced | None) -> int:
    """A small step keeps whole states, and a few hundred bytes allow for one."""
    return 0 if record is None else bytes_of(record.shapes) + 300


def _attach(error: BaseException, state: Any, trace: PyTree) -> None:
    vars(error)["jfilt_result"] = state, trace
    with contextlib.suppress(AttributeError):  # a frozen exception takes no note
        error.add_note("The run so far is kept: state, trace = error.jfilt_result")


def _finished(state: Any, rows: int) -> int:
    if not is_traced(state):
        jax.block_until_ready(state)
    return rows


def peek(pieces: Iterator[Piece]) -> tuple[PyTree, Iterator[Piece]]:
    """A stream's first rows, or `None`, and all its checked chunks. Errors come with those."""
    try:
        first = next(pieces, None)
    except BaseException as error:
        return None, _failing(error)
    if first is None:
        return None, iter(())
    # Only the shapes are kept, so that the chunk can be freed.
    like = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), first[0])
    return like, itertools.chain(iter([first]), pieces)


def _failing(error: BaseException) -> Iterator[Piece]:
    yield from ()
    raise error
