"""Whether the samples that were kept from a fit only repeat those that it saw.

A model of enough states can imitate one move, whatever the machine is. It then predicts a repeat
of that move just as well, so the repeat tests nothing.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import find_objects, label

# Two inputs are alike if their difference has less than this share of the power, which leaves room
# for noise. Now and then two unrelated steps are alike too, but seldom the same.
_ALIKE, _SAME = 0.02, 1e-3
_SHORTEST = 8  # samples; shorter stretches are alike by chance
_FEW_LINES = 20  # of equal power; about as many as a model of modest order can match exactly


class Repeat(NamedTuple):
    """A stretch that was kept from the fit, and a fitted one with the same input, times `sign`.

    The input comes back every `period` samples, which is infinite if it does so only in another
    trial.
    """

    trial: int
    held: slice
    source: int
    fitted: slice
    sign: float
    period: float


def find_repeats(applied: Sequence[np.ndarray], seen: Sequence[int]) -> list[Repeat]:
    """Those among the halves of each trial's end. None, unless they hold much of its movement."""
    return _repeats(applied, seen, _ALIKE, 0.9) or _repeats(applied, seen, _SAME, 1 / 3)


def _repeats(
    applied: Sequence[np.ndarray], seen: Sequence[int], tolerance: float, least_share: float
) -> list[Repeat]:
    found, repeated, total = [], 0.0, 0.0
    for trial, (u, count) in enumerate(zip(applied, seen)):
        middle = (count + len(u)) // 2
        for held in (slice(count, middle), slice(middle, len(u))):
            stretch = u[held] - u[held].sum(0) / max(len(u[held]), 1)
            power = float(np.sum(stretch**2))
            total += power
            if len(stretch) < _SHORTEST or power <= 1e-20 * np.sum(u**2):
                continue
            for source, (other, end) in enumerate(zip(applied, seen)):
                starts, signs = _matches(stretch, other[:end], tolerance)
                if len(starts):
                    fitted = slice(starts[-1], starts[-1] + len(stretch))
                    visits = [*starts, held.start] if source == trial else starts
                    period = min(np.diff(visits), default=np.inf)
                    found.append(Repeat(trial, held, source, fitted, signs[-1], period))
                    repeated += power
                    break
    return found if repeated > least_share * total else []


def _matches(
    stretch: np.ndarray, signal: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Where the signal holds this stretch, apart from its mean and its sign, and those signs."""
    length = len(stretch)
    if len(signal) < length:
        return np.zeros(0, int), np.zeros(0)
    signal = signal - signal.mean(0)

    def correlated(values: np.ndarray, kernel: np.ndarray) -> np.ndarray:
        spectrum = np.fft.rfft(values, axis=0) * np.fft.rfft(kernel, len(values), 0).conj()
        return np.fft.irfft(spectrum, len(values), 0)[: len(values) - length + 1]

    ones = np.ones_like(stretch)
    powers = (correlated(signal**2, ones) - correlated(signal, ones) ** 2 / length).sum(1)
    products = correlated(signal, stretch).sum(1)
    distances = 1 + (powers - 2 * np.abs(products)) / np.sum(stretch**2)
    runs = find_objects(label(distances < tolerance)[0])
    starts = np.array([run.start + distances[run].argmin() for (run,) in runs], int)
    return starts, np.sign(products[starts])


def has_few_lines(signals: Sequence[np.ndarray]) -> bool:
    """Whether a few frequencies hold most of the power, as in a move and unlike in noise."""
    length = max(map(len, signals))
    faded = [(x - x.mean(0)) * np.hanning(len(x))[:, None] for x in signals]
    power = np.sum([np.abs(np.fft.rfft(x, length, 0)) ** 2 for x in faded], axis=(0, 2))
    return bool(power.sum() ** 2 < _FEW_LINES * np.sum(power**2))


def errors_repeat(repeats: Sequence[Repeat], errors: Sequence[np.ndarray]) -> bool:
    """Whether more than half of the model's error comes back with the input, as no noise does."""
    held = np.vstack([one.sign * errors[one.trial][one.held] for one in repeats])
    fitted = np.vstack([errors[one.source][one.fitted] for one in repeats])
    return bool(np.sum(held * fitted) > 0.5 * np.linalg.norm(held) * np.linalg.norm(fitted))
