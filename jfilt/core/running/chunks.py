"""Cut arrays, or a stream of ragged chunks, into pieces of one length."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from jfilt.core.arguments.inputs import PyTree, as_data, count_rows, is_traced, shapes
from jfilt.core.arguments.precision import RoundingWatch
from jfilt.kernels.kinds import is_key
from jfilt.kernels.rows import between, joined, row_shapes

Piece = tuple[PyTree, int]  # data, and its number of rows


def cut(data: PyTree, rows: int, size: int) -> Iterator[Piece]:
    """The first `rows` rows, in pieces of `size` and a shorter last one."""
    for start in range(0, rows, size):
        stop = min(start + size, rows)
        yield between(data, start, stop), stop - start


def checked(
    chunks: Iterable[PyTree], as_data: Callable[[PyTree, str], PyTree] = as_data
) -> Iterator[Piece]:
    """The chunks that have rows, each with rows shaped like the first one's."""
    first = None
    for index, chunk in enumerate(chunks):
        name = f"chunks[{index}]"
        data = as_data(chunk, name)
        if rows := count_rows(data, name):
            leaves, structure = jax.tree.flatten(data)
            form = structure, [leaf.shape[1:] for leaf in leaves]
            first = first or (form, shapes(row_shapes(data)))
            if form != first[0]:
                raise ValueError(
                    f"{name} has rows of shape {shapes(row_shapes(data))}, expected {first[1]} "
                    "as before"
                )
            yield data, rows


def regrouped(
    chunks: Iterator[Piece], size: int, watch: RoundingWatch | None = None
) -> Iterator[Piece]:
    """Pieces of `size` rows and a shorter last one, which comes even if the source fails.

    At the end it warns if float32 has blurred them.
    """
    watch = watch or RoundingWatch()
    held: list[PyTree] = []
    count = 0
    while True:
        try:
            data, rows = next(chunks)
        except BaseException as stop:
            if count:
                watch.see(last := joined(held))
                yield last, count
            watch.warn(stacklevel=4)
            if isinstance(stop, StopIteration):
                return
            raise
        held.append(jax.tree.map(_own_copy, data))  # a source may refill the buffer it yielded
        count += rows
        if count >= size:
            data, whole = joined(held), count - count % size
            watch.see(data)
            yield from cut(data, whole, size)
            held, count = [between(data, whole, count)], count - whole


def _own_copy(leaf: Any) -> Any:
    stays = is_traced(leaf) or is_key(leaf)
    return leaf if stays else np.array(leaf)
