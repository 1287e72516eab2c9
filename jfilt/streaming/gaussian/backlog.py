"""The data of the terms in the window, in buffers of fixed size.

A state may never change its shape, and `init` does not see a datum. So each datum is flattened
into a row of floats and a row of integers.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jfilt.core.arguments.inputs import PyTree
from jfilt.core.arguments.memory import check_fits
from jfilt.kernels.kinds import is_float


class Backlog(NamedTuple):
    floats: Array
    integers: Array

    @classmethod
    def empty(cls, lag: int, capacity: int, dtype: DTypeLike) -> "Backlog":
        check_fits(8 * lag * capacity, "the window's data", "Lower lag or datum_size.")
        return cls(jnp.zeros((lag, capacity), dtype), jnp.zeros((lag, capacity), int))

    def read(self, like: PyTree) -> PyTree:
        """The stored data, stacked, given rows of the same structure."""
        leaves, structure = jax.tree.flatten(like)
        parts = [
            self[kind][:, place].reshape(len(self.floats), *leaf.shape[1:]).astype(leaf.dtype)
            for leaf, (kind, place) in zip(leaves, self._places(leaves), strict=True)
        ]
        return jax.tree.unflatten(structure, parts)

    def trimmed(self, like: PyTree) -> "Backlog":
        """The same, with just enough room for rows like these."""
        width = max((place.stop for _, place in self._places(jax.tree.leaves(like))), default=0)
        return Backlog(self.floats[:, :width], self.integers[:, :width])

    def holding(self, rows: PyTree) -> "Backlog":
        buffers, leaves = list(self), jax.tree.leaves(rows)
        for leaf, (kind, place) in zip(leaves, self._places(leaves), strict=True):
            flat = leaf.reshape(len(leaf), place.stop - place.start).astype(buffers[kind].dtype)
            buffers[kind] = buffers[kind].at[:, place].set(flat)
        return Backlog(*buffers)

    def _places(self, leaves: list[Array]) -> list[tuple[int, slice]]:
        ends, places = [0, 0], []
        for leaf in leaves:
            kind, size = int(not is_float(leaf)), math.prod(leaf.shape[1:])
            places.append((kind, slice(ends[kind], ends[kind] + size)))
            ends[kind] += size
        if max(ends) > self.floats.shape[1]:
            raise ValueError(
                f"a datum holds {max(ends)} numbers, but the state has room for datum_size = "
                f"{self.floats.shape[1]}. Pass datum_size={max(ends)}."
            )
        return places
