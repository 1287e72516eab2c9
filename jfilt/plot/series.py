"""Pictures of a time series: its forecast, and checks of its residuals."""

from statistics import NormalDist
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from jfilt.core.arguments.inputs import PyTree, as_data
from jfilt.core.arguments.options import as_size
from jfilt.plot.axes import axes_or_new, labelled
from jfilt.plot.inputs import as_steps, as_times, chosen_entry
from jfilt.plot.states import band


def forecast(
    ys: PyTree,
    ahead: Any,
    *,
    times: Any = None,
    entry: str | int | None = None,
    width: float = 2.0,
    ax: Axes | None = None,
) -> Axes:
    """The data, and after them the forecast of y in a band of `width` standard deviations.

    Args:
        ys: The observations so far.
        ahead: What `jfilt.forecast` returned.
        times: One for each of `ys`, which are then continued at their pandas `freq` or their
            average spacing; or one for each of `ys` and of the forecast's steps.
        entry: As in `band`.

    >>> import jfilt
    >>> algo = jfilt.kalman_filter(jfilt.GaussianModel(0, 1, 1, 1, 1, 1))
    >>> state, _ = jfilt.run(algo, algo.init(), [1.0, 2.0])
    >>> ax = forecast([1.0, 2.0], jfilt.forecast(algo, state, 3))
    >>> ax.lines[1].get_xdata().tolist()
    [2, 3, 4]
    >>> plt.close(ax.figure)
    """
    if not hasattr(ahead, "observations"):
        raise TypeError(f"ahead must be the result of jfilt.forecast, got {type(ahead).__name__}")
    past, (mean, std) = as_steps(as_data(ys, "ys"), "ys"), ahead.observations
    future = as_steps(mean, "the forecast")
    if past.shape[1] != future.shape[1]:
        raise ValueError(f"ys must have {future.shape[1]} entries in a row, got {past.shape[1]}")
    index = chosen_entry(jax.tree.map(lambda leaf: leaf[0], mean), entry)[0]
    xs, ax = _continued(times, len(past), len(future)), axes_or_new(ax)
    ax.plot(xs[: len(past)], past[:, index], "k", linewidth=1, label="data")
    labelled(ax, "step" if times is None else "time", "y")
    return band(mean, std, times=xs[len(past) :], entry=entry, width=width, label="forecast", ax=ax)


def _continued(times: Any, past: int, future: int) -> np.ndarray:
    if times is None or np.shape(times) == (past + future,) or past < 2:
        return as_times(times, past + future)
    xs, steps = as_times(times, past), np.arange(1, future + 1)
    if getattr(times, "freq", None) is not None:  # pandas' months are not evenly spaced
        return np.concatenate([xs, np.array([times[-1] + k * times.freq for k in steps], xs.dtype)])
    return np.concatenate([xs, xs[-1] + (xs[-1] - xs[0]) / (past - 1) * steps])


def residuals(
    found: Any, *, times: Any = None, entry: str | int | None = None, lags: int = 20
) -> np.ndarray:
    """Four checks of the standardized residuals, on a new figure. Returns its 2 by 2 axes.

    Under a right model they look like independent standard normal numbers: level over time, a
    bell, a straight line against normal quantiles, and correlations within the dashed lines.
    Gaps are left out, as are the data that a diffuse start spends.

    Args:
        found: What `jfilt.innovations` returned.
        times: As in `band`, like `entry`.
        lags: How many correlations to show.
    """
    if not hasattr(found, "standardized"):
        raise TypeError(
            f"found must be the result of jfilt.innovations, got {type(found).__name__}"
        )
    index = chosen_entry(jax.tree.map(lambda leaf: leaf[0], found.std), entry)[0]
    values, std = (as_steps(part, "found")[:, index] for part in (found.standardized, found.std))
    values = np.where(np.isfinite(std) & (std > 0), values, np.nan)
    seen, xs, lags = values[~np.isnan(values)], as_times(times, len(values)), as_size(lags, "lags")
    if len(seen) < 3:
        raise ValueError(f"found must hold at least 3 residuals, got {len(seen)}")
    axes = plt.subplots(2, 2, figsize=(9, 6), layout="constrained")[1]
    axes[0, 0].plot(xs, values, linewidth=0.8)
    labelled(axes[0, 0], "step" if times is None else "time", "standardized residual")
    _against_normal(axes[0, 1], axes[1, 0], np.sort(seen))
    _correlations(axes[1, 1], values - seen.mean(), min(lags, len(values) - 1))
    return axes


def _against_normal(bell: Axes, line: Axes, ordered: np.ndarray) -> None:
    normal, grid = NormalDist(), np.linspace(-4, 4, 200)
    bell.hist(ordered, min(50, int(len(ordered) ** 0.5) + 1), density=True, alpha=0.5)
    bell.plot(grid, [normal.pdf(x) for x in grid], "k--", linewidth=1)
    labelled(bell, "standardized residual", "density")
    quantiles = [normal.inv_cdf((k + 0.5) / len(ordered)) for k in range(len(ordered))]
    line.plot(quantiles, ordered, ".", markersize=3)
    line.axline((0, 0), slope=1, color="k", linestyle="--", linewidth=1)
    labelled(line, "normal quantile", "residual quantile")


def _correlations(ax: Axes, centred: np.ndarray, lags: int) -> None:
    steps = np.arange(1, lags + 1)
    products = [np.nansum(centred[k:] * centred[:-k]) for k in steps]
    ax.bar(steps, np.array(products) / (np.nansum(centred**2) or 1), 0.4)
    for sign in (-2, 2):
        ax.axhline(sign / np.sum(~np.isnan(centred)) ** 0.5, color="k", linestyle="--", linewidth=1)
    ax.locator_params("x", integer=True)
    labelled(ax, "lag", "correlation")
