"""`maximum_likelihood` against certified values and statsmodels."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.structural import UnobservedComponents

import jfilt
from tests.filters.test_series import seasonal_series
from tests.helpers import close

NILE, slow = jfilt.problems.nile().values, pytest.mark.slow
VARIANCES = np.array([15098.5, 1469.2])


def level(variances):
    return jfilt.kalman_filter(jfilt.GaussianModel(0, jnp.inf, 1, variances[1], 1, variances[0]))


def polished(peer):
    rough = peer.fit(disp=False)
    return peer.fit(
        rough.params,
        method="nm",
        xtol=1e-10,
        ftol=1e-14,
        maxiter=9000,
        disp=False,
        cov_type="approx",
    )


def test_the_nile_from_any_start_and_in_any_units(x64):
    for start, unit in [
        ([1, 1], 1),
        ([1e9, 1e-4], 1),
        ([1e4, 0], 1),
        ([1, 1], 1e-6),
        ([1, 1], 1e4),
    ]:
        found = jfilt.maximum_likelihood(level, start, NILE * unit, bounds=(0, None))
        close((found.estimate / unit**2 / VARIANCES, found.status), ([1, 1], 0), 5e-5)
        close(found.std / unit**2 / np.array([3146, 1280]), [1, 1], 5e-4)
        close(found.log_evidence + 99 * np.log(unit), -633.4646, 1e-7)
    found = jfilt.maximum_likelihood(level, [1, 1], NILE)
    algo = level(found.estimate)
    ahead = jfilt.forecast(algo, jfilt.run(algo, algo.init(), NILE)[0], 1).observations
    close((*ahead, found.aic), ([798.4], [143.5], 4 + 2 * 633.4646), 3e-4)


def test_a_variance_whose_best_value_is_zero(x64):
    ys = np.random.default_rng(0).normal(size=100) + np.arange(100) % 2
    found = jfilt.maximum_likelihood(level, [1, 1], ys)
    assert (found.estimate[1], found.on_bound.tolist(), found.status) == (0, [False, True], 0)
    assert str(found).endswith("one-sided: [1]")
    close(found.estimate[0], ys.var(ddof=1), 1e-6)
    close(found.std[0], ys.var(ddof=1) * np.sqrt(2 / 99), 1e-4)


@slow
def test_float32_and_vmap_with_one_bad_series():
    series = np.stack([NILE, NILE[::-1], np.where(np.arange(100) == 3, np.inf, NILE)])
    found = jax.vmap(lambda ys: jfilt.maximum_likelihood(level, [1e3, 1e3], ys))(series)
    assert found.status.tolist() == [0, 0, jfilt.Status.NONFINITE]
    assert (np.abs(found.estimate[:2] - VARIANCES[None]) < 0.05 * found.std[:2]).all()
    close(found.std[0] / np.array([3146, 1280]), [1, 1], 0.05)
    with pytest.raises(jfilt.NumericalError, match="1 of 3 fits failed"):
        jfilt.check(found)


@slow
def test_a_trend_with_a_season_equals_statsmodels(x64):
    def make_filter(p):
        return jfilt.kalman_filter(jfilt.problems.trend_and_season(period=4, **p))

    ys, names = seasonal_series(120), ["noise", "level", "slope", "season"]
    peer = polished(
        UnobservedComponents(ys, "local linear trend", seasonal=4, use_exact_diffuse=True)
    )
    found = jfilt.maximum_likelihood(make_filter, dict.fromkeys(names, 1), ys)
    close(np.array([found.estimate[name] for name in names]), peer.params, 1e-4)
    close(found.log_evidence, peer.llf, 1e-8)
    algo, expected = make_filter(found.estimate), peer.get_forecast(8)
    ahead = jfilt.forecast(algo, jfilt.run(algo, algo.init(), ys)[0], 8).observations
    close(tuple(ahead), (expected.predicted_mean, expected.se_mean), 1e-4)
    residuals = jfilt.innovations(algo, algo.init(), ys).standardized
    close(residuals[31:], peer.standardized_forecasts_error[0, 31:], 1e-4)


@slow
def test_arma_without_observation_noise_equals_statsmodels(x64):
    def make_filter(p):
        push = jnp.array([1, p[1]])
        parts = jnp.array([[p[0], 1], [0, 0]]), p[2] * jnp.outer(push, push), [1, 0], 0
        return jfilt.kalman_filter(jfilt.GaussianModel([0, 0], "stationary", *parts))

    truth = jfilt.GaussianModel(
        [0, 0], 1, [[0.6, 1], [0, 0]], np.outer([1, 0.4], [1, 0.4]), [1, 0], 0
    )
    ys = np.array(jfilt.simulate(truth, jax.random.key(0), 300)[1])
    ys[[10, 11, 100]] = np.nan
    peer = polished(SARIMAX(ys, order=(1, 0, 1), tolerance=0))
    found = jfilt.maximum_likelihood(
        make_filter, [0, 0, 1], ys, bounds=([-1, -1, 0], [1, 1, np.inf])
    )
    close((found.estimate, found.log_evidence, found.std), (peer.params, peer.llf, peer.bse), 1e-4)
    algo, expected = make_filter(peer.params), peer.get_forecast(5)
    ahead = jfilt.forecast(algo, jfilt.run(algo, algo.init(), ys)[0], 5).observations
    close(tuple(ahead), (expected.predicted_mean, expected.se_mean), 1e-8)
    close(
        np.nan_to_num(jfilt.innovations(algo, algo.init(), ys).residual),
        np.nan_to_num(peer.resid),
        1e-8,
    )
    close(
        jfilt.smooth(algo, algo.init(), ys, cov=True).cov[1:],
        peer.smoothed_state_cov.transpose(2, 0, 1),
        1e-8,
    )


@slow
def test_a_redundant_parameter_is_named(x64):
    def make_filter(p):
        return level([p["noise"], p["drift"] + 0 * p["idle"]])

    with pytest.warns(RuntimeWarning, match="do not determine idle at"):
        found = jfilt.maximum_likelihood(make_filter, {"noise": 1e4, "drift": 1e3, "idle": 1}, NILE)
    assert np.isinf(found.std["idle"])
    close(found.std["noise"], 3146, 5e-4)


def test_refusals():
    def model(variance):
        return jfilt.GaussianModel(0, 1, 1, variance, 1, 1)

    with pytest.raises(TypeError, match=r"got bootstrap_filter.*use jfilt\.pmmh"):
        jfilt.maximum_likelihood(
            lambda p: jfilt.bootstrap_filter(model(p), num_particles=9), 1, NILE
        )
    with pytest.raises(ValueError, match="no gate"):
        jfilt.maximum_likelihood(lambda p: jfilt.kalman_filter(model(p), gate=0.99), 1, NILE)
    with pytest.raises(ValueError, match="must start within bounds, but"):
        jfilt.maximum_likelihood(level, [1, -1], NILE, bounds=(0, None))
