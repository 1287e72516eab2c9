"""One entry's update in the ensemble transform Kalman filter.

With S (N, K) the members' predictions about their mean, and r the residual, both in units of the
noise and S over √(N - 1), and with C = I + S Sᵀ, the members' deviations a become

    C^(-½) a  +  aᵀ C⁻¹ S r / √(N - 1)
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from jfilt.kernels.derivatives import with_derivatives_of
from jfilt.kernels.implicit import as_solution
from jfilt.kernels.linalg import matmul


def transformed(own: Array, spread: Array, residual: Array) -> tuple[Array, Array]:
    """The new deviations from the old mean, and r's negative log-density less a constant."""
    return with_derivatives_of(_by_root, _by_axes)(own, spread, residual)


def _by_axes(own: Array, spread: Array, residual: Array) -> tuple[Array, Array]:
    """By S's singular values: in C itself, sharp readings would swamp the identity."""
    axes, strengths, views = lax.linalg.svd(spread, full_matrices=False)
    along, seen, widths = matmul(own, axes), matmul(views, residual), 1 + strengths**2
    shift = jnp.sum(along * strengths * seen / widths) / math.sqrt(len(own) - 1)
    cost = jnp.sum((residual - matmul(seen, views)) ** 2)
    cost += jnp.sum(seen**2 / widths + jnp.log(widths))
    return own + matmul(axes, along * (lax.rsqrt(widths) - 1)) + shift, cost / 2


def _by_root(own: Array, spread: Array, residual: Array) -> tuple[Array, Array]:
    """The same, with derivatives, which singular vectors lack where values coincide."""
    lower = jnp.linalg.cholesky(_symmetric_root(spread))
    inverse = lax.linalg.triangular_solve(lower, jnp.eye(len(own), dtype=own.dtype), lower=True)
    shrink = matmul(inverse.T, inverse)
    mix = matmul(shrink, matmul(shrink, matmul(spread, residual)))
    cost = jnp.sum((residual - matmul(mix, spread)) ** 2) + jnp.sum(mix**2)
    shift = matmul(own, mix) / math.sqrt(len(own) - 1)
    return matmul(shrink, own) + shift, cost / 2 + 2 * jnp.sum(jnp.log(jnp.diag(lower)))


def _symmetric_root(spread: Array) -> Array:
    """Of C, with the derivatives that keep its square equal to C."""
    identity = jnp.eye(len(spread), dtype=spread.dtype)
    wide = lax.stop_gradient(jnp.hstack([spread, identity]))
    axes, strengths, _ = lax.linalg.svd(wide, full_matrices=False)
    root, square = matmul(axes * strengths[None, :], axes.T), identity + matmul(spread, spread.T)
    return as_solution(lambda root: square - matmul(root, root), root, _sylvester, axes, strengths)


def _sylvester(_: object, root: Array, change: Array, axes: Array, strengths: Array) -> Array:
    """The X for which root X + X root is `change`."""

    def solve(change: Array) -> Array:
        turned = matmul(matmul(axes.T, change), axes) / (strengths[:, None] + strengths[None, :])
        return matmul(matmul(axes, turned), axes.T)

    return lax.custom_linear_solve(
        lambda x: matmul(root, x) + matmul(x, root), change, lambda _, b: solve(b), symmetric=True
    )
