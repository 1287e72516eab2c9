"""Singular vectors of a tiny matrix in plain arithmetic, which can share a kernel with its caller.

Pairs of rows are rotated until all are orthogonal, in the order of Brent and Luk, "The solution of
singular-value and symmetric eigenvalue problems on multiprocessor arrays".
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfilt.kernels.linalg import epsilon, nonzero
from jfilt.kernels.reductions import any_of, total

_MOST_SWEEPS = 20


def jacobi_axes(root: Array) -> tuple[Array, Array]:
    """`singular_axes` of a square matrix whose entries are at most about 1, in no order."""
    size, eps = len(root), epsilon(root)
    half = (size + 1) // 2
    rows = jnp.hstack([root, np.eye(size, dtype=root.dtype)])
    rows = jnp.pad(rows, ((0, 2 * half - size), (0, 0)))
    sweep = 2 * half - 1

    def rotate(now: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows, turns, quiet = now
        top, bottom = rows[:half], rows[half:]
        a, b, c = (
            total(left[:, :size] * right[:, :size], 1)
            for left, right in ((top, top), (bottom, bottom), (top, bottom))
        )
        is_skew = (jnp.abs(c) > 4 * eps * jnp.sqrt(a * b)) & (jnp.minimum(a, b) > eps**2 / 16)
        slope = 2 * c / nonzero(jnp.abs(b - a) + jnp.sqrt((b - a) ** 2 + 4 * c**2))
        slope = jnp.where(is_skew, jnp.where(b < a, -slope, slope), 0)[:, None]
        cosine = 1 / jnp.sqrt(1 + slope**2)
        top, bottom = cosine * (top - slope * bottom), cosine * (bottom + slope * top)
        seats = (
            [top[:1], bottom[:1], top[1:-1], bottom[1:], top[-1:]] if half > 1 else [top, bottom]
        )
        return jnp.concatenate(seats), turns + 1, jnp.where(any_of(is_skew), 0, quiet + 1)

    def goes_on(now: tuple[Array, Array, Array]) -> Array:
        # A whole sweep brings each row back to its seat, and so the padding to the end.
        return (lax.rem(now[1], np.int32(sweep)) != 0) | (
            (now[2] < sweep) & (now[1] < _MOST_SWEEPS * sweep)
        )

    rows = lax.while_loop(goes_on, rotate, (rows, jnp.int32(0), jnp.int32(0)))[0][:size]
    return rows[:, size:].T, jnp.sqrt(total(rows[:, :size] ** 2, 1))
