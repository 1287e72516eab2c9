"""Linear-Gaussian answers from statsmodels."""

import numpy as np
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import jfilt

# Every covariance is correlated, and the series has whole and partial gaps.
MODEL = jfilt.GaussianModel(
    initial_mean=np.array([1.0, -1.0]),
    initial_cov=np.array([[2.0, 0.5], [0.5, 1.0]]),
    transition=np.array([[0.9, 0.3], [-0.2, 0.7]]),
    transition_cov=np.array([[0.5, 0.2], [0.2, 0.4]]),
    observation=np.array([[1.0, 0.0], [1.0, 1.0]]),
    observation_cov=np.array([[2.0, 0.8], [0.8, 3.0]]),
)
YS = np.array([[1, 0.5], [np.nan, 2], [2, 1], [np.nan, np.nan], [0, -1], [-1, np.nan], [0.5, 1]])


def exact(model, ys):
    """statsmodels' results for frames 0..T. A leading gap puts its prior at our frame 0."""
    design = np.atleast_2d(model.observation).astype(float)
    ys = np.reshape(ys, (len(ys), -1))
    peer = KalmanSmoother(*design.shape, tolerance=0)
    peer.bind(np.vstack([np.nan * ys[:1], ys]))
    peer["design"], peer["selection"] = design, np.eye(design.shape[1])
    peer["transition"], peer["state_cov"], peer["obs_cov"] = (
        np.atleast_2d(a).astype(float)
        for a in (model.transition, model.transition_cov, model.observation_cov)
    )
    peer.initialize_known(np.atleast_1d(model.initial_mean), np.atleast_2d(model.initial_cov))
    return peer.smooth()


def smoothed(results):
    return results.smoothed_state.T, np.sqrt(
        np.einsum("iit->ti", results.smoothed_state_cov).clip(0)
    )
