"""Bode plots: of a measured response, and of a fitted model beside its data."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ilcjax.fitting.band import error_band
from ilcjax.fitting.estimate import Estimate, Fit
from ilcjax.fitting.samples import Trial
from ilcjax.fitting.trials import TrialsFit
from ilcjax.plants.weights import smoothed
from ilcjax.report.plots import style

_DATA, _MODEL, _ERROR = "#999999", "#0072B2", "#D55E00"
_MOST_CHANNELS = 6  # outputs, or inputs, that a page can show
_DEVIATIONS = 3  # the radius of the band around a measured response


def response_figure(fit: Fit, estimate: Estimate) -> Figure:
    """Draw the model against a measured frequency response."""
    drawing, grid = _page(fit, f"misfit {percent(fit.misfit)}", 0)
    _bode(grid, fit, estimate)
    return drawing


def trials_figure(result: TrialsFit, trials: Sequence[Trial]) -> Figure:
    """Draw the model against the response that trials show, and below it the last trial in time."""
    fit, held = result.fit, "repeated" if result.repeated else "unseen"
    outputs = min(len(fit.C), _MOST_CHANNELS)
    drawing, grid = _page(fit, f"misfit {percent(fit.misfit)} on {held} samples", outputs)
    _bode(grid[:-outputs], fit, result.estimate)
    y, guess = trials[-1].measured, result.simulated[-1]
    times = fit.dt * np.arange(len(y))
    for output, row in enumerate(grid[-outputs:]):
        layout = row[0].get_gridspec()
        for ax in row:
            ax.remove()
        ax = drawing.add_subplot(layout[output - outputs, :])
        ax.axvspan(times[result.seen[-1]], times[-1], color="#F0E442", alpha=0.25, label=held)
        ax.plot(times, y[:, output], color=_DATA, linewidth=1.6)
        ax.plot(times, guess[:, output], color=_MODEL, linewidth=0.7)
        ax.plot(times, (y - guess)[:, output], color=_ERROR, linewidth=0.7)
        ax.set(ylabel=f"output {output + 1}" if outputs > 1 else "output", xlim=times[[0, -1]])
    ax.set_xlabel(f"time in the last trial ({'s' if fit.dt != 1 else 'samples'})")
    ax.legend(fontsize=8, loc="upper right")
    return drawing


def lines_figure(
    frequencies: np.ndarray, values: np.ndarray, deviations: np.ndarray, coherence: np.ndarray
) -> Figure:
    """Draw a measured response with its band, and below it each output's coherence.

    The band is a circle around each complex value. Where it holds zero, the phase may be anything.
    """
    outputs, inputs = np.minimum(values.shape[1:], _MOST_CHANNELS)
    rows = 2 * outputs + 1
    height = 1.2 + rows * (2.2 if rows < 4 else 1.6)
    drawing = style.figure(max(7, 4 * inputs), height, top=0.75)
    drawing.subplots_adjust(hspace=0.4, wspace=0.22)
    is_cut = max(values.shape[1:]) > _MOST_CHANNELS
    title = f"Measured response{f', in its first {outputs}×{inputs} channels' if is_cut else ''}"
    drawing.suptitle(title, y=1 - 0.1 / height)
    grid = drawing.subplots(rows, inputs, squeeze=False)
    band = f"{_DEVIATIONS} standard deviations"
    for i, j in np.ndindex(outputs, inputs):
        gain, phase = grid[2 * i, j], grid[2 * i + 1, j]
        data, radius = values[:, i, j], _DEVIATIONS * deviations[:, i, j]
        size = np.abs(data)
        clear = size > radius
        # Only clear points are unwrapped, so that noise cannot add turns.
        guide = np.zeros(len(data))
        if clear.any():
            guide = np.interp(frequencies, frequencies[clear], np.unwrap(np.angle(data[clear])))
        degrees = np.degrees(guide + np.angle(data * np.exp(-1j * guide)))
        spread = np.where(clear, np.degrees(np.arcsin(radius / np.where(clear, size, np.inf))), 180)
        for ax, curve in ((gain, _decibels(data)), (phase, degrees)):
            ax.plot(frequencies, curve, ".", color=_MODEL, markersize=2.5, label="response")
        # There is room for the deviation, unless it is only round-off.
        foot, usual = gain.get_ylim()[0], np.quantile(deviations[:, i, j], 0.1, keepdims=True)
        bottom = np.fmax(np.fmin(_decibels(usual)[0] - 10, foot - 30), foot - 80)
        gain.plot(
            frequencies, _decibels(deviations[:, i, j]), color=_ERROR, lw=0.6, label="deviation"
        )
        lowest = np.where(clear, _decibels(size - radius), bottom)
        for ax, low, high in (
            (gain, lowest, _decibels(size + radius)),
            (phase, degrees - spread, degrees + spread),
        ):
            ax.fill_between(frequencies, low, high, color=_MODEL, alpha=0.25, lw=0, label=band)
        gain.set_ylim(bottom=bottom)
        if outputs * inputs > 1:
            gain.set_title(f"Input {j + 1} to output {i + 1}", fontsize=9)
        for ax, label in ((gain, "magnitude (dB)"), (phase, "phase (deg)")):
            _frequency_axis(ax, frequencies[0], 1.05 * frequencies[-1], label if j == 0 else "")
    layout = grid[-1, 0].get_gridspec()
    for ax in grid[-1]:
        ax.remove()
    ax = drawing.add_subplot(layout[-1, :])
    for i, colour in zip(range(outputs), style.CASE_COLOURS):
        ax.plot(frequencies, coherence[:, i], ".", color=colour, ms=2.5, label=f"output {i + 1}")
    _frequency_axis(ax, frequencies[0], 1.05 * frequencies[-1], "coherence")
    ax.set(ylim=(0, 1.05), xlabel="frequency (Hz)")
    if outputs > 1:
        ax.legend(fontsize=8, ncols=outputs, loc="lower left")
    drawing.legend(
        *grid[0, 0].get_legend_handles_labels(),
        fontsize=8,
        ncols=3,
        loc="upper center",
        bbox_to_anchor=(0.5, 1 - 0.3 / height),
        frameon=False,
    )
    return drawing


def percent(share: float) -> str:
    """Write a misfit as a percentage."""
    return f"{100 * share:.3g}%" if share >= 1e-6 else "below 0.0001%"


def _page(fit: Fit, misfit: str, extra_rows: int) -> tuple[Figure, np.ndarray]:
    outputs, inputs = np.minimum(fit.D.shape, _MOST_CHANNELS)
    rows = 2 * outputs + extra_rows
    height = 1.2 + rows * (2.2 if rows < 4 else 1.6)
    drawing = style.figure(max(7, 4 * inputs), height, top=0.75)
    drawing.subplots_adjust(hspace=0.4, wspace=0.22)
    drawing.suptitle(f"Order {fit.order}, {misfit}", y=1 - 0.1 / height)
    return drawing, drawing.subplots(rows, inputs, squeeze=False)


def _bode(grid: np.ndarray, fit: Fit, estimate: Estimate) -> None:
    """Draw each channel's gain and phase, with the model's error band around its gain.

    The model is drawn up to the Nyquist frequency, and at its poles' own frequencies, so that no
    resonance can hide between the points or beyond the data.
    """
    drawn = estimate.frequencies > 0
    frequencies, values = estimate.frequencies[drawn], estimate.values[drawn]
    shown = estimate.shown[drawn]
    shades = (
        (estimate.lost_bands(), _DATA, "lost in noise"),
        (estimate.missed_bands(), _ERROR, "missed"),
    )
    low, nyquist = frequencies[0], 0.5 / fit.dt
    peaks = np.abs(np.angle(fit.poles)) * nyquist / np.pi
    dense = np.unique([*np.geomspace(low, nyquist, 1500), *frequencies, *peaks[peaks > low]])
    curve, at_data = fit.response(dense), np.searchsorted(dense, frequencies)
    lines = estimate.frequencies, estimate.values, np.sqrt(estimate.variances), estimate.shown
    band = error_band(fit, *lines)
    table = smoothed(band.frequencies, band.sizes, fit.dt)
    # By output: how far a plant of the band may lie from the model, in any one channel.
    radii = np.interp(dense, table.frequencies, table.sizes)[:, None] * (
        np.linalg.norm(curve, axis=2) if band.is_relative else np.ones(curve.shape[1])
    )
    for i, j in np.ndindex(len(grid) // 2, grid.shape[1]):
        gain, phase = grid[2 * i, j], grid[2 * i + 1, j]
        data, model = values[:, i, j], curve[:, i, j]
        _dots(gain, frequencies[shown], _decibels(data[shown]), label="data")
        gain.plot(dense, _decibels(model), color=_MODEL, linewidth=1, label="model")
        # Points that hold only noise may be of any size, so they do not set the axis.
        bottom, top = gain.get_ylim()
        _dots(gain, frequencies[~shown], _decibels(data[~shown]), alpha=0.3)
        error = _decibels(np.where(shown, data - model[at_data], 0))
        gain.plot(frequencies, error, color=_ERROR, linewidth=0.5, label="error", zorder=1)
        size, radius = np.abs(model), radii[:, i]
        lowest = np.where(size > radius, _decibels(size - radius), bottom - 20)
        shade = _decibels(size + radius)
        gain.fill_between(dense, lowest, shade, color=_MODEL, alpha=0.2, lw=0, label="error band")
        gain.set_ylim(bottom - 20, top)
        turns = np.unwrap(np.angle(model))
        # Each point is drawn within half a turn of the model, so that noise cannot add turns.
        beside = turns[at_data] + np.angle(data * model[at_data].conj())
        _dots(phase, frequencies[shown], np.degrees(beside[shown]))
        phase.plot(dense, np.degrees(turns), color=_MODEL, linewidth=1)
        if grid.size > 2:
            gain.set_title(f"Input {j + 1} to output {i + 1}", fontsize=9)
        for ax, label in ((gain, "magnitude (dB)"), (phase, "phase (deg)")):
            _frequency_axis(ax, low, nyquist, label if j == 0 else "")
            for ranges, colour, name in shades:
                for index, (start, end) in enumerate(ranges):
                    ax.axvspan(
                        start, end, color=colour, alpha=0.18, lw=0, label="" if index else name
                    )
    unit = "Hz" if fit.dt != 1 else "cycles per sample"
    for ax in grid[-1]:
        ax.set_xlabel(f"frequency ({unit})", labelpad=1)
    grid[0, 0].legend(fontsize=8, ncols=3, loc="lower left")


def _dots(ax: Axes, x: np.ndarray, y: np.ndarray, label: str = "", alpha: float = 1) -> None:
    ax.plot(x, y, ".", color=_DATA, markersize=3, label=label, alpha=alpha, zorder=1.5)


def _frequency_axis(ax: Axes, low: float, high: float, label: str) -> None:
    ax.set(xlim=(low / 1.05, high), ylabel=label)
    style.log_scale(ax, "x")
    ax.grid(alpha=0.3)


def _decibels(values: np.ndarray) -> np.ndarray:
    return 20 * np.log10(np.where(values == 0, np.nan, np.abs(values)))
