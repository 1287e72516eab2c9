"""Turn what `jfilt.plot` is given into NumPy arrays, or say why not, before anything is drawn."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jfilt.core.arguments.inputs import PyTree, as_array, as_numbers, shapes
from jfilt.core.states.printing import as_vector, entry_names

MOST_LABELS = 20


def fields_of(state: Any, *fields: str) -> list[PyTree]:
    """The fields of one state."""
    found = [getattr(state, field, None) for field in fields]
    if missing := [field for field, value in zip(fields, found, strict=True) if value is None]:
        raise TypeError(f"state must have {' and '.join(missing)}, got {type(state).__name__}")
    if stack := np.shape(getattr(state, "count", 0)):
        raise ValueError(
            f"state must be one state, got {stack} stacked. Take one with "
            "jax.tree.map(lambda leaf: leaf[0], state)."
        )
    return [as_numbers(value, field) for field, value in zip(fields, found, strict=True)]


def shaped_like(tree: PyTree, name: str, *models: PyTree) -> PyTree:
    tree, allowed = as_numbers(tree, name), [shapes(model) for model in models]
    if shapes(tree) not in allowed:
        raise ValueError(
            f"{name} must be shaped like the estimate, {' or '.join(allowed)}; got {shapes(tree)}"
        )
    return tree


def as_steps(tree: PyTree, name: str) -> np.ndarray:
    """A trace as an array (steps, entries)."""
    leaves = [np.asarray(leaf, float) for leaf in jax.tree.leaves(tree)]
    lengths = {leaf.shape[:1] for leaf in leaves}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise ValueError(f"{name} must have one row per step, got shape {shapes(tree)}")
    return np.hstack([leaf.reshape(len(leaf), -1) for leaf in leaves])


def as_trace(trace: ArrayLike, expected: str) -> np.ndarray:
    array = np.asarray(as_array(trace, "trace"), float)
    if array.ndim not in (1, 2) or not array.size:
        raise ValueError(f"trace must have shape {expected} and not be empty, got {array.shape}")
    return array


def as_times(times: Any, count: int) -> np.ndarray:
    xs = np.arange(count) if times is None else np.asarray(times)
    if xs.shape != (count,):
        hint = " smooth and fixed_lag add frame 0." if xs.shape == (count - 1,) else ""
        raise ValueError(f"times must have shape {(count,)}, one per row; got {xs.shape}.{hint}")
    return xs


def as_names(tree: PyTree, names: Sequence[str] | None = None) -> list[str]:
    size = len(as_vector(tree))
    if names is not None and len(names) != size:
        raise ValueError(f"names must name all {size} entries, got {len(names)}")
    return entry_names(tree, range(size)) if names is None else list(names)


def chosen_entry(row: PyTree, entry: str | int | None) -> tuple[int, str]:
    """An entry's index and name."""
    names = as_names(row)
    index = names.index(entry) if entry in names else entry
    index = 0 if entry is None and len(names) == 1 else index
    if not isinstance(index, int | np.integer) or not 0 <= index < len(names):
        some = ", ".join(names[:MOST_LABELS] + ["..."] * (len(names) > MOST_LABELS))
        raise ValueError(
            f"entry must be an index below {len(names)} or one of the names {some}; got {entry!r}"
        )
    return int(index), names[index]


def as_limits(points: np.ndarray, limits: ArrayLike | None) -> np.ndarray:
    if limits is None:
        low, high = points.min(axis=0), points.max(axis=0)
        margin = np.where(high > low, high - low, np.where(high == 0, 1, np.abs(high))) / 10
        return np.column_stack([low - margin, high + margin])
    box = np.asarray(as_array(limits, "limits"), float)
    if box.shape != (2, 2) or not np.all(np.isfinite(box)) or np.any(box[:, 0] >= box[:, 1]):
        raise ValueError(f"limits must be ((left, right), (bottom, top)), rising; got {limits}")
    return box
