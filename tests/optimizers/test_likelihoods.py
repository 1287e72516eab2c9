"""Likelihoods beyond the Gaussian, in `ekf_ipm` and `pipg`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import integrate, optimize, special, stats

import jfilt
from tests.helpers import close

RNG = np.random.default_rng(0)
XS = RNG.normal(size=(3000, 3))
ETAS = XS @ [1.0, -0.5, 0.2]
YS = {"bernoulli": RNG.binomial(1, special.expit(ETAS)), "poisson": RNG.poisson(np.exp(ETAS))}
LOG_DENSITIES = {
    "bernoulli": lambda y, eta: stats.bernoulli.logpmf(y, special.expit(eta)),
    "poisson": lambda y, eta: stats.poisson.logpmf(y, np.exp(eta)),
}


def level(theta, _):
    return theta


def assert_near(state, estimate, std):
    """A pass linearises early rows early, but must end well within the error bars."""
    assert (np.abs(state.estimate - estimate) < std).all()
    close(state.std, std, 0.1)


@pytest.mark.parametrize("name", YS)
def test_one_pass_comes_near_statsmodels_from_any_prior(name):
    peer = (sm.Poisson if name == "poisson" else sm.Logit)(YS[name], XS).fit(disp=False)
    algo = jfilt.ekf_ipm(jnp.dot, likelihood=name)
    for cov in (1, 100):
        assert_near(
            jfilt.run(algo, algo.init([0, 0, 0], cov), (XS, YS[name]))[0], peer.params, peer.bse
        )


def test_categorical_comes_near_statsmodels():
    labels = np.argmax(XS + np.random.default_rng(1).gumbel(size=XS.shape), axis=1)
    peer = sm.MNLogit(labels, XS).fit(disp=False)
    algo = jfilt.ekf_ipm(
        lambda w, x: jnp.concatenate([jnp.zeros(1), x @ w]), likelihood="categorical"
    )
    assert_near(
        jfilt.run(algo, algo.init(np.zeros((3, 2))), (XS, labels))[0], peer.params, peer.bse
    )


def test_a_gentle_datum_gets_the_textbook_update():
    algo = jfilt.ekf_ipm(level, likelihood="bernoulli")
    state = algo.step(algo.init(0.0), 1)
    close((state.estimate, state.cov), (0.5 / 1.25, [[1 / 1.25]]), 1e-6)


@pytest.mark.parametrize(
    ("name", "mean", "cov", "y"),
    [("poisson", 0, 100, 1000), ("poisson", 7, 100, 3), ("bernoulli", -10, 100, 1)],
)
def test_a_surprise_moves_to_the_mode_and_does_not_overshoot(name, mean, cov, y):
    def log_joint(eta):
        return LOG_DENSITIES[name](y, eta) + stats.norm.logpdf(eta, mean, cov**0.5)

    mode = optimize.minimize_scalar(lambda eta: -log_joint(eta), bounds=(-9, 9)).x
    curvature = (2 * log_joint(mode) - log_joint(mode + 1e-3) - log_joint(mode - 1e-3)) / 1e-6
    laplace = log_joint(mode) + np.log(2 * np.pi / curvature) / 2
    algo = jfilt.ekf_ipm(level, likelihood=name)
    state = algo.step(algo.init(mean, cov), y)
    close((state.estimate, state.std, state.log_evidence), (mode, curvature**-0.5, laplace), 1e-2)


def test_iterating_a_batch_finds_its_mode_and_evidence(x64):
    ys = YS["poisson"][:200]
    algo = jfilt.ekf_ipm(level, likelihood="poisson", iterations=10)
    state = algo.step(algo.init(0.0), jfilt.Batch(ys))
    close(state.estimate, optimize.brentq(lambda eta: np.sum(ys - np.exp(eta)) - eta, -5, 5), 1e-9)
    grid = np.linspace(-1, 2, 3001)
    logs = LOG_DENSITIES["poisson"](ys[:, None], grid).sum(axis=0) + stats.norm.logpdf(grid)
    exact = np.log(integrate.trapezoid(np.exp(logs - logs.max()), grid)) + logs.max()
    assert abs(state.log_evidence - exact) < 1 / ys.sum()  # the order of Laplace's error


def test_student_t_shrugs_off_outliers_and_tends_to_the_gaussian():
    ys = 1000 * ETAS + np.random.default_rng(1).standard_t(3, len(XS))
    ys[100::100] = 1e6
    algo = jfilt.ekf_ipm(jnp.dot, likelihood=jfilt.student_t(3))
    state, _ = jfilt.run(algo, algo.init([0, 0, 0], cov=1e6), (XS, ys))
    std = np.diag(np.linalg.inv(XS.T @ XS * 4 / 6)) ** 0.5
    close(state.std, std, 0.05)
    assert (np.abs(state.estimate - np.array([1000, -500, 200])) < 4 * std).all()

    algo = jfilt.ekf_ipm(level, noise_var=2, likelihood=jfilt.student_t(1e6))
    state = algo.step(algo.init(0.0), 3.0)
    close(
        (state.estimate, state.cov, state.log_evidence),
        (1, [[2 / 3]], stats.norm.logpdf(3, 0, 3**0.5)),
        1e-4,
    )


def test_pipg_minimises_the_penalised_likelihood():
    def cost(theta):
        return (
            -LOG_DENSITIES["bernoulli"](YS["bernoulli"], XS @ theta).mean() + 0.05 * theta @ theta
        )

    algo = jfilt.pipg(jnp.dot, jfilt.regularizers.ridge(0.1), likelihood="bernoulli")
    state, _ = jfilt.run(algo, algo.init([0, 0, 0]), (XS, YS["bernoulli"]))
    assert (np.abs(state.estimate - optimize.minimize(cost, np.zeros(3)).x) < state.std / 2).all()


@pytest.mark.parametrize(
    ("name", "impossible"),
    [("bernoulli", [-1, 1]), ("poisson", [2, -1]), ("categorical", 2), ("categorical", 0.5)],
)
def test_missing_and_impossible_observations(name, impossible):
    algo = jfilt.ekf_ipm(level, likelihood=name)
    start = algo.init([0.0, 1.0])
    for y, status in [(np.multiply(impossible, np.nan), 0), (impossible, jfilt.Status.NONFINITE)]:
        state = algo.step(start, y)
        close(
            (state.estimate, state.cov, state.log_evidence, state.status),
            ([0, 1], np.eye(2), 0, status),
            0,
        )


def test_a_partly_missing_observation_has_a_finite_gradient():
    def estimate(cov):
        algo = jfilt.ekf_ipm(lambda theta, _: jnp.stack([theta + 5, theta]), likelihood="bernoulli")
        return algo.step(algo.init(0.0, cov), [np.nan, 1]).estimate

    close(jax.value_and_grad(estimate)(1.0), (0.5 / 1.25, 0.5 / 1.25**2), 1e-6)


def test_shapes_are_not_broadcast():
    for name, message in [
        ("poisson", r"\(3,\), but y has shape \(3, 1\)"),
        ("categorical", r"\(3,\) and \(3, 1\)"),
    ]:
        algo = jfilt.ekf_ipm(level, likelihood=name)
        with pytest.raises(ValueError, match=message):
            algo.step(algo.init([0, 0, 0]), np.ones((3, 1)))
