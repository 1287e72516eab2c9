"""Drive the compiled loop from Python, a piece at a time, for streams and progress bars."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tqdm.auto import tqdm

from jfilt.core.algorithm import Algorithm
from jfilt.core.inputs import PyTree, as_data, between, count_rows, is_traced, shapes
from jfilt.core.loop import Plan, compiled_loop

Piece = tuple[PyTree, int]  # data, and its number of rows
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
    """Run through the pieces in turn, and join their traces."""
    loop = compiled_loop(algo, plan)
    traces = [loop(state, None, 0, None, rows=0, passes=1, slots=0)[1] if plan.record else None]
    phase = pending = 0
    with tqdm(total=total, unit="step" if plan.repeat else "row", disable=not progress) as bar:
        for data, rows in pieces:
            # Waiting only now lets the device work while the next piece is read.
            bar.update(_finished(state, pending))
            steps = plan.steps(rows)
            slots = -(-steps // plan.every)
            state, trace = loop(state, data, phase, None, rows=rows, passes=1, slots=slots)
            filled, phase = divmod(phase + steps, plan.every)
            if filled and plan.record:
                traces.append(trace if filled == slots else between(trace, 0, filled))
            pending = rows
        bar.update(_finished(state, pending))
    return state, jax.tree.map(lambda *parts: jnp.concatenate(parts), *traces)


def _finished(state: Any, rows: int) -> int:
    if not is_traced(state):
        jax.block_until_ready(state)
    return rows


def cut(data: PyTree, rows: int, size: int) -> Iterator[Piece]:
    """The first `rows` rows, in pieces of `size` and a shorter last one."""
    for start in range(0, rows, size):
        stop = min(start + size, rows)
        yield between(data, start, stop), stop - start


def recut(chunks: Iterable[PyTree], plan: Plan, most_steps: int) -> tuple[int, Iterator[Piece]]:
    """A stream in pieces of one length, so that ragged chunks cause no recompilation.

    Returns the steps in a piece, and the pieces. Only the last may be shorter.
    """
    checked = _checked(chunks)
    first = next(checked, None)
    if first is None:
        return 1, iter(())
    row_bytes = sum(leaf.nbytes for leaf in jax.tree.leaves(first[0])) // first[1]
    fitting = _MAX_PIECE_BYTES // max(1, row_bytes * plan.rows_per_step)
    steps = piece_steps(plan, min(most_steps, fitting))
    return steps, _regrouped(itertools.chain(iter([first]), checked), steps * plan.rows_per_step)


def _checked(chunks: Iterable[PyTree]) -> Iterator[Piece]:
    """The chunks that have rows, each with rows shaped like the first one's."""
    expected = None
    for index, chunk in enumerate(chunks):
        name = f"chunks[{index}]"
        data = as_data(chunk, name)
        if rows := count_rows(data, name):
            found = shapes(jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), data))
            expected = expected or found
            if found != expected:
                raise ValueError(f"{name} has rows of shape {found}, expected {expected} as before")
            yield data, rows


def _regrouped(chunks: Iterator[Piece], size: int) -> Iterator[Piece]:
    held: list[PyTree] = []
    count = 0
    for data, rows in chunks:
        held.append(jax.tree.map(_own_copy, data))  # a source may refill the buffer it yielded
        count += rows
        if count >= size:
            joined, whole = _joined(held), count - count % size
            yield from cut(joined, whole, size)
            held, count = [between(joined, whole, count)], count - whole
    if count:
        yield _joined(held), count


def _own_copy(leaf: Any) -> Any:
    stays = is_traced(leaf) or jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return leaf if stays else np.array(leaf)


def _joined(parts: list[PyTree]) -> PyTree:
    def join(*leaves: Any) -> Any:
        on_host = all(isinstance(leaf, np.ndarray) for leaf in leaves)
        return np.concatenate(leaves) if on_host else jnp.concatenate(leaves)

    return parts[0] if len(parts) == 1 else jax.tree.map(join, *parts)
