"""Log-weights."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfilt.kernels.linalg import nonzero


class Weights(NamedTuple):
    """Normalised log-weights, their effective sample size, and the log of their former sum."""

    log_weights: Array
    ess: Array
    log_total: Array


def is_invalid(log_weights: Array) -> Array:
    """NaN or +inf, which count as no weight at all."""
    return ~(log_weights < jnp.inf)


@jax.custom_jvp
def slope_only(values: Array) -> Array:
    """Zeros that have the derivatives of `values`, and cost nothing unless those are taken."""
    return jnp.where(False, values, 0)  # unlike plain zeros, batched as the derivatives are


slope_only.defjvp(lambda primals, tangents: (slope_only(*primals), tangents[0]))


def normalize(log_weights: Array) -> Weights:
    """Normalise with one exponential per weight. If none is positive, `log_total` is -inf."""
    log_weights = jnp.where(is_invalid(log_weights), -jnp.inf, log_weights)
    peak = lax.stop_gradient(jnp.max(log_weights))
    shifted = log_weights - jnp.where(peak == -jnp.inf, 0, peak)
    weights = jnp.exp(shifted)
    total = nonzero(jnp.sum(weights))
    ess = total**2 / nonzero(jnp.sum(weights**2))
    return Weights(shifted - jnp.log(total), ess, peak + jnp.log(total))
