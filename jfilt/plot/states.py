"""Pictures of states and traces."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from jax.typing import ArrayLike
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jfilt.core.arguments.inputs import PyTree, as_numbers, shapes
from jfilt.core.arguments.options import as_positive, as_size, scalar_valued
from jfilt.core.states.printing import as_vector
from jfilt.core.states.state import unflattener
from jfilt.plot.axes import axes_or_new, labelled
from jfilt.plot.inputs import (
    MOST_LABELS,
    as_limits,
    as_names,
    as_steps,
    as_times,
    as_trace,
    chosen_entry,
    fields_of,
    shaped_like,
)

_GRID = 100


def band(
    estimate: PyTree,
    std: PyTree,
    *,
    times: Any = None,
    entry: str | int | None = None,
    truth: PyTree = None,
    width: float = 2.0,
    label: str | None = None,
    color: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """An estimate over time, in a band of `width` standard deviations on either side.

    Args:
        estimate: With time along the first axis, like `std`. An infinite `std` fills the height.
        times: One per row, by default 0, 1, 2, ...
        entry: Which to draw, if there are several: its name as a state prints it, or its index.
        truth: Drawn dashed. It is shaped like `estimate`, or like one row if it is constant.

    >>> import jfilt
    >>> algo = jfilt.kalman_filter(jfilt.GaussianModel(1000, 1e6, 1, 1469, 1, 15099))
    >>> ax = band(*jfilt.smooth(algo, algo.init(), jfilt.problems.nile().values))
    >>> ax.get_xlabel(), len(ax.lines[0].get_ydata())
    ('step', 101)
    >>> plt.close(ax.figure)
    """
    estimate = as_numbers(estimate, "estimate")
    rows, row = as_steps(estimate, "estimate"), jax.tree.map(lambda leaf: leaf[0], estimate)
    index, name = chosen_entry(row, entry)
    mean, xs = rows[:, index], as_times(times, len(rows))
    stds = as_steps(shaped_like(std, "std", estimate), "std")[:, index]
    reach = float(as_positive(width, "width")) * stds
    if truth is not None:
        truth = shaped_like(truth, "truth", estimate, row)
        truth = as_vector(truth) if shapes(truth) == shapes(row) else as_steps(truth, "truth")
    ax = axes_or_new(ax)
    (line,) = ax.plot(xs, mean, color=color, label=label)
    shade: dict[str, Any] = {"color": line.get_color(), "alpha": 0.25, "linewidth": 0}
    known = np.where(np.isinf(reach), np.nan, reach)
    ax.fill_between(xs, mean - known, mean + known, **shade)
    if np.isinf(reach).any():
        height = ax.get_xaxis_transform()
        ax.fill_between(xs, 0, 1, where=np.isinf(reach).tolist(), transform=height, **shade)
    if truth is not None:
        ax.plot(xs, np.broadcast_to(truth[..., index], mean.shape), "k--", lw=1, label="truth")
    return labelled(ax, "step" if times is None else "time", name)


def parameters(
    state: Any,
    *,
    truth: PyTree = None,
    names: Sequence[str] | None = None,
    width: float = 2.0,
    label: str | None = None,
    offset: float = 0.0,
    ax: Axes | None = None,
) -> Axes:
    """A row for each parameter, with a bar of `width` standard deviations on either side.

    An infinite `std` gives a dotted line right across, with no point on it.

    Args:
        state: Anything with an `estimate` and a `std`, such as the result of `fit`.
        truth: Drawn as crosses. It is shaped like the estimate.
        names: One per entry of the flattened estimate. By default, as the state prints them.
        offset: Moves the bars down by this part of a row, to set several states side by side.

    >>> import jfilt
    >>> ax = parameters(jfilt.kf_ipm().init({"slope": 2.0, "level": 1.0}))
    >>> [name.get_text() for name in ax.get_yticklabels()]
    ['level', 'slope']
    >>> plt.close(ax.figure)
    """
    estimate, std = fields_of(state, "estimate", "std")
    mean, names = as_vector(estimate), as_names(estimate, names)
    reach = float(as_positive(width, "width")) * as_vector(shaped_like(std, "std", estimate))
    truth = None if truth is None else as_vector(shaped_like(truth, "truth", estimate))
    rows, known, ax = np.arange(len(mean)), ~np.isinf(reach), axes_or_new(ax)
    bars = ax.errorbar(
        mean[known], rows[known] + offset, xerr=reach[known], fmt="o", markersize=4, label=label
    )
    for row in rows[~known]:
        ax.axhline(row + offset, color=bars.lines[0].get_color(), linestyle=":")
    if truth is not None:
        ax.plot(truth, rows, "kx", label="truth")
    ax.set_yticks(*_ticks(names))
    ax.set_ylim(len(mean) - 0.5, -0.5)
    return labelled(ax, f"estimate ± {width:g} std", "")


def cloud(
    state: Any,
    cost: Callable[[Any], Any] | None = None,
    *,
    limits: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Particles of two parameters and their estimate, over the contours of a cost.

    A particle's area grows with its weight, and those with none are left out. All samplers of
    `psmco` are drawn, each weighted within itself.

    Args:
        cost: `cost(params)`, a scalar that JAX can trace. Darker is lower.
        limits: `((left, right), (bottom, top))`. By default they hold all the particles.

    >>> import jax, jfilt
    >>> algo = jfilt.ks_pfso(lambda p, y: (p["a"] * p["b"] - y) ** 2, num_particles=100)
    >>> ax = cloud(algo.init(jax.random.key(0), {"a": 0, "b": 0}), lambda p: p["a"] * p["b"])
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('a', 'b')
    >>> plt.close(ax.figure)
    """
    estimate, particles, log_weights = fields_of(state, "estimate", "particles", "log_weights")
    if len(as_vector(estimate)) != 2:
        raise ValueError(f"state must have 2 parameters, got an estimate of {shapes(estimate)}")
    shares = np.exp(as_vector(log_weights)) * log_weights.shape[-1]
    columns = [np.reshape(leaf, (len(shares), -1)) for leaf in jax.tree.leaves(particles)]
    points, shares = np.hstack(columns)[shares > 0], shares[shares > 0]
    box = as_limits(points, limits)
    surface = None if cost is None else _surface(cost, estimate, box)
    ax = axes_or_new(ax)
    if surface is not None:
        ax.figure.colorbar(ax.contourf(*surface, levels=12, cmap="Blues_r"), ax=ax, label="cost")
    areas = np.clip(8 * shares, 1, 80)
    ax.scatter(
        points[:, 0], points[:, 1], s=areas, color="darkorange", linewidths=0, label="particles"
    )
    ax.plot(*as_vector(estimate), "*", color="white", mec="black", markersize=12, label="estimate")
    ax.set(xlim=box[0], ylim=box[1])
    return labelled(ax, *as_names(estimate))


