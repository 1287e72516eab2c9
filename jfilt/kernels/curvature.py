"""Error bars from a curvature that may leave some directions open."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jfilt.kernels.jacobi import jacobi_axes
from jfilt.kernels.linalg import epsilon, nonzero, norm, singular_axes
from jfilt.kernels.reductions import largest


class Inverse(NamedTuple):
    """The inverse of a curvature within the directions that it determines.

    Attributes:
        open_axes: Columns that span the other directions. The row of a parameter that takes no
            part in them is zero.
        log_det: Of the curvature, over the directions that it determines.
    """

    root: Array
    open_axes: Array
    rank: Array
    log_det: Array


def invert(root: Array, free: Array, small: bool = False) -> Inverse:
    """For a curvature `root rootᵀ` (d, d), over the parameters that are `free`."""
    root = jnp.where(free[:, None], root, 0)
    norms = nonzero(norm(root, axis=1))
    axes, strengths = (jacobi_axes if small else singular_axes)(root / norms[:, None])
    known = strengths > 32 * epsilon(norms) * largest(strengths)
    open_axes = jnp.where(known[None, :], 0, axes)
    is_open = free & (norm(open_axes, axis=1) > epsilon(norms) ** 0.4)
    strengths = jnp.where(known, strengths, 1)
    return Inverse(
        jnp.where(known[None, :] & free[:, None], axes / strengths[None, :], 0) / norms[:, None],
        jnp.where(is_open[:, None], open_axes / norms[:, None], 0),
        jnp.sum(known, dtype=norms.dtype),
        2 * jnp.sum(jnp.log(strengths) + jnp.log(norms)),
    )
