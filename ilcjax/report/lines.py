"""What the plots of errors and of their spectra show: lines over a logarithmic axis."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ilcjax.core.aliases import NumericArray
from ilcjax.metrics.history import History
from ilcjax.report.colours import LINE_COLOURS, TRIAL_COLOURS
from ilcjax.report.phrases import frequency_unit

_RANGE = 1e200


class Line(NamedTuple):
    """`y` is positive, or NaN where it has overflowed."""

    x: np.ndarray
    y: np.ndarray
    label: str
    colour: str


class Plot(NamedTuple):
    lines: list[Line]
    x_label: str
    y_label: str
    counts_trials: bool = False  # or else x is a frequency, on a logarithmic axis


def errors(norms: Mapping[str, NumericArray], regions: Sequence[str] = ("monotonic",)) -> Plot:
    """Each line takes the colour of its region."""
    lines = [
        Line(np.arange(len(y)), y, label, LINE_COLOURS[region])
        for label, y, region in zip(
            norms, _drawable(list(map(np.asarray, norms.values()))), regions, strict=True
        )
    ]
    return Plot(lines, "trial", "‖e‖₂", counts_trials=True)


def spectra(history: History, dt: float | None) -> Plot:
    """Of a few trials, spread evenly in the logarithm from the first to the last."""
    errors, last = history.errors, len(history.error_norm) - 1
    count, horizon, _ = errors.shape
    spread = np.geomspace(1, max(count - 1, 1), len(TRIAL_COLOURS) - 1).round()
    chosen = np.unique([0, *spread]).astype(int)[:count]
    with np.errstate(all="ignore"):
        sizes = np.hypot.reduce(np.abs(np.fft.rfft(errors[chosen], axis=1)), axis=2)
    sizes = np.maximum(sizes, 1e-16 * sizes.max(1, keepdims=True))
    # A logarithmic axis has no place for the mean, unless the trial is too short for anything else.
    first = int(horizon > 1)
    frequencies, sizes = np.fft.rfftfreq(horizon, dt or 1.0)[first:], sizes[:, first:]
    lines = [
        Line(frequencies, y, f"trial {last if index == count - 1 else index}", colour)
        for index, y, colour in zip(chosen, _drawable(list(sizes)), TRIAL_COLOURS)
    ]
    return Plot(lines, f"frequency ({frequency_unit(dt)})", "|E|, the error's DFT")


def _drawable(series: list[np.ndarray]) -> list[np.ndarray]:
    """An error of exactly zero is drawn at the foot of the axis."""
    values = np.concatenate(series)
    least = values[values > 0].min(initial=1.0)
    floor = max(least * 1e-16, 1 / _RANGE)
    return [np.where(y < _RANGE, np.maximum(y, floor), np.nan) for y in series]
