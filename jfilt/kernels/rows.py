"""Pytrees whose arrays have one row for each datum or frame."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def row_shapes(rows: Any) -> Any:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), rows)


def row_at(rows: Any, index: Array) -> Any:
    return jax.tree.map(
        lambda leaf: lax.dynamic_index_in_dim(leaf, index, 0, False, allow_negative_indices=False),
        rows,
    )


def with_row(rows: Any, index: Array, row: Any) -> Any:
    def write(leaf: Array, entry: Array) -> Array:
        entry = jnp.asarray(entry, leaf.dtype)
        return lax.dynamic_update_index_in_dim(leaf, entry, index, 0, allow_negative_indices=False)

    return jax.tree.map(write, rows, row)


def room_for(count: int, row: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), row)


def slice_rows(data: Any, start: Array | int, size: int) -> Any:
    return jax.tree.map(
        lambda leaf: lax.dynamic_slice_in_dim(leaf, start, size, allow_negative_indices=False), data
    )


def appended(many: Any, one: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]]), many, one)


def between(tree: Any, start: int, stop: int | None = None) -> Any:
    return jax.tree.map(lambda leaf: leaf[start:stop], tree)


def last_row(rows: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[-1], rows)


def joined(parts: list[Any]) -> Any:
    """Pytrees end to end. Arrays on the host stay there."""

    def join(*leaves: Any) -> Any:
        on_host = all(isinstance(leaf, np.ndarray) for leaf in leaves)
        return np.concatenate(leaves) if on_host else jnp.concatenate(leaves)

    return parts[0] if len(parts) == 1 else jax.tree.map(join, *parts)
