"""Warn of data that float32 cannot tell apart, such as seconds since 1970."""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jfilt.core.arguments.inputs import PyTree, float_type, is_running, is_traced

_SAMPLE = 256
_MOST_ROUNDING = 0.01  # of a column's range
_MOST_MERGING = 1e-4  # the same, if it also merges one row with the next
_EPSILON = float(np.finfo(np.float32).eps)


class RoundingWatch:
    """Looks at data, in any number of pieces, for a column that float32 would blur.

    Args:
        working: Arrays of the working precision; by default JAX's own.
        use: `use(row)` is what will be made of a row. Integers reach it unrounded, so with it
            nothing is said of those that it still tells apart.
    """

    def __init__(self, working: PyTree = None, use: Callable[[PyTree], Any] | None = None) -> None:
        self.rounds, self.use = float_type(working) == np.float32, use
        self.columns: dict[int, tuple[np.ndarray, ...]] = {}  # least, greatest, usual step
        self.first_row: PyTree = None

    def see(self, data: PyTree) -> None:
        if not self.rounds:
            return
        for index, leaf in enumerate(jax.tree.leaves(data)):
            if not _may_round(leaf):
                continue
            leaf, stride = np.asarray(leaf), len(leaf) // _SAMPLE + 1
            sample = leaf[::stride].astype(float)
            low, high = np.fmin.reduce(sample), np.fmax.reduce(sample)
            if leaf.dtype.kind != "f" and max(-low.min(), high.max()) <= 2**24:
                continue
            with np.errstate(invalid="ignore"):
                step = np.mean(np.abs(np.diff(leaf[:16].astype(float), axis=0)), axis=0)
            before = self.columns.get(index, (low, high, step))
            self.columns[index] = np.fmin(low, before[0]), np.fmax(high, before[1]), before[2]
            if leaf.dtype.kind != "f" and self.first_row is None and is_running():
                self.first_row = jax.tree.map(lambda a: a[0], data)

    def warn(self, stacklevel: int) -> None:
        for index, column in self.columns.items():
            blurred = _is_blurred(*column)
            if blurred.any() and not self._tells_apart(index, blurred):
                warnings.warn(
                    "a column of the data varies so little beside its size that float32 rounds "
                    "much of that away. Subtract an offset first, or enable float64 with "
                    "jax.config.update('jax_enable_x64', True) and start from float64 values.",
                    stacklevel=stacklevel + 1,
                )
                return

    def _tells_apart(self, index: int, blurred: np.ndarray) -> bool:
        """Whether `use` differs between integers that are one number in float32."""
        leaves, structure = jax.tree.flatten(self.first_row)
        if self.use is None or not leaves or np.asarray(leaves[index]).dtype.kind == "f":
            return False
        first, results = np.asarray(leaves[index]), []
        for side in (-1, 0, 1):  # at least one neighbour rounds to the same
            leaves[index] = first + (side * blurred).astype(first.dtype)
            with contextlib.suppress(Exception):  # the run itself will meet it
                found = jax.tree.leaves(self.use(jax.tree.unflatten(structure, leaves)))
                results.append([a.tobytes() for a in map(np.asarray, found)])
        return len(results) == 3 and results[0] != results[1] != results[2]


def warn_if_rounded(
    data: PyTree, working: PyTree = None, use: Callable[[PyTree], Any] | None = None
) -> None:
    """Warn the caller's caller, as a `RoundingWatch` would."""
    watch = RoundingWatch(working, use)
    watch.see(data)
    watch.warn(stacklevel=3)


def _may_round(leaf: Any) -> bool:
    if not isinstance(leaf, np.ndarray | jax.Array) or is_traced(leaf):
        return False
    is_wide = leaf.dtype in (np.float64, np.int32, np.int64)
    is_at_hand = isinstance(leaf, np.ndarray) or leaf.is_fully_addressable
    return is_wide and is_at_hand and leaf.size > 0 and len(leaf) > 2


def _is_blurred(low: np.ndarray, high: np.ndarray, step: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        span, size = high - low, np.abs(high)
    varies, rounding = span > 1e3 * np.finfo(float).eps * size, _EPSILON * size
    merges = (rounding > step) & (step > 0) & (rounding > _MOST_MERGING * span)
    return np.asarray(varies & (merges | (rounding > _MOST_ROUNDING * span)))
