"""Forecasts and residuals that allow for the doubt about a model's parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from scipy.stats import multivariate_normal

import jfilt
from tests.helpers import close

KEY, YS, DRIFT, NOISE = jax.random.key(0), np.array([1.0, np.nan, 2.5]), 0.3, 0.5


def model(push):
    return jfilt.GaussianModel(0, 1, lambda x, _: x + push, DRIFT, 1, NOISE)


def exact(push):
    return jfilt.kalman_filter(model(push))


def dense_forecast(pushes, steps):
    """The mixture's mean and variance of the hidden state after YS, from the joint Gaussian."""
    seen, later = np.array([1, 3]), 3 + np.arange(1, steps + 1)
    own = 1 + DRIFT * np.minimum.outer(seen, seen) + NOISE * np.eye(2)
    cross, residuals = 1 + DRIFT * seen, YS[seen - 1] - np.outer(pushes, seen)
    weights, gain = multivariate_normal(cov=own).pdf(residuals), np.linalg.solve(own, cross)
    means = np.outer(pushes, later) + (residuals @ gain)[:, None]
    mean = np.average(means, 0, weights)
    return mean, np.average((means - mean) ** 2, 0, weights) + 1 + DRIFT * later - cross @ gain


@pytest.mark.slow
def test_a_forecast_is_the_mixture_of_the_filters_own():
    algo = jfilt.nested_filter(exact, num_particles=20, jitter_var=0.0, ess_threshold=0)
    state, _ = jfilt.run(algo, algo.init(KEY, jax.random.normal), YS)
    ahead, (mean, variance) = jfilt.forecast(algo, state, 3), dense_forecast(state.particles, 3)
    close(ahead.states, (mean, variance**0.5), 1e-4)
    close(ahead.observations, (mean, (variance + NOISE) ** 0.5), 1e-4)
    with pytest.raises(TypeError, match="nested_filter has no smoother"):
        jfilt.sample_paths(KEY, algo, state, YS, 2)


@pytest.mark.slow
def test_smc2_forecasts_by_the_posterior_with_particle_filters_on_a_mesh():
    def sampled(push):
        return jfilt.bootstrap_filter(model(push), num_particles=50)

    mesh = jax.sharding.Mesh(np.array(jax.devices()[:2]), ("devices",))
    algo = jfilt.smc2(sampled, stats.norm.logpdf, num_particles=2000, max_steps=4, mesh=mesh)
    state, _ = jfilt.run(algo, algo.init(KEY, jax.random.normal, 0.0), YS)
    grid = np.asarray(stats.norm.ppf((np.arange(2000) + 0.5) / 2000))
    mean, variance = dense_forecast(grid, 2)
    std, error = (variance + NOISE) ** 0.5, 4 / np.sqrt(state.ess / 2)
    ahead, checks = jfilt.forecast(algo, state, 2), jfilt.innovations(algo, state, [7.0])
    assert (np.abs(ahead.observations.estimate - mean) < error * std).all()
    assert (np.abs(ahead.observations.std - std) < error * std).all()
    assert abs(checks.residual[0] - (7 - mean[0])) < error * std[0]


@pytest.mark.slow
def test_angles_either_side_of_the_cut_are_not_averaged_to_zero():
    def wrapped(angle):
        return jnp.arctan2(jnp.sin(angle), jnp.cos(angle))

    def make_filter(heading):
        parts = heading, 0, 1, 0, lambda x, _: wrapped(x), 1e-6
        return jfilt.kalman_filter(
            jfilt.GaussianModel(*parts, residual=lambda a, b: wrapped(a - b))
        )

    algo = jfilt.nested_filter(make_filter, num_particles=20, jitter_var=0.0)
    state = algo.init(KEY, lambda key: np.pi + 0.1 * jax.random.normal(key))
    ahead = jfilt.forecast(algo, state, 1).observations
    assert abs(wrapped(ahead.estimate[0] - state.estimate)) < 1e-5
    close(ahead.std[0], np.hypot(state.std, 1e-3), 1e-4)
