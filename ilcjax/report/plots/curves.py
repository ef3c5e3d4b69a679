"""Plots of curves: errors by trial, their spectra, signals, gains over frequency, and ‖M‖₂."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ilcjax.core.aliases import NumericArray
from ilcjax.findings.frequencies import FrequencyView
from ilcjax.findings.verification import Profile
from ilcjax.lab.history import Floor
from ilcjax.lab.noise import cosine_spectra
from ilcjax.metrics.history import History
from ilcjax.report.phrases import (
    frequency,
    frequency_unit,
    gain_label,
    is_unbounded,
    number,
    peak_gain,
)
from ilcjax.report.plots import style
from ilcjax.report.plots.style import CASE_COLOURS, LARGEST_DRAWN, LINE_COLOURS, TRIAL_COLOURS

_ROUND_OFF = 1e-16  # relative; anything smaller is drawn at this level
_MARKED_TRIALS = 60  # with more trials, their markers would run together
# With a higher peak, a linear axis would hide what happens near 1.
_LINEAR_GAINS, _LINEAR_NORMS = 4, 10
_UNBOUNDED_TOP = 1000  # the top of the axis if the gain is unbounded, as a multiple of its median
_MOST_OUTPUTS = 6  # more rows of plots would make every step slow
_NOISE_COLOUR = "#666666"


class Line(NamedTuple):
    """A curve for a logarithmic axis: `y` is positive, or NaN where it has overflowed."""

    x: np.ndarray
    y: np.ndarray
    label: str
    colour: str


class Plot(NamedTuple):
    """Curves against the trial or against frequency.

    Attributes:
        level: The height and the label of a horizontal line.
        marked: The position and the label of a point on the first curve.
    """

    lines: list[Line]
    x_label: str
    y_label: str
    counts_trials: bool = False  # or else x is a frequency, on a logarithmic axis
    level: tuple[float, str] | None = None
    marked: tuple[int, str] | None = None


def errors(norms: Mapping[str, NumericArray], regions: Sequence[str] = ("monotonic",)) -> Plot:
    """Describe a plot of ‖e‖₂ by trial. Each labelled line takes the colour of its region."""
    series = _drawable([np.asarray(norm) for norm in norms.values()])
    lines = [
        Line(np.arange(len(y)), y, label, LINE_COLOURS[region])
        for label, y, region in zip(norms, series, regions, strict=True)
    ]
    return Plot(lines, "trial", "‖e‖₂", counts_trials=True)


def spectra(history: History, dt: float | None) -> Plot:
    """Describe a plot of the error's DFT in a few trials, which are spaced logarithmically."""
    errors, last = history.errors, len(history.error_norm) - 1
    count, horizon, _ = errors.shape
    spread = np.geomspace(1, max(count - 1, 1), len(TRIAL_COLOURS) - 1).round()
    chosen = np.unique([0, *spread]).astype(int)[:count]
    with np.errstate(all="ignore"):
        sizes = np.hypot.reduce(np.abs(np.fft.rfft(errors[chosen], axis=1)), axis=2)
    sizes = np.maximum(sizes, _ROUND_OFF * sizes.max(1, keepdims=True))
    # A logarithmic axis has no place for the mean, unless the trial is too short for anything else.
    first = int(horizon > 1)
    frequencies, sizes = np.fft.rfftfreq(horizon, dt or 1.0)[first:], sizes[:, first:]
    lines = [
        Line(frequencies, y, f"trial {last if index == count - 1 else index}", colour)
        for index, y, colour in zip(chosen, _drawable(list(sizes)), TRIAL_COLOURS)
    ]
    return Plot(lines, f"frequency ({frequency_unit(dt)})", "|E|, the error's DFT")


def _drawable(series: list[np.ndarray]) -> list[np.ndarray]:
    """Fit values to a logarithmic axis: zero goes to its foot, and an overflow is left out."""
    values = np.concatenate(series)
    least = values[values > 0].min(initial=1.0)
    floor = max(least * _ROUND_OFF, 1 / LARGEST_DRAWN)
    return [np.where(y < LARGEST_DRAWN, np.maximum(y, floor), np.nan) for y in series]


