"""A cost with four global minima."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jfilt.core.arguments.options import as_key, as_size


class Landscape(NamedTuple):
    """Minimise the sum of `loss` over `data`, from `sample_prior`. It is least near `minima`."""

    loss: Callable[[Array, Array], Array]
    data: Array
    sample_prior: Callable[[Array], Array]
    minima: Array


def four_minima(key: Array, num_data: int = 1000) -> Landscape:
    """Each datum is four noisy centres near (±4, ±4), and its loss is low near any of them.

    From Akyildiz, "Sequential and adaptive Bayesian computation for inference and optimization",
    with a prior uniform on [-50, 50]².

    >>> four_minima(jax.random.key(0)).data.shape
    (1000, 4, 2)
    """
    minima = 4 * jnp.array([[1, 1], [-1, -1], [-1, 1], [1, -1]], float)
    noise = jax.random.normal(as_key(key, "key"), (as_size(num_data, "num_data"), 4, 2))
    return Landscape(_loss, minima[None] + math.sqrt(0.5) * noise, _sample_prior, minima)


def _loss(params: Array, centres: Array) -> Array:
    squares = jnp.sum((params[None, :] - centres) ** 2, axis=1)
    return -(jax.nn.logsumexp(-squares / (2 * 0.2)) - math.log(2 * math.pi * 0.2)) / 10


def _sample_prior(key: Array) -> Array:
    return jax.random.uniform(key, (2,), minval=-50, maxval=50)
