"""A linear Gaussian model written out as one joint Gaussian, in JAX so that it has derivatives."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag


def joint(mean, cov, transition, process, view, noise, steps):
    """The mean and covariance of frames 0 to T, and the map and noise of all T observations."""
    size = len(mean)
    powers = [jnp.eye(size)]
    for _ in range(steps):
        powers.append(transition @ powers[-1])
    zero, frames = jnp.zeros((size, size)), range(steps + 1)
    lift = jnp.block([[powers[t - s] if s <= t else zero for s in frames] for t in frames])
    return (
        lift[:, :size] @ mean,
        lift @ block_diag(cov, *[process] * steps) @ lift.T,
        jnp.kron(jnp.eye(steps, steps + 1, 1), view),
        jnp.kron(jnp.eye(steps), noise),
    )


def informative(mean, cov, view, noise, ys):
    """The readings that are observed, and that those before them do not determine."""
    predictive, kept = np.asarray(view @ cov @ view.T + noise), []
    size = np.asarray(jnp.abs(view) @ jnp.sqrt(jnp.diag(cov))) ** 2 + np.diag(noise)
    for k in np.flatnonzero(~np.isnan(ys.ravel())):
        cross = predictive[kept, k]
        left = predictive[k, k] - cross @ np.linalg.solve(predictive[np.ix_(kept, kept)], cross)
        kept += [k] * bool(left > 1e-9 * size[k])
    return np.array(kept, int)


def posterior(mean, cov, view, noise, ys, kept):
    """The frames' mean and covariance, and the log-density of the readings that are kept."""
    view, residual = view[kept], ys.ravel()[kept] - view[kept] @ mean
    predictive = view @ cov @ view.T + noise[np.ix_(kept, kept)]
    inverse = jnp.linalg.inv(predictive)
    gain, volume = cov @ view.T @ inverse, jnp.linalg.slogdet(2 * np.pi * predictive)[1]
    return (
        mean + gain @ residual,
        cov - gain @ view @ cov,
        -(residual @ inverse @ residual + volume) / 2,
    )
