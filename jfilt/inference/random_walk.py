"""A Gaussian random walk that can learn its covariance from the chain that it drives.

This is the adaptive Metropolis proposal. It does not aim at an acceptance rate: a noisy evidence
caps that rate, and chasing it would shrink the steps to nothing.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jfilt.kernels.linalg import compress, matmul

_BEST_SCALE = 2.38  # of the step over the posterior's spread, times √d
# Draws per parameter in the short memory. With fewer, rejections would shrink a narrow direction
# faster than the walk could widen it.
_MEMORY = 7


class RandomWalk(NamedTuple):
    """Steps of N(0, root rootᵀ). `centre` is the running mean of the chain."""

    root: Array
    centre: Array

    def propose(self, key: Array, point: Array) -> Array:
        return point + matmul(self.root, jax.random.normal(key, point.shape, point.dtype))

    def adapted(self, point: Array, index: Array, steps: int) -> "RandomWalk":
        """The walk that has seen draw `index` of the `steps` that it adapts to.

        In the first half its memory is short, to forget the start and find the scale. In the
        second it averages.
        """
        size = len(point)
        gain = 1 / (_MEMORY * size + jnp.maximum(index - steps // 2, 0)).astype(point.dtype)
        offset = point - self.centre
        news = offset * (_BEST_SCALE * jnp.sqrt(gain / size))
        root = compress(jnp.column_stack([self.root, news])) * jnp.sqrt(1 - gain)
        return RandomWalk(root, self.centre + gain * offset)
