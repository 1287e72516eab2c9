"""The data's negative log-likelihood about a point, to second order, summed a block at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfilt.core.running.devices import Devices
from jfilt.fitting.observations import Data
from jfilt.fitting.passes.problem import Problem
from jfilt.fitting.passes.readings import Place, Sums, read
from jfilt.fitting.passes.source import Block
from jfilt.kernels.cholesky import factor
from jfilt.kernels.linalg import diagonal, matmul, small_matmul, triangular_root
from jfilt.kernels.rows import slice_rows
from jfilt.kernels.total import Total

C = TypeVar("C")
NO_ROW = np.iinfo(np.int32).max


class Expansion(NamedTuple):
    """With the `Readings` H and r, `root` is a root of HᵀH, and the gradient is -Hᵀr."""

    totals: Total  # the gradient and then the `Sums`, compensated as float32 would drift
    root: Array
    reach: Array
    length: Array
    first_broken: Array

    @property
    def gradient(self) -> Array:
        return self.totals.value[: len(self.root)]

    def sums(self, problem: Problem) -> Sums:
        return named(problem, self.totals.value[len(self.root) :])

    @classmethod
    def empty(cls, problem: Problem) -> "Expansion":
        size, dtype = len(problem.start), problem.start.dtype
        zeros = jnp.zeros(size + len(jax.tree.leaves(Sums.zero(problem))), dtype)
        root, reach = jnp.zeros((size, size), dtype), jnp.zeros(size + 1, dtype)
        return cls(Total(zeros, zeros), root, reach, jnp.int32(0), jnp.int32(NO_ROW))


def named(problem: Problem, sums: Array) -> Sums:
    return jax.tree.unflatten(jax.tree.structure(Sums.zero(problem)), list(sums))


def add_block(
    problem: Problem, place: Place, so_far: Expansion, data: Data, real: Array
) -> Expansion:
    """`so_far` with the rows that are `real`. Each device expands its share."""
    devices = Devices(problem.layout.mesh)

    def share(data: Data, real: Array, index: Array, shared: Any) -> Any:
        numbers, place = shared
        found = read(numbers.using((problem.predict, problem.regularizer)), place, data, real)
        totals = jnp.concatenate([-matmul(found.residuals, found.slopes), found.sums])
        first = jnp.min(jnp.where(found.broken, index, NO_ROW))
        if devices.mesh is not None:  # a root is less to send than the slopes
            nothing = jnp.zeros(so_far.root.shape, so_far.root.dtype)
            found = found._replace(slopes=_joined(nothing, found.slopes).T)
        return totals[None], found.slopes, found.reach[None], first[None]

    skipped = jnp.argmax(real).astype(jnp.int32)
    index = so_far.length - skipped + jnp.arange(len(real), dtype=jnp.int32)
    shared = problem.using((None, None)), place
    shares = devices.on_shares(share, 0, 0, 0, None)(data, real, index, shared)
    totals, slopes, reach, first = devices.whole(shares)
    return Expansion(
        so_far.totals.add(jnp.sum(totals, axis=0)),
        _joined(so_far.root, slopes),
        jnp.maximum(so_far.reach, jnp.max(reach, axis=0)),
        so_far.length + jnp.sum(real, dtype=jnp.int32),
        jnp.minimum(so_far.first_broken, jnp.min(first)),
    )


def _joined(root: Array, slopes: Array) -> Array:
    """A root of `root rootᵀ + slopesᵀ slopes`, from that product where it is accurate."""
    product = small_matmul(root, root.T) + matmul(slopes.T, slopes)
    idle = (diagonal(product) == 0)[:, None]  # a fixed parameter should not force the slow way
    product = jnp.where(idle & np.eye(len(root), dtype=bool), 1, product)
    return jnp.where(
        idle, 0, factor(product, lambda: triangular_root(jnp.hstack([root, slopes.T])))
    )


def fold(absorb: Callable[[C, Data, Array], C], carry: C, rows: Block, size: int) -> C:
    """One pass over arrays, in blocks of `size`. The last overlaps, rather than overrun."""
    room = len(rows.data.ys)
    if room <= size:
        return absorb(carry, rows.data, jnp.arange(room, dtype=jnp.int32) < rows.length)

    def one(number: Array, carry: C) -> C:
        begin = jnp.asarray(number, jnp.int32) * size
        start = jnp.minimum(begin, room - size)
        index = start + jnp.arange(size, dtype=jnp.int32)
        real = (index >= begin) & (index < rows.length)
        return absorb(carry, slice_rows(rows.data, start, size), real)

    return lax.fori_loop(0, (rows.length + size - 1) // size, one, carry)
