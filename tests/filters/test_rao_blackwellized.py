"""`rao_blackwellized_filter`, against every path of a short switching model."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jfilt
from tests.helpers import close, replicate, within_errors

KEY, STAY = jax.random.key(0), 0.8
YS = np.array([0.3, 2.5, np.nan, -1.0, 0.4, 3.0])
PULLS, PUSHES = np.array([0.9, -0.5]), np.array([0.1, 2.0])


def switching(noise_var, initial_frame=0, count=100):
    def conditional(z):
        pull, push = jnp.asarray(PULLS)[z], jnp.asarray(PUSHES)[z]
        return jfilt.GaussianModel(
            1.0 * z, 1, pull, push, 1, noise_var, initial_frame=initial_frame
        )

    return jfilt.rao_blackwellized_filter(
        lambda key: jax.random.bernoulli(key).astype(int),
        lambda key, z, _: jnp.where(jax.random.bernoulli(key, STAY), z, 1 - z),
        conditional,
        num_particles=count,
    )


def enumerated(ys, noise_var, initial_frame=0):
    """For each path: its density with the data, its last z, and the mean and variance of x."""
    found = []
    for path in itertools.product((0, 1), repeat=len(ys) + 1 - initial_frame):
        weight = np.prod(np.where(np.diff(path), 1 - STAY, STAY)) / 2
        mean, variance = path[0], 1.0
        for t, (y, z) in enumerate(zip(ys, path[1 - initial_frame :], strict=True)):
            if t >= initial_frame:
                mean, variance = PULLS[z] * mean, PULLS[z] ** 2 * variance + PUSHES[z]
            if not np.isnan(y):
                weight *= stats.norm(mean, np.sqrt(variance + noise_var)).pdf(y)
                gain = variance / (variance + noise_var)
                mean, variance = mean + gain * (y - mean), (1 - gain) * variance
        found.append((weight, path[-1], mean, variance))
    return np.array(found).T


@pytest.mark.parametrize(
    ("noise_var", "initial_frame"), [(0.5, 0), pytest.param(0.0, 1, marks=pytest.mark.slow)]
)
def test_it_matches_the_enumeration(x64, noise_var, initial_frame):
    algo, ys = switching(noise_var, initial_frame), np.append(YS, np.nan)
    ends = replicate(lambda key: jfilt.run(algo, algo.init(key), ys)[0], 400)
    weights, *last, variances = enumerated(ys, noise_var, initial_frame)
    ratios, chances = np.exp(ends.log_evidence) / weights.sum(), weights / weights.sum()
    found, last = np.stack(ends.estimate, axis=1), np.array(last)
    squares = np.array(ends.cov) + found[:, :, None] * found[:, None, :]
    assert not ends.status.any()
    assert ends.particles[0].dtype.kind == "i"
    within_errors(ratios, 1)
    within_errors(ratios[:, None] * (found - last @ chances), 0)
    expected = last * chances @ last.T + np.diag([0, chances @ variances])
    within_errors(ratios[:, None, None] * (squares - expected), 0)


@pytest.mark.slow
def test_forecasts_and_quantiles_are_those_of_the_mixture(x64):
    algo = switching(0.5, count=20_000)
    end, _ = jfilt.run(algo, algo.init(KEY), YS)
    weights, _, means, variances = enumerated(np.append(YS, np.nan), 0.5)
    mean = np.average(means, weights=weights)
    std = np.sqrt(np.average(variances + (means - mean) ** 2, weights=weights) + 0.5)
    ahead, error = jfilt.forecast(algo, end, 1).observations, 4 * std / np.sqrt(end.ess / 2)
    assert abs(ahead.estimate[0] - mean) < error
    assert abs(ahead.std[0] - std) < error
    each = stats.norm(end.particles[1], np.abs(end.roots[:, 0, 0]))
    below = each.cdf(np.array(end.quantile([0.05, 0.5])[1])[:, None]) @ np.exp(end.log_weights)
    close(below, [0.05, 0.5], 1e-9)


def test_what_it_cannot_do_is_refused_by_name():
    algo = switching(0.5)
    with pytest.raises(TypeError, match="rao_blackwellized_filter has no smoother"):
        jfilt.smooth(algo, algo.init(KEY), YS)
    wrong = jfilt.rao_blackwellized_filter(lambda _: 0.0, lambda _, z, u: z, abs, num_particles=2)
    with pytest.raises(TypeError, match="conditional must return a GaussianModel"):
        wrong.init(KEY)
