"""The scaled unscented transform, as a linear model plus noise."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfilt.kernels.cholesky import without_rounding
from jfilt.kernels.control import when
from jfilt.kernels.folds import total
from jfilt.kernels.gaussian import Gaussian
from jfilt.kernels.linalg import epsilon, matmul, nonzero, safe_sqrt


class Unscented(NamedTuple):
    """θ = mean + factor z and f(θ) ≈ value + slopes z + scatter w, with z, w ~ N(0, I) of size d.

    The scatter is what a line cannot explain. With it the moments of the sigma points come out as
    a sum of squares, even where the centre point's weight is negative.
    """

    value: Array
    slopes: Array
    scatter: Array
    factor: Array


def unscented_transform(
    function: Callable[[Array], Array], mean: Array, factor: Array, spread: Array, excess: Array
) -> Unscented:
    """The points lie `spread` = α √(d + κ) columns of the Cholesky factor from the mean, and
    `excess` is β - α², in the usual notation.
    """
    size = len(mean)
    offsets = spread * jnp.vstack([jnp.zeros_like(mean), factor.T, -factor.T])
    values = jax.vmap(function, out_axes=-1)(mean[None, :] + offsets)
    centre, above, below = jnp.split(values, [1, size + 1], axis=-1)
    bends = ((above - centre) + (below - centre)) / 2
    bend = total(bends, bends.ndim - 1)
    common = 1 - safe_sqrt(jnp.maximum(1 + excess * size / spread**2, 0))
    scatter = bends - common * bend[..., None] / size
    value = centre[..., 0] + bend / spread**2
    return Unscented(value, (above - below) / (2 * spread), scatter / spread, factor)


def without_rounding_noise(
    found: Unscented, function: Callable[[Array], Array], belief: Gaussian, exact: Array
) -> Unscented:
    """The same, with zeros for the slopes of `exact` readings that are only rounding.

    Differences along each axis show how large the terms are that cancel within the function.
    """
    mean, std = lax.stop_gradient((belief.mean, belief.std))

    def noise(nothing: tuple[Array, Array]) -> tuple[Array, Array]:
        steps = std + epsilon(mean) ** 0.5 * jnp.abs(mean)
        points = mean[None, :] + jnp.vstack([jnp.zeros_like(mean), jnp.diag(steps)])
        values = jax.vmap(function, out_axes=-1)(points)
        terms = matmul(
            jnp.abs(values[..., 1:] - values[..., :1]), (std + abs(mean)) / nonzero(steps)
        )
        sizes = jnp.where(exact, jnp.abs(values[..., 0]) + terms, 0)[..., None]
        return tuple(a - without_rounding(a, sizes) for a in (found.slopes, found.scatter))  # type: ignore[return-value]

    nothing = jnp.zeros_like(found.slopes), jnp.zeros_like(found.scatter)
    slopes, scatter = lax.stop_gradient(when(jnp.any(exact), noise, nothing))
    return found._replace(slopes=found.slopes - slopes, scatter=found.scatter - scatter)
