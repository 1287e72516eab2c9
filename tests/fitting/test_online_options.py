"""The options that `online_fit` shares with `fit`, against SciPy and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jfilt
from tests.helpers import close, linear_data, rows

pytestmark = pytest.mark.usefixtures("x64")
TIMES, RNG = np.linspace(0, 4, 150), np.random.default_rng(0)
SIGMA = 0.02 + 0.05 * TIMES
YS = 2 * np.exp((3j - 0.5) * TIMES) + SIGMA * (RNG.normal(size=150) + 1j * RNG.normal(size=150))


def ring(p, t, xp=jnp):
    return p[0] * xp.exp((1j * p[1] - p[2]) * t)


@pytest.mark.slow
def test_complex_y_with_sigma_and_a_fixed_parameter():
    def stacked(t, *p):
        return np.r_[ring((*p, 0.5), t, np).real, ring((*p, 0.5), t, np).imag]

    both = np.r_[YS.real, YS.imag], np.tile(SIGMA, 2)
    estimate, cov = optimize.curve_fit(stacked, TIMES, both[0], [1, 2.8], both[1])
    rss = np.sum(((stacked(TIMES, *estimate) - both[0]) / both[1]) ** 2)
    algo, data = jfilt.online_fit(ring, block_size=64), (TIMES, YS, SIGMA)
    start = algo.init([1, 2.8, 0.5], rows(data, 0), fixed=[False, False, True])
    end, _ = jfilt.run_stream(
        algo, start, (rows(data, slice(i, i + 40)) for i in range(0, 150, 40))
    )
    close((end.estimate, end.std), ([*estimate, 0.5], [*np.sqrt(np.diag(cov)), 0]), 1e-4)
    close((end.rss, end.dof, end.aic), (rss, 298, 300 * np.log(rss / 300) + 4), 1e-5)
    first = jfilt.predict(end, ring, [0.0])
    close((first.estimate.real, first.std), ([end.estimate[0]], [end.std[0]]), 1e-9)
    assert first.estimate.dtype == complex
    with pytest.raises(ValueError, match="sigma must be positive"):
        jfilt.run(algo, start, (TIMES, YS, -SIGMA))


@pytest.mark.slow
def test_an_absolute_sigma_counts_in_the_evidence():
    xs, ys = linear_data(20, 2)
    algo, sigma = jfilt.online_fit(jnp.dot, noise_var=1, block_size=8), SIGMA[::-1][:20] * 5
    start = algo.init(np.zeros(2), (xs[0], ys[0], 1.0), 1.0)
    expected = stats.multivariate_normal(cov=xs @ xs.T + np.diag(sigma**2)).logpdf(ys)
    close(jfilt.run(algo, start, (xs, ys, sigma))[0].log_evidence, expected, 1e-9)
    broken = jax.jit(algo.step)(start, (xs[0], ys[0], 0.0))
    assert broken.status == jfilt.Status.NONFINITE


def ridge(xs, ys, prior_var):
    """The variance, estimate and degrees of freedom at MacKay's fixed point."""

    def given(variance):
        spread = np.linalg.solve(xs.T @ xs + variance / prior_var * np.eye(xs.shape[1]), xs.T)
        return spread @ ys, len(ys) - np.trace(xs @ spread)

    def excess(variance):
        estimate, dof = given(variance)
        return np.sum((ys - xs @ estimate) ** 2) / dof - variance

    variance = optimize.brentq(excess, 1e-3, 1e3, xtol=1e-14)
    return variance, *given(variance)


@pytest.mark.slow
def test_a_prior_spares_degrees_of_freedom():
    xs, ys = linear_data(14, 10)
    algo = jfilt.online_fit(jnp.dot, block_size=8)

    @jax.jit
    def fitted(prior_var):
        end, _ = jfilt.run(algo, algo.init(np.zeros(10), (xs[0], ys[0]), prior_var), (xs, ys))
        return end.noise_var, end.estimate, end.dof

    both = jax.jit(lambda prior_var: jax.jvp(fitted, (prior_var,), (1.0,)))
    for prior_var in (1e-6, 0.1, 10.0):
        close(both(prior_var)[0], ridge(xs, ys, prior_var), 1e-6)
    slopes = jax.tree.map(
        lambda a, b: (a - b) / 2e-5, *(ridge(xs, ys, 0.1 + h) for h in (1e-5, -1e-5))
    )
    close(both(0.1)[1], slopes, 1e-5)
