"""Where the arcs of eigenvalues end: at saddle points of the transfer function. On the host.

One weight has to serve all the peaks of the curve at once. Each peak by itself may sink further,
to its own saddle, and only at that weight are the eigenvalues there well-conditioned.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ilcjax.analysis.look_ahead import Weighted

_PEAKS, _LOWEST_PEAK = 3, 0.97  # how many are followed, and how high they are beside the highest
_MOST_STEPS, _LARGEST_STEP = 8, 0.02


class Saddle(NamedTuple):
    """The last few eigenvalues of an arc lie within `reach` of `value`."""

    value: complex
    rate: float
    reach: float


def curve(weighted: Weighted) -> np.ndarray:
    """The outermost eigenvalue of the transfer matrix, round the whole circle."""
    blocks = np.nan_to_num(weighted.blocks)
    values = blocks[:, 0] if blocks.shape[1] == 1 else np.linalg.eigvals(blocks)
    half = np.take_along_axis(values, np.abs(values).argmax(1)[:, None], 1)[:, 0]
    return np.stack([half, half[::-1].conj()], 1).ravel()


def under_peaks(weighted: Callable[[float], Weighted], rate: float) -> Iterator[Saddle]:
    """The saddles that Newton's method reaches from the highest peaks at this rate."""
    first = weighted(rate)
    sizes = np.abs(curve(first))
    is_peak = (sizes >= np.roll(sizes, 1)) & (sizes >= np.roll(sizes, -1))
    peaks = np.flatnonzero((is_peak & (sizes >= _LOWEST_PEAK * sizes.max()))[: len(sizes) // 2])
    for index in peaks[np.argsort(-sizes[peaks])[:_PEAKS]].tolist():
        with np.errstate(all="ignore"):
            saddle = _descend(weighted, first, rate, index)
        if saddle:
            yield saddle


def _descend(
    weighted: Callable[[float], Weighted], form: Weighted, rate: float, index: int
) -> Saddle | None:
    for _ in range(_MOST_STEPS):
        values = curve(form)
        spacing = 2 * np.pi / len(values)
        before, at, after = values.take(index + np.arange(-1, 2), mode="wrap")
        fall, rise = np.log(at / before), np.log(after / at)
        slope, bend = (rise + fall) / (2 * spacing), (rise - fall) / spacing**2
        # The function is analytic, so a change of rate is an imaginary change of angle.
        move = -slope / bend
        if abs(move) < 2 * spacing:
            reach = min(abs(bend) * spacing**2, 0.02) * abs(at)
            return Saddle(complex(at * np.exp(slope * move / 2)), rate + move.imag, reach)
        move *= min(1, max(_LARGEST_STEP, 3 * spacing) / abs(move))
        if not form.lowest <= rate + move.imag <= form.highest:
            return None
        rate, index = rate + move.imag, index + round(move.real / spacing)
        form = weighted(rate)
    return None
