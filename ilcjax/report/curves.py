"""Plots of trials: the error by trial, the last trial's signals, and the error's spectra."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ilcjax.report import style
from ilcjax.report.style import literal

_SPECTRA = 5


def draw_errors(ax: Any, norms: Mapping[str, np.ndarray], regions: Sequence[str] = ()) -> None:
    """Each line takes the colour of its region."""
    for index, (label, values) in enumerate(norms.items()):
        look = {"marker": "os^Dv"[index % 5] if len(values) <= 60 else "", "markersize": 3.5}
        colour = style.LINE_COLOURS[regions[index] if regions else "monotonic"]
        ax.plot(_drawable(values), label=literal(label), color=colour, **look)
    _log_scale(ax)
    ax.set(xlabel="trial", ylabel="‖e‖₂")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.grid(alpha=0.3)
    if len(norms) > 1:
        ax.legend(fontsize=8)


def draw_spectra(ax: Any, errors: np.ndarray, last: int, dt: float | None) -> None:
    """The errors are those of the first trials, and then that of trial `last`."""
    count, horizon, _ = errors.shape
    chosen = np.unique([0, *np.geomspace(1, max(count - 1, 1), _SPECTRA - 1).round()]).astype(int)[
        :count
    ]
    frequencies = np.fft.rfftfreq(horizon, dt or 1.0)
    for shade, index in enumerate(chosen):
        with np.errstate(all="ignore"):
            size = np.hypot.reduce(np.abs(np.fft.rfft(errors[index], axis=0)), axis=1)
        label = f"trial {last if index == count - 1 else index}"
        ax.plot(
            frequencies,
            _drawable(np.maximum(size, 1e-16 * size.max())),
            label=label,
            color=colormaps["viridis"](shade / _SPECTRA),
            linewidth=1.2,
        )
    _log_scale(ax)
    ax.set(
        xlabel="frequency (Hz)" if dt else "frequency (cycles per sample)",
        ylabel="|E|, the error's DFT",
    )
    ax.grid(alpha=0.3)
    ax.legend(fontsize=8)


def errors_figure(norms: Mapping[str, np.ndarray], regions: Sequence[str] = ()) -> Figure:
    drawing = style.figure(6.4, 3.8)
    draw_errors(drawing.add_subplot(), norms, regions)
    return drawing


def spectra_figure(errors: np.ndarray, last: int, dt: float | None) -> Figure:
    drawing = style.figure(6.4, 3.8)
    draw_spectra(drawing.add_subplot(), errors, last, dt)
    return drawing


def signals_figure(
    trial: int, u: np.ndarray, y: np.ndarray, reference: np.ndarray, error: np.ndarray
) -> Figure:
    drawing = style.figure(6.4, 5.6, top=0.4)
    top, middle, bottom = drawing.subplots(3, sharex=True)
    steps = np.arange(len(u))

    def finite(signal: np.ndarray) -> np.ndarray:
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


def _drawable(values: np.ndarray) -> np.ndarray:
    return np.where(values < 1e200, values, np.nan)


def _log_scale(ax: Any) -> None:
    """An error of exactly zero is drawn at the foot of the axis."""
    values = np.concatenate([line.get_ydata() for line in ax.lines])
    positive = values[values > 0]
    if positive.size:
        floor = max(positive.min() / (1 if (values != 0).all() else 1e16), 1e-200)
        for line in ax.lines:
            line.set_ydata(np.maximum(line.get_ydata(), floor))
        ax.relim()
        style.log_scale(ax, "y")
