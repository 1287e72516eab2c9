"""Check what `online_fit` is given against the rows that its state was made for."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfilt.core.arguments.bounds import Bounds
from jfilt.core.arguments.inputs import PyTree, as_data, is_traced, shapes
from jfilt.core.models.regression import Regression, Rows
from jfilt.core.states.printing import as_vector, entry_names
from jfilt.fitting.summary.state import Block


def example_row(regression: Regression, mean: PyTree, example: PyTree) -> tuple[PyTree, Array]:
    """The shapes and types of one stored row, once `predict` and the noise are seen to suit it."""

    def stored(mean: PyTree, example: PyTree) -> tuple[PyTree, Array]:
        rows = regression.rows(mean, example)
        xs, ys = jax.tree.map(lambda leaf: leaf[:1], (rows.xs, rows.ys))
        regression.evaluate(mean, jax.tree.map(lambda leaf: leaf[0], xs), ys.shape[1:])
        noise_of(rows)
        return xs, ys.reshape(1, -1)

    return jax.eval_shape(stored, mean, as_data(example, "example"))


def noise_of(rows: Rows) -> Array:
    if rows.likelihood is None:
        return rows.noise.over(rows.ys[0])
    return rows.noise.variances_over(rows.ys[0], "with student_t")


def as_stored(rows: Rows, block: Block) -> tuple[PyTree, Array]:
    """The rows in the block's form, if nothing is lost by that."""
    data, kept = (rows.xs, rows.ys.reshape(len(rows.ys), -1)), (block.x, block.y)
    found, expected = (
        shapes(jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), tree))
        for tree in (data, kept)
    )
    if found != expected:
        raise ValueError(
            f"a datum must be shaped like init's example, whose x and flattened y have shapes "
            f"{expected}; got {found}"
        )

    def convert(leaf: Array, like: Array) -> Array:
        if _kind(leaf) > _kind(like):
            raise TypeError(
                f"x holds {leaf.dtype} where init's example holds {like.dtype}, which would cut "
                "it short. Give an example of the data's own type, such as 0.0 for 0."
            )
        return leaf.astype(like.dtype)

    return jax.tree.map(convert, data, kept)


def _kind(leaf: Array) -> int:
    return int(leaf.dtype != bool) + int(jnp.issubdtype(leaf.dtype, jnp.floating))


def check_within(mean: PyTree, bounds: Bounds) -> None:
    sides = bounds.over(mean)
    if is_traced((mean, sides)):
        return
    start, lower, upper = map(as_vector, (mean, *sides))
    if outside := np.flatnonzero((start < lower) | (start > upper)).tolist():
        index = outside[0]
        raise ValueError(
            f"params must start within bounds, but {entry_names(mean, [index])[0]} is "
            f"{start[index]:g}, outside [{lower[index]:g}, {upper[index]:g}]"
        )
