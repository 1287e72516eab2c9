"""Forecasts, residuals, paths, starts and gates, against statsmodels and dense solves."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats
from statsmodels.tsa.statespace.structural import UnobservedComponents

import jfilt
from jfilt import GaussianModel
from jfilt.filters.gaussian.gate import chi_squared_tail
from tests.filters import dense
from tests.filters.reference import MODEL, YS, exact
from tests.helpers import close, within_errors

KEY, COUNT, slow = jax.random.key(0), 40_000, pytest.mark.slow
SAMPLED = 5 * np.sqrt(2 * 4 / COUNT)  # five standard errors, if a quarter of the particles count
MAKERS = {
    "kalman": jfilt.kalman_filter,
    "unscented": lambda model: jfilt.unscented_filter(
        dataclasses.replace(model, observation=lambda x, _: jnp.asarray(model.observation) @ x)
    ),
    "ensemble": lambda model: jfilt.ensemble_filter(model, num_members=COUNT),
    "bootstrap": lambda model: jfilt.bootstrap_filter(model, num_particles=COUNT),
    "optimal": lambda model: jfilt.guided_filter(model, "optimal", num_particles=COUNT),
}
every = pytest.mark.parametrize(
    "name", ["kalman", *(pytest.param(n, marks=slow) for n in list(MAKERS)[1:])]
)


def started(name, model):
    algo, is_exact = MAKERS[name](model), name in ("kalman", "unscented")
    return algo, algo.init() if is_exact else algo.init(KEY), 1e-9 if is_exact else SAMPLED


def stds(covs):
    return np.sqrt(np.einsum("iit->ti", covs))


@every
def test_residuals_forecasts_and_covariances_equal_statsmodels(name, x64):
    algo, start, tolerance = started(name, MODEL)
    peer, steps = exact(MODEL, np.vstack([YS, np.full((3, 2), np.nan)])), len(YS)
    means, spreads = peer.forecasts.T[1:], stds(peer.forecasts_error_cov)[1:]
    found = jfilt.innovations(algo, start, YS)
    close((found.predicted, found.std), (means[:steps], spreads[:steps]), tolerance)
    expected = np.nan_to_num((YS - means[:steps]) / spreads[:steps], nan=1)
    close(np.nan_to_num(found.standardized, nan=1), expected, tolerance)
    ahead = jfilt.forecast(algo, jfilt.run(algo, start, YS)[0], 3)
    close(
        (1 + ahead.observations.estimate, ahead.observations.std),
        (1 + means[steps:], spreads[steps:]),
        tolerance,
    )
    close(
        (1 + ahead.states.estimate, ahead.states.std),
        (1 + peer.filtered_state.T[-3:], stds(peer.filtered_state_cov)[-3:]),
        tolerance,
    )
    past = jfilt.smooth(algo, start, YS, cov=True)
    expected = peer.smoothed_state_cov[..., : steps + 1], peer.smoothed_state_autocov[..., :steps]
    close((past.cov, past.lag_cov), tuple(part.transpose(2, 0, 1) for part in expected), tolerance)


@every
def test_paths_have_the_joint_covariance(name, x64):
    algo, start, _ = started(name, MODEL)
    whole = dense.joint(*dataclasses.astuple(MODEL)[:6], len(YS))
    mean, cov, _ = dense.posterior(*whole, YS, dense.informative(*whole, YS))
    paths = np.asarray(jfilt.sample_paths(jax.random.key(1), algo, start, YS, 2000))
    assert paths.shape == (2000, len(YS) + 1, 2)
    offsets = paths.reshape(2000, -1) - np.asarray(mean)
    within_errors(offsets, 0, 4.5)
    within_errors(offsets[:, :, None] * offsets[:, None, :], cov, 4.5)  # of 136 entries


@every
def test_an_initial_belief_about_the_first_frame(name, x64):
    model = GaussianModel([1.0], 1, 5, 7, [1.0], 1, initial_frame=1)
    algo, start, tolerance = started(name, model)
    state = algo.step(start, 3.0)
    close(
        (state.estimate, state.cov, state.log_evidence),
        ([2], [[0.5]], stats.norm(1, 2**0.5).logpdf(3)),
        tolerance,
    )
    close(jfilt.innovations(algo, start, [3.0, 0.0]).predicted, [1, 10], tolerance)
    close(jfilt.smooth(algo, start, [3.0, np.nan]).estimate, [[2], [2], [10]], tolerance)


def test_inputs_and_a_general_model():
    model = jfilt.StateSpaceModel(
        lambda key: 0.0,
        lambda key, x, u: x + u + jax.random.normal(key),
        lambda y, x, u: -((y - 2 * x) ** 2) / 2,
        observe=lambda key, x, u: 2 * x + jax.random.normal(key),
    )
    algo = jfilt.bootstrap_filter(model, num_particles=COUNT)
    ahead = jfilt.forecast(algo, algo.init(KEY), 2, inputs=[1.0, 3.0])
    close(tuple(ahead.observations), ([2, 8], np.sqrt([5, 9])), SAMPLED)
    bare = jfilt.bootstrap_filter(dataclasses.replace(model, observe=None), num_particles=2)
    with pytest.raises(ValueError, match="needs the model's observe"):
        jfilt.forecast(bare, bare.init(KEY), 1, inputs=[1.0])


def seasonal_series(count=60):
    rng, times = np.random.default_rng(0), np.arange(count)
    ys = 0.3 * times + np.resize([2, -1, 0.5, -1.5], count) + rng.normal(size=count).cumsum()
    ys += rng.normal(size=count)
    ys[[1, 5, 6, 30]] = np.nan  # so that some early data settle nothing
    return ys


@pytest.mark.parametrize(
    ("is_double", "tolerance"), [(True, 1e-8), pytest.param(False, 2e-4, marks=slow)]
)
def test_a_diffuse_trend_and_season_equal_statsmodels(is_double, tolerance):
    ys = seasonal_series()
    peer = UnobservedComponents(ys, "local linear trend", seasonal=4, use_exact_diffuse=True)
    peer = peer.smooth([1.0, 0.5, 0.01, 0.1])
    with jax.enable_x64(is_double):
        model = jfilt.problems.trend_and_season(
            noise=1, level=0.5, slope=0.01, season=0.1, period=4
        )
        algo = jfilt.kalman_filter(model)
        end, spreads = jfilt.run(algo, algo.init(), ys, record=lambda s: s.std)
        past = jfilt.smooth(algo, algo.init(), ys, cov=True)
    close((end.log_evidence, past.estimate[1:]), (peer.llf, peer.smoothed_state.T), tolerance)
    close(past.cov[1:], peer.smoothed_state_cov.transpose(2, 0, 1), tolerance)
    is_open = np.isinf(spreads).any(axis=1)
    assert is_open.tolist() == (np.arange(1, 61) < peer.nobs_diffuse).tolist()


@slow
def test_a_start_that_is_diffuse_entry_by_entry(x64):
    """Two sensors with correlated noise see the first two entries; nothing ever sees the third."""
    moves, view = (
        linalg.block_diag(MODEL.transition, 1),
        np.pad(MODEL.observation, ((0, 0), (0, 1))),
    )

    def filtered(pull, prior):
        model = GaussianModel(
            [1, -1, 0], [prior, 2, prior], pull * moves, [1, 1, 0], view, MODEL.observation_cov
        )
        return jfilt.kalman_filter(model)

    def evidence(pull, prior):
        algo = filtered(pull, prior)
        return jfilt.run(algo, algo.init(), YS)[0].log_evidence

    exactly, widely = (
        jfilt.smooth(a, a.init(), YS) for a in (filtered(1, np.inf), filtered(1, 1e10))
    )
    close((exactly.estimate, exactly.std[:, :2]), (widely.estimate, widely.std[:, :2]), 1e-8)
    assert np.isinf(exactly.std[:, 2]).all()
    found, limit = (
        jax.jit(jax.value_and_grad(lambda p, c=c: evidence(p, c)))(1.0) for c in (np.inf, 1e8)
    )
    close(found, (limit[0] + np.log(1e8) / 2, limit[1]), 1e-6)


def test_a_stationary_start(x64):
    model = dataclasses.replace(MODEL, initial_cov="stationary")
    close(
        jfilt.kalman_filter(model).init().cov,
        linalg.solve_discrete_lyapunov(MODEL.transition, MODEL.transition_cov),
        1e-12,
    )

    def variance(pull):
        return jfilt.kalman_filter(GaussianModel(0, "stationary", pull, 1, 1, 1)).init().cov[0, 0]

    close(jax.jit(jax.grad(variance))(0.99), 2 * 0.99 / (1 - 0.99**2) ** 2, 1e-10)


def test_the_chi_squared_tail(x64):
    for degrees in range(1, 8):
        for value in (0.0, 0.3, 9.0, 80.0):
            found = chi_squared_tail(jnp.array(value), jnp.int32(degrees), 7)
            close(found, stats.chi2.sf(value, degrees), 1e-12)


@pytest.mark.parametrize(
    "make", [jfilt.kalman_filter, pytest.param(jfilt.unscented_filter, marks=slow)]
)
def test_a_gate_drops_outliers_and_says_when_the_track_is_lost(make):
    model = GaussianModel(0, 1, lambda x, _: x, 0.1, 1, 1)
    algo, plain, ys = make(model, gate=0.999), make(model), np.sin(np.arange(60.0))
    spoiled, gappy = ys.copy(), ys.copy()
    spoiled[[7, 20, 21, 22]], gappy[[7, 20, 21, 22]] = 30, np.nan
    end, dropped = jfilt.run(algo, algo.init(), spoiled, record=lambda s: s.rejected)
    assert (np.flatnonzero(dropped).tolist(), end.num_rejected) == ([7, 20, 21, 22], 4)
    expected = jfilt.run(plain, plain.init(), gappy)[0]
    close(*((s.estimate, s.std, s.log_evidence) for s in (end, expected)), 1e-5)
    with pytest.warns(RuntimeWarning, match=r"data index 30\). LOST"):
        end, _ = jfilt.run(
            algo, algo.init(), ys + 100 * (np.arange(60) >= 20), record=lambda s: s.rejected
        )
    assert abs(end.estimate - 100) < 1


@slow
def test_a_large_model_that_settles_equals_statsmodels(x64):
    rng = np.random.default_rng(0)
    parts = np.eye(9), 0.6 * np.eye(9) + 0.1 * np.eye(9, k=1), np.eye(9), np.eye(3, 9), np.eye(3)
    model, ys = GaussianModel(np.zeros(9), *parts), rng.normal(size=(700, 3))
    ys[200, 0] = ys[400:405] = np.nan
    algo, peer = jfilt.kalman_filter(model), exact(model, ys)
    end, spreads = jfilt.run(algo, algo.init(), ys, record=lambda s: s.std)
    close((end.log_evidence, spreads), (peer.llf, stds(peer.filtered_state_cov)[1:]), 1e-12)
    close(
        jfilt.smooth(algo, algo.init(), ys),
        (peer.smoothed_state.T, stds(peer.smoothed_state_cov)),
        1e-11,
    )


WIDE, LEVEL = (
    GaussianModel(0, np.inf, 1, 1, 1, 1),
    jfilt.kalman_filter(GaussianModel(0, 1, 1, 1, 1, 1)),
)
REFUSALS = {
    "forecast needs a filter.*got kf_ipm": lambda: jfilt.forecast(jfilt.kf_ipm(), None, 1),
    "innovations needs.*got streaming_least": lambda: jfilt.innovations(
        jfilt.streaming_least_squares(lag=1), None, []
    ),
    "sample_paths needs.*of your own": lambda: jfilt.sample_paths(
        KEY, jfilt.Algorithm(int, max), 0, [], 1
    ),
    "inputs must have num_steps = 2": lambda: jfilt.forecast(LEVEL, LEVEL.init(), 2, [1]),
    "infinite initial_cov has no draws": lambda: jfilt.bootstrap_filter(WIDE, num_particles=2),
    "no sigma points": lambda: jfilt.unscented_filter(
        dataclasses.replace(WIDE, transition=jnp.add)
    ),
    "needs a stable transition": lambda: dataclasses.replace(WIDE, initial_cov="stationary"),
    "must be one of 'stationary'": lambda: dataclasses.replace(WIDE, initial_cov="diffuse"),
    "initial_frame must be 0 or 1": lambda: dataclasses.replace(WIDE, initial_frame=2),
    "gate must be a probability": lambda: jfilt.kalman_filter(WIDE, gate=3),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusal_names_the_cause(message):
    with pytest.raises((ValueError, TypeError), match=message):
        REFUSALS[message]()
