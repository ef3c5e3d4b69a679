"""Counting the eigenvalues outside a circle, in NumPy.

This is the argument principle, as in Nyquist's criterion. While λ goes once round the circle, the
phase of det(1 − M/λ) falls by 2π for each eigenvalue outside it. M is real, so the upper half of
the circle is enough. The count walks along it, in steps short enough to miss no turn.

The determinant comes from the Fourier form of the weighted map (`determinant.py`). It is the same
at every weight, in exact arithmetic. But it can be computed only where the *curve*, the Nyquist
plot of the weighted transfer function, does not wind round λ: inside the curve, λ − M is
exponentially ill-conditioned. Changing the weight's rate moves the curve. So the walk changes its
rate whenever the curve comes near.

A distance to the curve is measured in *bins*: the spacing of the curve's own points there.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np

from ilcjax.analysis.determinant import Determinant
from ilcjax.analysis.look_ahead import Weighted
from ilcjax.analysis.saddles import curve

_LARGEST_TURN = 0.9  # the most that the logarithm of det(core) may change in one step
_LARGEST_STEP = 0.25  # radians
_KEPT_BYTES = 30_000_000
_CLEARANCE = 3  # in bins: nearer to the curve than this, the steps must be short
_VISIBLE = 10  # in bins: further from the curve, the distance cannot be estimated
_GRAZING = 0.2  # in bins: a curve that winds round a point by no more than this does no harm
_PATIENCE = 8  # points to wait after a search for more clearance that failed


class Count(NamedTuple):
    """The result of a walk round one circle.

    Attributes:
        outside: The number of eigenvalues outside it, or None if they could not be counted.
        nearest: The point of the circle that seemed nearest to an eigenvalue.
        rate: The rate that was used at that point.
    """

    outside: int | None
    nearest: complex
    rate: float


class _Position(NamedTuple):
    """Where a point lies, relative to the curve at one rate.

    Attributes:
        winding: How often the curve goes round the point.
        below: How far the rate may fall before the curve meets the point, in bins.
        above: How far it may rise.
    """

    winding: int
    below: float
    above: float

    @property
    def clearance(self) -> float:
        return 0 if self.winding else min(self.below, self.above)

    @property
    def enclosed(self) -> bool:
        way_out = self.above if self.winding > 0 else self.below
        return bool(self.winding) and way_out > _GRAZING


class Counter:
    """Counts for one map, which share the weights already tried and a budget of work.

    `points` is how many more evaluations of the determinant it may spend.
    """

    def __init__(self, weighted: Callable[[float], Weighted], rate: float, points: int) -> None:
        self._weighted, self._first_rate, self.points = weighted, rate, points
        self._first = weighted(rate)
        self._limits = (float(self._first.lowest), float(self._first.highest))
        self._curves: dict[float, np.ndarray] = {}
        self._determinants: dict[float, Determinant] = {}
        self._least, self._wait = np.inf, 0
        self._bins = 2 * len(self._first.blocks)

    def peak(self) -> float:
        """The largest modulus on the curve at the first rate."""
        return float(np.abs(curve(self._first)).max())

    def count(self, radius: float) -> Count:
        """Count the eigenvalues whose modulus is above this radius."""
        if radius < self._least:
            self._least, self._curves, self._determinants = 0.85 * radius, {}, {}
        try:
            with np.errstate(all="ignore"):
                return self._count(radius)
        except np.linalg.LinAlgError:
            return Count(None, radius, self._first_rate)

    def _count(self, radius: float) -> Count:
        """Round the upper half of the circle, det(1 − M/λ) turns by −π for each one outside."""
        rate = self._rate_for(radius, self._first_rate)
        here, angle, phase, step = self._determinant(rate).at(radius), 0.0, 0.0, _LARGEST_STEP
        nearest, closeness = Count(None, radius, rate), 0.0
        while angle < np.pi:
            determinant = self._determinant(rate)
            if here.bins_away < _CLEARANCE and (better := self._rate_for(here.value, rate)) != rate:
                before, determinant = determinant.logarithm(here), self._determinant(better)
                rate, here = better, determinant.at(here.value)
                # The two weights must give the same determinant, or one has lost its digits.
                if not abs(np.exp(determinant.logarithm(here) - before) - 1) < 0.1:
                    return nearest
            if here.resolvent > closeness:
                nearest, closeness = Count(None, complex(here.value), rate), here.resolvent
            self.points -= 1
            if self.points < 0 or not here.resolvent * determinant.noise < 0.3:
                return nearest
            step = min(step, _LARGEST_STEP, 1.3 * here.room / radius, np.pi - angle)
            there = determinant.at(radius * np.exp(1j * (angle + step)))
            change = np.log(np.exp(there.log_core - here.log_core))
            # Passing two eigenvalues in one step turns the phase by 2π, which looks like no
            # change. The core matrix itself still changes, so that is measured too.
            ratio = here.inverse @ there.core - np.eye(len(here.core))
            turn = max(abs(change), abs((ratio * ratio.T).sum()) ** 0.5)
            # The core has a pole at each point of the curve. So the step must lie within two
            # discs, one round each of its ends, that hold no such point.
            covered = 0.8 * (here.room + there.room) / radius
            if step > covered:
                turn = max(turn, _LARGEST_TURN * step / covered)
            if turn <= _LARGEST_TURN:
                phase += change.imag + determinant.phase_between(here, there)
                angle, here = angle + step, there
            step *= np.clip(0.7 * _LARGEST_TURN / turn, 0.1, 3)
        outside = -phase / np.pi
        whole = abs(outside - np.round(outside)) < 0.01 and outside > -0.5
        return nearest._replace(outside=round(outside) if whole else None)

    def _rate_for(self, value: complex, rate: float) -> float:
        """A rate whose curve does not wind round this point, and if possible keeps clear of it."""
        position = self._position(rate, value)
        if position.enclosed:
            rate, position = self._unwound(value, rate, position)
        _, below, above = position
        self._wait -= 1
        worth_moving = position.clearance < min(_CLEARANCE, max(below, above) / 3 - 0.1)
        if self._wait > 0 or position.winding or not worth_moving:
            return rate
        move = (above - below) * np.pi / self._bins
        aim = float(np.clip(rate + move, *self._limits))
        known = [other for other in self._curves if abs(other - aim) < abs(move) / 2]
        better = min(known, key=lambda other: abs(other - aim), default=aim)
        if self._position(better, value).clearance > position.clearance:
            return better
        self._wait = _PATIENCE
        return rate

    def _unwound(self, value: complex, rate: float, position: _Position) -> tuple[float, _Position]:
        """The winding falls as the rate rises, so a bisection finds where it is zero."""
        (low, high), step = self._limits, 2 / self._bins
        finest = step / 2
        while position.enclosed:
            low, high = (rate, high) if position.winding > 0 else (low, rate)
            if high - low < finest:
                break
            step *= 2
            aim = rate + np.sign(position.winding) * min(step, (high - low) / 2)
            known = [other for other in self._curves if low < other < high]
            rate = min(known, key=lambda other: abs(other - aim), default=aim)
            position = self._position(rate, value)
        return rate, position

    def _position(self, rate: float, value: complex) -> _Position:
        if rate not in self._curves:
            self._determinant(rate)
        gaps = reduce(np.multiply, value - self._curves[rate])
        before, after = gaps[:-1], gaps[1:]
        # The curve winds where it crosses the half-line to the right of the point.
        upper = gaps.imag > 0
        crossings = np.flatnonzero(upper[:-1] != upper[1:])
        anticlockwise = (after[crossings] * before[crossings].conj()).imag > 0
        winding = int((upper[crossings] & anticlockwise).sum())
        winding -= int((~upper[crossings] & ~anticlockwise).sum())
        # The curve is M(z) at z = exp(jω − rate), so a change of rate is an imaginary change of ω.
        # Extending each segment to a complex ω therefore shows the rate at which it hits the point.
        zeros = before / (before - after)
        rises = zeros.imag[np.abs(zeros.real - 0.5) < 0.55]
        below, above = (side[side > 0].min(initial=_VISIBLE) for side in (-rises, rises))
        return _Position(winding, below, above)

    def _determinant(self, rate: float) -> Determinant:
        kept = self._determinants
        if rate not in kept:
            self.points -= 5  # a new weight costs about as much as five points
            if sum(determinant.nbytes for determinant in kept.values()) > _KEPT_BYTES:
                del kept[next(iter(kept))]
            weighted = self._first if rate == self._first_rate else self._weighted(rate)
            kept[rate] = Determinant(weighted, self._least)
            self._curves[rate] = np.pad(kept[rate].curve, [(0, 0), (0, 1)], "wrap")
        return kept[rate]
