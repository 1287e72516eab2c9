"""Arrays or a stream of chunks, as blocks of one length that can be gone through again."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfilt.core.arguments.inputs import Batch, PyTree, Shape, as_data, count_rows, is_traced
from jfilt.core.running.chunks import Piece, checked, cut, regrouped

C = TypeVar("C")
_ALIGNMENT = 64


class Block(NamedTuple):
    """Rows, of which the first `length` are real and the rest repeat the last of those."""

    rows: PyTree
    length: Array | np.int32


class Source:
    """`block_size(rows)` gives the length of a block of such rows."""

    def __init__(self, data: Any, block_size: Callable[[PyTree], int], multiple: int) -> None:
        if isinstance(data, Iterator | Batch):
            raise TypeError(
                "data must be (x, y), or a function that returns a new iterable of chunks each "
                f"time, as fit makes several passes; got {type(data).__name__}"
            )
        self.data = data if callable(data) else as_data(data, "data")
        self.block_size, self.multiple = block_size, multiple
        self.rows = None if callable(data) else count_rows(self.data, "data")
        self.size: int | None = None
        self.traced = False  # whether passes are loops of JAX, which a caller can transform

    def fold(self, absorb: Callable[[C, Block], C], carry: C) -> C:
        """One pass."""
        if self.traced or is_traced((carry, self.data)):
            return self._scanned(absorb, carry)
        start, seen, stages = carry, 0, itertools.cycle([_Stage(), _Stage()])
        for data, count in self._pieces():
            block = Block(next(stages).filled(data, count, self._size(data)), np.int32(count))
            before, carry = jax.tree.leaves(carry)[0], absorb(carry, block)
            if is_traced(carry):  # `absorb` holds tracers
                return self._scanned(absorb, start)
            before.block_until_ready()  # stay one block ahead of the device, and no more
            seen += count
        self._check_count(seen)
        return carry

    @property
    def blocks(self) -> int:
        """Their number, once a pass has been made."""
        return -(-(self.rows or 0) // (self.size or 1))

    def _size(self, rows: PyTree) -> int:
        if self.size is None:
            size = self.block_size(rows)
            if self.rows is not None:  # few sizes, so that few compilations serve all short data
                size = min(size, max(32, 2 ** (-(-self.rows // self.multiple) - 1).bit_length()))
            self.size = size * self.multiple
        return self.size

    def _pieces(self) -> Iterator[Piece]:
        if not callable(self.data):
            return cut(self.data, self.rows, self._size(self.data)) if self.rows else iter(())
        stream = self.data()
        if not isinstance(stream, Iterable):
            raise TypeError(
                f"data() must return an iterable of chunks, got {type(stream).__name__}"
            )
        chunks = checked(stream)
        if (first := next(chunks, None)) is None:
            return iter(())
        return regrouped(itertools.chain(iter([first]), chunks), self._size(first[0]))

    def _scanned(self, absorb: Callable[[C, Block], C], carry: C) -> C:
        if callable(self.data):
            raise TypeError("under jit or vmap, data must be arrays and not a function")
        self.traced, rows = True, self.rows or 0
        self._check_count(rows)
        size = self._size(self.data)

        def one(carry: C, start: Array) -> tuple[C, None]:
            index = start + jnp.arange(size, dtype=jnp.int32)
            block = jax.tree.map(lambda a: jnp.asarray(a).at[index].get(mode="clip"), self.data)
            return absorb(carry, Block(block, jnp.minimum(size, rows - start))), None

        return lax.scan(one, carry, jnp.arange(0, rows, size, dtype=jnp.int32))[0]

    def _check_count(self, seen: int) -> None:
        if self.rows not in (None, seen):
            raise ValueError(
                f"data() must give the same rows on each pass, but gave {self.rows} and then "
                f"{seen}. Let it return a new iterable each time."
            )
        if not 0 < seen < 2**31:
            raise ValueError(f"data must have from 1 to 2**31 - 1 rows, got {seen}")
        self.rows = seen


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
                self.buffers[path, dtype] = _aligned((size, *leaf.shape[1:]), dtype)
            buffer = self.buffers[path, dtype]
            with np.errstate(over="ignore"):
                buffer[:count], buffer[count:] = leaf, leaf[-1]
            return buffer

        return jax.tree.map_with_path(fill, data)


def _aligned(shape: Shape, dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)
