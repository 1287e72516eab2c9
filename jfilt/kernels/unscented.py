"""The scaled unscented transform, as a linear model plus noise."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jfilt.kernels.gaussian import Gaussian
from jfilt.kernels.linalg import safe_sqrt, triangular_root


def unscented_transform(
    function: Callable[[Array], Array], belief: Gaussian, spread: Array, excess: Array
) -> tuple[Array, Array, Array]:
    """Write θ = mean + L z and function(θ) ≈ value + slopes z, with z ~ N(0, I) of size 2d.

    Returns `value`, `slopes` (the last axis is z's) and L. The first half of z moves θ. The
    second carries the scatter that a line cannot explain, so the moments of the sigma points
    come out as a sum of squares, even where the centre point's weight is negative.

    The points lie `spread` = α √(d + κ) columns of the Cholesky factor from the mean, and
    `excess` is β - α², in the usual notation.
    """
    size = len(belief.mean)
    factor = triangular_root(belief.root)
    offsets = spread * jnp.vstack([jnp.zeros_like(belief.mean), factor.T, -factor.T])
    values = jax.vmap(function, out_axes=-1)(belief.mean[None, :] + offsets)
    centre, above, below = jnp.split(values, [1, size + 1], axis=-1)
    bends = ((above - centre) + (below - centre)) / 2
    common = 1 - safe_sqrt(jnp.maximum(1 + excess * size / spread**2, 0))
    scatter = bends - common * jnp.mean(bends, axis=-1, keepdims=True)
    slopes = jnp.concatenate([(above - below) / 2, scatter], axis=-1) / spread
    value = centre[..., 0] + jnp.sum(bends, axis=-1) / spread**2
    return value, slopes, jnp.hstack([factor, jnp.zeros_like(factor)])
