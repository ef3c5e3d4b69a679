"""Glitches in a log: a few samples that leave the signal and return at once.

A law that inverts the plant or differentiates the error turns one into a large spike of input.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_WIDEST = 3  # samples
_NEIGHBOURS = 4  # on each side
# A glitch is so many times as high as the signal is rough: beside it, and over the whole trial.
_LOCAL, _OVERALL = 3.0, 4.0
_AT_AN_END = 5.0  # times more, as a fast transient looks much the same from one side
_NEGLIGIBLE = 1e-3  # of the signal's range


class Outlier(NamedTuple):
    """`height` is how far the sample lies from where its neighbours point."""

    sample: int
    channel: int
    height: float


def find(error: np.ndarray, reference: np.ndarray) -> list[Outlier]:
    """The highest first. A pulse that the reference has too is wanted, and is none."""
    found = []
    for channel, (e, r) in enumerate(zip(error.T, reference.T)):
        heights = _heights(e, _quantum(r - e)) * (_heights(r, 0.0) == 0)
        found += [Outlier(int(n), channel, float(heights[n])) for n in np.flatnonzero(heights)]
    return sorted(found, key=lambda outlier: -outlier.height)


def _heights(signal: np.ndarray, quantum: float) -> np.ndarray:
    """Of each sample that belongs to a glitch, and zero for the others."""
    count, margin = len(signal), _NEIGHBOURS + 2
    heights = np.zeros(count)
    if count < 2 * margin:
        return heights
    bends = np.abs(np.diff(signal, 2))
    low, high = np.percentile(signal, [2, 98])
    floor = max(_OVERALL * np.percentile(bends, 75), _NEGLIGIBLE * (high - low), 3 * quantum)
    floor = max(floor, 1e-9 * np.abs(signal).max())
    padded = np.pad(signal, margin, constant_values=np.nan)
    for width in range(1, _WIDEST + 1):
        windows = sliding_window_view(padded, width + 2 * margin)
        inside = windows[:, margin : margin + width]
        # Each side's last two samples point to where the signal should have been.
        (left, left_bend), (right, right_bend) = (
            _continued(side, width)
            for side in (windows[:, :margin], windows[:, : -margin - 1 : -1])
        )
        offsets = np.stack([inside - left, inside - right[:, ::-1]])
        least = np.fmin.reduce(np.abs(offsets), 0)
        one_sided = np.isnan(offsets).any((0, 2))
        bend = np.fmax(left_bend, right_bend) * np.where(one_sided, _AT_AN_END, 1)
        is_glitch = (least.min(1) > np.fmax(_LOCAL * bend, floor) * np.sqrt(width)) & ~(
            (offsets[0] * offsets[1] < 0).any(1)  # the signal steps there, and does not return
        )
        # A sharp bend also leaves both lines, but lies on the other side of the way across.
        before, after = windows[:, margin - 1, None], windows[:, margin + width, None]
        across = before + (after - before) * np.arange(1, width + 1) / (width + 1)
        is_glitch &= ~((inside - across) * offsets[0] < 0).any(1)
        if width > 1:
            is_glitch &= ~one_sided
        for start in np.flatnonzero(is_glitch):
            heights[start : start + width] = np.maximum(
                heights[start : start + width], least[start]
            )
    return heights


def _continued(sides: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each row carried on as a straight line, and its largest second difference."""
    slopes = sides[:, -1:] - sides[:, -2:-1]
    bends = np.fmax.reduce(np.abs(np.diff(sides, 2)), 1)
    return sides[:, -1:] + slopes * np.arange(1, count + 1), bends


def _quantum(output: np.ndarray) -> float:
    """One count of an encoder, which may flicker while the machine stands still."""
    steps = np.abs(np.diff(output))
    steps = steps[steps > 1e-12 * np.abs(output).max()]
    return float(steps.min()) if len(steps) > 2 * _WIDEST else 0.0
