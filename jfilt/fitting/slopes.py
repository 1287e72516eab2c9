"""Slopes where a model's derivative is not finite, as that of (x / b)ᶜ is not at x = 0."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jfilt.kernels.control import when
from jfilt.kernels.derivatives import differences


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
        return jnp.where(jnp.isfinite(slopes), slopes, differences(predict, point, values, *box))

    return when(is_lost, mend, slopes)
