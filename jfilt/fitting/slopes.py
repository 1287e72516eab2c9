"""Slopes where a model's derivative is not finite, as that of (x / b)ᶜ is not at x = 0."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfilt.kernels.control import when
from jfilt.kernels.linalg import epsilon, nonzero


def mended(
    predict: Callable[[Array], Array],
    point: Array,
    values: Array,
    slopes: Array,
    box: tuple[Array, Array],
) -> Array:
    """`slopes`, with differences for those that are not finite although their value is."""
    is_lost = jnp.any(~jnp.isfinite(slopes) & jnp.isfinite(values)[..., None])

    def mend(slopes: Array) -> Array:
        return jnp.where(jnp.isfinite(slopes), slopes, _differences(predict, point, values, *box))

    return when(is_lost, mend, slopes)


def _differences(
    predict: Callable[[Array], Array], point: Array, values: Array, lower: Array, upper: Array
) -> Array:
    """From within the box, and NaN where the two sides disagree."""
    steps = epsilon(point) ** (1 / 3) * nonzero(jnp.abs(lax.stop_gradient(point)))
    ends = jnp.stack([jnp.minimum(point + steps, upper), jnp.maximum(point - steps, lower)])
    places = jnp.arange(len(point), dtype=jnp.int32)

    def column(place: Array) -> Array:
        above, below = jax.vmap(predict)(jnp.where((places == place)[None], ends, point[None]))
        high, low = ends[:, place]
        bend, rounding = (above - values) + (below - values), 8 * epsilon(point) * jnp.abs(values)
        is_smooth = jnp.abs(bend) <= jnp.abs(above - below) / 10 + rounding
        is_cut = (high == upper[place]) | (low == lower[place])
        return jnp.where(is_smooth | is_cut, (above - below) / nonzero(high - low), jnp.nan)

    return jnp.moveaxis(lax.map(column, places), 0, -1)
