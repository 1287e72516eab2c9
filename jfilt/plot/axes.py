"""What every picture does with its axes."""

import matplotlib.pyplot as plt
from matplotlib.axes import Axes


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None and not isinstance(ax, Axes):
        raise TypeError(f"ax must be one Matplotlib Axes, got {type(ax).__name__}")
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def labelled(ax: Axes, x: str, y: str) -> Axes:
    """The axes with a legend if it has entries, and with these labels unless it has its own."""
    ax.set(xlabel=ax.get_xlabel() or x, ylabel=ax.get_ylabel() or y)
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax
