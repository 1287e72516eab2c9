"""The Cholesky factor of a covariance that is also known as a sum of squares.

The covariance itself is quick to factor, and loses digits as its entries come to depend on each
other. Where it has lost a quarter of them, the squares' roots are triangularised instead, which
loses none and allows any rank. Nothing here is differentiated: see `roots` and `joint`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfilt.kernels.control import anywhere
from jfilt.kernels.linalg import diagonal, epsilon, nonzero, outer, small_matmul, solve_rows
from jfilt.kernels.reductions import largest, total

SMALL = 12  # up to this size, plain arithmetic beats the cost of calling LAPACK
_BY_HALVES = range(32, 125)  # sizes that products invert several times faster than LAPACK does
ROUNDINGS = 16  # a result within so many roundings of zero is nothing but rounding


class Rows(NamedTuple):
    """A root of any width, and the size of the numbers that each of its entries was made from."""

    values: Array
    sizes: Array

    @classmethod
    def of(cls, values: Array) -> "Rows":
        return cls(values, jnp.abs(values))

    def through(self, matrix: Array) -> "Rows":
        return Rows(small_matmul(matrix, self.values), small_matmul(jnp.abs(matrix), self.sizes))


def without_rounding(values: Array, sizes: Array) -> Array:
    """Zero for what cancellation has left, or it would pass for real uncertainty."""
    return jnp.where(jnp.abs(values) < ROUNDINGS * epsilon(values) * sizes, 0, values)


def drift(root: Array, rows: Array, seen: Array) -> Array:
    """What to take from a root so that `rows @ root`, which is `seen` but should be 0, shrinks."""
    scale = largest(jnp.abs(root), axis=1)
    rows = rows * scale[None, :]
    lengths = nonzero(largest(jnp.abs(rows), axis=1))[:, None]
    units = rows / lengths
    squares = total(units**2, axis=1)
    shares = nonzero(squares * total(jnp.sign(squares)))[:, None]  # as rows may repeat each other
    return jnp.where(root == 0, 0, scale[:, None] * small_matmul(units.T, seen / lengths / shares))


def factor(cov: Array, carefully: Callable[[], Array] | None, blur: Array | None = None) -> Array:
    """The lower factor of `cov` if that is accurate, or else `carefully()`, or else NaN.

    A pivot must also be more than the rounding of its `blur`.
    """
    lower = _eliminated(cov) if len(cov) <= SMALL else _by_lapack(cov)
    is_accurate = diagonal(lower) ** 2 > epsilon(cov) ** 0.25 * diagonal(cov)
    if blur is not None:
        is_accurate &= without_rounding(diagonal(lower), blur) != 0
    if carefully is None:
        return jnp.where(is_accurate[None, :], lower, jnp.nan)
    return lax.cond(anywhere(~is_accurate), carefully, lambda: lower)


def _by_lapack(cov: Array) -> Array:
    return lax.linalg.cholesky(cov.T, symmetrize_input=False)  # .T is LAPACK's layout


def _eliminated(cov: Array) -> Array:
    index, columns = np.arange(len(cov)), []
    for k in range(len(cov)):
        row = lax.index_in_dim(cov, k, keepdims=False)
        pivot = lax.index_in_dim(row, k, keepdims=False)
        columns.append(lax.select(index >= k, row * lax.rsqrt(pivot), lax.full_like(row, 0)))
        cov = cov - outer(columns[-1], columns[-1])
    return jnp.stack(columns, axis=1)


def triangularized(rows: Rows) -> Array:
    """The lower factor of `values valuesᵀ`. A row that earlier ones explain has a zero column.

    Each row in turn is reflected onto its largest entry, whose column is then taken out. That
    keeps narrow columns accurate beside very wide ones.
    """
    places, width = jnp.arange(len(rows.values), dtype=np.int32), rows.values.shape[1]

    def eliminate(now: Rows, k: Array) -> tuple[Rows, Array]:
        row = without_rounding(now.values[k], now.sizes[k])
        is_pivot = jnp.arange(width, dtype=np.int32) == lax.argmax(jnp.abs(row), 0, np.int32)
        pivot = total(jnp.where(is_pivot, row, 0))
        unit = row / nonzero(pivot)
        length = jnp.sqrt(nonzero(total(unit**2)))
        unit, is_pivot = unit / length, (is_pivot & (pivot != 0))[None, :]
        along = total(now.values * unit[None, :], axis=1)
        shift = (along + total(jnp.where(is_pivot, now.values, 0), axis=1)) / (1 + 1 / length)
        reach = largest(now.sizes * jnp.abs(unit)[None, :], axis=1)
        rest = now.values - outer(shift, unit), jnp.maximum(now.sizes, outer(reach, jnp.abs(unit)))
        column = jnp.sign(pivot) * without_rounding(along, reach)
        column = jnp.where(places == k, jnp.abs(pivot) * length, jnp.where(places > k, column, 0))
        return Rows(*(jnp.where(is_pivot, 0, part) for part in rest)), column

    return lax.scan(eliminate, rows, places)[1].T


def inverse(lower: Array) -> Array:
    """Of a lower factor, with 1 in the place of each pivot that is 0."""
    size = len(lower)
    if size in _BY_HALVES:
        half = size // 2
        first, last = inverse(lower[:half, :half]), inverse(lower[half:, half:])
        corner = -small_matmul(last, small_matmul(lower[half:, :half], first))
        return jnp.vstack([jnp.pad(first, ((0, 0), (0, size - half))), jnp.hstack([corner, last])])
    identity, pivots = np.eye(size, dtype=lower.dtype), nonzero(diagonal(lower))
    if size > SMALL // 2:
        return solve_rows(jnp.where(identity > 0, pivots[None, :], lower), jnp.asarray(identity)).T
    rows: list[Array] = []
    for k in range(size):
        rows.append(
            (identity[k] - sum(lower[k, j] * row for j, row in enumerate(rows))) / pivots[k]
        )
    return jnp.stack(rows)


def lower_half(matrix: Array) -> Array:
    """The triangular X for which X + Xᵀ is a given symmetric matrix."""
    size = len(matrix)
    return matrix * (np.tri(size) - np.eye(size) / 2).astype(matrix.dtype)
