"""What a method's factory hands to the runners."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jfilt.core.arguments import inputs
from jfilt.core.arguments.inputs import Batch, PyTree, count_rows
from jfilt.kernels.loops import Count, hurry, scan_recalling, scan_rows, unless_differentiated
from jfilt.kernels.rows import last_row, row_shapes, slice_rows

Step = Callable[[Any, PyTree], Any]
Sweep = Callable[[Any, PyTree, int | None, Count], Any]  # (state, rows, batch_size, count)
Slope = Callable[[PyTree, PyTree, Count], Array]  # (params, rows, count)


class Request(NamedTuple):
    """What a smoother is asked for: means and spreads, covariances too, or so many paths."""

    cov: bool = False
    num_paths: int = 0


class TwoPasses(NamedTuple):
    """A smoother that goes forwards through the data and then back.

    With `Parts.recalling`, `forward` and `backward` take and give a memo as that does. Otherwise
    anything that they return after their first two results is ignored.

    Attributes:
        forward: `forward(state, datum) -> (state, frame)`.
        turn: `turn(last_state, *extras) -> (carry, result)`, the last frame's result.
        backward: `backward(carry, (frame, datum)) -> (carry, result)`.
        is_plain: Whether `backward` is as small as the method's step is.
        in_parallel: `in_parallel(carry, (frames, rows))` gives all of `backward`'s results at once.
    """

    forward: Callable[..., Any]
    turn: Callable[..., tuple[Any, PyTree]]
    backward: Callable[..., Any]
    is_plain: bool = False
    in_parallel: Callable[[Any, PyTree], PyTree] | None = None


class Outlook(NamedTuple):
    """A filter one step on with nothing observed, and what it expects of y there.

    `hidden` is the hidden state's `Estimate`, where the state's own is of something else.
    """

    state: Any
    mean: PyTree
    std: PyTree
    residual: PyTree
    hidden: Any = None


@dataclasses.dataclass(frozen=True)
class Parts:
    """A method's functions, neither checked nor compiled.

    Attributes:
        sweep: A faster `sweep(state, rows, batch_size, count)` that equals `step` in a loop over
            the first `count` rows, or over their batches. The other rows are padding. A `count`
            that is an array is a multiple of `batch_size`. Unless `sweep_has_derivatives`, those
            go through `step`, so that it may use `lax.while_loop`.
        smoother: `smoother(state, rows) -> (last_state, result)`, for one that has no `passes`.
        passes: `passes(request)` gives the `TwoPasses` for a static request.
        hasty: `hasty(state, datum, allowed) -> (state, taken)` is `step` for an ordinary datum,
            in fewer operations. Any other it leaves to `step`, and the state as it is. Under `vmap`
            all members must do the same. It gives `None` for data of a certain shape.
        slope: For a linearised method, the flat gradient of its cost over the first `count`
            rows, without the prior's. `run` checks by it how near the minimum a pass has ended.
        unroll: The number of `hasty` steps in a turn of their loop.
        recalling: `recalling(state, datum, memo) -> (state, _, memo)` is `step`, with work handed
            on to the next. A memo that is `None`, or all zeros, holds nothing.
        outlook: `outlook(state, u, y)`, where y may be `None`.
        for_datum: `for_datum(shapes)` gives these parts with the work that all steps share done.
        in_parallel: `in_parallel(body, state, rows)` gives each state and result of a scan over
            all the rows by `body(state, row) -> (state, result)`, where `body` takes one `step`.
        as_data: Turns what a user hands in into arrays. It is a module's own function.
        variant: Words that follow the method's name in a message.
        is_scalar: As in `Compiled`.
        is_small: Whether a step is a little plain arithmetic, with none of a user's code.
    """

    state_type: type
    init: Callable[..., Any]
    step: Step
    sweep: Sweep | None = None
    smoother: Step | None = None
    _: dataclasses.KW_ONLY
    passes: Callable[[Request], TwoPasses] | None = None
    outlook: Callable[[Any, PyTree, PyTree], Outlook] | None = None
    slope: Slope | None = None
    hasty: Callable[[Any, PyTree, Array], Any] | None = None
    unroll: int = 1
    recalling: Callable[[Any, PyTree, Any], tuple[Any, Any, Any]] | None = None
    for_datum: Callable[[PyTree], Any] | None = None
    in_parallel: Callable[[Any, Any, PyTree], tuple[Any, PyTree]] | None = None
    as_data: Callable[[PyTree, str], PyTree] = inputs.as_data
    variant: str = ""
    is_scalar: bool = False
    is_small: bool = False
    sweep_has_derivatives: bool = False

    def for_rows(self, rows: PyTree) -> "Parts":
        return self if self.for_datum is None else self.for_datum(row_shapes(rows))

    def advance(self, state: Any, rows: PyTree, batch_size: int | None, count: Count) -> Any:
        """The state after `count` rows, by the fastest way."""
        sweep = self.sweep
        if batch_size is None and (sweep is None or self.hasty):
            return self.each_row(state, rows, count)[0]

        def plain() -> Any:
            return step_through(self.step, state, rows, batch_size, count)

        if sweep is None:
            return plain()
        if self.sweep_has_derivatives:
            return sweep(state, rows, batch_size, count)
        return unless_differentiated(lambda: sweep(state, rows, batch_size, count), plain, count)

    def each_row(self, state: Any, rows: PyTree, count: Count, record: Any = None) -> Any:
        """The state after `count` single steps, and `record` of the state after each."""
        if self.in_parallel and isinstance(count, int):
            states = self.in_parallel(lambda s, row: (self.step(s, row), None), state, rows)[0]
            return last_row(states), record and jax.vmap(record)(states)
        # A small step keeps its states, so that its loop need not hold the user's `record`.
        keep = (lambda _: None) if record is None else (lambda s: s) if self.is_small else record

        def body(state: Any, row: PyTree) -> tuple[Any, PyTree]:
            state = self.step(state, row)
            return state, keep(state)

        def plain() -> Any:
            return scan_rows(body, state, rows, count, small=self.is_small)

        def with_memo(state: Any, row: PyTree, memo: Any = None) -> tuple[Any, PyTree, Any]:
            assert self.recalling is not None
            state, _, memo = self.recalling(state, row, memo)
            return state, keep(state), memo

        if self.recalling:
            return scan_recalling(with_memo, state, rows, count)
        hasty = self.hasty and jax.jit(self.hasty, inline=True)
        if hasty is None or hasty.eval_shape(state, row_shapes(rows), np.True_) is None:
            state, trace = plain()
            return state, jax.vmap(record)(trace) if record and self.is_small else trace
        return unless_differentiated(
            lambda: hurry(hasty, self.step, keep, state, rows, count, self.unroll), plain, count
        )


def step_through(
    step: Step,
    state: Any,
    rows: PyTree,
    batch_size: int | None = None,
    count: Count | None = None,
) -> Any:
    """The state after one step on each of the first `count` rows, or on each batch of them."""
    count = count_rows(rows, "data") if count is None else count
    if batch_size is None:
        return scan_rows(lambda s, row: (step(s, row), None), state, rows, count)[0]

    def full_step(index: Array, state: Any) -> Any:
        return step(state, Batch(slice_rows(rows, index * batch_size, batch_size)))

    if not isinstance(count, int):
        return lax.fori_loop(np.int32(0), count // batch_size, full_step, state)
    whole, rest = divmod(count, batch_size)
    state = lax.fori_loop(0, whole, full_step, state) if whole else state
    return step(state, Batch(slice_rows(rows, count - rest, rest))) if rest else state
