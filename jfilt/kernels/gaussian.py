"""The Gaussian measurement update, on a square root of the covariance.

For a prior N(m, V), a Jacobian H, a residual e and noise covariance R, the posterior is

    m + V Hᵀ (H V Hᵀ + R)⁻¹ e,        V - V Hᵀ (H V Hᵀ + R)⁻¹ H V.

Updating S, where V = S Sᵀ, keeps V symmetric and positive semidefinite by construction. Here the
readings are independent and may be any number, at d² operations each. `joint` does the same for a
few readings together with the prediction before them.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfilt.kernels import roots
from jfilt.kernels.cholesky import without_rounding
from jfilt.kernels.control import anywhere, select
from jfilt.kernels.linalg import epsilon, matmul, nonzero, outer, safe_sqrt, solve_rows
from jfilt.kernels.rules import ruled

# Potter's form loses digits as the root of (predictive variance / noise variance).
SHARPNESS_LIMIT = 64.0
LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


class Gaussian(NamedTuple):
    """N(mean, root rootᵀ) over a vector. The root is tracked: see `roots`."""

    mean: Array
    root: Array

    @property
    def std(self) -> Array:
        return roots.std_of(self.root)

    @property
    def variance(self) -> Array:
        return self.std**2

    @property
    def cov(self) -> Array:
        return roots.cov_of(self.root)

    def project(self, rows: Array) -> Array:
        """A root of the covariance of `rows @ θ`, with derivatives of its own."""
        return matmul(rows, roots.plain(self.root))

    def times(self, vector: Array) -> Array:
        """The covariance times a vector."""
        return roots.times(self.root, vector)


class Measurement(NamedTuple):
    """Readings with independent noise, linearised at the prior mean: one per leading index."""

    jacobian: Array
    residual: Array
    noise_var: Array
    observed: Array

    @property
    def noise_std(self) -> Array:
        return safe_sqrt(self.noise_var)

    def masked(self) -> "Measurement":
        """The same, with each unobserved reading replaced by one that changes nothing."""
        return Measurement(
            jnp.where(self.observed[..., None], self.jacobian, 0),
            jnp.where(self.observed, self.residual, 0),
            jnp.where(self.observed, self.noise_var, 1),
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


class Targets(NamedTuple):
    """What `jacobian @ θ` is read to be, and the size of the numbers that this came from."""

    values: Array
    sizes: Array
    blur: Array | None = None  # as in `joint.Linear`


def update(prior: Gaussian, measurement: Measurement, targets: Targets | None = None) -> Posterior:
    """Condition on a measurement.

    If any reading may be free of noise, pass their `targets`. They
    tell rounding errors from contradictions of what is known.
    """
    measurement = measurement.masked()
    if not is_block(*measurement.jacobian.shape):
        return _one_by_one(prior, measurement, targets)
    rows, residual, root = lax.stop_gradient((*measurement.standardized(), prior.root))
    # On a CPU both products are fastest in this layout, which the barrier keeps XLA from undoing.
    whitened = matmul(lax.optimization_barrier(root.T), rows.T)
    information, pull = matmul(whitened, whitened.T), matmul(whitened, residual)
    return lax.cond(
        _too_informative(jnp.trace(information), measurement),
        lambda: _one_by_one(prior, measurement, targets),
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


def log_normal(residual: Array, variance: Array) -> Array:
    """log N(residual; 0, variance), entry by entry."""
    return -0.5 * (residual * (residual / variance) + jnp.log(variance) + 2 * LOG_ROOT_TWO_PI)


def potter_shrink(gain: Array, variance: Array, noise_std: Array) -> Array:
    return gain / (variance + noise_std * jnp.sqrt(variance))


def _one_by_one(prior: Gaussian, measurement: Measurement, targets: Targets | None) -> Posterior:
    def absorb(now: tuple[Gaussian, Array | None], given: tuple[Measurement, Any]) -> Any:
        (belief, root_sizes), (reading, blur) = now, given
        # `belief.mean` is the move from the prior mean, where the residuals were taken.
        residual = reading.residual - matmul(reading.jacobian, belief.mean)
        new = _reading(belief.root, root_sizes, reading.jacobian, reading.noise_var, blur)
        known = new.variance == 0
        term = jnp.where(reading.observed & ~known, log_normal(residual, nonzero(new.variance)), 0)
        finite = jnp.isfinite(term)
        now = select(
            finite, (Gaussian(belief.mean + new.gain * residual, new.root), new.sizes), now
        )
        gain = None if targets is None else jnp.where(finite, new.gain, 0)
        return now, (jnp.where(finite, term, 0), ~finite, jnp.where(known, residual, 0), gain)

    root_sizes = None if targets is None else jnp.abs(lax.stop_gradient(prior.root))
    start = Gaussian(jnp.zeros_like(prior.mean), prior.root), root_sizes
    given = measurement, None if targets is None else targets.blur
    (moved, _), (terms, nonfinite, disagreement, gains) = lax.scan(absorb, start, given)
    mean, contradictory = prior.mean + moved.mean, jnp.zeros_like(nonfinite)
    if targets is not None:
        extent = matmul(jnp.abs(measurement.jacobian), jnp.abs(prior.mean) + jnp.abs(moved.mean))
        contradictory = contradicts(disagreement, targets.sizes + extent)
        # A reading without noise is met to the rounding of the new mean, however large the old.
        is_exact = (measurement.noise_var == 0) & ~nonfinite
        left = jnp.where(is_exact, targets.values - matmul(measurement.jacobian, mean), 0)
        mean += lax.stop_gradient(matmul(left, gains))
    return Posterior(Gaussian(mean, moved.root), jnp.sum(terms), nonfinite, contradictory)


def contradicts(disagreement: Array, size: Array) -> Array:
    """Whether a reading with no variance left differs from its prediction by more than rounding."""
    return jnp.abs(disagreement) > epsilon(size) ** 0.5 * size


class _Reading(NamedTuple):
    """The root after a reading, with the sizes that it was made from; its gain and variance."""

    root: Array
    sizes: Array | None
    gain: Array
    variance: Array


@ruled
def _reading(
    root: Array, sizes: Array | None, row: Array, noise_var: Array, blur: Array | None
) -> _Reading:
    """Potter's rank-one update, or for a sharp reading a form that nothing cancels in.

    That form reflects the root's columns until one alone bears on the reading, then scales
    it. Pivoting on the largest keeps narrow columns accurate beside very wide ones.
    """
    projected, noise_std, is_exact = matmul(row, root), jnp.sqrt(noise_var), noise_var == 0
    if sizes is not None:
        reach = matmul(jnp.abs(row), sizes) + (0 if blur is None else blur)
        projected = without_rounding(projected, jnp.where(is_exact, reach, 0))
    cross, square = matmul(root, projected), matmul(projected, projected)
    variance = noise_std**2 + square
    sharp, gain = square > (SHARPNESS_LIMIT - 1) * noise_var, cross / nonzero(variance)
    pivot = jnp.argmax(jnp.abs(projected))
    length = nonzero(jnp.where(projected[pivot] < 0, -1, 1) * jnp.sqrt(square))
    direction = cross / length
    reflect = (direction + root[:, pivot]) / (length + projected[pivot])
    shrink = jnp.where(sharp, reflect, potter_shrink(cross, nonzero(variance), noise_std))
    kept = (direction * (noise_std / jnp.sqrt(nonzero(variance))))[:, None]
    replaced = (sharp & (jnp.arange(len(projected)) == pivot))[None, :]
    taken = outer(shrink, projected)
    root = jnp.where(replaced, kept, root - taken)
    if sizes is not None:
        sizes = jnp.where(replaced, jnp.abs(kept), jnp.maximum(sizes, jnp.abs(taken)))
        if blur is not None:
            sizes = jnp.maximum(sizes, jnp.where(is_exact, jnp.abs(gain) * blur, 0)[:, None])
        # What is known exactly must stay so to the rounding of the new root, not of the old one.
        stray = outer(gain, matmul(row, root))
        root = jnp.where(is_exact & (square > 0), without_rounding(root - stray, sizes), root)
    return _Reading(root, sizes, gain, variance)


@_reading.defjvp
def _reading_jvp(primals: Any, tangents: Any) -> tuple[_Reading, _Reading]:
    """Joseph's form of the update, differentiated. The gain's own change drops out of it."""
    new, row = _reading(*primals), primals[2]
    cov_change, _, row_change, noise_change, _ = tangents
    gain, used = new.gain, new.variance != 0
    pulled = matmul(row, cov_change)
    half = cov_change - outer(gain, pulled)
    left, turned = matmul(half, row), roots.times(new.root, row_change)
    change = half - outer(left + turned - noise_change * gain, gain) - outer(gain, turned)
    along = matmul(gain, row_change)
    gain_change = (left + turned - noise_change * gain) / nonzero(new.variance) - along * gain
    variance_change = matmul(pulled, row) + noise_change + 2 * new.variance * along
    sizes = None if new.sizes is None else jnp.zeros_like(new.sizes)
    return new, _Reading(
        change, sizes, *(jnp.where(used, a, 0) for a in (gain_change, variance_change))
    )


def _too_informative(size: Array, measurement: Measurement) -> Array:
    """Normal equations lose digits in proportion to the information that arrives."""
    return anywhere(~(size < epsilon(size) ** (-1 / 3)) | (measurement.noise_var == 0))


@ruled
def _all_at_once(
    prior: Gaussian, information: Array, pull: Array, measurement: Measurement
) -> Posterior:
    """The information form, in coordinates where the prior and the noise are N(0, I)."""
    precision = jnp.eye(len(information), dtype=information.dtype) + information
    factor = lax.linalg.cholesky(precision.T, symmetrize_input=False)  # .T is LAPACK's layout
    solved = solve_rows(factor, jnp.vstack([prior.root, pull]))
    root, explained = solved[:-1], solved[-1]
    log_likelihood = _alone(measurement) + jnp.sum(explained**2 / 2 - jnp.log(jnp.diag(factor)))
    none = jnp.zeros_like(measurement.observed)
    return Posterior(
        Gaussian(prior.mean + matmul(root, explained), root), log_likelihood, none, none
    )


def _by_covariance(prior: Gaussian, _: Array, __: Array, measurement: Measurement) -> Posterior:
    """`_all_at_once` for its derivatives, with the covariance in the place of the root."""
    rows, residual = measurement.standardized()
    scale = nonzero(lax.stop_gradient(prior.std))
    rows, cov = rows * scale[None, :], prior.cov / outer(scale, scale)
    system = jnp.eye(len(cov), dtype=cov.dtype) + matmul(cov, matmul(rows.T, rows))
    cov, pull = jnp.linalg.solve(system, cov), matmul(residual, rows)
    move, none = matmul(cov, pull), jnp.zeros_like(measurement.observed)
    log_likelihood = _alone(measurement) + (matmul(pull, move) - jnp.linalg.slogdet(system)[1]) / 2
    belief = Gaussian(prior.mean + scale * move, (cov + cov.T) / 2 * outer(scale, scale))
    return Posterior(belief, log_likelihood, none, none)


def _alone(measurement: Measurement) -> Array:
    """The readings' log-density if θ were its mean."""
    terms = log_normal(measurement.residual, measurement.noise_var)
    return jnp.sum(jnp.where(measurement.observed, terms, 0))


_all_at_once.defjvp(lambda p, t: (_all_at_once(*p), jax.jvp(_by_covariance, p, t)[1]))
