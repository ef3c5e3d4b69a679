"""Guessing from a map's transfer function where its outermost eigenvalues lie, in NumPy.

With the samples weighted by exp(rate·n), the map's Nyquist plot is the *curve* M(z) at
z = exp(jω − rate). So a change of rate is an imaginary change of the angle ω, and derivatives along
the curve tell how it moves with the rate.

On a long trial, all but a few eigenvalues lie inside the curve of every rate. They gather on
*arcs*, made of the points where a curve crosses itself. An arc ends where the loop of such a
crossing shrinks to a cusp, at M′(z) = 0. That is a *saddle* of |M|: highest along ω, and lowest
along the rate.

One weight has to serve all the peaks of the curve at once. Each peak by itself may sink further,
to its own saddle, and only at that rate are the eigenvalues there well-conditioned. `_descend`
finds that saddle. The arc may lead further out from there, and `_climb` follows it to its top.

These are only places to search. No verdict rests on them.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ilcjax.analysis.look_ahead import Weighted

# How many peaks are followed, and how high they must be, relative to the highest.
_PEAKS, _LOWEST_PEAK = 3, 0.97
_MOST_STEPS, _LARGEST_STEP = 8, 0.02
_MOST_CLIMBING_STEPS, _FIRST_HALF_WIDTH = 24, 0.004

Forms = Callable[[float], Weighted]  # the map at any rate


class Saddle(NamedTuple):
    """The outermost few eigenvalues of an arc lie within `reach` of `value`. `rate` suits them."""

    value: complex
    rate: float
    reach: float


def curve(weighted: Weighted) -> np.ndarray:
    """The outermost eigenvalue of the transfer matrix, round the whole circle."""
    blocks = np.nan_to_num(weighted.blocks)
    values = blocks[:, 0] if blocks.shape[1] == 1 else np.linalg.eigvals(blocks)
    half = np.take_along_axis(values, np.abs(values).argmax(1)[:, None], 1)[:, 0]
    return np.stack([half, half[::-1].conj()], 1).ravel()


def under_peaks(weighted: Forms, rate: float) -> Iterator[Saddle]:
    """The saddles that Newton's method reaches from the highest peaks at this rate."""
    first = weighted(rate)
    sizes = np.abs(curve(first))
    is_peak = (sizes >= np.roll(sizes, 1)) & (sizes >= np.roll(sizes, -1))
    peaks = np.flatnonzero((is_peak & (sizes >= _LOWEST_PEAK * sizes.max()))[: len(sizes) // 2])
    for index in peaks[np.argsort(-sizes[peaks])[:_PEAKS]].tolist():
        with np.errstate(all="ignore"):
            saddle = _descend(weighted, first, rate, index, 1.001 * sizes.max())
        if saddle:
            yield saddle


def _descend(
    weighted: Forms, form: Weighted, rate: float, index: int, ceiling: float
) -> Saddle | None:
    """Newton's method for M′ = 0, from the curve's point `index`. None if it does not get there."""
    for _ in range(_MOST_STEPS):
        values = curve(form)
        spacing = 2 * np.pi / len(values)
        at, slope, bend = _derivatives(values, index)
        # The step's real part changes the angle, and its imaginary part the rate.
        move = complex(-slope / bend)
        if abs(move) < 2 * spacing:
            reach = float(np.minimum(abs(bend) * spacing**2, 0.02) * abs(at))
            end = Saddle(complex(at * np.exp(slope * move / 2)), rate + move.imag, reach)
            centre = complex(index * spacing + move.real, end.rate)
            return _climb(weighted, rate, end, centre, ceiling)
        move *= min(1, max(_LARGEST_STEP, 3 * spacing) / abs(move))
        if not form.lowest <= rate + move.imag <= form.highest:
            return None
        rate, index = rate + move.imag, index + round(move.real / spacing)
        form = weighted(rate)
    return None


def _climb(weighted: Forms, rate: float, top: Saddle, centre: complex, ceiling: float) -> Saddle:
    """Follow an arc from its end for as long as it rises, starting with the form at `rate`.

    The curve at the rate Im(centre) crosses itself at the angles Re(centre) ± width. A larger
    width is further along the arc. The top lies between the widths `rising` and `falling`.
    """
    form = weighted(rate)
    spacing, end = np.pi / len(form.blocks), top
    width, rising, falling = max(_FIRST_HALF_WIDTH, 2 * spacing), 0.0, np.inf
    for _ in range(_MOST_CLIMBING_STEPS):
        places = np.round((centre.real + np.array([width, -width])) / spacing).astype(int)
        move, value, slopes = _crossing(*_derivatives(curve(form), places))
        centre, width = complex(places.mean() * spacing, rate) + move, np.ptp(places) * spacing / 2
        if abs(move) < spacing + width / 8:
            if abs(value) > ceiling:
                return end  # the arc has met another, and this crossing is no part of the spectrum
            turn = slopes[0] - slopes[1]
            rise = -2 * slopes.prod() / turn
            if rising or rise.real > 0:
                top = Saddle(value, centre.imag, abs(value * rise) * spacing)
            rising, falling = (width, falling) if rise.real > 0 else (rising, width)
            if not rising or falling - rising <= 1.1 * spacing:
                break
            change = min(0.6 * width, (falling + rising) / 2 - width)
            centre, width = centre - change * slopes.sum() / turn, width + change
        if not (abs(move) < _LARGEST_STEP and form.lowest <= centre.imag <= form.highest):
            break
        if abs(centre.imag - rate) > spacing / 2:
            rate, form = centre.imag, weighted(centre.imag)
    return top


def _crossing(
    values: np.ndarray, slopes: np.ndarray, bends: np.ndarray
) -> tuple[complex, complex, np.ndarray]:
    """The complex change of angle at which two points of a curve meet, where, and their slopes."""
    move, gap = 0j, np.log(values[0] / values[1])
    for _ in range(3):
        growth, there = move * (slopes + bends * move / 2), slopes + bends * move
        move -= (gap + growth[0] - growth[1]) / (there[0] - there[1])
    return move, complex(values[0] * np.exp(growth[0])), there


def _derivatives(values: np.ndarray, index: int | np.ndarray) -> tuple[np.ndarray, ...]:
    """The curve at these bins, and the first two derivatives of its logarithm by the angle."""
    spacing = 2 * np.pi / len(values)
    before, at, after = (values.take(index + step, mode="wrap") for step in (-1, 0, 1))
    fall, rise = np.log(at / before), np.log(after / at)
    return at, (rise + fall) / (2 * spacing), (rise - fall) / spacing**2
