"""The data that a method keeps, in a room of fixed size."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jfilt.core.arguments.example import like_example
from jfilt.core.arguments.inputs import PyTree, cast_floats, is_traced
from jfilt.kernels.rows import room_for, row_at, with_row


class History(NamedTuple):
    """The first `length` of the `rows` are data. So many more were `refused` for lack of room."""

    rows: PyTree
    length: Array
    refused: Array

    @classmethod
    def empty(cls, example: PyTree, room: int, dtype: DTypeLike) -> "History":
        return cls(room_for(room, cast_floats(example, dtype)), jnp.int32(0), jnp.int32(0))

    @property
    def room(self) -> int:
        return len(jax.tree.leaves(self.rows)[0])

    @property
    def is_full(self) -> Array:
        return self.length >= self.room

    def as_kept(self, datum: PyTree) -> PyTree:
        return like_example(datum, row_at(self.rows, self.length))

    def adding(self, datum: PyTree) -> "History":
        return self._replace(rows=with_row(self.rows, self.length, datum), length=self.length + 1)

    def refusing(self, is_refused: Array) -> "History":
        return self._replace(refused=self.refused + is_refused.astype(jnp.int32))

    def resized(self, room: int) -> "History":
        if not is_traced(self.length) and room < self.length:
            raise ValueError(f"max_steps must hold the {self.length} data so far, got {room}")

        def resize(leaf: Array) -> Array:
            return jnp.pad(
                leaf[:room], [(0, max(0, room - self.room))] + [(0, 0)] * (leaf.ndim - 1)
            )

        return History(jax.tree.map(resize, self.rows), self.length, 0 * self.refused)
