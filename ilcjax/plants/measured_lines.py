"""Measured lines, the models fitted to them, and what they show of a loop's stability."""

import dataclasses
import hashlib
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from ilcjax.fitting import Fit

_KEPT_FITS = 64
_OUTSIDE = 1 + 1e-6
_BETTER = 3  # how much better a model with free poles must fit, for its poles to be believed


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Lines:
    """Measurements, which are never traced. Equal ones compare equal, so they are fitted once.

    Attributes:
        frequencies: Rising, of shape (lines,).
        values: Complex, of shape (lines, outputs, inputs).
    """

    frequencies: np.ndarray
    values: np.ndarray

    @cached_property
    def _digest(self) -> str:
        content = self.frequencies.tobytes() + self.values.tobytes()
        return f"{self.values.shape} {hashlib.sha256(content).hexdigest()}"

    def __repr__(self) -> str:  # it is part of a kernel's fingerprint
        return f"Lines({self._digest})"

    def __eq__(self, other: object) -> bool:
        return repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(self._digest)

    def sensitivity(self) -> "Lines":
        """(I + L)⁻¹, for an open loop L."""
        return Lines(self.frequencies, np.linalg.inv(np.eye(self.values.shape[1]) + self.values))


@lru_cache(_KEPT_FITS)
def stable_fit(lines: Lines, dt: float, order: int | None) -> "Fit":
    from ilcjax.fitting.response import fit_with_either_weighting  # SciPy is slow to import

    return fit_with_either_weighting(lines.frequencies, lines.values, dt, order)


@lru_cache(_KEPT_FITS)
def relative_fit(lines: Lines, dt: float, order: int | None, stable: bool = True) -> "Fit":
    from ilcjax.fitting import fit_response

    return fit_response(
        lines.frequencies, lines.values, dt, order=order, relative=True, stable=stable
    )


def loop_is_unstable(open_loop: Lines, dt: float, order: int | None) -> bool:
    """A stable model can fit an unstable loop's lines closely, so a good fit proves nothing.

    Nyquist's criterion sees such a loop. But it can be misled by a resonance between two lines, so
    a model with free poles must agree. That model also finds what the criterion cannot: a loop
    that fails to stabilise an unstable plant, or has the wrong sign.
    """
    sensitivity = open_loop.sensitivity()
    stable, encircles = relative_fit(sensitivity, dt, order), _encircles_clockwise(open_loop)
    if not (encircles or stable.doubt == "unstable" or stable.misfit > 0.1):
        return False
    free = relative_fit(sensitivity, dt, None, stable=False)
    believed = encircles or _BETTER * free.misfit < stable.misfit
    return bool(believed and np.any(np.abs(free.poles) > _OUTSIDE))


def _encircles_clockwise(open_loop: Lines) -> bool:
    """Whether det(I + L) has turned clockwise around zero by the last line."""
    shown = open_loop.frequencies > 0
    frequencies, L = open_loop.frequencies[shown], open_loop.values[shown]
    distance = np.linalg.det(np.eye(L.shape[1]) + L)
    phase, first = np.unwrap(np.angle(distance)), slice(max(len(L) // 20, 3))
    # The turns below the first line follow from the slope there: an integrator lags by 90 degrees.
    slope = np.polyfit(np.log(frequencies[first]), np.log(np.abs(distance[first])), 1)[0]
    missed = np.floor((slope * np.pi / 2 - phase[0]) / (2 * np.pi) + 1 / 3)
    return bool(phase[-1] + 2 * np.pi * missed < -np.pi)
