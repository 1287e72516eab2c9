"""Moving-horizon estimation."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jfilt.core.arguments.inputs import PyTree, is_traced, split_datum
from jfilt.core.models.gaussian import FlatModel, GaussianModel
from jfilt.core.models.sampled import as_state_space
from jfilt.core.running.algorithm import Algorithm, method
from jfilt.core.running.compiled import compiled
from jfilt.core.states.state import flatten
from jfilt.core.updates.conditioning import log_density
from jfilt.kernels.linalg import ldl
from jfilt.streaming.gaussian.newton_step import Online


@method
def fixed_lag_smoother(
    model: GaussianModel,
    *,
    lag: int,
    bounds: Any = None,
    boundary: str = "marginalize",
    max_iterations: int = 100,
    datum_size: int = 4096,
) -> Algorithm:
    """`newton_online` on a model's negative log-density: the likeliest last `lag + 1` states.

    For a linear model without bounds these are the Kalman smoother's means.

    Args:
        model: A `GaussianModel` with no singular covariance, as a density needs.
        lag: As in `newton_online`, like the other options. Bounds are shaped like the state.

    Returns:
        An algorithm with `init()`, whose data are a filter's.

    >>> import jfilt
    >>> model = jfilt.GaussianModel(1, 1, 1, 1, 1, 1)
    >>> algo = jfilt.fixed_lag_smoother(model, lag=3, bounds=(0, None))
    >>> print(f"{algo.step(algo.init(), -5.0).estimate:.3f}")
    0.000
    """
    flat, densities = FlatModel(model), as_state_space(model)
    if flat.initial_frame:
        raise ValueError("initial_frame must be 0 here; kalman_filter and smooth allow 1")
    _require_regular(flat.initial_cov, "initial_cov")
    if not callable(model.transition_cov):
        _require_regular(flat.process_cov(None), "transition_cov")
    if not callable(model.observation_cov):
        given = jax.tree.leaves(flat.noise(None).value)[0]
        if given.ndim < 2 or flat.observation_matrix is not None:  # else y's shape must tell
            _require_regular(jnp.atleast_1d(jnp.asarray(given, flat.dtype)), "observation_cov")

    def first_loss(frame: Array) -> Array:
        mean = flatten(flat.mean)
        value = -log_density(frame - mean, jnp.ones(flat.size, bool), flat.initial_cov, mean)
        return value + _require_regular(flat.initial_cov, "initial_cov")

    def loss(previous: Array, frame: Array, datum: PyTree) -> Array:
        assert densities.transition_log_density is not None
        (u, y), x = split_datum(datum, flat.dtype), flat.unflatten(frame)
        value = densities.transition_log_density(x, flat.unflatten(previous), u)
        value += densities.log_likelihood(y, x, u)
        value += _require_regular(flat.noise(u).over(y), "observation_cov")
        return -value + _require_regular(flat.process_cov(u), "transition_cov")

    def guess(frame: Array, datum: PyTree) -> Array:
        return flat.move(frame, split_datum(datum, flat.dtype)[0])

    online = Online(loss, guess, lag, bounds, boundary, max_iterations, datum_size, first_loss)
    start = compiled(online.start)
    return online.algorithm(lambda: start(flat.mean, None))


def _require_regular(cov: Array, name: str) -> Array:
    """0, after refusing a singular covariance. For a traced one, NaN, which shows in the status."""
    regular = jnp.all((cov if cov.ndim == 1 else ldl(cov)[1]) > 0)
    if not is_traced(regular) and not regular:
        raise ValueError(f"{name} must not be singular here; kalman_filter and smooth allow that")
    return jnp.where(regular, 0, jnp.nan).astype(cov.dtype)
