"""Log-weights."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfilt.kernels.control import anywhere, select
from jfilt.kernels.linalg import nonzero

# A datum is sharp if it keeps less than the first share of the ESS. A stage keeps the second.
_SHARP, _STAGE = 0.3, 0.5
_SMALLEST_EXPONENT, _BISECTIONS = -100.0, 12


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


def tempered(share: Array, log_values: Array) -> Array:
    """A share of log-factors, in which what they rule out stays so."""
    ruled_out = log_values == -jnp.inf
    return jnp.where(ruled_out, -jnp.inf, share * jnp.where(ruled_out, 0, log_values))


def bearable_share(log_weights: Array, values: Array, left: Array) -> Array:
    """The share that is `left` of log-factors, or if that is sharp, one that halves the ESS."""
    log_weights, values, left = lax.stop_gradient((log_weights, values, left))
    values -= jnp.max(jnp.where(log_weights > -jnp.inf, values, -jnp.inf))

    def ess(share: Array) -> Array:
        return normalize(log_weights + tempered(share, values)).ess

    def bisect(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        bearable = ess(left * jnp.exp2(middle)) >= _STAGE * before
        return select(bearable, (middle, bracket[1]), (bracket[0], middle))

    def search() -> Array:
        bracket = jnp.full_like(left, _SMALLEST_EXPONENT), jnp.zeros_like(left)
        return jnp.where(
            sharp, left * jnp.exp2(lax.fori_loop(0, _BISECTIONS, bisect, bracket)[0]), left
        )

    before = ess(jnp.zeros_like(left))  # without the particles that the datum rules out
    sharp = ess(left) < _SHARP * before
    return lax.cond(anywhere(sharp), search, lambda: left)
