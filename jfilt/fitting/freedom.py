"""How many of the data a fit uses up under a prior. An estimate of the noise allows for them."""

import jax.numpy as jnp
from jax import Array, lax

from jfilt.kernels.curvature import invert
from jfilt.kernels.linalg import matmul, nonzero, singular_axes, triangular_root

_ITERATIONS = 50


def effective_parameters(
    root: Array, prior_root: Array, free: Array, squares: Array, entries: Array, guess: Array
) -> Array:
    """Each direction uses up as much of an entry as the data's share in determining it.

    See MacKay, "Bayesian interpolation". The shares depend on the variance in turn, of which
    `guess` is one. `root` is one of the data's curvature under a variance of 1.
    """
    both = triangular_root(jnp.hstack([root, jnp.sqrt(guess) * prior_root]))
    shares = jnp.minimum(singular_axes(matmul(invert(both, free).root.T, root))[1] ** 2, 1)

    def used_under(variance: Array) -> Array:
        return jnp.sum(shares / nonzero(shares + (1 - shares) * (variance / nonzero(guess))))

    def better(_: Array, used: Array) -> Array:
        return used_under(squares / jnp.maximum(entries - used, 1))

    return lax.fori_loop(0, _ITERATIONS, better, used_under(guess))
