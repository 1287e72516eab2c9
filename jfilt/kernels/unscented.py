"""The scaled unscented transform, as a linear model plus noise."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfilt.kernels.cholesky import drift, without_rounding
from jfilt.kernels.control import when
from jfilt.kernels.gaussian import Gaussian
from jfilt.kernels.linalg import epsilon, matmul, nonzero, safe_sqrt
from jfilt.kernels.reductions import all_of, total
from jfilt.kernels.roots import tracking

ROUNDINGS = 8  # that differences between the points may pile up, beyond the usual allowance


class Unscented(NamedTuple):
    """θ = mean + factor z and f(θ) ≈ value + slopes z + scatter w, with z, w ~ N(0, I) of size d.

    The scatter is what a line cannot explain. With it the moments of the sigma points come out as
    a sum of squares, even where the centre point's weight is negative.
    """

    value: Array
    slopes: Array
    scatter: Array
    factor: Array
    blur: Array | None = None  # as in `joint.Linear`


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

    def cleaned(found: Unscented) -> Unscented:
        steps = std + epsilon(mean) ** 0.5 * jnp.abs(mean)
        points = mean[None, :] + jnp.vstack([jnp.zeros_like(mean), jnp.diag(steps)])
        values = jax.vmap(function, out_axes=-1)(points)
        rows = (values[..., 1:] - values[..., :1]).reshape(-1, len(mean)) / nonzero(steps)[None, :]
        terms = matmul(jnp.abs(rows), std + abs(mean)).reshape(found.value.shape)
        blur = ROUNDINGS * (jnp.abs(values[..., 0]) + terms)
        blur = jnp.where(exact & jnp.isfinite(blur), blur, 0)
        slopes, scatter = (
            without_rounding(a, blur[..., None]) for a in (found.slopes, found.scatter)
        )
        # Unless the factor gives up what is passed over here, that builds up until it counts.
        is_known = (all_of(slopes == 0, axis=blur.ndim) & (blur > 0)).reshape(-1, 1)
        rows, seen = (jnp.where(is_known, a.reshape(rows.shape), 0) for a in (rows, found.slopes))
        factor = found.factor - drift(found.factor, rows, seen)
        return Unscented(found.value, slopes, scatter, factor, blur)

    plain = lax.stop_gradient(found._replace(blur=jnp.zeros_like(found.value)))
    clean = lax.stop_gradient(when(jnp.any(exact), cleaned, plain))
    return clean._replace(
        value=found.value,
        slopes=tracking(clean.slopes, found.slopes),
        scatter=tracking(clean.scatter, found.scatter),
        factor=tracking(clean.factor, found.factor),
    )
