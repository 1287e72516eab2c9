"""The resampling schemes of the particle methods, for use on their own.

Each is `scheme(key, log_weights) -> ancestors`: N indices in ascending order, in which particle
i appears N wᵢ times on average. The log-weights need not be normalised. NaN counts as no weight,
and a particle without weight is never drawn, unless no particle has any. Time and memory are
linear in N.

>>> import jax, jax.numpy as jnp
>>> systematic(jax.random.key(0), jnp.log(jnp.array([0.75, 0.0, 0.25, 0.0]))).tolist()
[0, 0, 0, 2]
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jfilt.core.arguments.inputs import as_data, float_type
from jfilt.core.arguments.options import as_key
from jfilt.core.states.cloud import as_particle_count
from jfilt.kernels.keys import standard_key
from jfilt.kernels.resampling import SCHEMES
from jfilt.kernels.weights import normalize

__all__ = ["multinomial", "residual", "stratified", "systematic"]


def systematic(key: Array, log_weights: ArrayLike) -> Array:
    """An even grid with one random offset. Each count is within one of its mean."""
    return _resample("systematic", key, log_weights)


def stratified(key: Array, log_weights: ArrayLike) -> Array:
    """One independent draw from each of N equal strata."""
    return _resample("stratified", key, log_weights)


def multinomial(key: Array, log_weights: ArrayLike) -> Array:
    """N independent draws."""
    return _resample("multinomial", key, log_weights)


def residual(key: Array, log_weights: ArrayLike) -> Array:
    """⌊N w⌋ copies of each particle, and independent draws for the rest."""
    return _resample("residual", key, log_weights)


def _resample(scheme: str, key: Array, log_weights: ArrayLike) -> Array:
    array = as_data(log_weights, "log_weights")
    if jnp.ndim(array) != 1:
        raise ValueError(f"log_weights must be a vector, got shape {jnp.shape(array)}")
    as_particle_count(len(array), "the length of log_weights")
    return _compiled(scheme, as_key(key, "key"), jnp.asarray(array, float_type([array])))


@functools.partial(jax.jit, static_argnums=0)
def _compiled(scheme: str, key: Array, log_weights: Array) -> Array:
    normalized = normalize(log_weights)
    relative = normalized.log_weights - jnp.max(normalized.log_weights)
    weights = jnp.where(normalized.log_total == -jnp.inf, 1, jnp.exp(relative))
    return SCHEMES[scheme](standard_key(key), weights)
