"""The streaming solvers' smoothed covariances, and the band of a signal, against dense inverses."""

import jax
import numpy as np
import pytest

import jfilt
from jfilt.bases import BSplines, LappedCosines
from tests.helpers import close
from tests.streaming.test_bases import functions


def smoothed_signal(basis, times, ridge):
    first, data = basis.samples(times, np.sin(times))
    algo = jfilt.streaming_least_squares(lag=1, ridge=ridge)
    return jfilt.smooth(algo, algo.init(*first), data, cov=True)


@pytest.mark.parametrize("basis", [BSplines(0, 8, 2, 3), LappedCosines(0, 8, 2, 3)])
def test_the_band_of_a_signal_equals_a_dense_solves(x64, basis):
    times, grid = np.random.default_rng(0).uniform(0, 8, 80), np.linspace(0, 8, 41)
    design, view = functions(basis, times), functions(basis, grid)
    precision = design.T @ design + 0.1 * np.eye(design.shape[1]) + np.diag(~design.any(axis=0))
    expected = np.sqrt(np.diag(view @ np.linalg.solve(precision, view.T)))
    close(basis.signal_std(smoothed_signal(basis, times, 0.1), grid), expected, 1e-9)


def test_the_band_is_infinite_in_a_long_gap(x64):
    basis, times = BSplines(0, 8, 2, 3), np.r_[np.linspace(0, 2.9, 40), np.linspace(5.9, 8, 40)]
    with pytest.warns(RuntimeWarning, match="UNDETERMINED"):
        smoothed = smoothed_signal(basis, times, 0.0)
    view = functions(basis, [1.0, 7.0]) @ np.linalg.pinv(functions(basis, times))
    close(basis.signal_std(smoothed, [1.0, 7.0]), np.linalg.norm(view, axis=1), 1e-7)
    assert basis.signal_std(smoothed, 4.3) == np.inf
    with pytest.raises(TypeError, match="cov=True"):
        basis.signal_std(smoothed.estimate, 1.0)


@pytest.mark.slow
def test_newton_covariances_equal_a_dense_inverse(x64):
    decay, ys = np.array([[0.9, 0.4], [-0.1, 0.7]]), np.array([1.0, np.nan, 0.5, 2.0])
    algo = jfilt.fixed_lag_smoother(jfilt.GaussianModel([0, 0], 1, decay, 1, [1, 2], 1), lag=2)
    moves = np.eye(10) - np.kron(np.eye(5, k=-1), decay)
    views = np.kron(np.eye(5)[[1, 3, 4]], [1, 2])
    cov = np.linalg.inv(moves.T @ moves + views.T @ views).reshape(5, 2, 5, 2)
    found = jfilt.smooth(algo, algo.init(), ys, cov=True)
    close(found.cov, np.stack([cov[t, :, t] for t in range(5)]), 1e-9)
    close(found.lag_cov, np.stack([cov[t + 1, :, t] for t in range(4)]), 1e-9)


def test_a_belief_about_the_first_frame_is_simulated_or_refused():
    model = jfilt.GaussianModel(3, 0, 2, 0, 1, 1, initial_frame=1)
    close(jfilt.simulate(model, jax.random.key(0), 3)[0], np.array([3.0, 6.0, 12.0]), 1e-6)
    with pytest.raises(ValueError, match="initial_frame"):
        jfilt.fixed_lag_smoother(model, lag=1)
