"""Signs, over several trials, that learning is running away."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import scipy.fft

_OCTAVES = 4  # from the Nyquist frequency down
_FEWEST_LINES = 6  # in a band, or noise alone would move its level
_NOTICEABLE = 1e-3  # of the whole input


def rms(signal: np.ndarray) -> float:
    return float(np.hypot.reduce(signal.ravel()) / np.sqrt(signal.size))


def growing_since(errors: Sequence[float], samples: int) -> int | None:
    """The trial from which the RMS error has kept growing, by more than noise would make it."""
    start = len(errors) - 1
    while start and errors[start] > errors[start - 1]:
        start -= 1
    rises, best = len(errors) - 1 - start, int(np.argmin(errors))
    if not rises or errors[-1] < 1e-9 * max(errors):
        return None
    # The RMS of n samples of noise varies by 1/√(2n) of itself. Longer runs are rarer by chance.
    chance = {1: np.inf, 2: 4 / np.sqrt(samples), 3: 2 / np.sqrt(samples)}.get(rises, 0.0)
    if errors[-1] > errors[start] * (1 + max(chance, 0.02)):
        return start
    has_doubled = errors[-1] > errors[best] * max(2, 1 + 8 / np.sqrt(samples))
    return best if has_doubled and len(errors) - best > 2 else None


def growing_band(inputs: Sequence[np.ndarray]) -> range | None:
    """The band in which the last three changes have each raised the input, and none was smaller.

    Where learning converges the input may rise too, but every change is smaller than the last.
    """
    found = _bands(len(inputs[-1]))
    if len(inputs) < 4 or not found:
        return None
    # Unlike Fourier's, a cosine transform sees no jump from the trial's end to its start.
    lines = scipy.fft.dct(np.array(inputs[-4:]), axis=1, norm="ortho")
    levels, changes = (
        np.array([np.linalg.norm(spectra[:, band], axis=(1, 2)) for band in found]).T
        for spectra in (lines, np.diff(lines, axis=0))
    )
    grows = np.all(np.diff(levels, axis=0) > 0, 0) & np.all(changes[1:] >= 0.999 * changes[:-1], 0)
    grows &= (levels[-1] > 1.3 * levels[0]) & (levels[-1] > _NOTICEABLE * np.linalg.norm(lines[-1]))
    return found[int(np.argmax(changes[-1] * grows))] if grows.any() else None


def _bands(horizon: int) -> list[range]:
    """The top octaves, as ranges of a cosine transform's lines. Line k is at k/2N cycles a step."""
    edges = [horizon >> octave for octave in range(_OCTAVES + 1)]
    found = [range(low, high) for high, low in pairwise(edges)]
    return [band for band in found if len(band) >= _FEWEST_LINES]
