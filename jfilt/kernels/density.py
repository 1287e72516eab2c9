"""The mode of a kernel density estimate."""

import jax.numpy as jnp
from jax import Array, lax

from jfilt.kernels.linalg import matmul

_BLOCK = 256  # rows of the N by N kernel matrix that exist at a time


def densest(points: Array, weights: Array, bandwidths: Array) -> Array:
    """The index of the weighted point (N, d) where a Gaussian kernel density is highest."""
    scaled = (points - points[jnp.argmax(weights)][None, :]) / bandwidths[None, :]
    scaled = jnp.where(weights[:, None] > 0, scaled, 0)

    def density(point: Array) -> Array:
        return matmul(jnp.exp(-jnp.sum((scaled - point[None, :]) ** 2, axis=1) / 2), weights)

    densities = lax.map(density, scaled, batch_size=min(_BLOCK, len(points)))
    return jnp.argmax(jnp.where(weights > 0, densities, -1))
