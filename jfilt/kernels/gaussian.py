"""The Gaussian measurement update, on a square root of the covariance.

For a prior N(m, V), a Jacobian H, a residual e and noise covariance R, the posterior is

    m + V Hᵀ (H V Hᵀ + R)⁻¹ e,        V - V Hᵀ (H V Hᵀ + R)⁻¹ H V.

Updating S, where V = S Sᵀ, keeps V symmetric and positive semidefinite by construction.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jfilt.kernels.control import anywhere, select
from jfilt.kernels.linalg import epsilon, matmul, nonzero, outer, safe_sqrt

# Potter's form loses digits as the root of (predictive variance / noise variance).
SHARPNESS_LIMIT = 64.0
_LOG_TWO_PI = math.log(2 * math.pi)


class Gaussian(NamedTuple):
    """N(mean, root rootᵀ) over a vector."""

    mean: Array
    root: Array

    @property
    def variance(self) -> Array:
        return jnp.sum(self.root**2, axis=-1)


class Measurement(NamedTuple):
    """Readings with independent noise, linearised at the prior mean: one per leading index."""

    jacobian: Array
    residual: Array
    noise_std: Array
    observed: Array

    def masked(self) -> "Measurement":
        """The same, with each unobserved reading replaced by one that changes nothing."""
        return Measurement(
            jnp.where(self.observed[..., None], self.jacobian, 0),
            jnp.where(self.observed, self.residual, 0),
            jnp.where(self.observed, self.noise_std, 1),
            self.observed,
        )


class Posterior(NamedTuple):
    """A belief, the log-likelihood of the readings it took, and flags for those it left out."""

    belief: Gaussian
    log_likelihood: Array
    nonfinite: Array
    contradictory: Array


def update(prior: Gaussian, measurement: Measurement, *, noiseless: bool = False) -> Posterior:
    """Condition on a measurement.

    `noiseless` allows readings without noise, which may contradict what is known exactly.
    """
    measurement = measurement.masked()
    count, size = measurement.jacobian.shape
    if count < max(8, size // 8):
        return _one_by_one(prior, measurement, noiseless)
    projected = matmul(measurement.jacobian, prior.root)
    information = jnp.sum(jnp.sum(projected**2, axis=1) / measurement.noise_std**2)
    return lax.cond(
        # Normal equations lose digits in proportion to the information that arrives.
        anywhere(~(information < epsilon(projected) ** (-1 / 3))),
        lambda: _one_by_one(prior, measurement, noiseless),
        lambda: _all_at_once(prior, projected, measurement),
    )


def potter_update(
    prior: Gaussian, row: Array, residual: Array, noise_std: Array
) -> tuple[Gaussian, Array]:
    """The posterior and predictive variance for one reading, in the fewest operations.

    This is `update` wherever the variance is below `SHARPNESS_LIMIT` times the noise's.
    """
    projected = matmul(row, prior.root)
    gain = matmul(prior.root, projected)
    variance = noise_std**2 + matmul(projected, projected)
    shrink = _potter_shrink(gain, variance, noise_std)
    mean = prior.mean + gain * (residual / variance)
    return Gaussian(mean, prior.root - outer(shrink, projected)), variance


def log_normal(residual: Array, variance: Array) -> Array:
    """log N(residual; 0, variance), entry by entry."""
    return -0.5 * (residual * (residual / variance) + jnp.log(variance) + _LOG_TWO_PI)


def _potter_shrink(gain: Array, variance: Array, noise_std: Array) -> Array:
    return gain / (variance + noise_std * jnp.sqrt(variance))


def _one_by_one(prior: Gaussian, measurement: Measurement, noiseless: bool) -> Posterior:
    def absorb(belief: Gaussian, reading: Measurement) -> tuple[Gaussian, Any]:
        # `belief.mean` is the move from the prior mean, where the residuals were taken.
        residual = reading.residual - matmul(reading.jacobian, belief.mean)
        projected = matmul(reading.jacobian, belief.root)
        if noiseless:
            projected = _without_rounding_noise(projected, belief.root, reading)
        gain = matmul(belief.root, projected)
        variance = reading.noise_std**2 + matmul(projected, projected)
        known, variance = variance == 0, nonzero(variance)
        term = jnp.where(reading.observed & ~known, log_normal(residual, variance), 0)
        mean = belief.mean + gain * (residual / variance)
        root = _shrink_root(belief.root, projected, gain, variance, reading.noise_std)
        finite = jnp.isfinite(term)
        belief = select(finite, Gaussian(mean, root), belief)
        return belief, (jnp.where(finite, term, 0), ~finite, jnp.where(known, residual, 0))

    start = Gaussian(jnp.zeros_like(prior.mean), prior.root)
    moved, (terms, nonfinite, disagreement) = lax.scan(absorb, start, measurement)
    contradictory = jnp.zeros_like(nonfinite)
    if noiseless:
        size = matmul(jnp.abs(measurement.jacobian), jnp.abs(prior.mean) + jnp.abs(moved.mean))
        contradictory = jnp.abs(disagreement) > epsilon(size) ** 0.5 * size
    belief = Gaussian(prior.mean + moved.mean, moved.root)
    return Posterior(belief, jnp.sum(terms), nonfinite, contradictory)


def _without_rounding_noise(projected: Array, root: Array, reading: Measurement) -> Array:
    """Keep a repeated exact reading from mistaking rounding errors for uncertainty."""
    rounding = 16 * epsilon(root) * matmul(jnp.abs(reading.jacobian), jnp.abs(root))
    return jnp.where((reading.noise_std == 0) & (jnp.abs(projected) <= rounding), 0, projected)


def _shrink_root(
    root: Array, projected: Array, gain: Array, variance: Array, noise_std: Array
) -> Array:
    """Potter's rank-one update, or for a sharp reading a form that nothing cancels in.

    That form reflects the root's columns until one alone bears on the reading, then scales
    it. Pivoting on the largest keeps narrow columns accurate beside very wide ones.
    """
    length = safe_sqrt(matmul(projected, projected))
    sharp = length**2 > (SHARPNESS_LIMIT - 1) * noise_std**2
    pivot = jnp.argmax(jnp.abs(projected))
    length = nonzero(jnp.where(projected[pivot] < 0, -length, length))
    direction = gain / length
    reflect = (direction + root[:, pivot]) / (length + projected[pivot])
    shrink = jnp.where(sharp, reflect, _potter_shrink(gain, variance, noise_std))
    scaled = direction * (noise_std / jnp.sqrt(variance))
    replaced = sharp & (jnp.arange(len(projected)) == pivot)
    return jnp.where(replaced[None, :], scaled[:, None], root - outer(shrink, projected))


def _all_at_once(prior: Gaussian, projected: Array, measurement: Measurement) -> Posterior:
    """The information form, in coordinates where the prior is N(0, I)."""
    rows = projected / measurement.noise_std[:, None]
    residual = measurement.residual / measurement.noise_std
    precision = jnp.eye(rows.shape[1], dtype=rows.dtype) + matmul(rows.T, rows)
    factor = lax.linalg.cholesky(precision, symmetrize_input=False)
    inverse = solve_triangular(factor, jnp.eye(len(factor), dtype=rows.dtype), lower=True)
    move = matmul(matmul(inverse, matmul(residual, rows)), inverse)
    misfit = jnp.sum((residual - matmul(rows, move)) ** 2) + jnp.sum(move**2)
    scales = jnp.where(measurement.observed, jnp.log(measurement.noise_std) + _LOG_TWO_PI / 2, 0)
    log_likelihood = -misfit / 2 - jnp.sum(jnp.log(jnp.diag(factor))) - jnp.sum(scales)
    belief = Gaussian(prior.mean + matmul(prior.root, move), matmul(prior.root, inverse.T))
    none = jnp.zeros_like(measurement.observed)
    return Posterior(belief, log_likelihood, none, none)
