"""Drive the compiled loop from Python, a piece at a time, for streams and progress bars."""

import contextlib
import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import jax

from jfilt.core.arguments.inputs import PyTree, between, is_traced
from jfilt.core.running.algorithm import Algorithm
from jfilt.core.running.chunks import Piece, checked, joined, regrouped
from jfilt.core.running.loop import Plan, compiled_loop
from jfilt.core.running.progress import progress_bar

MAX_PIECE_STEPS = 10_000
_MAX_PIECE_BYTES = 2**24


def piece_steps(plan: Plan, most: int) -> int:
    """A round number of steps up to `most`, in whole recording intervals where they fit."""
    steps: int = 10 ** (len(str(max(1, min(most, MAX_PIECE_STEPS)))) - 1)
    return steps - steps % plan.every if plan.every <= steps else steps


def drive(
    algo: Algorithm,
    plan: Plan,
    state: Any,
    pieces: Iterable[Piece],
    *,
    progress: bool,
    total: int | None = None,
) -> tuple[Any, PyTree]:
    """Run through the pieces in turn, and join their traces. An error carries the result so far."""
    loop = compiled_loop(algo, plan)
    traces = [loop(state, None, 0, None, rows=0, passes=1, slots=0)[1] if plan.record else None]
    done, phase, pending = (state, 1), 0, 0
    try:
        with progress_bar(progress, "step" if plan.repeat else "row", total) as advance:
            for data, rows in pieces:
                # Waiting only now lets the device work while the next piece is read.
                advance(_finished(state, pending))
                steps = plan.steps(rows)
                slots = -(-steps // plan.every)
                state, trace = loop(state, data, phase, None, rows=rows, passes=1, slots=slots)
                filled, phase = divmod(phase + steps, plan.every)
                if filled and plan.record:
                    traces.append(trace if filled == slots else between(trace, 0, filled))
                done, pending = (state, len(traces)), rows  # Ctrl-C cannot split this pair
            advance(_finished(state, pending))
    except BaseException as error:
        _attach(error, done[0], joined(traces[: done[1]]))
        raise
    return state, joined(traces)


def _attach(error: BaseException, state: Any, trace: PyTree) -> None:
    vars(error)["jfilt_result"] = state, trace
    with contextlib.suppress(AttributeError):  # a frozen exception takes no note
        error.add_note("The run so far is kept: state, trace = error.jfilt_result")


def _failing(error: BaseException) -> Iterator[Piece]:
    yield from ()
    raise error


def _finished(state: Any, rows: int) -> int:
    if not is_traced(state):
        jax.block_until_ready(state)
    return rows


def recut(chunks: Iterable[PyTree], plan: Plan, most_steps: int) -> tuple[int, Iterator[Piece]]:
    """A stream in pieces of one length, so that ragged chunks cause no recompilation.

    Returns the steps in a piece, and the pieces. Only the last may be shorter.
    """
    pieces = checked(chunks)
    try:
        first = next(pieces, None)
    except BaseException as error:
        return 1, _failing(error)  # so that it is raised where all others are
    if first is None:
        return 1, iter(())
    row_bytes = sum(leaf.nbytes for leaf in jax.tree.leaves(first[0])) // first[1]
    fitting = _MAX_PIECE_BYTES // max(1, row_bytes * plan.rows_per_step)
    steps = piece_steps(plan, min(most_steps, fitting))
    return steps, regrouped(itertools.chain(iter([first]), pieces), steps * plan.rows_per_step)
