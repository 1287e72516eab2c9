"""A ready-made model of a series with a trend and a season."""

import jax.numpy as jnp
import numpy as np

from jfilt.core.arguments.inputs import is_traced
from jfilt.core.arguments.options import Scalar, as_nonnegative, as_scalar, as_size
from jfilt.core.models.gaussian import GaussianModel


def trend_and_season(
    *,
    noise: Scalar,
    level: Scalar,
    slope: Scalar | None = None,
    season: Scalar = 0.0,
    period: float | None = None,
    harmonics: int | None = None,
) -> GaussianModel:
    """y = level + season + noise, in which each part may drift and nothing is known at the start.

    The state is the level, then the slope if there is one, then the season's entries.

    Args:
        noise: The variance of y about the rest.
        level: The variance of each step of the level, beside its slope.
        slope: That of each step of the slope. With `None` there is no slope.
        season: That of each step of the season.
        period: Its length in steps. With `None` there is no season.
        harmonics: Make the season of so many waves, whose period need not be whole. Each has
            two entries, of which the first is its value. By default the entries are the
            season's latest `period - 1` values.

    >>> trend_and_season(noise=1, level=0.1, slope=0, period=4).observation.tolist()
    [1.0, 0.0, 1.0, 0.0, 0.0]
    """
    given = {"level": level, "slope": 0.0 if slope is None else slope, "season": season}
    variances = [as_nonnegative(value, name) for name, value in given.items()]
    blocks = [np.ones((1, 1)) if slope is None else np.array([[1.0, 1], [0, 1]])]
    blocks += [] if period is None else _season(period, harmonics)
    firsts = np.cumsum([0, *map(len, blocks)])
    transition, view = np.zeros((firsts[-1],) * 2), np.zeros(firsts[-1])
    for first, block in zip(firsts, blocks, strict=False):
        transition[first : first + len(block), first : first + len(block)], view[first] = block, 1
    shares = np.zeros((3, len(view)))  # which entries each variance drives
    shares[0, 0], shares[1, 1 : firsts[1]] = 1, 1
    shares[2, firsts[1] : None if harmonics else firsts[1] + 1] = 1
    xp = jnp if is_traced(variances) else np
    cov = sum(
        xp.multiply(variance, share) for variance, share in zip(variances, shares, strict=True)
    )
    start = [0.0] * len(view)
    return GaussianModel(start, np.inf, transition, cov, view, noise, initial_frame=1)


def _season(period: float, harmonics: int | None) -> list[np.ndarray]:
    if harmonics is None:
        size = as_size(period, "period, without harmonics,", minimum=2) - 1
        return [np.vstack([-np.ones(size), np.eye(size - 1, size)])]
    count = as_size(harmonics, "harmonics")
    length = float(
        as_scalar(period, "period", lambda v: v > 2 * count, "above twice the harmonics")
    )
    angles = 2 * np.pi * np.arange(1, count + 1) / length
    return [np.array([[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]]) for a in angles]
