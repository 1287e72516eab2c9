"""How states print: a line of counts, and a short table of the estimate."""

from collections.abc import Iterable, Mapping

import jax
import numpy as np

from jfilt.core.arguments.inputs import PyTree, shapes

_MOST_ROWS, _MOST_NAMES = 12, 8


def as_vector(tree: PyTree) -> np.ndarray:
    """A pytree's entries on the host, in float64."""
    return np.concatenate([np.ravel(np.asarray(leaf, float)) for leaf in jax.tree.leaves(tree)])


def entry_names(tree: PyTree, indices: Iterable[int]) -> list[str]:
    """Names such as `layer.bias[2]` for entries of a flattened pytree."""
    leaves = jax.tree.leaves_with_path(tree)
    starts = np.cumsum([0, *(leaf.size for _, leaf in leaves)])

    def name(index: int) -> str:
        which = np.searchsorted(starts, index, side="right") - 1
        path, leaf = leaves[which]
        place = [int(i) for i in np.unravel_index(index - starts[which], leaf.shape)]
        stem = "".join(map(_part, path)).removeprefix(".")
        return f"{stem}{place or ''}" or "value"

    return [name(index) for index in indices]


def marked_names(tree: PyTree, marks: PyTree) -> str:
    """The names of the first few entries that are marked."""
    entries = np.flatnonzero(as_vector(marks)).tolist()
    more = ["..."] * (len(entries) > _MOST_NAMES)
    return ", ".join(entry_names(tree, entries[:_MOST_NAMES]) + more)


def _part(key: object) -> str:
    if isinstance(key, jax.tree_util.SequenceKey):
        return str(key)
    return "." + jax.tree_util.keystr((key,), simple=True)


def brief(value: PyTree) -> str:
    leaves = jax.tree.leaves(value)
    return (
        f"{leaves[0]:.5g}"
        if [leaf.shape for leaf in leaves] == [()]
        else f"of shape {shapes(value)}"
    )


def table(columns: Mapping[str, PyTree], most: int = _MOST_ROWS) -> str:
    """A row for each of the first entries of pytrees that have one shape."""
    flat = {title: as_vector(tree) for title, tree in columns.items()}
    size = len(next(iter(flat.values())))
    shown = range(min(size, most))
    names = ["", *entry_names(next(iter(columns.values())), shown)]
    digits = {"std": 3, "estimate": 5}
    cells = [[t, *(f"{v[i]:.{digits[t]}g}" for i in shown)] for t, v in flat.items()]
    lines = [
        "  ".join(
            [name.ljust(max(map(len, names))), *(c[row].rjust(max(map(len, c))) for c in cells)]
        )
        for row, name in enumerate(names)
    ]
    return "\n".join(lines + [f"... and {size - most:,} more"] * (size > most))