def draw(ax: Axes, plot: Plot) -> None:
    """Draw errors or spectra on these axes."""
    for index, (x, y, label, colour) in enumerate(plot.lines):
        marker = "os^Dv"[index] if plot.counts_trials and len(x) <= _MARKED_TRIALS else ""
        ax.plot(
            x,
            y,
            label=style.literal(label),
            color=colour,
            marker=marker,
            # Later markers are hollow and larger, so that none hides another at the same point.
            markersize=3.5 if index == 0 else 6,
            markerfacecolor=colour if index == 0 else "none",
            linewidth=1.5 if plot.counts_trials else 0.9,
        )
    if plot.level and 0 < plot.level[0] < LARGEST_DRAWN:
        height, label = plot.level
        ax.axhline(height, color="black", linestyle="dashed", linewidth=0.8, label=label)
    if plot.marked:
        (at, label), first = plot.marked, plot.lines[0]
        style.draw_mark(ax, first.x[at], first.y[at], label)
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
    """Draw errors or spectra on a figure of their own."""
    drawing = style.figure(6.4, 3.8)
    draw(drawing.add_subplot(), plot)
    return drawing


def draw_gains(ax: Axes, view: FrequencyView) -> None:
    """Draw the gain over frequency, and mark its peak.

    Each case has a colour, which its random draws share. If there are more cases than colours, only
    the one with the peak is coloured and named.
    """
    cases = list(dict.fromkeys(curve.case for curve in view.curves))
    colours = dict(zip(cases, CASE_COLOURS))
    if len(cases) > len(CASE_COLOURS):
        colours = {view.peak.curve.case: CASE_COLOURS[1]}
    unnamed = set(colours)
    for case, frequencies, gains, _ in view.curves:
        label = style.literal(case) if case in unnamed else ""
        unnamed.discard(case)
        shown, colour = frequencies > 0, colours.get(case, "grey")
        ax.plot(frequencies[shown], gains[shown], color=colour, linewidth=0.9, label=label)
    if view.lost:
        ax.axvspan(*view.lost, color="grey", alpha=0.2, linewidth=0, label="lost in noise, in part")
    peak, top = view.peak, view.peak.gain
    if is_unbounded(view):
        top = _UNBOUNDED_TOP * max(np.nanmedian(peak.curve.gains), 1)
    label = f"highest: {peak_gain(view)} at {frequency(peak.frequency, view.dt)}"
    ax.plot(peak.frequency, top, "ko", markerfacecolor="none", label=label, clip_on=False)
    ax.axhline(
        1, color="black", linestyle="dashed", linewidth=0.8, label="limit of the frequency test"
    )
    ax.set(xlabel=f"frequency ({frequency_unit(view.dt)})", ylabel=gain_label(view))
    ax.set_xscale("log")
    if is_unbounded(view):
        lowest = min(np.nanmin(curve.gains) for curve in view.curves)
        ax.set_ylim(np.clip(lowest / 2, 1 / _UNBOUNDED_TOP, 0.5), top)
    if _LINEAR_GAINS < top < np.inf:
        style.log_scale(ax, "y")
    else:
        ax.set_ylim(bottom=0)
    style.log_scale(ax, "x")
    ax.grid(alpha=0.3)
    ax.legend(fontsize=8)


def gains_figure(view: FrequencyView) -> Figure:
    """Draw the gain over frequency on a figure of its own."""
    drawing = style.figure(6.4, 3.8)
    draw_gains(drawing.add_subplot(), view)
    return drawing


def signals_figure(history: History) -> Figure:
    """Draw the last trial's output, error and input."""
    trial, error = len(history.error_norm) - 1, history.errors[-1]
    u, y, reference = history.u, history.y, history.reference
    drawing = style.figure(6.4, 5.6, top=0.4)
    top, middle, bottom = drawing.subplots(3, sharex=True)
    steps = np.arange(len(u))

    def finite(signal: NumericArray) -> np.ndarray:
        return np.where(np.abs(signal) < LARGEST_DRAWN, signal, np.nan)

    top.plot(steps, finite(y))
    top.plot(steps, reference, color="black", linestyle="dashed", linewidth=0.9)
    middle.plot(steps, finite(error))
    bottom.plot(steps, finite(u))
    for ax in (top, middle, bottom):  # long tick labels would push the axis's name off the picture
        ax.ticklabel_format(axis="y", scilimits=(-2, 4))
    # A measured initial error needs no reference, and the output is then known only from it.
    label = "output" if np.any(reference) else "output − reference"
    top.set(ylabel=label, title=f"Trial {trial} (dashed: the reference)")
    middle.set(ylabel="error")
    bottom.set(ylabel="input", xlabel="sample n")
    if y.shape[1] > 1:
        middle.legend([f"channel {index + 1}" for index in range(y.shape[1])], fontsize=8)
    return drawing


def noise_label(floor: Floor, name: str) -> str:
    """Name a machine's noise in a legend, with where it is known from."""
    return (
        f"{name}, estimated"
        if floor.is_estimate
        else f"{name}, measured in trial {floor.trials[0]}"
    )


