"""Counting the eigenvalues outside a circle, by the argument principle, on the host.

For a diagonal plus a low rank, det(λ − M) = Π(λ − dₖ)·det(core), and the small core costs N·r².
The determinant is the same at every weight, but it can be computed only where the weighted
transfer function's curve does not wind round λ. So each point of the circle takes its own rate.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ilcjax.analysis.look_ahead import Weighted

_LARGEST_TURN = 0.9  # of the core's logarithm, in one step
_LARGEST_STEP = 0.25  # radians
_KEPT_BYTES = 150_000_000
_CLEARANCE = 1.5  # in bins: nearer to the curve than this, the steps must be short
_VISIBLE = 5  # in bins: further from the curve, the distance cannot be estimated
_PATIENCE = 8  # points to wait after a search for more clearance that failed


class Count(NamedTuple):
    """`outside` is None if it could not be counted. The spectrum came nearest at `nearest`."""

    outside: int | None
    nearest: complex
    rate: float


class _Position(NamedTuple):
    """Of a point, to a curve. By how many bins the rate may fall and rise before the two meet."""

    winding: int
    below: float
    above: float

    @property
    def clearance(self) -> float:
        return 0 if self.winding else min(self.below, self.above)


class _Point(NamedTuple):
    gaps: np.ndarray  # λ − dₖ
    room: float  # the least of their sizes
    clear: bool  # whether the curve is many bins away
    core: np.ndarray
    inverse: np.ndarray
    log_core: complex
    resolvent: float  # about ‖(λ − M)⁻¹‖

    @property
    def log_determinant(self) -> complex:
        return complex(np.log(self.gaps).sum() + self.log_core)


class _Matrix(NamedTuple):
    """diag(d) + leftᵀ·right over the whole circle, with each transfer matrix made diagonal."""

    d: np.ndarray
    left: np.ndarray
    right: np.ndarray
    spacing: np.ndarray  # from each of d to the next
    noise: float

    @staticmethod
    def of(weighted: Weighted) -> "_Matrix":
        d, left, right = weighted.blocks[:, 0], weighted.left, weighted.right.conj() / 2
        noise = float(weighted.noise)
        if d.shape[1] > 1:
            d, axes = np.linalg.eig(weighted.blocks)
            left = np.einsum("kij,rjk->rik", np.linalg.inv(axes), left)
            right = np.einsum("kji,rjk->rik", axes, right)
            noise += np.finfo(float).eps * (np.linalg.cond(axes) * np.abs(d).max(1)).max()

        def whole(half: np.ndarray) -> np.ndarray:
            return np.stack([half, half[..., ::-1].conj()], -1).reshape(*half.shape[:-1], -1)

        d, left, right = whole(d.T), *(whole(x).reshape(len(x), -1) for x in (left, right))
        return _Matrix(d, left, right, np.abs(np.roll(d, 1, 1) - d).ravel(), noise)

    def at(self, value: complex) -> _Point:
        gaps = (value - self.d).ravel()
        reciprocals, distances = 1 / gaps, np.abs(gaps)
        seen = self.right * reciprocals
        core = np.eye(len(seen)) - seen @ self.left.T
        inverse, (sign, size) = np.linalg.inv(core), np.linalg.slogdet(core)
        probe = _random_phases(len(gaps))  # its response estimates the Frobenius norm
        response = (probe + (inverse @ (seen @ probe)) @ self.left) * reciprocals
        clear = bool((distances > 2 * _CLEARANCE * self.spacing).all())
        log_core, resolvent = size + 1j * np.angle(sign), float(np.linalg.norm(response))
        return _Point(gaps, distances.min(), clear, core, inverse, log_core, resolvent)


@lru_cache(maxsize=2)
def _random_phases(count: int) -> np.ndarray:
    return np.exp(1j * np.arange(count) ** 2.0)


class Counter:
    """For one map. It remembers the weights that it has tried, and has a budget of points."""

    def __init__(self, weighted: Callable[[float], Weighted], rate: float, points: int) -> None:
        self._weighted, self._first_rate, self.points = weighted, rate, points
        self._curves: dict[float, np.ndarray] = {}
        self._matrices: dict[float, _Matrix] = {}
        self._limits, self._wait = (rate, rate), 0

    def count(self, radius: float) -> Count:
        try:
            with np.errstate(all="ignore"):
                return self._count(radius)
        except np.linalg.LinAlgError:
            return Count(None, radius, self._first_rate)

    def _count(self, radius: float) -> Count:
        """The determinant is real on the real axis, so the upper half of the circle is enough."""
        rate = self._rate_for(radius, self._first_rate)
        here, angle, phase, step = self._matrix(rate).at(radius), 0.0, 0.0, _LARGEST_STEP
        nearest, closeness = Count(None, radius, rate), 0.0
        while angle < np.pi:
            value = radius * np.exp(1j * angle)
            if not here.clear and (better := self._rate_for(value, rate)) != rate:
                again = self._matrix(better).at(value)
                if not abs(np.exp(again.log_determinant - here.log_determinant) - 1) < 0.1:
                    return nearest
                rate, here = better, again
            if here.resolvent > closeness:
                nearest, closeness = Count(None, complex(value), rate), here.resolvent
            self.points -= 1
            if self.points < 0 or not here.resolvent * self._matrix(rate).noise < 0.3:
                return nearest
            step = min(step, _LARGEST_STEP, 1.3 * here.room / radius, np.pi - angle)
            there = self._matrix(rate).at(radius * np.exp(1j * (angle + step)))
            change = np.log(np.exp(there.log_core - here.log_core))
            # Two eigenvalues passed in one step could cancel in the determinant, but not here.
            ratio = here.inverse @ there.core - np.eye(len(here.core))
            turn = max(abs(change), abs((ratio * ratio.T).sum()) ** 0.5)
            # The core has a pole at each dₖ, so discs that hold none must cover the step.
            covered = 0.8 * (here.room + there.room) / radius
            if step > covered:
                turn = max(turn, _LARGEST_TURN * step / covered)
            if turn <= _LARGEST_TURN:
                phase += change.imag + np.angle(there.gaps / here.gaps).sum()
                angle, here = angle + step, there
            step *= np.clip(0.7 * _LARGEST_TURN / turn, 0.1, 3)
        inside = phase / np.pi
        whole = abs(inside - round(inside)) < 0.01 and round(inside) <= len(here.gaps)
        return nearest._replace(outside=len(here.gaps) - round(inside) if whole else None)

    def _rate_for(self, value: complex, rate: float) -> float:
        """A rate whose curve does not wind round this point, and if possible keeps clear of it."""
        position = self._position(rate, value)
        if position.winding:
            rate = self._unwound(value, rate, position.winding)
            position = self._position(rate, value)
        _, below, above = position
        self._wait -= 1
        if self._wait > 0 or not 0 < position.clearance < min(_CLEARANCE, max(below, above) / 3):
            return rate
        move = (above - below) * np.pi / self._curves[rate].shape[1]
        if abs(above - below) < _CLEARANCE / 5:
            return rate
        aim = float(np.clip(rate + move, *self._limits))
        known = [other for other in self._curves if abs(other - aim) < abs(move) / 2]
        better = min(known, key=lambda other: abs(other - aim), default=aim)
        if self._position(better, value).clearance > position.clearance:
            return better
        self._wait = _PATIENCE
        return rate

    def _unwound(self, value: complex, rate: float, winding: int) -> float:
        """The winding falls as the rate rises, so a bisection finds where it is zero."""
        (low, high), step = self._limits, 2 / self._curves[rate].shape[1]
        finest = step / 2
        while winding:
            low, high = (rate, high) if winding > 0 else (low, rate)
            if high - low < finest:
                break
            step *= 2
            aim = rate + np.sign(winding) * min(step, (high - low) / 2)
            known = [other for other in self._curves if low < other < high]
            rate = min(known, key=lambda other: abs(other - aim), default=aim)
            winding = self._position(rate, value).winding
        return rate

    def _position(self, rate: float, value: complex) -> _Position:
        if rate not in self._curves:
            self._matrix(rate)
        gaps = (value - self._curves[rate]).prod(0)
        ratios = np.roll(gaps, -1) / gaps
        winding = round(np.nan_to_num(np.angle(ratios).sum()) / (2 * np.pi))
        # A change of rate is an imaginary change of angle, and these are Newton's steps to a zero.
        zeros = 1 / (1 - ratios[np.abs(ratios - 1) > 1 / _VISIBLE])
        rises = zeros.imag[np.abs(zeros.real - 0.5) < 0.55]
        below, above = (side[side > 0].min(initial=_VISIBLE) for side in (-rises, rises))
        return _Position(winding, below, above)

    def _matrix(self, rate: float) -> _Matrix:
        if rate not in self._matrices:
            weighted = self._weighted(rate)
            self.points -= 5
            if 4 * weighted.left.nbytes * len(self._matrices) > _KEPT_BYTES:
                del self._matrices[next(iter(self._matrices))]
            self._matrices[rate] = _Matrix.of(weighted)
            self._curves[rate] = self._matrices[rate].d
            self._limits = (float(weighted.lowest), float(weighted.highest))
        return self._matrices[rate]
