"""`ekf_ipm` with a `rank`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jfilt
from tests import oracles
from tests.helpers import close, linear_data

DATA = linear_data(30, 6, outputs=(2,))


def linear(theta, x):
    return x @ theta


def read(state):
    return state.estimate, state.std, state.cov, state.log_evidence


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"noise_var": [[1, 0.5], [0.5, 2]]}, {"forgetting": 0.9, "process_var": np.arange(6) / 50}],
)
def test_full_rank_is_exact(options, x64):
    ends = []
    for rank in (None, 100):
        algo = jfilt.ekf_ipm(linear, rank=rank, **options)
        end, _ = jfilt.run(algo, algo.init(np.zeros(6), np.arange(6.0)), DATA)
        ends.append((*read(end), *jfilt.predict(end, linear, DATA[0])))
    close(*ends, 1e-9)


@pytest.mark.parametrize("rank", [0, 2])
def test_it_keeps_the_strongest_directions_and_the_whole_diagonal(rank, x64):
    algo = jfilt.ekf_ipm(linear, rank=rank)
    end, _ = jfilt.run(algo, algo.init(np.zeros(6)), DATA, batch_size=7)
    mean, cov = oracles.low_rank_recursion(np.zeros(6), DATA, lambda x: lambda t: x @ t, 1, rank)
    close((end.estimate, end.cov, end.std), (mean, cov, np.diag(cov) ** 0.5), 1e-7)
    close(np.diag(np.linalg.inv(end.cov)), 1 + np.sum(DATA[0] ** 2, axis=(0, 1)), 1e-9)


@pytest.mark.parametrize("rank", [0, 1])
def test_a_wide_prior_does_not_collapse(rank):
    algo = jfilt.ekf_ipm(jnp.dot, rank=rank)
    end, _ = jfilt.run(algo, algo.init([0, 0], 1e8), ([[1, 0], [1, 0]], [1, 3]))
    close(
        (end.estimate, end.std[0] ** 2, end.std[1] ** 2, end.cov[0, 0]),
        ([2, 0], 0.5, 1e8, 0.5),
        1e-5,
    )


def test_float32_takes_a_wide_prior_and_rows_of_all_sizes():
    xs, ys = linear_data(40, 3)
    xs *= 10.0 ** np.resize([0, 0, 0, -4, -2], 40)[:, None]
    algo = jfilt.ekf_ipm(jnp.dot, rank=3)
    end, _ = jfilt.run(algo, algo.init([0, 0, 0], 1e8), (xs, ys))
    exact = np.linalg.lstsq(xs, ys)[0], np.diag(np.linalg.inv(xs.T @ xs)) ** 0.5
    close((end.estimate, end.std), exact, 1e-4)


def test_forgetting_does_not_wind_up():
    algo = jfilt.ekf_ipm(jnp.dot, forgetting=0.9, rank=1)
    data = np.repeat(np.eye(2), [1000, 200], axis=0), np.repeat([2, 3], [1000, 200])
    end, _ = jfilt.run(algo, algo.init([0, 0]), data)
    close((end.estimate, end.std), ([2, 3], [100, 0.1**0.5]), 1e-3)


def test_float32_still_learns_after_millions_of_rows():
    # Each row now adds about one rounding's worth of information.
    algo, (xs, ys), earlier = jfilt.ekf_ipm(jnp.dot, rank=2), linear_data(20_000, 4), 3e6
    start, _ = jfilt.run(algo, algo.init(np.zeros(4)), (np.diag([earlier**0.5] * 4), np.zeros(4)))
    end, _ = jfilt.run(algo, start, (xs, ys))
    gained = [np.diag(np.linalg.inv(np.asarray(state.cov, float))) for state in (start, end)]
    close(gained[1] - gained[0], np.sum(xs**2, axis=0), 0.05)


def test_nothing_is_quadratic_in_the_parameters():
    size, algo = 100_000, jfilt.ekf_ipm(jnp.dot, rank=10, likelihood="bernoulli", process_var=1e-3)
    start, datum = algo.init(np.zeros(size)), (np.ones(size), 1.0)
    memory = jax.jit(lambda s: algo.step(s, datum).std).lower(start).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 1000 * size


def test_refusals():
    with pytest.raises(ValueError, match=r"1,000,000 entries would take 4,000\.0 GB.*rank"):
        jfilt.ekf_ipm(jnp.dot).init(np.zeros(10**6))
    with pytest.raises(ValueError, match="with a rank, cov must be a scalar or a diagonal"):
        jfilt.ekf_ipm(jnp.dot, rank=1).init([0, 0], np.eye(2))
    with pytest.raises(ValueError, match="with a rank, noise_var must be positive"):
        jfilt.ekf_ipm(jnp.dot, rank=1, noise_var=0)
    with pytest.raises(ValueError, match="rank must be at least 0"):
        jfilt.ekf_ipm(jnp.dot, rank=-1)
