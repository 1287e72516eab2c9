"""Condition a Gaussian belief on rows of data that may be missing, correlated or broken."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jfilt.core.arguments.covariance import Covariance, dense_root
from jfilt.core.states.belief import Belief, Outcome
from jfilt.core.states.status import Status, status_if
from jfilt.kernels import gaussian, low_rank
from jfilt.kernels.gaussian import Measurement, log_normal
from jfilt.kernels.linalg import epsilon, ldl, matmul, nonzero, regress, safe_sqrt, solve_rows


def linearize(function: Callable[[Array], Array], point: Array) -> tuple[Array, Array]:
    """A vector function's value and Jacobian, by the cheaper mode of differentiation."""
    wide = jax.eval_shape(function, point).size <= point.size
    derivative = jax.jacrev if wide else jax.jacfwd
    jacobian, value = derivative(lambda p: (function(p),) * 2, has_aux=True)(point)
    return value, jacobian


def condition(
    prior: Belief,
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
    rows = jax.vmap(decorrelate, (0, 0, 0, None))(jacobian, residual, observed, noise_cov)
    readings = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), rows)
    if isinstance(prior, low_rank.LowRank):
        posterior = low_rank.update(prior, readings)
    elif gentle:
        posterior = gaussian.gentle_update(prior, readings)
    else:
        sizes = jnp.abs(jnp.where(observed, ys, 0)).ravel() if noise.may_be_singular else None
        posterior = gaussian.update(prior, readings, sizes)
    broken |= jnp.any(posterior.nonfinite.reshape(ys.shape), axis=1)
    contradicts = jnp.any(posterior.contradictory.reshape(ys.shape), axis=1)
    statuses = status_if(broken, Status.NONFINITE) | status_if(contradicts, Status.CONTRADICTION)
    return Outcome(posterior.belief, posterior.log_likelihood, statuses)


def decorrelate(jacobian: Array, residual: Array, observed: Array, cov: Array) -> Measurement:
    """One row as independent readings, under the noise of its observed entries alone."""
    if cov.ndim == 1:
        return Measurement(jacobian, residual, safe_sqrt(cov), observed)
    unit, variances = ldl(observed_block(cov, observed))
    mixed = jnp.where(observed[:, None], jnp.column_stack([jacobian, residual]), 0)
    unmixed = jnp.linalg.solve(unit, mixed)
    return Measurement(unmixed[:, :-1], unmixed[:, -1], safe_sqrt(variances), observed)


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


def innovation(slopes: Array, root: Array, observed: Array, cov: Array) -> tuple[Array, Array]:
    """The Cholesky factor of y's predictive covariance, and the Kalman gain.

    Here x = root z and y = slopes z + noise, with z ~ N(0, I). This serves methods that apply
    one update to many residuals.
    """
    seen = jnp.where(observed[:, None], slopes, 0)
    return regress(jnp.hstack([seen, dense_root(observed_block(cov, observed))]), root)


def innovation_log_density(factor: Array, residuals: Array, observed: Array) -> Array:
    """The log-density of each row of `residuals`, given the factor from `innovation`."""
    inverse = solve_rows(factor, jnp.eye(len(factor), dtype=factor.dtype))
    whitened = matmul(jnp.where(observed[None, :], residuals, 0), inverse)
    constants = jnp.where(observed, log_normal(jnp.zeros_like(factor[0]), jnp.diag(factor) ** 2), 0)
    return jnp.sum(constants) - jnp.sum(whitened**2, axis=1) / 2