def trial_figure(runs: np.ndarray, floor: Floor | None, shift: int, dt: float | None) -> Figure:
    """Draw a real trial's error against time and against frequency, with a row for each output.

    Args:
        runs: The error of each run, of shape (runs, N, outputs). Their mean is drawn.
        floor: The noise of one run, if it is known.
        shift: The index n of the first sample.
        dt: The sample time, if there is one.

    Returns:
        The figure. Above `_MOST_OUTPUTS` it has those with the largest errors.
    """
    count, horizon, outputs = runs.shape
    error, times = runs.mean(0), (np.arange(horizon) + shift) * (dt or 1)
    shown = np.sort(np.argsort(-np.abs(error).max(0))[:_MOST_OUTPUTS])
    drawing = style.figure(9, 0.7 + 2.5 * len(shown))
    label, colour = "error" if count == 1 else f"mean of {count} logs", LINE_COLOURS["monotonic"]
    for output, (left, right) in zip(shown, drawing.subplots(len(shown), 2, squeeze=False)):
        signal = error[:, output]
        left.plot(times, np.where(abs(signal) < LARGEST_DRAWN, signal, np.nan), colour, lw=0.9)
        frequencies, sizes = _amplitudes(signal[None], dt)
        spectra = {label: sizes}
        if floor:
            # The mean of several runs holds less noise than one does.
            size = floor.rms[output] / np.sqrt(count)
            name = noise_label(floor, "noise" if count == 1 else "noise in the mean")
            left.axhspan(
                -size,
                size,
                color=_NOISE_COLOUR,
                alpha=0.3,
                lw=0,
                zorder=3,
                label="± RMS of the noise",
            )
            left.legend(fontsize=8, loc="upper right")
            if floor.noise is not None:
                spectra[name] = _amplitudes(floor.noise[..., output], dt)[1] / np.sqrt(count)
        left.set(
            xlabel="time (s)" if dt else "sample n",
            ylabel=f"error {output + 1}" if outputs > 1 else "error",
        )
        left.ticklabel_format(axis="y", scilimits=(-2, 4))
        left.grid(alpha=0.3)
        drawn = zip(spectra, _drawable(list(spectra.values())), (colour, _NOISE_COLOUR))
        lines = [Line(frequencies, y, name, shade) for name, y, shade in drawn]
        draw(right, Plot(lines, f"frequency ({frequency_unit(dt)})", "RMS at each frequency"))
    return drawing


def _amplitudes(signals: np.ndarray, dt: float | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the frequencies, and at each the RMS of signals of shape (count, N).

    The cosine transform's points are joined in pairs, which gives the DFT's spacing.
    """
    count, horizon = signals.shape
    starts = np.arange(0, horizon, 2)
    sizes = np.hypot.reduce(np.abs(cosine_spectra(signals)), 0) / np.sqrt(count * horizon)
    return (starts + 0.5) / (2 * horizon * (dt or 1)), np.hypot.reduceat(sizes, starts)


def profile_figure(profile: Profile, worst: float, norm: float, name: str) -> Figure:
    """Draw a norm along one parameter, through the worst plant, which has this value and norm."""
    drawing = style.figure(6.4, 3.4)
    ax = drawing.add_subplot()
    place = np.searchsorted(profile.values, worst)  # a narrow peak lies between the line's points
    values, norms = np.insert(profile.values, place, worst), np.insert(profile.norms, place, norm)
    ax.plot(values, np.where(norms < LARGEST_DRAWN, norms, np.nan), color=LINE_COLOURS["monotonic"])
    ax.axhline(1, color="black", linestyle="dashed", linewidth=0.8, label="not safe above 1")
    if norm < LARGEST_DRAWN:
        label = f"the worst plant: {number(norm, 4)}"
        ax.plot(worst, norm, "ko", markerfacecolor="none", label=label)
    if not profile.is_ok.all():
        faulty = profile.values[~profile.is_ok]
        ax.plot(
            faulty,
            np.full(len(faulty), 0.03),  # just above the foot of the axes
            "x",
            transform=ax.get_xaxis_transform(),
            color=LINE_COLOURS["divergent"],
            label="the status is not ok",
        )
    ax.set(xlabel=style.literal(profile.name), ylabel=name)
    ax.ticklabel_format(useOffset=False)
    if (norms > _LINEAR_NORMS).any():
        style.log_scale(ax, "y")
    if profile.logarithmic:
        style.log_scale(ax, "x")
    ax.grid(alpha=0.3)
    ax.legend(fontsize=8)
    return drawing
