"""`nested_filter`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jfilt
from tests.helpers import close, compilations, replicate, within_errors
from tests.inference import reference
from tests.inference.reference import LENGTH, YS

NAN, INF, KEY = np.nan, np.inf, jax.random.key(0)


def last_state(pull):
    """The mean and the second moment of x_T, given the data and the pull."""
    seen, cov = ~np.isnan(YS), reference.state_cov(pull, LENGTH)
    gain = np.linalg.solve((cov + np.eye(LENGTH))[seen][:, seen], cov[seen, -1])
    return gain @ YS[seen], cov[-1, -1] - gain @ cov[seen, -1] + (gain @ YS[seen]) ** 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [jfilt.kalman_filter, lambda model: jfilt.bootstrap_filter(model, num_particles=20)]
)
def test_without_jitter_it_gives_the_exact_posterior(method):
    algo = jfilt.nested_filter(
        lambda pull: method(reference.model(pull)), num_particles=200, jitter_var=0
    )
    ends = replicate(lambda key: jfilt.run(algo, algo.init(key, jax.random.uniform), YS)[0], 100)
    grid, chances, evidence = reference.posterior()
    ratios, hidden = np.exp(ends.log_evidence - np.log(evidence)), ends.hidden
    within_errors(ratios, 1)
    mean, square = chances @ np.array([last_state(pull) for pull in grid])
    within_errors(ratios * (ends.estimate - chances @ grid), 0)
    within_errors(ratios * (hidden.estimate - mean), 0)
    within_errors(ratios * (hidden.std**2 + hidden.estimate**2 - square), 0)


@pytest.mark.slow
def test_it_learns_a_simulated_series_as_data_arrive():
    truth = {"pull": 0.8, "noise_var": 0.3}
    xs, ys = jfilt.simulate(reference.model(**truth), KEY, 2000)

    def sample_prior(key):
        pull, noise_var = jax.random.uniform(key, (2,))
        return {"pull": 2 * pull - 1, "noise_var": 3 * noise_var}

    algo = jfilt.nested_filter(
        lambda p: jfilt.bootstrap_filter(reference.model(**p), num_particles=64),
        num_particles=128,
        jitter_var=lambda count: 0.1 / (count + 10) ** 1.3,
        bounds=({"pull": -1, "noise_var": 0}, {"pull": 1, "noise_var": 3}),
    )
    start = algo.init(KEY, sample_prior)
    end, tracked = jfilt.run(algo, start, ys, record=lambda s: s.hidden.estimate)
    for name, value in truth.items():
        assert abs(end.estimate[name] - value) < 4 * end.std[name] < start.std[name]
    assert np.mean((tracked - xs)[500:] ** 2) < np.mean((ys - xs)[500:] ** 2)


def on_table(**options):
    """Four particles, each of which reads its log-likelihood from the datum's input."""

    def make_filter(index):
        still = (lambda _: 0.0), (lambda _, x, u: x + 1)
        model = jfilt.StateSpaceModel(*still, lambda y, x, u: u[index.astype(int)])
        return jfilt.bootstrap_filter(model, num_particles=2)

    options = {"num_particles": 4, "jitter_var": 0, "ess_threshold": 0} | options
    algo = jfilt.nested_filter(make_filter, **options)
    return algo, algo.init(KEY, lambda _: 0).replace(particles=jnp.arange(4.0))


def test_weights_survive_nan_and_vanishing():
    algo, start = on_table()
    state = algo.step(start, ([0, NAN, 0, -INF], 0))
    close(
        (np.exp(state.log_weights), state.status), ([0.5, 0, 0.5, 0], jfilt.Status.NONFINITE), 1e-6
    )
    assert algo.step(start, ([0, 0, 0, -INF], 0)).status == 0

    state = algo.step(start, ([-INF] * 4, 0))
    assert (state.status, state.log_evidence) == (jfilt.Status.WEIGHTS_VANISHED, -INF)
    assert state.hidden.estimate == 0
    state = algo.step(state, ([-10_000, -10_001, -INF, -INF], 0))
    close((np.exp(state.log_weights), state.hidden.estimate), ([0.7311, 0.2689, 0, 0], 1), 1e-3)

    state = algo.step(algo.step(start, (np.log([0.8, 0.2] * 2), 0)), (np.log([0.9, 0.1] * 2), 0))
    close(state.log_evidence, np.log(0.37), 1e-6)


@pytest.mark.slow
def test_a_long_sum_does_not_drift():
    algo, start = on_table()
    end, _ = jfilt.iterate(algo, start, (np.full(4, -0.1), 0), 10**6)
    close((end.log_evidence, end.count), (-1e5, 10**6), 1e-6)


def test_filters_travel_with_their_parameters_and_copies_draw_their_own_noise():
    def make_filter(level):
        model = jfilt.StateSpaceModel(
            lambda _: {"level": level, "noise": 0.0},
            lambda key, x, _: x | {"noise": jax.random.normal(key)},
            lambda y, x, _: -((y - x["level"]) ** 2),
        )
        return jfilt.bootstrap_filter(model, num_particles=1)

    algo = jfilt.nested_filter(make_filter, num_particles=50, jitter_var=0, ess_threshold=1)
    end, _ = jfilt.run(algo, algo.init(KEY, jax.random.normal), [1.0] * 4)
    np.testing.assert_array_equal(end.filters.estimate["level"], end.particles)
    assert len(np.unique(end.particles)) < len(np.unique(end.filters.estimate["noise"])) == 50


def test_jitter_is_a_truncated_normal():
    model = reference.model(0.5)
    algo = jfilt.nested_filter(
        lambda _: jfilt.kalman_filter(model), num_particles=5000, jitter_var=1, bounds=(0, 2)
    )
    start = algo.init(KEY, lambda _: -5)
    assert 0 < start.particles.min() < 0.01
    moved = algo.step(start.replace(particles=jnp.full(5000, 0.5)), 0.0).particles
    assert stats.kstest(moved, stats.truncnorm(-0.5, 1.5, 0.5).cdf).pvalue > 1e-3


@pytest.mark.slow
def test_a_new_nested_filter_of_the_same_model_compiles_nothing():
    def new():
        return jfilt.nested_filter(
            lambda pull: jfilt.bootstrap_filter(reference.model(pull), num_particles=8),
            num_particles=4,
            jitter_var=1e-4,
        )

    start = new().init(KEY, jax.random.uniform)
    first = new().step(start, 1.0)
    with compilations() as made:
        second = new().step(start, 1.0)
    assert made == []
    assert second.estimate == first.estimate
