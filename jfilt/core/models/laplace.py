"""A row under any likelihood as Gaussian readings, by expanding its log-density about a centre."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jfilt.core.models.likelihoods import Likelihood, StudentT
from jfilt.kernels.control import when
from jfilt.kernels.linalg import matmul

_LONG_STEP = 0.5  # in a logit or a log-rate, beyond which a quadratic is no guide
_LENGTHS, _ROUNDS = 2.0 ** np.arange(4, -28, -1), 4


class Row(NamedTuple):
    """One row's observation, in which NaN is missing, under its likelihood."""

    likelihood: Likelihood
    y: Array
    scale_var: Array

    @property
    def usable(self) -> Array:
        return jnp.isfinite(self.y)

    def log_density(self, eta: Array) -> Array:
        return jnp.sum(jnp.where(self.usable, self.likelihood.log_densities(*self._at(eta)), 0))

    def whitened(
        self, centre: Array, changes: Array, most_residual: float = np.inf
    ) -> tuple[Array, Array]:
        """H and r, such that η = centre + changes·v has log-density -|r - H v|²/2 + constant.

        Where y is so unexpected that r would pass `most_residual`, the curvature is raised.
        """
        slope, weight = self._derivatives(centre)
        weight = jnp.maximum(weight, (slope / most_residual) ** 2)
        root = jnp.sqrt(jnp.where(weight == 0, jnp.finfo(slope.dtype).tiny ** 0.5, weight))
        rows = root[:, None] * self.likelihood.contrast(self._at(centre)[0], changes)
        return jnp.where(self.usable[:, None], rows, 0), slope / root

    def centre(self, eta: Array, spread: Array) -> Array:
        """Where to expand, if η ~ N(eta, spread spreadᵀ) before the row is seen.

        That is `eta`, as in the extended Kalman filter, unless the row would move it far. Such
        a step would overshoot, so the centre is then the posterior's mode.
        """
        variance = jnp.sum(spread**2, axis=1)
        if isinstance(self.likelihood, StudentT):
            return self._robust_centre(self.likelihood, eta, variance)
        slope, weight = self._derivatives(eta)
        far = jnp.any(jnp.abs(variance * slope) > _LONG_STEP * (1 + variance * weight))
        return when(far, lambda eta: self._mode(eta, matmul(spread, spread.T)), eta)

    def _at(self, eta: Array) -> tuple[Array, Array, Array]:
        return jnp.where(self.usable, eta, 0), jnp.where(self.usable, self.y, 0), self.scale_var

    def _derivatives(self, eta: Array) -> tuple[Array, Array]:
        slope, weight = self.likelihood.derivatives(*self._at(eta))
        return jnp.where(self.usable, slope, 0), weight

    def _robust_centre(self, student: StudentT, eta: Array, variance: Array) -> Array:
        eta_or_zero, y, _ = self._at(eta)
        residual = y - eta_or_zero
        # Against the noise alone, any datum that met a wide belief would look like an outlier.
        noise_share = self.scale_var / (self.scale_var + variance)
        gain = variance * student.precision(residual * jnp.sqrt(noise_share), self.scale_var)
        return eta + residual * (gain / (1 + gain))

    def _mode(self, mean: Array, cov: Array) -> Array:
        """Newton's method with a line search, on η = mean + cov·pull so as not to invert cov."""
        identity = jnp.eye(len(mean), dtype=mean.dtype)

        def log_posterior(pull: Array) -> Array:
            move = matmul(cov, pull)
            return self.log_density(mean + move) - matmul(pull, move) / 2

        def improve(pull: Array, _: None) -> tuple[Array, None]:
            rows, residual = self.whitened(mean + matmul(cov, pull), identity)
            curvature = identity + matmul(rows.T, matmul(rows, cov))
            direction = jnp.linalg.solve(curvature, matmul(residual, rows) - pull)
            tried = pull[None, :] + jnp.asarray(_LENGTHS, mean.dtype)[:, None] * direction[None, :]
            values = jax.vmap(log_posterior)(lax.stop_gradient(tried))
            return tried[jnp.argmax(jnp.where(jnp.isnan(values), -jnp.inf, values))], None

        return mean + matmul(cov, lax.scan(improve, jnp.zeros_like(mean), length=_ROUNDS)[0])
