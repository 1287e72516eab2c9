"""A Gaussian whose precision is a diagonal plus a few directions, in time and memory linear in d.

An update adds its readings to those directions, which is exact, and then keeps the strongest
and folds the rest into the diagonal. That is the scheme of Chang, Durán-Martín,
Shestopaloff, Jones and Murphy, "Low-rank extended Kalman filtering for online learning of neural
networks from streaming data". Here strength is measured against the diagonal, so that units do
not decide what is kept.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jfilt.kernels.control import anywhere
from jfilt.kernels.gaussian import LOG_ROOT_TWO_PI, Measurement, Posterior
from jfilt.kernels.linalg import (
    epsilon,
    gram,
    matmul,
    nonzero,
    safe_sqrt,
    singular_axes,
    triangular_root,
)
from jfilt.kernels.rules import ruled


class Factors(NamedTuple):
    """The covariance S (I + UᵀU)⁻¹ S, with S = diag(scale) and U = `directions`, (rank, d)."""

    scale: Array
    stored: Array | None  # `None` at rank 0, as Orbax cannot save an empty array

    @classmethod
    def of(cls, scale: Array, directions: Array) -> "Factors":
        return cls(scale, directions if len(directions) else None)

    @property
    def directions(self) -> Array:
        return self.scale[None][:0] if self.stored is None else self.stored


class LowRank(NamedTuple):
    mean: Array
    root: Factors

    @property
    def variance(self) -> Array:
        scale, directions = self.root.scale, self.root.directions
        if not len(directions):
            return scale**2
        _, axes, inverse = _decomposed(directions)
        left = 1 - jnp.sum(matmul(inverse, axes) ** 2, axis=0)
        # That difference cancels for an entry within the directions, where this bound is tight.
        strengths = jnp.sum(axes**2, axis=1, keepdims=True)
        least = jnp.sum(
            jnp.where(strengths > 1, axes**2 / nonzero(strengths), 0) / (1 + strengths), axis=0
        )
        return scale**2 * jnp.where(left > least + 8 * epsilon(left), left, least)

    @property
    def std(self) -> Array:
        unit = self._replace(root=self.root._replace(scale=jnp.ones_like(self.root.scale)))
        return self.root.scale * safe_sqrt(unit.variance)  # the scale's square may be out of range

    @property
    def cov(self) -> Array:
        return gram(self.project(jnp.eye(len(self.mean), dtype=self.mean.dtype)))

    def project(self, rows: Array) -> Array:
        """A root of the covariance of `rows @ θ`."""
        scaled = rows * self.root.scale[None, :]
        if not len(self.root.directions):
            return scaled
        _, axes, inverse = _decomposed(self.root.directions)
        explained = matmul(matmul(matmul(scaled, axes.T), inverse.T), inverse)
        return jnp.hstack([scaled - matmul(explained, axes), explained])

    def times(self, vector: Array) -> Array:
        """The covariance times a vector."""
        return self.root.scale * self.project(vector[None])[0, : len(vector)]


def update(prior: LowRank, measurement: Measurement) -> Posterior:
    """Condition on readings that all have noise."""
    measurement, scale, directions = measurement.masked(), prior.root.scale, prior.root.directions
    rows, residual = measurement.standardized()
    rank = len(directions)
    rotation, axes, inverse = _decomposed(jnp.vstack([directions, rows * scale[None, :]]))
    whitening = matmul(inverse, rotation[:, rank:])  # of the readings' predictive covariance
    whitened = matmul(whitening, residual)
    mean = prior.mean + scale * matmul(matmul(whitened, inverse), axes)
    shrunk = _shrunk(jnp.vstack([scale, axes[:rank]]), jnp.sum(axes[rank:] ** 2, axis=0))
    root = Factors.of(shrunk[0], shrunk[1:])
    constants = jnp.where(measurement.observed, jnp.log(measurement.noise_std) + LOG_ROOT_TWO_PI, 0)
    volume = jnp.log(jnp.diag(triangular_root(whitening.T)))
    log_likelihood = jnp.sum(volume - constants) - matmul(whitened, whitened) / 2
    none = jnp.zeros_like(measurement.observed)
    return Posterior(LowRank(mean, root), log_likelihood, none, none)


def forget(root: Factors, forgetting: Array, ceiling: Array) -> Factors:
    """Multiply the precision by `forgetting`, but keep its diagonal part above 1 / ceiling."""
    scale = jnp.minimum(
        root.scale / jnp.sqrt(forgetting), jnp.maximum(root.scale, safe_sqrt(ceiling))
    )
    kept = jnp.sqrt(forgetting) * scale / nonzero(root.scale)
    return Factors.of(scale, root.directions * kept[None, :])


def add_variances(root: Factors, variances: Array) -> Factors:
    """Add a diagonal to the covariance, exactly."""
    total = root.scale**2 + variances
    scale, directions = safe_sqrt(total), root.directions
    if len(directions):
        blurred = directions * safe_sqrt(variances / nonzero(total))[None, :]
        rotation, _, inverse = _decomposed(blurred)
        directions = matmul(matmul(inverse, rotation), directions)
    return Factors.of(scale, directions * (root.scale / nonzero(scale))[None, :])


def _shrunk(rows: Array, gains: Array) -> Array:
    """rows / √(1 + gains). Late in a stream the gains are too small to add to 1."""
    gains, root = gains[None, :], jnp.sqrt(1 + gains)[None, :]
    return jnp.where(gains < 1, rows - rows * (gains / (root * (1 + root))), rows / root)


def _rotated(rotation: Array, rows: Array) -> Array:
    """`rotation @ rows`, as a row plus a change: a cosine rounded to 1 would add information."""
    nearest = jnp.argmax(jnp.abs(rotation), axis=1)
    is_nearest = nearest[:, None] == jnp.arange(len(rows))[None, :]
    cosines = jnp.sum(jnp.where(is_nearest, rotation, 0), axis=1, keepdims=True)
    sines = jnp.sum(jnp.where(is_nearest, 0, rotation**2), axis=1, keepdims=True)
    change = jnp.where(is_nearest, -jnp.sign(cosines) * sines / (1 + jnp.abs(cosines)), rotation)
    return jnp.sign(cosines) * rows[nearest] + matmul(change, rows)


def _decomposed(rows: Array) -> tuple[Array, Array, Array]:
    """A rotation Q, orthogonal rows B = Q rows, longest first, and W with WᵀW = (I + B Bᵀ)⁻¹."""
    rotation = _principal_axes(rows)
    axes, sizes = _rotated(rotation, rows), jnp.sum(rows**2, axis=1)
    # A row of rounding errors would count as a direction, and a wide prior would magnify it.
    real = jnp.sum(axes**2, axis=1) >= (8 * epsilon(rows)) ** 2 * matmul(rotation**2, sizes)
    axes = jnp.where(real[:, None], axes, 0)
    identity = jnp.eye(len(rows), dtype=rows.dtype)
    factor = jnp.linalg.cholesky(identity + matmul(axes, axes.T))
    return rotation, axes, lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)


@ruled
def _principal_axes(rows: Array) -> Array:
    """The left singular vectors, as rows."""
    count, size = rows.shape
    product = matmul(rows, rows.T)

    def by_rows() -> Array:
        wide = jnp.pad(rows, ((0, 0), (0, max(0, count - size))))
        return singular_axes(triangular_root(wide))[0].T

    # The product will do while its rounding errors are small beside the I that is added to it.
    too_strong = anywhere(jnp.trace(product) > epsilon(rows) ** -0.7)
    return lax.cond(too_strong, by_rows, lambda: jnp.linalg.eigh(product)[1].T[::-1])


@_principal_axes.defjvp
def _principal_axes_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # Axes of equal length are never told apart, so their turning into each other is left out.
    rotation = _principal_axes(primals[0])
    axes = matmul(rotation, primals[0])
    squares, half = jnp.sum(axes**2, axis=1), matmul(axes, matmul(rotation, tangents[0]).T)
    gaps = squares[:, None] - squares[None, :]
    distinct = jnp.abs(gaps) > 64 * epsilon(gaps) * squares[0]
    turn = (half + half.T) * jnp.where(distinct, 1 / nonzero(gaps), 0)
    return rotation, matmul(turn, rotation)
