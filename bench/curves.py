"""Everyday curves, and SciPy's batch fit of them. Each model takes its array library as `xp`."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import optimize


class Curve(NamedTuple):
    model: Callable
    truth: tuple
    start: tuple
    cov: float
    span: tuple
    noise_std: float

    def predict(self, params, t):
        return self.model(jnp, t, *params)

    def rows(self, count: int, seed: int, shuffled: bool = False) -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng(seed)
        times = np.linspace(*self.span, count)
        times = rng.permutation(times) if shuffled else times
        return times, self.model(np, times, *self.truth) + self.noise_std * rng.normal(size=count)

    def batch(self, data: tuple, prior: bool = False, given: bool = False) -> tuple:
        """`batch_fit` from the truth, with or without the prior and the noise's variance."""
        return batch_fit(
            lambda params: self.model(np, data[0], *params) - data[1],
            self.truth,
            self.noise_std if given else None,
            (self.start, self.cov) if prior else None,
        )


def batch_fit(residuals, start, noise_std=None, prior=None, **options) -> tuple:
    """The estimate and its covariance. A prior is a mean and one variance."""
    sigma, estimate = noise_std or 1.0, np.asarray(start, float)
    options = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14, "x_scale": "jac"} | options

    def whitened(params):
        pulls = [] if prior is None else (params - np.asarray(prior[0])) / np.sqrt(prior[1])
        return np.append(residuals(params) / sigma, pulls)

    # An unknown noise sets the prior's weight, so the two are found in turn.
    for _ in range(1 if noise_std else 3):
        left = residuals(estimate)
        sigma = noise_std or np.sqrt(left @ left / (len(left) - len(estimate)))
        with np.errstate(all="ignore"):
            found = optimize.least_squares(whitened, estimate, "3-point", **options)
        estimate = found.x
    root = np.linalg.inv(np.linalg.qr(found.jac, mode="r"))
    return estimate, root @ root.T


def gaps(estimate, std, batch: tuple) -> tuple[float, float]:
    """The worst parameter's distance from the batch fit in standard errors, and its bar's error."""
    batch_std = np.sqrt(np.diag(batch[1]))
    distance = np.abs(np.asarray(estimate, float) - batch[0]) / batch_std
    return float(distance.max()), float(np.abs(np.asarray(std, float) / batch_std - 1).max())


def _decay(xp, t, a, b):
    return a * xp.exp(-b * t)


def _decay_to_level(xp, t, a, b, c):
    return a * xp.exp(-b * t) + c


def _saturation(xp, t, a, b):
    return a * t / (b + t)


def _logistic(xp, t, a, b, c):
    return a / (1 + xp.exp(-b * (t - c)))


def _peak(xp, t, a, b, c, d):
    return a * xp.exp(-((t - b) ** 2) / (2 * c**2)) + d


def _power(xp, t, a, b):
    return a * t**b


def _two_decays(xp, t, a, b, c, d):
    return a * xp.exp(-b * t) + c * xp.exp(-d * t)


def _ringing(xp, t, a, b, c, d):
    return a * xp.exp(-b * t) * xp.cos(c * t + d)


CURVES = {
    "decay": Curve(_decay, (2, 0.5), (1, 1), 1, (0, 4), 0.1),
    "decay to a level": Curve(_decay_to_level, (2, 0.5, 0.3), (1, 1, 0), 1, (0, 8), 0.05),
    "saturation": Curve(_saturation, (3, 2), (1, 1), 4, (0, 10), 0.1),
    "logistic": Curve(_logistic, (3, 1.5, 5), (2, 1, 4), 4, (0, 10), 0.1),
    "peak": Curve(_peak, (2, 5, 0.8, 0.2), (1, 4.5, 1, 0), 1, (0, 10), 0.1),
    "power": Curve(_power, (2, 0.6), (1, 1), 1, (0.1, 10), 0.1),
    "two decays": Curve(_two_decays, (2, 2, 1, 0.3), (1, 1.5, 0.5, 0.5), 1, (0, 10), 0.02),
    "ringing": Curve(_ringing, (2, 0.2, 3, 0.5), (1.5, 0.3, 2.8, 0), 0.25, (0, 10), 0.1),
}
