import jax
import numpy as np
import pytest
from scipy import linalg

import jfilt
from tests import oracles
from tests.helpers import close, linear_data, loop, rows

pytestmark = pytest.mark.usefixtures("x64")
MEAN = np.array([1.0, -1.0, 0.5])
COV = np.array([[4.0, 1.0, 0.0], [1.0, 2.0, -0.5], [0.0, -0.5, 1.0]])


def belief(state):
    return state.estimate, state.cov, state.log_evidence


@pytest.mark.parametrize("batch_size", [None, 7, 64])
def test_equals_the_closed_form_posterior(batch_size):
    xs, ys = linear_data(600, 3)
    ys[::11] = np.nan
    algo = jfilt.kf_ipm(noise_var=0.3)
    state, _ = jfilt.run(algo, algo.init(MEAN, COV), (xs, ys), batch_size=batch_size)
    close(belief(state), oracles.posterior(MEAN, COV, xs, ys, 0.3 * np.eye(600)), 1e-9)
    assert state.count == 600


@pytest.mark.parametrize("noise", [[0.2, 3.0], [[1.0, 0.6], [0.6, 0.5]]])
@pytest.mark.parametrize("batch_size", [None, 20])
def test_vector_observations_with_gaps(noise, batch_size):
    xs, ys = linear_data(40, 3, outputs=(2,))
    ys[np.random.default_rng(1).random(ys.shape) < 0.3] = np.nan
    algo = jfilt.kf_ipm(noise_var=noise)
    state, _ = jfilt.run(algo, algo.init(MEAN, COV), (xs, ys), batch_size=batch_size)
    joint = np.kron(np.eye(40), np.diag(noise) if np.ndim(noise) == 1 else noise)
    close(belief(state), oracles.posterior(MEAN, COV, xs.reshape(-1, 3), ys.ravel(), joint), 1e-9)


@pytest.mark.parametrize("batch_size", [None, 20])
def test_forgetting_is_exponentially_weighted_least_squares(batch_size):
    xs, ys = linear_data(60, 3)
    algo = jfilt.kf_ipm(forgetting=0.9)
    state, _ = jfilt.run(algo, algo.init(MEAN, COV), (xs, ys), batch_size=batch_size)
    noise = np.diag(0.9 ** -np.arange(60.0)[::-1])
    close(belief(state)[:2], oracles.posterior(MEAN, COV / 0.9**60, xs, ys, noise)[:2], 1e-9)


def test_process_noise_is_a_random_walk():
    (xs, ys), walk = linear_data(10, 3), np.diag([0.1, 0.0, 0.3])
    algo = jfilt.kf_ipm(process_var=np.diag(walk))
    state, _ = jfilt.run(algo, algo.init(MEAN, COV), (xs, ys))
    times = np.arange(1, 11)
    path_cov = np.kron(np.ones((10, 10)), COV) + np.kron(np.minimum.outer(times, times), walk)
    design = linalg.block_diag(*xs)
    gain = path_cov[-3:] @ design.T @ linalg.inv(design @ path_cov @ design.T + np.eye(10))
    close(state.estimate, MEAN + gain @ (ys - xs @ MEAN), 1e-9)
    close(state.cov, path_cov[-3:, -3:] - gain @ design @ path_cov[:, -3:], 1e-9)


def test_grouped_batches_equal_batches_in_a_loop():
    xs, ys = linear_data(9_000, 3)
    ys[::13], xs[5_000, 1] = np.nan, np.nan
    algo = jfilt.kf_ipm()
    expected = start = algo.init(MEAN, cov=1e6)
    for first in range(0, 9_000, 256):
        expected = algo.step(expected, jfilt.Batch(rows((xs, ys), slice(first, first + 256))))
    with pytest.warns(RuntimeWarning, match="data index 5000"):
        state, _ = jfilt.run(algo, start, (xs, ys), batch_size=256)
    close((state.root, *belief(state)), (expected.root, *belief(expected)), 1e-11)
    assert state.count == 9_000
    good = ~np.isnan(ys + xs[:, 1])
    close(state.cov, linalg.inv(xs[good].T @ xs[good] + 1e-6 * np.eye(3)), 1e-9)


@pytest.mark.parametrize("batch_size", [None, 256])
def test_float32_survives_a_diffuse_prior_and_collinear_columns(batch_size):
    rng = np.random.default_rng(0)
    xs = np.vander(rng.uniform(0, 100, 10_000), 5).astype(np.float32)
    ys = (xs @ 100.0 ** -np.arange(5)[::-1] + rng.normal(size=10_000)).astype(np.float32)
    algo = jfilt.kf_ipm()
    state, _ = jfilt.run(algo, algo.init(np.zeros(5, "f"), 1e12), (xs, ys), batch_size=batch_size)
    inverse = linalg.pinv(xs.astype(float), rtol=1e-15)
    std = linalg.norm(inverse, axis=1)
    np.testing.assert_allclose(state.std, std, rtol=1e-3)
    assert (np.abs(state.estimate - inverse @ ys) < 0.02 * std).all()
    np.testing.assert_array_equal(state.cov, state.cov.T)
    assert linalg.eigvalsh(state.cov / np.outer(std, std))[0] > 0


def test_inputs_and_cov_may_be_shaped_like_the_parameters():
    xs, ys = linear_data(8, 3)
    algo = jfilt.kf_ipm()
    start = algo.init({"b": 0, "w": [0, 0]}, cov={"b": 9, "w": [1, 4]})
    state = loop(algo, start, ({"b": xs[:, 0], "w": xs[:, 1:]}, ys))
    mean, cov, _ = oracles.posterior(np.zeros(3), np.diag([9.0, 1, 4]), xs, ys, np.eye(8))
    close(state.estimate, {"b": mean[0], "w": mean[1:]}, 1e-9)
    close(state.std["w"], np.sqrt(np.diag(cov))[1:], 1e-9)


def test_gradient_passes_through_a_singular_covariance():
    def evidence(walk):
        algo = jfilt.kf_ipm(process_var=[walk, 0.0])
        return algo.step(algo.init([0, 0], cov=[1, 0]), ([1, 1], 3.0)).log_evidence

    close(jax.grad(evidence)(1.0), -0.5 / 3 + 4.5 / 9, 1e-12)  # of log N(3; 0, 2 + walk)
