"""A frame given the next one.

A combination of the next frame may be known almost exactly, as in an ARMA model with no noise in
y. Going back then magnifies its rounding errors step by step, unless they are taken for nothing.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jfilt.filters.gaussian.linearised import Forecast
from jfilt.filters.gaussian.recursion import Recursion
from jfilt.kernels import joint, roots
from jfilt.kernels.cholesky import without_rounding
from jfilt.kernels.control import when
from jfilt.kernels.linalg import diagonal, epsilon, outer, safe_sqrt, small_apply, small_matmul
from jfilt.kernels.reductions import any_of

_HARMLESS = 30.0  # times that whitening may magnify the numbers that it is given


class Link(NamedTuple):
    """With z = whitening (x' - forecast), the frame is N(its filtered mean + loading z, cov).

    Attributes:
        gain: `loading @ whitening`.
        is_standard: Whether each z has variance 1 before the later data; in a diffuse start not.
        reach: For each z, how much of the process noise cancels within it.
    """

    loading: Array
    whitening: Array
    gain: Array
    root: Array
    cov: Array
    diffuse: Array | None
    is_standard: Array
    reach: Array

    @classmethod
    def of(cls, recursion: Recursion, forecast: Forecast, wide: Array | None) -> "Link":
        everything, noise = jnp.ones(len(forecast.mean), bool), forecast.move.noise
        assert noise is not None
        found, wide, spent = recursion.settled(
            forecast.root, wide, joint.Linear(), forecast.move, everything
        )
        whitening = jnp.where((found.stds == 0)[:, None], 0, found.whitening)
        loading, root = found.gain, found.root
        if forecast.lift is not None:
            loading = small_matmul(forecast.lift, loading)
            root = roots.transformed(root, forecast.lift)
        gain = small_matmul(loading, whitening)
        is_standard = (found.stds != 0) & ~jnp.asarray(spent)
        reach = small_apply(jnp.abs(whitening), _stds(noise.cov))
        return cls(loading, whitening, gain, root, roots.cov_of(root), wide, is_standard, reach)

    def change(self, later: Array, forecast: Array) -> Array:
        """In the frame's mean, if the next one's is `later`."""
        z, sizes = self._whitened(later, forecast)
        return small_apply(
            self.loading, z - jax.lax.stop_gradient(z - without_rounding(z, sizes / 8))
        )

    def drawn_change(self, later: Array, forecast: Array, spare: Array) -> Array:
        """The same for a draw. Standard normal `spare` numbers stand in for what is rounding."""
        z, sizes = self._whitened(later, forecast)
        is_lost = self.is_standard & (epsilon(z) * sizes > 0.1)
        return small_apply(self.loading, jnp.where(is_lost, spare, z))

    def revised_cov(self, later: Array, lag_cov: Array) -> Array:
        """The frame's covariance, given the next one's and `later @ gain.T`."""
        own = jnp.where(self.is_standard, small_apply(jnp.abs(self.whitening), _stds(later)), 0)
        reach = jnp.where(self.is_standard, self.reach, 0)

        def carefully(_: Array) -> Array:
            identity = jnp.eye(len(later), dtype=later.dtype)
            learnt = identity - small_matmul(small_matmul(self.whitening, later), self.whitening.T)
            sizes = outer(own, own) + reach[:, None] + reach[None, :]
            both = self.is_standard[:, None] & self.is_standard[None, :]
            left = identity - without_rounding(learnt, jnp.where(both, sizes, 0))
            return small_matmul(small_matmul(self.loading, left), self.loading.T)

        is_harmful = any_of(own + reach > _HARMLESS)
        return self.cov + when(is_harmful, carefully, small_matmul(self.gain, lag_cov))

    def _whitened(self, later: Array, forecast: Array) -> tuple[Array, Array]:
        sizes = small_apply(jnp.abs(self.whitening), jnp.abs(later) + jnp.abs(forecast))
        return small_apply(self.whitening, later - forecast), sizes


def _stds(cov: Array) -> Array:
    return safe_sqrt(jnp.maximum(diagonal(cov), 0))
