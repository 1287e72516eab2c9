"""Check data against the example that a state made room for."""

import jax
import jax.numpy as jnp
from jax import Array

from jfilt.core.arguments.inputs import PyTree, shapes
from jfilt.kernels.kinds import is_float


def like_example(data: PyTree, kept: PyTree, lead: int = 0) -> PyTree:
    """`data` in the types of `kept`, if nothing is lost by that. Both have `lead` axes of rows."""
    found, expected = (
        shapes(jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[lead:], a.dtype), tree))
        for tree in (data, kept)
    )
    if found != expected:
        raise ValueError(f"a datum must be shaped like init's example, {expected}; got {found}")

    def convert(leaf: Array, like: Array) -> Array:
        if _kind(leaf) > _kind(like):
            raise TypeError(
                f"a datum holds {leaf.dtype} where init's example holds {like.dtype}, which would "
                "cut it short. Give an example of the data's own type, such as 0.0 for 0."
            )
        return jnp.asarray(leaf, like.dtype)

    return jax.tree.map(convert, data, kept)


def _kind(leaf: Array) -> int:
    return int(leaf.dtype != bool) + int(is_float(leaf))
