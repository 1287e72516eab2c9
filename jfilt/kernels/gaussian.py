"""The Gaussian measurement update, on a square root of the covariance.

For a prior N(m, V), a Jacobian H, a residual e and noise covariance R, the posterior is

    m + V Hᵀ (H V Hᵀ + R)⁻¹ e,        V - V Hᵀ (H V Hᵀ + R)⁻¹ H V.

Updating S, where V = S Sᵀ, keeps V symmetric and positive semidefinite by construction.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jfilt.kernels.control import anywhere, select
from jfilt.kernels.linalg import epsilon, gram, matmul, nonzero, outer, safe_sqrt, solve_rows

# Potter's form loses digits as the root of (predictive variance / noise variance).
SHARPNESS_LIMIT = 64.0
LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


class Gaussian(NamedTuple):
    """N(mean, root rootᵀ) over a vector."""

    mean: Array
    root: Array

    @property
    def variance(self) -> Array:
        return jnp.sum(self.root**2, axis=-1)

    @property
    def cov(self) -> Array:
        return gram(self.root)

    def project(self, rows: Array) -> Array:
        """A root of the covariance of `rows @ θ`."""
        return matmul(rows, self.root)

    def times(self, vector: Array) -> Array:
        """The covariance times a vector."""
        return matmul(self.root, self.project(vector))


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

    def standardized(self) -> tuple[Array, Array]:
        """The Jacobian and the residual, in units of the noise."""
        scale = 1 / nonzero(self.noise_std)
        return self.jacobian * scale[:, None], self.residual * scale


class Posterior(NamedTuple):
    """A belief, the log-likelihood of the readings it took, and flags for those it left out."""

    belief: Any
    log_likelihood: Array
    nonfinite: Array
    contradictory: Array


def update(prior: Gaussian, measurement: Measurement, sizes: Array | None = None) -> Posterior:
    """Condition on a measurement.

    If any reading may be free of noise, pass the readings' absolute values as `sizes`. They
    tell rounding errors from real uncertainty, and from contradictions of what is known.
    """
    measurement = measurement.masked()
    if not is_block(*measurement.jacobian.shape):
        return _one_by_one(prior, measurement, sizes)
    rows, residual = measurement.standardized()
    # On a CPU both products are fastest in this layout, which the barrier keeps XLA from undoing.
    whitened = matmul(lax.optimization_barrier(prior.root.T), rows.T)
    information, pull = matmul(whitened, whitened.T), matmul(whitened, residual)
    return lax.cond(
        _too_informative(jnp.trace(information), measurement),
        lambda: _one_by_one(prior, measurement, sizes),
        lambda: _all_at_once(prior, information, pull, measurement),
    )


def gentle_update(prior: Gaussian, measurement: Measurement) -> Posterior:
    """`update` in half the operations, or no update and every reading flagged.

    It forms HᵀH first, which is accurate only if H's columns are far from collinear as well.
    """
    measurement = measurement.masked()
    rows, residual = measurement.standardized()
    product = matmul(rows.T, rows)
    information = matmul(prior.root.T, matmul(product, prior.root))
    pull = matmul(matmul(residual, rows), prior.root)
    bound = jnp.maximum(jnp.trace(information), matmul(jnp.diag(product), prior.variance))
    every = jnp.ones_like(measurement.observed)
    return lax.cond(
        _too_informative(bound, measurement),
        lambda: Posterior(prior, jnp.zeros_like(bound), every, ~every),
        lambda: _all_at_once(prior, information, pull, measurement),
    )


def is_block(readings: int, size: int) -> bool:
    """Whether that many readings repay a factorisation of that size."""
    return readings >= max(8, size // 8)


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
    return -0.5 * (residual * (residual / variance) + jnp.log(variance) + 2 * LOG_ROOT_TWO_PI)


def _potter_shrink(gain: Array, variance: Array, noise_std: Array) -> Array:
    return gain / (variance + noise_std * jnp.sqrt(variance))


def _one_by_one(prior: Gaussian, measurement: Measurement, sizes: Array | None) -> Posterior:
    def absorb(belief: Gaussian, entry: Any) -> tuple[Gaussian, Any]:
        reading, size = entry
        # `belief.mean` is the move from the prior mean, where the residuals were taken.
        residual = reading.residual - matmul(reading.jacobian, belief.mean)
        projected = matmul(reading.jacobian, belief.root)
        if size is not None:
            projected = _without_rounding_noise(projected, belief.root, reading, size)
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
    moved, (terms, nonfinite, disagreement) = lax.scan(absorb, start, (measurement, sizes))
    contradictory = jnp.zeros_like(nonfinite)
    if sizes is not None:
        scale = sizes + matmul(
            jnp.abs(measurement.jacobian), jnp.abs(prior.mean) + jnp.abs(moved.mean)
        )
        contradictory = jnp.abs(disagreement) > epsilon(scale) ** 0.5 * scale
    belief = Gaussian(prior.mean + moved.mean, moved.root)
    return Posterior(belief, jnp.sum(terms), nonfinite, contradictory)


def _without_rounding_noise(
    projected: Array, root: Array, reading: Measurement, size: Array
) -> Array:
    """Keep a repeated exact reading from mistaking rounding errors for uncertainty."""
    rounding = 16 * epsilon(root) * (size + matmul(jnp.abs(reading.jacobian), jnp.abs(root)))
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


def _too_informative(size: Array, measurement: Measurement) -> Array:
    """Normal equations lose digits in proportion to the information that arrives."""
    return anywhere(~(size < epsilon(size) ** (-1 / 3)) | (measurement.noise_std == 0))


def _all_at_once(
    prior: Gaussian, information: Array, pull: Array, measurement: Measurement
) -> Posterior:
    """The information form, in coordinates where the prior and the noise are N(0, I)."""
    precision = jnp.eye(len(information), dtype=information.dtype) + information
    factor = lax.linalg.cholesky(precision.T, symmetrize_input=False)  # .T is LAPACK's layout
    solved = solve_rows(factor, jnp.vstack([prior.root, pull]))
    root, explained = solved[:-1], solved[-1]
    alone = jnp.where(
        measurement.observed, log_normal(measurement.residual, measurement.noise_std**2), 0
    )
    log_likelihood = jnp.sum(alone) + jnp.sum(explained**2 / 2 - jnp.log(jnp.diag(factor)))
    none = jnp.zeros_like(measurement.observed)
    return Posterior(
        Gaussian(prior.mean + matmul(root, explained), root), log_likelihood, none, none
    )
