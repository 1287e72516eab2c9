"""An autoregression seen in noise, whose evidence is one dense Gaussian density."""

import numpy as np
from scipy import stats

import jfilt

LENGTH = 20


def model(pull, noise_var=1.0):
    return jfilt.GaussianModel(0, 1, pull, 0.5, 1, noise_var)


def state_cov(pull, length):
    """Of x₁ to x_T, each a sum of x₀ and the noises so far."""
    lags = np.arange(1, length + 1)[:, None] - np.arange(length + 1)
    loads = np.where(lags >= 0, pull ** np.abs(lags), 0) * np.sqrt([1] + [0.5] * length)
    return loads @ loads.T


def log_evidence(ys, pull, noise_var=1.0):
    seen = ~np.isnan(ys)
    cov = state_cov(pull, len(ys)) + noise_var * np.eye(len(ys))
    return stats.multivariate_normal(cov=cov[seen][:, seen]).logpdf(ys[seen])


YS = np.linalg.cholesky(state_cov(0.7, LENGTH) + np.eye(LENGTH)) @ np.random.default_rng(0).normal(
    size=LENGTH
)
YS[5] = np.nan


def posterior():
    """Under a prior U(0, 1) on the pull: a grid of midpoints, and their probabilities."""
    grid = (np.arange(400) + 0.5) / 400
    density = np.exp([log_evidence(YS, pull) for pull in grid])
    return grid, density / density.sum(), density.mean()
