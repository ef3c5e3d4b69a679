"""Plots of trials, drawn by matplotlib."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ilcjax.core.aliases import NumericArray
from ilcjax.findings.frequencies import FrequencyView
from ilcjax.metrics.history import History
from ilcjax.report import style
from ilcjax.report.colours import CASE_COLOURS
from ilcjax.report.frequency_answer import gain_label
from ilcjax.report.lines import Plot
from ilcjax.report.phrases import frequency, frequency_unit, number

_MARKED_TRIALS = 60
_LINEAR_GAINS = 4  # with a higher peak, a linear axis would hide what happens near 1


def draw(ax: Axes, plot: Plot) -> None:
    for index, (x, y, label, colour) in enumerate(plot.lines):
        marker = "os^Dv"[index] if plot.counts_trials and len(x) <= _MARKED_TRIALS else ""
        ax.plot(
            x,
            y,
            label=style.literal(label),
            color=colour,
            marker=marker,
            markersize=3.5,
            linewidth=1.5 if plot.counts_trials else 0.9,
        )
    if any(np.isfinite(line.y).any() for line in plot.lines):
        style.log_scale(ax, "y")
    ax.set(xlabel=plot.x_label, ylabel=plot.y_label)
    ax.grid(alpha=0.3)
    if plot.counts_trials:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    elif plot.lines[0].x[0] > 0:
        style.log_scale(ax, "x")
    if plot.lines[0].label:
        ax.legend(fontsize=8)


def plot_figure(plot: Plot) -> Figure:
    drawing = style.figure(6.4, 3.8)
    draw(drawing.add_subplot(), plot)
    return drawing


def draw_gains(ax: Axes, view: FrequencyView) -> None:
    """Each case has a colour, which its random draws share."""
    cases = list(dict.fromkeys(curve.case for curve in view.curves))
    named = set() if len(cases) <= len(CASE_COLOURS) else set(cases) - {view.peak.curve.case}
    for case, frequencies, gains, _ in view.curves:
        colour = CASE_COLOURS[cases.index(case)] if len(cases) <= len(CASE_COLOURS) else "grey"
        colour = CASE_COLOURS[1] if colour == "grey" and case == view.peak.curve.case else colour
        label = "" if case in named else style.literal(case)
        shown = frequencies > 0
        ax.plot(frequencies[shown], gains[shown], color=colour, linewidth=0.9, label=label)
        named.add(case)
    if view.lost:
        ax.axvspan(*view.lost, color="grey", alpha=0.2, linewidth=0, label="lost in noise, in part")
    peak = view.peak
    where = f"highest: {number(peak.gain, 3)} at {frequency(peak.frequency, view.dt)}"
    ax.plot(peak.frequency, peak.gain, "ko", markerfacecolor="none", label=where, clip_on=False)
    ax.axhline(1, color="black", linestyle="dashed", linewidth=0.8, label="errors grow above 1")
    ax.set(xlabel=f"frequency ({frequency_unit(view.dt)})", ylabel=gain_label(view))
    ax.set_xscale("log")
    if _LINEAR_GAINS < peak.gain < np.inf:
        style.log_scale(ax, "y")
    else:
        ax.set_ylim(bottom=0)
    style.log_scale(ax, "x")
    ax.grid(alpha=0.3)
    ax.legend(fontsize=8)


def gains_figure(view: FrequencyView) -> Figure:
    drawing = style.figure(6.4, 3.8)
    draw_gains(drawing.add_subplot(), view)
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
    for ax in (top, middle, bottom):  # long tick labels would push the axis's name off the picture
        ax.ticklabel_format(axis="y", scilimits=(-2, 4))
    top.set(ylabel="output", title=f"Trial {trial} (dashed: the reference)")
    middle.set(ylabel="error")
    bottom.set(ylabel="input", xlabel="sample n")
    if y.shape[1] > 1:
        middle.legend([f"channel {index + 1}" for index in range(y.shape[1])], fontsize=8)
    return drawing
