"""Condition a Gaussian belief on rows of data that may be missing, correlated or broken."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jfilt.core.arguments.covariance import Covariance, spread_of
from jfilt.core.states.belief import Belief, Outcome
from jfilt.core.states.status import Status, status_if
from jfilt.kernels import gaussian, low_rank, roots
from jfilt.kernels.cholesky import without_rounding
from jfilt.kernels.gaussian import LOG_ROOT_TWO_PI, Measurement, log_normal
from jfilt.kernels.linalg import diagonal, epsilon, ldl, matmul, nonzero
from jfilt.kernels.reductions import total


def condition(
    prior: Belief,
    ys: Array,
    predicted: Array,
    jacobian: Array,
    noise: Covariance,
    *,
    gentle: bool = False,
    blur: Array | None = None,
) -> Outcome:
    """Absorb n rows `ys`, each with m entries, of y = predicted + jacobian (θ - mean) + noise.

    `predicted` is (n, m) and `jacobian` (n, m, d). NaN in `ys` is missing. A row with any
    other non-finite number is left out and flagged, and the rest of its batch counts.
    `gentle` flags all rows rather than take them one by one, for a caller with its own fallback.
    `blur`, shaped like `predicted`, is as in `joint.Linear`.
    """
    noise_cov = noise.over(ys[0])
    ys = ys.reshape(predicted.shape)
    observed = ~jnp.isnan(ys)
    residual = jnp.where(observed, ys, 0) - predicted
    finite = jnp.isfinite(residual * residual) & jnp.all(jnp.isfinite(jacobian), axis=2)
    broken = jnp.any(observed & ~finite, axis=1)
    observed &= ~broken[:, None]
    each_row = jax.vmap(decorrelate, (0, 0, 0, None))
    rows = each_row(jacobian, residual, observed, noise_cov)
    readings = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), rows)
    if isinstance(prior, low_rank.LowRank):
        posterior = low_rank.update(prior, readings)
    elif gentle:
        posterior = gaussian.gentle_update(prior, readings)
    else:
        targets = None
        if noise.may_be_singular:
            aims = ys - (predicted - matmul(jacobian, prior.mean))
            aims = each_row(jacobian, aims, observed, noise_cov).masked().residual
            sizes = jnp.abs(jnp.where(observed, ys, 0)).ravel()
            blur = None if blur is None else jnp.where(observed, blur, 0).ravel()
            targets = gaussian.Targets(aims.ravel(), sizes if blur is None else sizes + blur, blur)
        posterior = gaussian.update(prior, readings, targets)
    broken |= jnp.any(posterior.nonfinite.reshape(ys.shape), axis=1)
    contradicts = jnp.any(posterior.contradictory.reshape(ys.shape), axis=1)
    statuses = status_if(broken, Status.NONFINITE) | status_if(contradicts, Status.CONTRADICTION)
    return Outcome(posterior.belief, posterior.log_likelihood, statuses)


def decorrelate(jacobian: Array, residual: Array, observed: Array, cov: Array) -> Measurement:
    """One row as independent readings, under the noise of its observed entries alone."""
    if cov.ndim == 1:
        return Measurement(jacobian, residual, cov, observed)
    unit, variances = ldl(observed_block(cov, observed))
    mixed = jnp.where(observed[:, None], jnp.column_stack([jacobian, residual]), 0)
    inverse = jnp.linalg.inv(unit)
    unmixed = matmul(inverse, mixed)
    # Sensors that share their noise and their view must not differ by rounding.
    noise = unmixed - without_rounding(unmixed, matmul(jnp.abs(inverse), jnp.abs(mixed)))
    unmixed -= jax.lax.stop_gradient(noise)
    return Measurement(unmixed[:, :-1], unmixed[:, -1], variances, observed)


def may_be_exact(cov: Array) -> Array:
    """Which readings have no noise, or may have none given the others."""
    if cov.ndim == 1:
        return cov == 0
    return jnp.any(ldl(cov)[1] == 0) & (jnp.count_nonzero(cov, axis=1) != 1)


def observed_block(cov: Array, observed: Array) -> Array:
    """A covariance in which unobserved entries are independent, with variance 1."""
    if cov.ndim == 1:
        return jnp.where(observed, cov, 1)
    both = observed[:, None] & observed[None, :]
    return jnp.where(both, cov, jnp.eye(len(cov), dtype=cov.dtype))


def log_density(residual: Array, observed: Array, cov: Array, size: Array) -> Array:
    """log N(residual; 0, cov) over the observed entries, on the support if `cov` is singular.

    `size` is that of the numbers whose difference is the residual, to judge rounding by.
    """
    residual, variances = jnp.where(observed, residual, 0), observed_block(cov, observed)
    if cov.ndim == 2:
        unit, variances = ldl(variances)
        residual = matmul(jnp.linalg.inv(unit), residual)
    off_support = (variances == 0) & (jnp.abs(residual) > epsilon(cov) ** 0.5 * jnp.abs(size))
    terms = jnp.where(observed & (variances != 0), log_normal(residual, nonzero(variances)), 0)
    return jnp.sum(jnp.where(off_support, -jnp.inf, terms))


class Innovation(NamedTuple):
    """One update, for methods that apply it to many residuals.

    Attributes:
        gain: The Kalman gain.
        whitening: Takes a residual to independent entries of variance 1.
        stds: Each reading's spread given those before it; 0 if it is missing or adds nothing.
    """

    gain: Array
    whitening: Array
    stds: Array

    @classmethod
    def of(cls, slopes: Array, root: Array, observed: Array, cov: Array) -> "Innovation":
        """For x = root z and y = slopes z + N(0, cov), with z ~ N(0, I)."""
        seen = jnp.where(observed[:, None], slopes, 0)
        lower = roots.lower_factor(spread_of(observed_block(cov, observed)).plus(seen))
        whitening = jnp.where(observed[:, None], roots.whitening(lower), 0)
        gain = matmul(matmul(root, matmul(whitening, seen).T), whitening)
        return cls(gain, whitening, jnp.where(observed, diagonal(lower), 0))

    def log_densities(self, residuals: Array) -> Array:
        """Of each row of `residuals`, which is 0 where y is missing."""
        whitened = matmul(residuals, self.whitening.T)
        return -jnp.sum(whitened**2, axis=1) / 2 - log_volume(self.stds)


def log_volume(stds: Array) -> Array:
    """The normalising constant of independent readings, less those that have no variance."""
    return total(jnp.where(stds == 0, 0, jnp.log(nonzero(stds)) + LOG_ROOT_TWO_PI))
