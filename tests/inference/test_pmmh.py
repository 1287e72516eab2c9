"""`pmmh`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

import jfilt
from bench import volatility
from tests.helpers import close, replicate, within_errors
from tests.inference import reference
from tests.inference.reference import YS

KEY = jax.random.key(0)


def exact(pull):
    return jfilt.kalman_filter(reference.model(pull))


def sampled(pull):
    return jfilt.bootstrap_filter(reference.model(pull), num_particles=20)


def direct(log_likelihood):
    """A `make_filter` whose evidence for one datum is `log_likelihood(params)`."""
    return lambda params: jfilt.bootstrap_filter(
        jfilt.StateSpaceModel(lambda _: 0.0, lambda _, x, u: x, lambda *_: log_likelihood(params)),
        num_particles=1,
    )


def chain(algo, key, params, data, steps, record=lambda s: s.estimate):
    return jfilt.iterate(algo, algo.init(key, params, data), data, steps, record=record)


@pytest.mark.slow
@pytest.mark.parametrize("make_filter", [exact, sampled])
def test_chains_match_the_posterior_from_quadrature(make_filter):
    algo = jfilt.pmmh(make_filter, stats.uniform.logpdf, adapt_steps=200)
    states, draws = replicate(lambda key: chain(algo, key, 0.5, YS, 1000), 32)
    grid, chances, _ = reference.posterior()
    kept = np.asarray(draws[:, 200:])
    within_errors(kept.mean(axis=1), chances @ grid)
    within_errors((kept**2).mean(axis=1), chances @ grid**2)
    close(states.acceptance_rate, (np.diff(draws[:, 199:]) != 0).mean(axis=1), 1e-6)


def test_a_rejection_keeps_the_stored_evidence():
    algo = jfilt.pmmh(sampled, stats.uniform.logpdf, proposal_cov=0.1)
    _, (draws, values) = chain(algo, KEY, 0.5, YS, 100, lambda s: (s.estimate, s.log_evidence))
    stayed = np.diff(draws) == 0
    assert 10 < stayed.sum() < 90
    np.testing.assert_array_equal(np.diff(values) == 0, stayed)


@pytest.mark.parametrize("first_cov", [1e-6, 1e4])
def test_the_proposal_learns_the_posteriors_shape_and_is_then_frozen(first_cov):
    cov = np.array([[1.0, 9.5], [9.5, 100.0]])
    target = direct(
        lambda p: stats.multivariate_normal.logpdf(jnp.stack([p["a"], p["b"]]), np.zeros(2), cov)
    )
    algo = jfilt.pmmh(target, lambda _: 0.0, proposal_cov=first_cov, adapt_steps=3000)
    start = {"a": 3.0, "b": 0.0}
    _, covs = replicate(
        lambda key: chain(algo, key, start, [0.0], 3100, lambda s: s.proposal_cov), 20
    )
    assert (covs[:, 2999:] == covs[:, -1:]).all()
    assert (covs[:, 2998] != covs[:, 2999]).any()
    within_errors(covs[:, -1], 2.38**2 / 2 * cov)


def test_a_chain_stays_in_the_priors_support():
    root = direct(lambda p: jnp.log(p) / 2)  # NaN below 0
    algo = jfilt.pmmh(root, lambda p: stats.uniform.logpdf(p, 0, 2), proposal_cov=1.0)
    states, draws = replicate(lambda key: chain(algo, key, 0.05, [0.0], 1000), 20)
    assert 0 < draws.min() < draws.max() < 2
    assert not states.status.any()
    within_errors(draws[:, 100:].mean(axis=1), 1.2)
    with pytest.raises(ValueError, match=r"prior's support.*-1"):
        algo.init(KEY, -1, [0.0])
    outside = jax.jit(algo.init)(KEY, -1.0, jnp.zeros(1))
    with pytest.raises(jfilt.NumericalError, match=r"in init\. STUCK"):
        jfilt.check(outside)


def test_a_filter_that_fails_is_rejected_and_reported():
    # A Kalman filter skips what it cannot absorb, which would otherwise look like a perfect fit.
    def make_filter(noise_var):
        return jfilt.kalman_filter(reference.model(0.7, noise_var))

    algo = jfilt.pmmh(make_filter, stats.norm.logpdf, proposal_cov=4.0)
    with pytest.warns(RuntimeWarning, match="NONFINITE"):
        _, draws = chain(algo, KEY, 1.0, YS, 100)
    assert 0 < draws.min() < draws.max()
    with pytest.raises(ValueError, match="the filter failed"):
        algo.init(KEY, -1.0, YS)


def test_an_evidence_of_zero_is_an_ordinary_rejection():
    algo = jfilt.pmmh(direct(stats.uniform.logpdf), lambda _: 0.0, proposal_cov=1.0)
    state, draws = chain(algo, KEY, 0.5, [0.0], 200)
    assert 0 < draws.min() < draws.max() < 1
    assert state.status == 0


def test_a_stuck_chain_says_so():
    algo = jfilt.pmmh(direct(stats.norm.logpdf), lambda _: 0.0, proposal_cov=1e16)
    with pytest.warns(RuntimeWarning, match="step 200 .*STUCK.*proposal_cov"):
        state, _ = chain(algo, KEY, 0.0, [0.0], 300)
    assert (state.acceptance_rate, state.rejections) == (0, 300)


@pytest.mark.parametrize(
    ("make_filter", "message"),
    [(reference.model, "got GaussianModel"), (lambda _: jfilt.kf_ipm(), r"init\(key\)")],
)
def test_make_filter_must_return_a_filter(make_filter, message):
    with pytest.raises(TypeError, match=f"make_filter must return a filter.*{message}"):
        jfilt.pmmh(make_filter, lambda _: 0.0).init(KEY, 0.5, YS)


@pytest.mark.slow
def test_the_posterior_on_eur_usd():
    _, draws = volatility.chains(volatility.bootstrap(200), chains=8, steps=2500, adapt_steps=500)
    for name, (mean, std) in volatility.REFERENCE.items():
        means = np.mean(draws[name], axis=1)
        # The reference has an effective sample size of 514.
        assert abs(means.mean() - mean) < 4 * np.sqrt(means.var(ddof=1) / 8 + std**2 / 514)
        close(np.std(draws[name]), std, 0.2)


@pytest.mark.slow
def test_a_tiny_start_does_not_set_the_step():
    mean, std = np.array([2, -30, 1.0]), np.array([0.22, 5, 0.2])
    target = direct(lambda p: stats.norm.logpdf(p, mean, std).sum())
    algo = jfilt.pmmh(target, lambda p: jnp.where(p[0] > 0, 0, -jnp.inf))
    start = jnp.array([1e-6, 1e-6, 1])
    close(algo.init(jax.random.key(0), start, [0.0]).proposal_cov[2, 2], 0.01, 1e-6)
    draws = replicate(lambda key: chain(algo, key, start, [0.0], 2000)[1][-1], 100)
    within_errors(np.c_[draws, (np.asarray(draws) - mean) ** 2], np.r_[mean, std**2])
