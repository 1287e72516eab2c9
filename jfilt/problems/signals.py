"""Irregular samples and events. Their number is random, so these work in NumPy."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from jfilt.core.arguments.options import as_key, as_positive, as_size
from jfilt.problems.series import Series


def level_crossings(key: Array, duration: int = 16) -> Series:
    """The times in [-0.25, duration + 0.25] at which a signal crosses one of 16 levels.

    The signal is a sum of sincs 1/64 apart with standard normal heights, and the levels are evenly
    spread over [-2.5, 2.5). After Hamam and Romberg, "Streaming Solutions for Time-Varying
    Optimization Problems".
    """
    centres = np.arange(-5 * 64, (as_size(duration, "duration") + 5) * 64 + 1)
    heights = _generator(key).normal(size=len(centres))

    def signal(times: np.ndarray) -> np.ndarray:
        pieces = np.array_split(times, len(times) // 1000 + 1)
        return np.concatenate(
            [np.sinc(64 * piece[:, None] - centres) @ heights for piece in pieces]
        )

    grid, levels = (
        np.arange(-256, duration * 1024 + 257) / 1024,
        np.linspace(-2.5, 2.5, 16, endpoint=False),
    )
    heights_on_grid = signal(grid)
    cell, level = np.nonzero(np.diff(heights_on_grid[:, None] > levels, axis=0))
    values = levels[level]
    (left, right), (low, high) = (
        (grid[cell], grid[cell + 1]),
        (heights_on_grid[cell] - values, heights_on_grid[cell + 1] - values),
    )
    for _ in range(4):  # the rule of false position
        times = left - low * (right - left) / (high - low)
        found = signal(times) - values
        same = (found > 0) == (low > 0)
        left, low = np.where(same, times, left), np.where(same, found, low)
        right, high = np.where(same, right, times), np.where(same, high, found)
    order = np.argsort(times)
    return Series(times[order], (values + found)[order])


def poisson_events(
    key: Array, rate: Callable[[np.ndarray], np.ndarray], duration: float, max_rate: float
) -> np.ndarray:
    """Event times in [0, duration] with the intensity `rate(times)`, by thinning.

    >>> bool((poisson_events(jax.random.key(0), lambda t: 9.0 * (t > 1), 2, max_rate=9) > 1).all())
    True
    """
    span, ceiling = (
        float(as_positive(duration, "duration")),
        float(as_positive(max_rate, "max_rate")),
    )
    generator = _generator(key)
    times = np.sort(generator.uniform(0, span, generator.poisson(ceiling * span)))
    rates = np.asarray(rate(times))
    if not np.all((rates >= 0) & (rates <= ceiling)):
        raise ValueError(
            f"rate must stay in [0, max_rate = {max_rate}], got {rates.min()} to {rates.max()}"
        )
    return times[generator.uniform(0, ceiling, len(times)) < rates]


def _generator(key: Array) -> np.random.Generator:
    return np.random.default_rng(np.asarray(jax.random.key_data(as_key(key, "key"))))
