"""Plots of trials, drawn by matplotlib."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ilcjax.core.aliases import NumericArray
from ilcjax.metrics.history import History
from ilcjax.report import style
from ilcjax.report.lines import Plot

_MARKED_TRIALS = 60


def draw(ax: Axes, plot: Plot) -> None:
    for index, (x, y, label, colour) in enumerate(plot.lines):
        marker = "os^Dv"[index] if plot.counts_trials and len(x) <= _MARKED_TRIALS else ""
        ax.plot(x, y, label=style.literal(label), color=colour, marker=marker, markersize=3.5)
    if any(np.isfinite(line.y).any() for line in plot.lines):
        style.log_scale(ax, "y")
    ax.set(xlabel=plot.x_label, ylabel=plot.y_label)
    ax.grid(alpha=0.3)
    if plot.counts_trials:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if plot.lines[0].label:
        ax.legend(fontsize=8)


def plot_figure(plot: Plot) -> Figure:
    drawing = style.figure(6.4, 3.8)
    draw(drawing.add_subplot(), plot)
    return drawing


def signals_figure(history: History) -> Figure:
    """The last trial's output, error and input."""
    trial, error = len(history.error_norm) - 1, history.errors[-1]
    u, y, reference = history.u, history.y, history.reference
    drawing = style.figure(6.4, 5.6, top=0.4)
    top, middle, bottom = drawing.subplots(3, sharex=True)
    steps = np.arange(len(u))

    def finite(signal: NumericArray) -> np.ndarray:
        return np.where(np.abs(signal) < 1e300, signal, np.nan)

    top.plot(steps, finite(y))
    top.plot(steps, reference, color="black", linestyle="dashed", linewidth=0.9)
    middle.plot(steps, finite(error))
    bottom.plot(steps, finite(u))
    top.set(ylabel="output", title=f"Trial {trial} (dashed: the reference)")
    middle.set(ylabel="error")
    bottom.set(ylabel="input", xlabel="sample n")
    if y.shape[1] > 1:
        middle.legend([f"channel {index + 1}" for index in range(y.shape[1])], fontsize=8)
    return drawing
