"""The compiled loops under all the runners."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfilt.core.arguments.inputs import PyTree
from jfilt.core.arguments.programs import Traced
from jfilt.core.running.parts import Parts
from jfilt.kernels.loops import Count
from jfilt.kernels.rows import room_for, slice_rows, with_row


class Plan(NamedTuple):
    """How to go through data.

    Attributes:
        stride: Steps taken between looks at whether a record is due. It divides `every`.
        repeat: Whether each step gets the whole of the data rather than its next rows.
    """

    every: int
    batch_size: int | None
    repeat: bool = False
    stride: int = 1

    @property
    def rows_per_step(self) -> int:
        return self.batch_size or 1

    def steps(self, rows: Any) -> Any:
        return -(-rows // self.rows_per_step)


def shuffled(data: PyTree, key: Array, pass_index: Array | int, rows: int) -> PyTree:
    order = jax.random.permutation(jax.random.fold_in(key, pass_index), rows)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[order], data)


class _Progress(NamedTuple):
    state: Any
    trace: PyTree
    steps: Any  # since the last record before this loop


def whole_run(
    value: Any,
    plan: Plan,
    rows: int,
    passes: int,
    record: Traced | None,
    state: Any,
    data: PyTree,
    shuffle: Array | None,
) -> tuple[Any, PyTree]:
    """Make passes over `rows` rows, in loops of a fixed length that can be differentiated."""
    loop = _Loop.of(value, plan, record, data)
    is_parallel = loop.parts.in_parallel and plan.batch_size is None and not plan.repeat
    if passes == 1 and rows and (loop.records_each_row or is_parallel):
        ordered = data if shuffle is None else shuffled(data, shuffle, 0, rows)
        state, trace = loop.parts.each_row(state, ordered, rows, record)
        return state, jax.tree.map(lambda leaf: leaf[plan.every - 1 :: plan.every], trace)

    def one_pass(now: _Progress, index: Array | int) -> tuple[_Progress, None]:
        ordered = data if shuffle is None else shuffled(data, shuffle, index, rows)
        return loop.through(now, ordered, rows), None

    now = loop.start(state, plan.steps(rows) * passes // plan.every, 0)
    if rows:
        now = lax.scan(one_pass, now, jnp.arange(passes))[0] if passes > 1 else one_pass(now, 0)[0]
    return now.state, now.trace


def one_piece(
    value: Any,
    plan: Plan,
    slots: int,
    fixed_count: int | None,
    record: Traced | None,
    state: Any,
    data: PyTree,
    place: Array,
) -> tuple[Any, PyTree]:
    """Go through `place[0]` rows, `place[1]` steps after a record, into a trace of `slots`."""
    loop, count = _Loop.of(value, plan, record, data), fixed_count or place[0]
    if loop.records_each_row:
        return loop.parts.each_row(state, data, count, record)
    return loop.through(loop.start(state, slots, place[1]), data, count)[:2]


class _Loop(NamedTuple):
    parts: Parts
    plan: Plan
    record: Any

    @classmethod
    def of(cls, value: Any, plan: Plan, record: Traced | None, data: PyTree) -> "_Loop":
        return cls(value.make() if plan.repeat else value.make().for_rows(data), plan, record)

    @property
    def records_each_row(self) -> bool:
        return self.record is not None and self.plan[:3] == (1, None, False)

    def start(self, state: Any, slots: int, phase: Any) -> _Progress:
        trace = self.record and room_for(slots, jax.eval_shape(self.record, state))
        return _Progress(state, trace, jnp.asarray(phase, jnp.int32))

    def through(self, now: _Progress, data: PyTree, count: Count) -> _Progress:
        if not any(map(len, jax.tree.leaves(now.trace))):
            return now._replace(state=self.advanced(now.state, data, count))
        size = self.plan.stride * self.plan.rows_per_step

        def stride(index: Any, now: _Progress, length: Count) -> _Progress:
            room = length if isinstance(length, int) else size
            rows = data if self.plan.repeat else slice_rows(data, index * size, room)
            state = self.advanced(now.state, rows, length)
            return self.noted(
                _Progress(state, now.trace, now.steps + self.plan.steps(length)), length
            )

        def any_stride(index: Array, now: _Progress) -> _Progress:
            is_whole = self.plan.stride == 1 and not (self.parts.sweep or self.parts.hasty)
            return stride(index, now, size if is_whole else jnp.minimum(size, count - index * size))

        if not isinstance(count, int):
            return lax.fori_loop(np.int32(0), -(-count // size), any_stride, now)
        whole, rest = divmod(count, size)
        now = lax.fori_loop(0, whole, lambda i, now: stride(i, now, size), now) if whole else now
        return stride(whole, now, rest) if rest else now

    def advanced(self, state: Any, data: PyTree, count: Count) -> Any:
        if not self.plan.repeat:
            return self.parts.advance(state, data, self.plan.batch_size, count)
        first = 0 if isinstance(count, int) else np.int32(0)
        return lax.fori_loop(first, count, lambda _, state: self.parts.step(state, data), state)

    def noted(self, now: _Progress, length: Count) -> _Progress:
        """Write `record(state)` into the trace, if one is due after a stride of that length."""

        def write() -> PyTree:
            return with_row(now.trace, now.steps // self.plan.every - 1, self.record(now.state))

        is_whole = isinstance(length, int) and self.plan.steps(length) == self.plan.stride
        if self.plan.every == 1 or (is_whole and self.plan.stride == self.plan.every):
            return now._replace(trace=write())
        is_due = now.steps % self.plan.every == 0
        return now._replace(trace=lax.cond(is_due, write, lambda: now.trace))
