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


def held(make_filter):
    """A nested filter whose particles stay as they were drawn, and its first state."""
    algo = jfilt.nested_filter(make_filter, num_particles=20, jitter_var=0.0, ess_threshold=0)
    return algo, algo.init(KEY, jax.random.normal)


@pytest.mark.slow
def test_a_forecast_with_inputs_is_open_until_a_diffuse_start_is_settled():
    def make_filter(gain):
        model = jfilt.GaussianModel(0, np.inf, lambda x, u: x + gain * u, DRIFT, 1, NOISE)
        return jfilt.kalman_filter(model)

    (algo, state), inputs = held(make_filter), np.array([2.0, -0.5])
    assert np.isposinf(jfilt.forecast(algo, state, 2, inputs).observations.std).all()
    gains = np.asarray(state.particles)
    ahead = jfilt.forecast(algo, algo.step(state, (1.0, 5.0)), 2, inputs).observations
    variance = gains.var() * inputs.cumsum() ** 2 + DRIFT * np.arange(1, 3) + 2 * NOISE
    close(ahead, (5 + gains.mean() * inputs.cumsum(), variance**0.5), 1e-4)


@pytest.mark.slow
def test_a_forecast_of_counts():
    def make_filter(log_rate):
        model = jfilt.StateSpaceModel(
            lambda _: 0.0,
            lambda _, x, u: x,
            lambda y, x, u: stats.poisson.logpmf(y, jnp.exp(log_rate)),
            observe=lambda key, x, u: jax.random.poisson(key, jnp.exp(log_rate)),
        )
        return jfilt.bootstrap_filter(model, num_particles=500)

    algo, state = held(make_filter)
    rates = np.exp(state.particles)
    found, error = jfilt.innovations(algo, state, np.array([3])), np.sqrt(rates.mean() / (20 * 500))
    assert abs(found.predicted[0] - rates.mean()) < 4 * error
    assert abs(found.std[0] - np.sqrt(rates.mean() + rates.var())) < 8 * error
    close(found.residual, 3 - found.predicted, 1e-5)


def test_a_filter_that_cannot_look_back_has_no_smoother():
    algo = jfilt.nested_filter(exact, num_particles=20, jitter_var=0.0)
    assert algo.smoother is None
    with pytest.raises(TypeError, match="nested_filter has no smoother"):
        jfilt.smooth(algo, None, [])