def covariance(
    state: Any,
    *,
    correlation: bool = False,
    names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A state's `cov`, red where it is positive, blue where negative and grey where undefined.

    Args:
        correlation: Divide by the standard deviations, as parameters in different units need.
        names: As in `parameters`.

    >>> import jfilt
    >>> ax = covariance(jfilt.kf_ipm().init([0, 0], cov=[[4, 1], [1, 1]]), correlation=True)
    >>> print(f"{ax.images[0].get_array()[0, 1]:.1f}")
    0.5
    >>> plt.close(ax.figure)
    """
    estimate, cov = fields_of(state, "estimate", "cov")
    names, matrix = as_names(estimate, names), np.asarray(cov, float)
    if matrix.shape != (len(names),) * 2:
        raise ValueError(f"cov must have shape {(len(names),) * 2}, got {matrix.shape}")
    if correlation:
        std = np.sqrt(np.diag(matrix))
        std = np.where((std > 0) & np.isfinite(std), std, np.nan)
        matrix = matrix / np.outer(std, std)
    top = 1.0 if correlation else np.max(np.abs(matrix[np.isfinite(matrix)]), initial=0) or 1.0
    ax, colours = axes_or_new(ax), plt.get_cmap("RdBu_r").with_extremes(bad="0.6")
    image = ax.imshow(matrix, cmap=colours, vmin=-top, vmax=top)
    ax.figure.colorbar(image, ax=ax, label="correlation" if correlation else "covariance")
    ax.set_xticks(*_ticks(names), rotation=45, ha="right", rotation_mode="anchor")
    ax.set_yticks(*_ticks(names))
    return ax


def ess(
    trace: ArrayLike,
    *,
    num_particles: int | None = None,
    times: Any = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The effective sample size over time.

    Args:
        trace: What `record=lambda s: s.ess` gives. With a column per sampler, their median is
            drawn, in a band from the least to the greatest.
        num_particles: Show it as a share of these.
        times: As in `band`.

    >>> ax = ess([100, 40, 80], num_particles=100)
    >>> ax.lines[0].get_ydata().tolist()
    [1.0, 0.4, 0.8]
    >>> plt.close(ax.figure)
    """
    sizes = as_trace(trace, "(steps,) or (steps, samplers)")
    sizes = sizes.reshape(len(sizes), -1)
    if num_particles is not None:
        sizes = sizes / as_size(num_particles, "num_particles")
    xs, ax = as_times(times, len(sizes)), axes_or_new(ax)
    _spread(ax, xs, sizes, linewidth=1, label=label)
    ax.set_ylim(bottom=0, auto=None)
    name = "effective sample size" if num_particles is None else "ESS / particles"
    return labelled(ax, "step" if times is None else "time", name)


def revisions(trace: ArrayLike, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """How far a datum moves the frame so many steps back, on a log scale. Choose the lag by it.

    Args:
        trace: A streaming state's `revisions`, or those of many steps. Their median is then
            drawn, in a band from the least to the greatest. Exact zeros are left out, as they
            also stand for frames that do not exist yet.

    >>> ax = revisions([[1.0, 0.0], [3.0, 0.5]])
    >>> ax.lines[0].get_xydata().tolist()
    [[1.0, 2.0], [2.0, 0.5]]
    >>> plt.close(ax.figure)
    """
    moves = np.atleast_2d(as_trace(trace, "(lag,) or (steps, lag)")).T
    moves = np.where(moves > 0, moves, np.nan)
    moved = ~np.isnan(moves).all(axis=1)
    if not moved.any():
        raise ValueError("trace must hold a positive revision, but no frame has moved")
    ax = axes_or_new(ax)
    _spread(ax, 1 + np.flatnonzero(moved), moves[moved], marker="o", label=label)
    ax.set_yscale("log")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return labelled(ax, "lag", "revision")


def _spread(ax: Axes, xs: np.ndarray, rows: np.ndarray, **style: Any) -> None:
    """Each row's median, within its range."""
    (line,) = ax.plot(xs, np.nanmedian(rows, axis=1), **style)
    if rows.shape[1] > 1:
        low, high = np.nanmin(rows, axis=1), np.nanmax(rows, axis=1)
        ax.fill_between(xs, low, high, color=line.get_color(), alpha=0.25, linewidth=0)


def _ticks(names: list[str]) -> tuple[range, list[str]]:
    """Positions and labels, thinned until they can be read."""
    stride = -(-len(names) // MOST_LABELS)
    return range(0, len(names), stride), names[::stride]


def _surface(cost: Callable[[Any], Any], like: PyTree, box: np.ndarray) -> list[np.ndarray]:
    """A grid and the cost on it, a line at a time: a cost over many data needs much memory."""
    checked, unflatten = scalar_valued(cost, "cost"), unflattener(like)
    grid = np.meshgrid(*(np.linspace(low, high, _GRID) for low, high in box))
    points = np.stack(grid, axis=-1).astype(jax.tree.leaves(like)[0].dtype)
    return [*grid, np.asarray(jax.lax.map(jax.vmap(lambda p: checked(unflatten(p))), points))]
