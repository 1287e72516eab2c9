"""The particle and ensemble filters against exact answers, within Monte Carlo error."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import multivariate_normal
from scipy import stats

import jfilt
from bench.cases import lorenz96
from tests.filters.reference import MODEL, YS, exact, smoothed
from tests.helpers import close, replicate, within_errors

EXACT = exact(MODEL, YS)


def finals(algo, runs, ys=YS):
    return replicate(lambda key: jfilt.run(algo, algo.init(key), ys)[0], runs)


def wide_proposal(key, x_prev, y, u):
    mean = jnp.asarray(MODEL.transition) @ x_prev + 0.1 * jnp.nan_to_num(y)
    x = mean + jax.random.normal(key, (2,))
    return x, multivariate_normal.logpdf(x, mean, jnp.eye(2))


def as_samplers(model):
    return jfilt.core.models.sampled.as_state_space(model)


FILTERS = {
    **{
        name: lambda name=name, **o: jfilt.bootstrap_filter(MODEL, resampling=name, **o)
        for name in jfilt.resampling.__all__
    },
    "optimal": lambda **o: jfilt.guided_filter(MODEL, "optimal", **o),
    "own proposal": lambda **o: jfilt.guided_filter(MODEL, wide_proposal, **o),
    "auxiliary": lambda **o: jfilt.auxiliary_filter(MODEL, **o),
    "auxiliary by draws": lambda **o: jfilt.auxiliary_filter(as_samplers(MODEL), **o),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FILTERS)
def test_evidence_is_unbiased_at_every_threshold(name):
    def ratios(key):
        def one(threshold):
            algo = FILTERS[name](num_particles=16, ess_threshold=threshold)
            return jnp.exp(jfilt.run(algo, algo.init(key), YS)[0].log_evidence - EXACT.llf)

        return jax.vmap(one)(jnp.array([0, 0.5, 1]))

    within_errors(replicate(ratios, 8000), 1)


@pytest.mark.parametrize("nudged", [False, True])
@pytest.mark.slow
def test_errors_fall_as_one_over_root_n(nudged):
    def error(count):
        nudge, wanted = jfilt.gradient_nudge(0.5), None if nudged else 0
        algo = jfilt.nudged_filter(MODEL, nudge, num_particles=count, num_nudged=wanted)
        squares = np.sum((finals(algo, 200).estimate - EXACT.filtered_state[None, :, -1]) ** 2, 1)
        return np.log(squares.mean()), squares.std() / squares.mean() / np.sqrt(200)

    (few, few_error), (many, many_error) = error(100), error(6400)
    assert abs(few - many - np.log(64)) < 4 * np.hypot(few_error, many_error)


def test_volatility_evidence_agrees_with_quadrature():
    algo = jfilt.bootstrap_filter(jfilt.problems.stochastic_volatility(), num_particles=5000)
    evidence = finals(algo, 30, jfilt.problems.eur_usd().values).log_evidence
    within_errors(np.exp(evidence + 484.1212), 1)
    assert evidence.std() < 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    "algo",
    [FILTERS["auxiliary"](num_particles=2000), jfilt.ensemble_filter(MODEL, num_members=2000)],
    ids=["backward sampling", "ensemble"],
)
def test_smoothing_agrees_with_the_exact_smoother(algo):
    found = replicate(lambda key: jfilt.smooth(algo, algo.init(key), YS), 20)
    for samples, expected in zip(found, smoothed(EXACT), strict=True):
        within_errors(samples, expected, errors=5)  # Student's t with 19 degrees, 32 times


@pytest.mark.slow
def test_backward_sampling_keeps_early_frames_diverse():
    model, ys = jfilt.GaussianModel(0, 1, 0.5, 1, 1, 1), np.zeros(500)
    algo = jfilt.bootstrap_filter(
        model, num_particles=100, ess_threshold=1, resampling="multinomial"
    )
    stds = jfilt.smooth(algo, algo.init(jax.random.key(0)), ys).std
    # Tracing ancestors alone would leave one path here. Each std errs by about a tenth.
    close(stds[1:101].mean(), smoothed(exact(model, ys))[1][1:101].mean(), 0.06)


def test_quantiles_equal_numpys():
    state = finals(FILTERS["systematic"](num_particles=50), 3)
    levels = np.array([0, 0.05, 0.5, 0.9, 1])
    for index, found in enumerate(state.quantile(levels)):
        xs, weights = np.asarray(state.particles[index]), np.exp(state.log_weights[index])
        close(
            found, np.quantile(xs, levels, 0, weights=np.array(weights), method="inverted_cdf"), 0
        )


@pytest.mark.slow
def test_ensemble_meets_dappers_score():
    # DAPPER's 0.22 is rounded, and an average over 4,600 steps errs by about 0.003.
    assert lorenz96.dapper_rmse(5000, num_members=40, inflation=1.06) < 0.235


@pytest.mark.slow
@pytest.mark.parametrize("members", [4, 40], ids=["among members", "among readings"])
def test_ensemble_mean_and_evidence_follow_the_sample_covariance(x64, members):
    rng = np.random.default_rng(0)
    view, noise, y = rng.normal(size=(6, 3)), np.eye(6) + 0.3, rng.normal(size=6)
    y[2] = np.nan
    model = jfilt.GaussianModel(np.zeros(3), np.eye(3), np.eye(3), np.zeros((3, 3)), view, noise)
    plain, inflated = (
        jfilt.ensemble_filter(model, num_members=members, inflation=f) for f in (1, 2)
    )
    start = plain.init(jax.random.key(0))
    xs = np.asarray(start.particles)
    expected = exact(
        dataclasses.replace(model, initial_mean=xs.mean(0), initial_cov=np.cov(xs.T)), y[None]
    )
    state, wider = plain.step(start, y), inflated.step(start, y)
    close(
        (state.estimate, state.log_evidence), (expected.filtered_state[:, -1], expected.llf), 1e-10
    )
    close((wider.estimate, wider.std), (state.estimate, 2 * state.std), 1e-10)


def test_ensemble_forms_no_matrix_of_a_large_states_size():
    algo = jfilt.ensemble_filter(jfilt.problems.lorenz96(5000), num_members=20)
    start, y = algo.init(jax.random.key(0)), np.zeros(2500)
    program = str(
        jax.make_jaxpr(lambda s: (algo.step(s, y).std, jfilt.smooth(algo, s, y[None])))(start)
    )
    assert not [
        size for size in ("5000,5000", "5000,2500", "2500,5000", "2500,2500") if size in program
    ]
    assert algo.step(start, y).status == 0


def test_simulate_draws_the_models_moments():
    model = jfilt.GaussianModel(
        1, 2, lambda x, u: u * x, lambda u: u, [[1], [2]], [[1, 0.5], [0.5, 1]]
    )
    xs, ys = replicate(lambda key: jfilt.simulate(model, key, 2, [2, 3]), 20_000)
    within_errors(xs, [2, 6])
    within_errors((xs - np.array([[2, 6]])) ** 2, [10, 93])
    within_errors((ys[..., 0] - xs) * (ys[..., 1] - 2 * xs), 0.5)


def test_a_look_ahead_that_draws_an_impossible_state_does_not_bias_the_evidence():
    model = jfilt.StateSpaceModel(
        jax.random.normal,
        lambda key, x, _: x + 0.5 * jax.random.normal(key),
        lambda y, x, _: jnp.where(abs(y - x) < 0.5, 0, -jnp.inf),
    )
    algo = jfilt.auxiliary_filter(model, num_particles=500, ess_threshold=1)
    values = replicate(lambda key: algo.step(algo.init(key), 1.5).log_evidence, 200)
    within_errors(np.exp(values), np.diff(stats.norm.cdf([1, 2], scale=1.25**0.5))[0])
