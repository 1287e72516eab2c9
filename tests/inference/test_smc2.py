"""`smc2`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from scipy.stats import multivariate_normal

import jfilt
from tests.helpers import close, replicate, within_errors
from tests.inference import reference
from tests.inference.reference import LENGTH, YS
from tests.inference.test_pmmh import direct, exact, sampled

KEY = jax.random.key(0)


@pytest.mark.parametrize("make_filter", [exact, pytest.param(sampled, marks=pytest.mark.slow)])
def test_it_gives_the_posterior_and_the_evidence_from_quadrature(make_filter):
    options = {"num_particles": 200, "max_steps": LENGTH, "ess_threshold": 0.9}
    algo = jfilt.smc2(make_filter, stats.uniform.logpdf, **options)

    def run(key):
        return jfilt.run(algo, algo.init(key, jax.random.uniform, 0.0), YS)[0]

    ends, (grid, chances, evidence) = replicate(run, 40), reference.posterior()
    ratios = np.exp(ends.log_evidence - np.log(evidence))
    assert not ends.status.any()
    assert (ends.acceptance_rate < 1).all()
    within_errors(ratios, 1)
    within_errors(ratios * (ends.estimate - chances @ grid), 0)
    within_errors(ratios * (ends.std**2 + ends.estimate**2 - chances @ grid**2), 0)


def level(spread, **options):
    """y ~ N(a, 1), under a ~ N(0, spread²), beside a parameter b that the prior fixes."""
    algo = jfilt.smc2(
        lambda p: jfilt.kalman_filter(jfilt.GaussianModel(p["a"] + p["b"], 0, 1, 0, 1, 1)),
        lambda p: stats.norm.logpdf(p["a"], 0, spread),
        **{"num_particles": 1000, "max_steps": 3} | options,
    )
    return algo, algo.init(KEY, lambda key: {"a": spread * jax.random.normal(key), "b": 0.0}, 0.0)


@pytest.mark.slow
def test_a_vague_prior_is_narrowed_in_stages_or_it_says_so():
    ys = [3.0, 4.0, 5.0]
    end, _ = jfilt.run(*level(1e4), ys)
    error = 4 / np.sqrt(end.ess / 2)
    assert abs(end.estimate["a"] - 4) < error / 3**0.5
    assert abs(end.std["a"] * 3**0.5 - 1) < error
    assert end.std["b"] == 0
    stages = np.log2(1e4) + 3  # each adds a variance of at most 1 / N
    expected = multivariate_normal(cov=1e8 + np.eye(3), allow_singular=True).logpdf(ys)
    assert abs(end.log_evidence - expected) < 4 * np.sqrt(2 * stages / 1000)
    with pytest.warns(RuntimeWarning, match="STUCK"):
        jfilt.run(*level(1e4, max_stages=1), ys)


@pytest.mark.slow
def test_data_beyond_its_room_lose_nothing():
    ys, (algo, start) = np.array([3.0, 4.0, np.nan, 5.0, 2.0]), level(3.0)
    with pytest.warns(RuntimeWarning, match=r"step 4 .*FULL.*max_steps"):
        full, _ = jfilt.run(algo, start, ys)
    last, _ = jfilt.run(algo, start, ys[:3])
    close(*((s.particles, s.log_weights, s.log_evidence) for s in (full, last)), 0)
    roomy = full.resized(5)
    resumed, unbroken = (jfilt.run(algo, s, ys[s.count :])[0] for s in (roomy, start.resized(5)))
    close(*((s.particles, s.log_evidence, s.count, s.status) for s in (resumed, unbroken)), 1e-6)


@pytest.mark.slow
def test_filters_too_noisy_to_move_are_flagged():
    noisy = jfilt.StateSpaceModel(
        lambda _: 0.0, lambda key, x, u: jax.random.normal(key), lambda y, x, u: 30 * x
    )
    algo = jfilt.smc2(
        lambda _: jfilt.bootstrap_filter(noisy, num_particles=1),
        stats.norm.logpdf,
        num_particles=100,
        max_steps=3,
    )
    with pytest.warns(RuntimeWarning, match="STUCK.*smc2"):
        jfilt.run(algo, algo.init(KEY, jax.random.normal, 0.0), jnp.zeros(3))


def test_bad_input_is_refused():
    algo = jfilt.smc2(direct(lambda p: -p), stats.uniform.logpdf, num_particles=16, max_steps=2)
    with pytest.raises(ValueError, match="log_prior must be finite wherever sample_prior draws"):
        algo.init(KEY, jax.random.normal, 0.0)
    start = algo.init(KEY, jax.random.uniform, 0)
    with pytest.raises(TypeError, match="cut it short"):
        algo.step(start, 0.5)
    with pytest.raises(ValueError, match="shaped like init's example"):
        algo.step(start, [0, 0])
