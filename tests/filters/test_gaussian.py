"""The Kalman and unscented filters, and their smoother."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize
from statsmodels.tsa.statespace.structural import UnobservedComponents

import jfilt
from bench.cases import car
from tests import oracles
from tests.filters.reference import MODEL, YS, exact, smoothed
from tests.helpers import close, loop, needs_data

NILE = jfilt.problems.nile().values
both = pytest.mark.parametrize("make", [jfilt.kalman_filter, jfilt.unscented_filter])


def level(noise_var=15099.0, walk_var=1469.1):
    return jfilt.GaussianModel([1000.0], 1e7, 1, walk_var, 1, noise_var)


def test_nile_equals_statsmodels_with_and_without_gaps(x64):
    algo, gappy = jfilt.kalman_filter(level()), NILE.copy()
    gappy[20:40] = gappy[60:80] = np.nan
    for ys in (NILE, gappy):
        expected = exact(level(), ys)
        state, means = jfilt.run(algo, algo.init(), ys, record=lambda s: s.estimate)
        close((state.log_evidence, means), (expected.llf, expected.filtered_state.T[1:]), 1e-12)
        close(jfilt.smooth(algo, algo.init(), ys), smoothed(expected), 1e-11)


def test_nile_variances_by_gradient_ascent(x64):
    def loss(log_variances, ys):
        algo = jfilt.kalman_filter(level(*jnp.exp(log_variances)))
        return -jfilt.run(algo, algo.init(), ys)[0].log_evidence

    ascent = jfilt.from_optax(optax.sgd(0.02, momentum=0.8), loss)
    state, _ = jfilt.iterate(ascent, ascent.init(np.log([1e4, 1e3])), NILE, 400)
    peer = UnobservedComponents(np.r_[np.nan, NILE], "local level", loglikelihood_burn=0)
    peer.initialize_known([1000.0], [[1e7]])
    close(
        np.exp(state.estimate) / peer.fit(method="nm", xtol=1e-8, maxiter=500, disp=False).params,
        [1, 1],
        1e-5,
    )


@both
def test_correlated_noise_and_partial_gaps(make, x64):
    algo, expected = make(MODEL), exact(MODEL, YS)
    state, _ = jfilt.run(algo, algo.init(), YS)
    close(
        (state.log_evidence, state.cov), (expected.llf, expected.filtered_state_cov[..., -1]), 1e-10
    )
    close(jfilt.smooth(algo, algo.init(), YS), smoothed(expected), 1e-10)


def test_constant_gain_changes_nothing(x64):
    ys = np.random.default_rng(0).normal(size=(1000, 2))
    ys[300, 0] = ys[600:700] = np.nan
    algo, expected = jfilt.kalman_filter(MODEL), exact(MODEL, ys)
    state, stepped = jfilt.run(algo, algo.init(), ys)[0], loop(algo, algo.init(), ys)
    close(
        (state.estimate, state.cov, state.log_evidence, state.count),
        (stepped.estimate, stepped.cov, expected.llf, 1000),
        1e-12,
    )
    close(jfilt.smooth(algo, algo.init(), ys), smoothed(expected), 1e-11)


LONG = {
    "many readings": jfilt.GaussianModel(
        np.zeros(9), 1, 0.8 * np.eye(9) + 0.1 * np.eye(9, k=1), 1, np.eye(6, 9), 0.5 + np.eye(6)
    ),
    "curved, and at times far too sharp": jfilt.GaussianModel(
        [0, 1], 1, lambda x, u: jnp.sin(x[::-1]), 0.1, lambda x, u: x + x**3 / 9, lambda u: u
    ),
}


@pytest.mark.parametrize("name", LONG)
def test_a_run_equals_its_steps(name, x64):
    rng, algo = np.random.default_rng(0), jfilt.kalman_filter(LONG[name])
    ys = rng.normal(size=(400, 6 if name == "many readings" else 2))
    ys[rng.random(ys.shape) < 0.2], ys[300] = np.nan, np.inf
    data = np.where(np.arange(400) == 200, 1e-14, 1.0), ys
    with pytest.warns(RuntimeWarning, match="data index 300"):
        ends = jfilt.run(algo, algo.init(), data)[0], loop(algo, algo.init(), data)
    close(*((end.estimate, end.cov, end.log_evidence) for end in ends), 1e-11)


def test_a_hasty_step_does_not_let_a_negative_variance_pass():
    algo = jfilt.kalman_filter(jfilt.GaussianModel(0, 1, 1, lambda u: u, 1, 1))
    with pytest.warns(RuntimeWarning, match="data index 100"):
        jfilt.run(algo, algo.init(), (np.where(np.arange(200) == 100, -0.1, 1), np.zeros(200)))


@pytest.mark.slow
def test_gradient_of_a_long_run_with_a_gap(x64):
    ys = np.random.default_rng(0).normal(size=500)
    ys[300] = np.nan

    def model(walk_var):
        return jfilt.GaussianModel(0.0, 1, 0.9, walk_var, 1, 1)

    def evidence(walk_var):
        algo = jfilt.kalman_filter(model(walk_var))
        return jfilt.run(algo, algo.init(), ys)[0].log_evidence

    expected = (exact(model(1 + 1e-6), ys).llf - exact(model(1 - 1e-6), ys).llf) / 2e-6
    close(jax.jit(jax.grad(evidence))(1.0), expected, 1e-6)


@pytest.mark.slow
def test_a_covariance_that_cycles_or_creeps_is_not_taken_for_settled(x64):
    swap = jfilt.GaussianModel([0, 0, 0], [1, 4, 1], np.eye(3)[[1, 0, 2]], [0, 0, 1], [0, 0, 1], 1)
    constant = jfilt.GaussianModel([0], 1, 1, 0, 1, 1)
    stds = [
        jfilt.smooth(algo, algo.init(), np.zeros(count)).std
        for algo, count in [(jfilt.kalman_filter(swap), 320), (jfilt.kalman_filter(constant), 9999)]
    ]
    close(stds[0][:, 0], np.resize([1, 2], 321), 1e-12)
    close(stds[1], np.full((10_000, 1), 0.01), 1e-11)


def test_smoother_takes_a_singular_forecast(x64):
    """A known constant drives a noisy state, and a third entry copies the second."""
    transition, noise = (
        np.array([[1, 0, 0], [1, 0.5, 0], [1, 0.5, 0]]),
        np.outer([0, 1, 1], [0, 1, 1]),
    )
    model = jfilt.GaussianModel(
        np.array([2.0, 0, 0]), np.diag([0, 1.0, 1]), transition, noise, [0, 1, 0], 1
    )
    algo, ys = jfilt.kalman_filter(model), YS[:, 0]
    close(jfilt.smooth(algo, algo.init(), ys), smoothed(exact(model, ys)), 1e-9)


def test_a_failed_step_repeats_its_frame_in_the_smoother():
    algo = jfilt.kalman_filter(jfilt.GaussianModel(0, 1, 1, 1, 1, 1))
    with pytest.warns(RuntimeWarning, match="step 1 "):
        close(jfilt.smooth(algo, algo.init(), [np.inf, 3.0]).estimate, [1, 1, 2], 1e-6)
    close(jfilt.smooth(algo, algo.init(), []), ([0], [1]), 0)


@pytest.mark.parametrize("unscented", [False, True])
def test_nonlinear_smoother_equals_the_textbook(x64, unscented):
    def swing(x, sin=np.sin):
        return x + 0.3 * x[::-1] * np.array([1, 0]) - sin(x[::-1]) * np.array([0, 0.3])

    def moments(mean, cov):
        if unscented:
            return oracles.sigma_moments(mean, cov, swing)
        slope = oracles.jacobian(swing, mean)
        return swing(mean), slope @ cov @ slope.T, cov @ slope.T

    beliefs, forecasts = [(MODEL.initial_mean, MODEL.initial_cov)], []
    for y in (ys := np.nan_to_num(YS)):
        mean, cov, cross = moments(*beliefs[-1])
        forecasts.append((mean, cov + MODEL.transition_cov, cross))
        beliefs.append(
            oracles.extended_update(
                *forecasts[-1][:2], MODEL.observation.dot, y, MODEL.observation_cov
            )
        )
    for t, (mean, cov, cross) in reversed(list(enumerate(forecasts))):
        gain, (later, later_cov) = cross @ np.linalg.inv(cov), beliefs[t + 1]
        beliefs[t] = (
            beliefs[t][0] + gain @ (later - mean),
            beliefs[t][1] + gain @ (later_cov - cov) @ gain.T,
        )
    make = jfilt.unscented_filter if unscented else jfilt.kalman_filter
    algo = make(dataclasses.replace(MODEL, transition=lambda x, _: swing(x, jnp.sin)))
    expected = [mean for mean, _ in beliefs], [np.diag(cov) ** 0.5 for _, cov in beliefs]
    close(jfilt.smooth(algo, algo.init(), ys), expected, 1e-10)


def test_iterations_reach_the_mode(x64):
    algo = jfilt.kalman_filter(
        jfilt.GaussianModel(1, 1, 1, 0, lambda x, _: x**3, 0.1), iterations=30
    )
    mode = optimize.brentq(lambda x: x - 1 - 30 * x**2 * (8 - x**3), 1, 3, xtol=1e-14)
    state = algo.step(algo.init(), 8.0)
    close((state.estimate, state.std), (mode, (1 + 90 * mode**4) ** -0.5), 1e-10)


@needs_data
def test_car_track():
    errors = car.errors()
    assert errors["extended filter"] < errors["last fix"] / 2
    assert errors["extended filter"] < errors["without the wrapped residual"] / 2
