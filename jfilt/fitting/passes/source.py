"""Arrays or a stream of chunks, as blocks of one length that can be gone through again."""

import functools
import itertools
import math
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jfilt.core.arguments.inputs import (
    Batch,
    PyTree,
    Shape,
    as_data,
    count_rows,
)
from jfilt.core.running.chunks import Piece, checked, cut, regrouped
from jfilt.core.running.padding import aligned_zeros
from jfilt.fitting.observations import Data, as_arrays
from jfilt.kernels.kinds import is_key

_BLOCK_ENTRIES = 2**19  # of a block's Jacobian, few enough to stay in cache
_LONGEST_BLOCK = 8192
SHORT_BLOCK = 128
_SHORT_BYTES = 2**17  # JAX hands a larger array to another thread to copy


class Block(NamedTuple):
    """Rows, of which the first `length` are real."""

    data: Data
    length: Any


def block_size(data: Data, parameters: int) -> int:
    readings = max(math.prod(data.ys.shape[1:]), 1)
    fitting = max(_BLOCK_ENTRIES // (parameters * readings), 4 * parameters // readings, 32)
    return min(2 ** (fitting.bit_length() - 1), _LONGEST_BLOCK)


def padded(data: Data, rows: int, size: int) -> Block | None:
    """Short data in room whose length does not depend on theirs; `None` if they are long."""
    leaves, structure = jax.tree.flatten(data)
    row_bytes = max(sum(8 * leaf.size for leaf in leaves) // rows, 1)
    room = max(_SHORT_BYTES // row_bytes // size, 1) * size
    if rows > room or row_bytes * size > 32 * _SHORT_BYTES or not all(map(_is_at_hand, leaves)):
        return None
    end = -(-rows // size) * size

    def pad(place: int, leaf: Any) -> np.ndarray:
        leaf, dtype = np.asarray(leaf), jax.dtypes.canonicalize_dtype(leaf.dtype)
        buffer = _room(threading.get_ident(), place, (room, *leaf.shape[1:]), dtype)
        buffer[:rows], buffer[rows:end] = leaf, leaf[-1]
        return buffer

    with np.errstate(over="ignore"):
        return Block(
            jax.tree.unflatten(structure, map(pad, itertools.count(), leaves)), np.int32(rows)
        )


@functools.lru_cache(16)
def _room(_thread: int, _place: int, shape: Shape, dtype: np.dtype) -> np.ndarray:
    """A fit has ended before its thread begins the next, which can so use the same buffer."""
    return aligned_zeros(shape, dtype)


def repeated_to(data: Data, multiple: int) -> Data:
    """With the last row repeated, up to a multiple of rows."""
    rows = len(data.ys)
    index = np.minimum(np.arange(rows + -rows % multiple), rows - 1)
    return jax.tree.map(lambda leaf: leaf[index], data)


def _is_at_hand(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray):
        return True
    return leaf.is_fully_addressable and not is_key(leaf)


def check_rereadable(data: Any) -> None:
    if isinstance(data, Iterator | Batch):
        raise TypeError(
            "data must be (x, y), or a function that returns a new iterable of chunks each "
            f"time, as fit makes several passes; got {type(data).__name__}"
        )


def check_count(rows: int) -> int:
    if not 0 < rows < 2**31:
        raise ValueError(f"data must have from 1 to 2**31 - 1 rows, got {rows}")
    return rows


class Source:
    """Data that the host hands over block by block. `sigma` is that of all a stream's rows."""

    def __init__(
        self, data: Data | Callable[[], Any], sigma: Any, parameters: int, devices: int
    ) -> None:
        self.data, self.parameters, self.devices = data, parameters, devices
        self.sigma = None if sigma is None else np.asarray(as_data(sigma, "sigma"))
        self.rows = None if callable(data) else count_rows(data, "data")
        self.size = 0

    def __iter__(self) -> Iterator[Block]:
        """One pass. A block lasts until the next but one is asked for."""
        seen, stages = 0, itertools.cycle([_Stage(), _Stage()])
        for data, count in self._pieces():
            yield Block(next(stages).filled(data, count, self.size), np.int32(count))
            seen += count
        if self.rows not in (None, seen):
            raise ValueError(
                f"data() must give the same rows on each pass, but gave {self.rows} and then "
                f"{seen}. Let it return a new iterable each time."
            )
        self.rows = check_count(seen)

    @property
    def blocks(self) -> int:
        """Their number, once a pass has been made."""
        return -(-(self.rows or 0) // self.size)

    def _pieces(self) -> Iterator[Piece]:
        if not callable(self.data):
            return cut(self.data, self.rows or 0, self._size(self.data))
        stream = self.data()
        if not isinstance(stream, Iterable):
            raise TypeError(
                f"data() must return an iterable of chunks, got {type(stream).__name__}"
            )
        chunks = checked(self._with_sigma(stream))
        if (first := next(chunks, None)) is None:
            return iter(())
        return regrouped(itertools.chain(iter([first]), chunks), self._size(first[0]))

    def _with_sigma(self, stream: Iterable[Any]) -> Iterator[Data]:
        seen, is_sliced = 0, self.sigma is not None and self.sigma.ndim > 0
        for index, chunk in enumerate(stream):
            name, sigma = f"chunks[{index}]", self.sigma
            if sigma is not None and is_sliced:
                before, seen = seen, seen + count_rows(as_arrays(chunk, None, name), name)
                sigma = sigma[before:seen]
            yield as_arrays(chunk, sigma, name)
        if self.sigma is not None and is_sliced and 0 < seen < len(self.sigma):
            raise ValueError(f"sigma must have {seen} rows, as y has; got {len(self.sigma)}")

    def _size(self, data: Data) -> int:
        self.size = self.size or block_size(data, self.parameters) * self.devices
        return self.size


class _Stage:
    """Room for one block. A CPU device reads an aligned array in place, which is far faster."""

    def __init__(self) -> None:
        self.buffers: dict[Any, np.ndarray] = {}

    def filled(self, data: PyTree, count: int, size: int) -> PyTree:
        def fill(path: Any, leaf: Any) -> Any:
            if not isinstance(leaf, np.ndarray):
                return leaf if count == size else leaf[np.minimum(np.arange(size), count - 1)]
            dtype = jax.dtypes.canonicalize_dtype(leaf.dtype)
            if (path, dtype) not in self.buffers:
                self.buffers[path, dtype] = aligned_zeros((size, *leaf.shape[1:]), dtype)
            buffer = self.buffers[path, dtype]
            with np.errstate(over="ignore"):
                buffer[:count], buffer[count:] = leaf, leaf[-1]
            return buffer

        return jax.tree.map_with_path(fill, data)
