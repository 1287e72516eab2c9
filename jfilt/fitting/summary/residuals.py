"""Rows under any likelihood as residuals, whose squares add up to twice their cost."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jfilt.core.arguments.covariance import variances
from jfilt.core.arguments.inputs import PyTree
from jfilt.core.models.likelihoods import Bernoulli, Categorical, Likelihood, Poisson, StudentT
from jfilt.core.models.regression import MOST_RESIDUAL
from jfilt.core.updates.conditioning import observed_block
from jfilt.fitting.slopes import mended
from jfilt.kernels.derivatives import linearize
from jfilt.kernels.gaussian import LOG_ROOT_TWO_PI
from jfilt.kernels.linalg import epsilon, matmul, nonzero


class Model(NamedTuple):
    """`predict(flat_params, x)` gives a row's m entries, whose `noise` is (m,) or (m, m).

    With `learns_noise`, that is 1 and the noise is a multiple of it.
    """

    predict: Callable[[Array, PyTree], Array]
    noise: Array
    likelihood: Likelihood | None
    learns_noise: bool
    box: tuple[Array, Array]

    def predictions(self, point: Array, xs: PyTree, count: int) -> Array:
        return jax.vmap(self.predict, (None, 0), axis_size=count)(point, xs)

    def tangents(self, point: Array, xs: PyTree, count: int) -> tuple[Array, Array]:
        """The predictions (n, m), and their Jacobians (n, m, d)."""
        values, slopes = self.raw_tangents(point, xs, count)
        predict = functools.partial(self.predictions, xs=xs, count=count)
        return values, mended(predict, point, values, slopes, self.box)

    def raw_tangents(self, point: Array, xs: PyTree, count: int) -> tuple[Array, Array]:
        return jax.vmap(
            lambda x: linearize(lambda flat: self.predict(flat, x), point, mend=False),
            axis_size=count,
        )(xs)

    def residual(self, eta: Array, y: Array, centre: Array, scale_var: Array) -> Array:
        """One row's residuals at the prediction η. They are zero where y is missing.

        Gaussian ones are exact. Others have the cost's slope and Fisher's information at `centre`,
        and for counts and labels they bend so as to have its third derivative as well.
        """
        observed = ~jnp.isnan(y)
        eta, y, centre = (jnp.where(observed, part, 0) for part in (eta, y, centre))
        if self.likelihood is None:
            return self._whitened(eta - y, observed)
        slope, weight = self.likelihood.derivatives(centre, y, scale_var * self.noise)
        weight = jnp.maximum(weight, (slope / MOST_RESIDUAL) ** 2)
        root = jnp.sqrt(jnp.maximum(weight, jnp.finfo(y.dtype).tiny ** 0.5))
        return jnp.where(observed, root * _bent(self.likelihood, eta, centre) - slope / root, 0)

    def residual_tangents(
        self, eta: Array, slopes: Array, y: Array, centre: Array, scale_var: Array
    ) -> Array:
        """For each entry of n rows, its residual's slopes and then its value, given those of η."""

        def one(eta: Array, slopes: Array, *row: Array) -> tuple[Array, Array]:
            def along(change: Array) -> tuple[Array, Array]:
                return jax.jvp(lambda eta: self.residual(eta, *row), (eta,), (change,))

            return jax.vmap(along, 1, (None, 1))(slopes)

        values, slopes = jax.vmap(one)(eta, slopes, y, centre, scale_var)
        return jnp.concatenate([slopes, values[..., None]], axis=2).reshape(y.size, -1)

    def excess(self, eta: Array, y: Array, residual: Array, scale_var: Array) -> Array:
        """One row's negative log-likelihood, less half its squared residuals about η."""
        observed = ~jnp.isnan(y)
        if self.likelihood is None:
            cov = observed_block(self.noise, observed)
            pivots = cov if cov.ndim == 1 else jnp.diag(jnp.linalg.cholesky(cov)) ** 2
            return jnp.sum(jnp.where(observed, jnp.log(pivots) / 2 + LOG_ROOT_TWO_PI, 0))
        eta, y = jnp.where(observed, eta, 0), jnp.where(observed, y, 0)
        densities = self.likelihood.log_densities(eta, y, scale_var * self.noise)
        return -jnp.sum(jnp.where(observed, densities, 0) + residual**2 / 2)

    def sizes(self, eta: Array, y: Array, scale_var: Array) -> Array:
        """The predictions of n rows in the units of their residuals, to judge rounding by."""
        if self.likelihood is not None and not self.likelihood.has_scale:
            return jnp.where(jnp.isnan(y), 0, jnp.sqrt(1 + y) * (1 + jnp.abs(eta)))
        stds = jnp.sqrt(scale_var * variances(self.noise))
        return jnp.where(jnp.isnan(y), 0, jnp.abs(eta) / stds[None, :])

    def _whitened(self, error: Array, observed: Array) -> Array:
        if self.noise.ndim == 1:
            return error / jnp.sqrt(self.noise)
        return matmul(
            jnp.linalg.inv(jnp.linalg.cholesky(observed_block(self.noise, observed))), error
        )


def _bent(likelihood: Likelihood, eta: Array, centre: Array) -> Array:
    """η - centre, bent by a third of the rate at which the information grows with η."""
    if isinstance(likelihood, Categorical):  # Poisson counts whose rates add up to 1
        return 3 * jnp.expm1((jax.nn.log_softmax(eta) - jax.nn.log_softmax(centre)) / 3)
    if isinstance(likelihood, Poisson):
        return 3 * jnp.expm1((eta - centre) / 3)
    if isinstance(likelihood, Bernoulli):  # the same for two classes, in one entry
        yes, no = (jax.nn.log_sigmoid(s * eta) - jax.nn.log_sigmoid(s * centre) for s in (1, -1))
        return 3 * (jnp.expm1(yes / 3) - jnp.expm1(no / 3))
    return eta - centre


def student_scale(
    student: StudentT, eta: Array, y: Array, weights: Array, past: Array, past_entries: Array
) -> tuple[Array, Array]:
    """The likeliest squared scale, and what it costs the past, whose own likeliest was `past`."""
    df, observed = jnp.asarray(student.df, y.dtype), ~jnp.isnan(y)
    weights = jnp.where(observed, weights[:, None], 0)
    y, eta = jnp.where(observed, y, 1), jnp.where(observed, eta, 0)
    # If most rows fit exactly the likelihood has no maximum, so stop at rounding.
    logs = jnp.log((y - eta) ** 2 + (epsilon(y) * y) ** 2 + jnp.finfo(y.dtype).tiny ** 0.75)
    firmness, then = past_entries * df / (2 * df + 6), jnp.log(past)

    def newton(_: Array, level: Array) -> Array:
        share = jax.nn.sigmoid(logs - level - jnp.log(df))
        slope = jnp.sum(weights * (1 - (df + 1) * share)) / 2 + firmness * (level - then)
        curvature = jnp.sum(weights * (df + 1) * share * (1 - share)) / 2 + firmness
        return level - slope / nonzero(jnp.maximum(curvature, jnp.abs(slope) / 2))

    guess = jnp.sum(weights * (logs + 1)) + past_entries * then
    level = lax.fori_loop(0, 10, newton, guess / nonzero(jnp.sum(weights) + past_entries))
    return jnp.exp(level), firmness * (level - then) ** 2 / 2
