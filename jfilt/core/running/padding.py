"""Pieces of one length for data of any, so that a new length needs no new compilation.

That is for data at hand. Under a caller's transformation, loops have the data's own length.
"""

import math
from typing import Any

import jax
import numpy as np

from jfilt.core.arguments.inputs import PyTree, Shape, is_traced
from jfilt.core.arguments.memory import bytes_of
from jfilt.kernels.kinds import is_key
from jfilt.kernels.rows import row_shapes

MOST_STEPS, _ALIGNMENT = 10_000, 64
_PIECE_BYTES = 2**21  # each piece has its room filled with zeros, however few its rows


def steps_that_fit(step_bytes: float, most: int = MOST_STEPS) -> int:
    """A round number of steps for a piece, if each takes so many bytes."""
    steps = max(1, min(most, MOST_STEPS, int(_PIECE_BYTES / max(1, step_bytes))))
    unit = 10 ** (len(str(steps)) - 1)
    return steps - steps % unit


def row_bytes(rows: PyTree) -> int:
    return bytes_of(row_shapes(rows))


def on_host(tree: PyTree) -> PyTree:
    """Arrays on a CPU as NumPy's views of them, which are cut and joined with no compiling."""

    def view(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array) or is_traced(leaf) or is_key(leaf):
            return leaf
        (device, *others) = leaf.sharding.device_set
        return leaf if others or device != jax.local_devices(backend="cpu")[0] else np.asarray(leaf)

    return jax.tree.map(view, tree)


def on_device(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda a: jax.device_put(a) if isinstance(a, np.ndarray) else a, tree)


def padded(rows: PyTree, room: int) -> PyTree:
    """The rows, and then padding up to `room`."""

    def pad(leaf: Any) -> Any:
        if len(leaf) == room:
            return leaf
        if not isinstance(leaf, np.ndarray):
            return leaf[np.minimum(np.arange(room), len(leaf) - 1)]
        whole = aligned_zeros((room, *leaf.shape[1:]), jax.dtypes.canonicalize_dtype(leaf.dtype))
        with np.errstate(over="ignore"):
            whole[: len(leaf)] = leaf
        return whole

    return jax.tree.map(pad, rows)


def aligned_zeros(shape: Shape, dtype: np.dtype) -> np.ndarray:
    """An array that JAX can use on a CPU without a copy. What is never touched costs nothing."""
    size = math.prod(shape) * dtype.itemsize
    room = np.zeros(size + _ALIGNMENT, np.uint8)
    start = -room.ctypes.data % _ALIGNMENT
    return room[start : start + size].view(dtype).reshape(shape)
