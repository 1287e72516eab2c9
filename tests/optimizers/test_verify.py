"""A linearised pass says so when it ends far from the minimum of its own cost."""

import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jfilt
from tests.helpers import linear_data, rows

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TIMES, START = np.linspace(0, 10, 2000), np.array([1, 4.5, 1, 0])


def peak(p, t, exp=jnp.exp):
    return p[0] * exp(-((t - p[1]) ** 2) / (2 * p[2] ** 2)) + p[3]


DATA = (
    TIMES,
    peak([2, 5, 0.8, 0.2], TIMES, np.exp) + 0.1 * np.random.default_rng(0).normal(size=2000),
)
MAKERS = {
    "ekf_ipm": lambda predict, **options: jfilt.ekf_ipm(predict, **options),
    "ukf_ipm": lambda predict, **options: jfilt.ukf_ipm(predict, **options),
    "pipg": lambda predict, **options: jfilt.pipg(
        predict, jfilt.regularizers.ridge(1e-4), **options
    ),
}
every = pytest.mark.parametrize(
    "name", ["ekf_ipm", *(pytest.param(n, marks=pytest.mark.slow) for n in ("ukf_ipm", "pipg"))]
)


@every
def test_a_peak_in_time_order_warns(name):
    algo = MAKERS[name](peak, noise_var=0.01)
    with pytest.warns(UserWarning, match="online_fit.*jfilt.fit.*verify=False") as caught:
        end, _ = jfilt.run(algo, algo.init(START), DATA)
    best = optimize.least_squares(lambda p: peak(p, TIMES, np.exp) - DATA[1], START).x
    assert np.max(np.abs(end.estimate - best) / end.std) > 3
    assert (
        float(re.findall(r"about ([\d,]+) standard", str(caught[0].message))[0].replace(",", ""))
        >= 3
    )
    quiet, _ = jfilt.run(algo, algo.init(START), DATA, verify=False)
    np.testing.assert_array_equal(quiet.estimate, end.estimate)


@every
def test_an_exact_pass_does_not_warn(name):
    xs, ys = linear_data(500, 3)
    ys[::7] = np.nan
    algo = MAKERS[name](jnp.dot)
    for cov in (1e-4, [1, 0, 1e-3], 1e-3 * (np.eye(3) + 5)):  # priors that pull hard
        assert jfilt.run(algo, algo.init([5, 5, 5], cov), (xs, ys))[0].status == 0


@pytest.mark.slow
def test_only_a_single_fresh_pass_is_checked():
    algo, drifting = (jfilt.ekf_ipm(peak, noise_var=0.01, process_var=q) for q in (0, 1e-12))
    start = algo.init(START)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        jfilt.run(algo, algo.step(start, rows(DATA, 0)), rows(DATA, slice(1, None)))
        jfilt.run(algo, start, DATA, passes=2)
        jfilt.run(drifting, drifting.init(START), DATA)
        jax.jit(lambda: jfilt.run(algo, start, DATA))()
    assert caught == []
