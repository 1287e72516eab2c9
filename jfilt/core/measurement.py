"""Condition a Gaussian belief on rows of data that may be missing, correlated or broken."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jfilt.core.belief import Outcome
from jfilt.core.covariance import Covariance
from jfilt.core.status import Status, status_if
from jfilt.kernels import gaussian
from jfilt.kernels.gaussian import Gaussian, Measurement
from jfilt.kernels.linalg import ldl, safe_sqrt


def linearize(function: Callable[[Array], Array], point: Array) -> tuple[Array, Array]:
    """A vector function's value and Jacobian, by the cheaper mode of differentiation."""
    wide = jax.eval_shape(function, point).size <= point.size
    derivative = jax.jacrev if wide else jax.jacfwd
    jacobian, value = derivative(lambda p: (function(p),) * 2, has_aux=True)(point)
    return value, jacobian


def condition(
    prior: Gaussian,
    ys: Array,
    predicted: Array,
    jacobian: Array,
    noise: Covariance,
    *,
    gentle: bool = False,
) -> Outcome:
    """Absorb n rows `ys`, each with m entries, of y = predicted + jacobian (θ - mean) + noise.

    `predicted` is (n, m) and `jacobian` (n, m, d). NaN in `ys` is missing. A row with any
    other non-finite number is left out and flagged, and the rest of its batch counts.
    `gentle` flags all rows rather than take them one by one, for a caller with its own fallback.
    """
    noise_cov = noise.over(ys[0])
    ys = ys.reshape(predicted.shape)
    observed = ~jnp.isnan(ys)
    residual = jnp.where(observed, ys, 0) - predicted
    broken = jnp.any(observed & ~jnp.isfinite(residual * residual), axis=1)
    observed &= ~broken[:, None]
    if noise_cov.ndim == 1:
        noise_std = jnp.broadcast_to(safe_sqrt(noise_cov), ys.shape)
        rows = Measurement(jacobian, residual, noise_std, observed)
    else:
        rows = jax.vmap(_decorrelate, (0, 0, 0, None))(jacobian, residual, observed, noise_cov)
    readings = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), rows)
    if gentle:
        posterior = gaussian.gentle_update(prior, readings)
    else:
        sizes = jnp.abs(jnp.where(observed, ys, 0)).ravel() if noise.may_be_singular else None
        posterior = gaussian.update(prior, readings, sizes)
    broken |= jnp.any(posterior.nonfinite.reshape(ys.shape), axis=1)
    contradicts = jnp.any(posterior.contradictory.reshape(ys.shape), axis=1)
    statuses = status_if(broken, Status.NONFINITE) | status_if(contradicts, Status.CONTRADICTION)
    return Outcome(posterior.belief, posterior.log_likelihood, statuses)


def _decorrelate(jacobian: Array, residual: Array, observed: Array, cov: Array) -> Measurement:
    """One row as independent readings, under the noise of its observed entries alone."""
    both = observed[:, None] & observed[None, :]
    unit, variances = ldl(jnp.where(both, cov, jnp.eye(len(cov), dtype=cov.dtype)))
    mixed = jnp.where(observed[:, None], jnp.column_stack([jacobian, residual]), 0)
    unmixed = jnp.linalg.solve(unit, mixed)
    return Measurement(unmixed[:, :-1], unmixed[:, -1], safe_sqrt(variances), observed)
