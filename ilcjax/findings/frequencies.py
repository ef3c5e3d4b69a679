"""One design's gain |Q(1 − L·G)| over frequency on several plants, and the error it tolerates."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ilcjax.metrics import error_tolerance
from ilcjax.metrics.columns import Columns
from ilcjax.metrics.frequency_response import RESPONSE
from ilcjax.metrics.verdicts import never_grows

_PASSED = 0.1  # a Q-filter's gain below which its band counts as ended
_NEAR_NYQUIST = 0.98  # data that reach this share of the Nyquist frequency count as complete
_FEW_CYCLES = 4  # in a trial; a narrower band below the first point hardly shows within it


class Curve(NamedTuple):
    """The gain over frequency on one plant.

    Attributes:
        case: The name of its plant and case. It is empty if the study has none.
        shown: Which gains come from a measured response. It is None for a plant without one.
    """

    case: str
    frequencies: np.ndarray
    gains: np.ndarray
    shown: np.ndarray | None

    @property
    def measured(self) -> bool:
        return self.shown is not None


class Peak(NamedTuple):
    gain: float
    frequency: float
    curve: Curve


class Tolerance:
    """The relative error of G that the design tolerates on one plant, over frequency.

    With several channels it takes a search at each frequency, so it is computed only if it is read.

    Attributes:
        sizes: The error band's own size |W|, if there is a band.
    """

    def __init__(self, case: str, computed: Columns, dt: float | None) -> None:
        order = np.argsort(computed[f"{RESPONSE}angles"])
        order = order[computed[f"{RESPONSE}angles"][order] > 0]
        self._responses = {
            name.removeprefix(RESPONSE): values[order]
            for name, values in computed.items()
            if name.startswith(RESPONSE)
        }
        self.case, self.sizes = case, self._responses.get("W")
        self.frequencies = self._responses["angles"] / (2 * np.pi * (dt or 1))

    @cached_property
    def errors(self) -> np.ndarray:
        return error_tolerance.tolerated_error(self._responses)

    @cached_property
    def band(self) -> np.ndarray | None:
        """The error band in the same terms, if there is one."""
        if self.sizes is None:
            return None
        return error_tolerance.band_as_relative(self._responses, self.errors)


class LeastTolerance(NamedTuple):
    error: float
    frequency: float
    curve: Tolerance


class FrequencyView(NamedTuple):
    """The curves, and what they show.

    Attributes:
        design: The values of the design's parameters, if it is one of a sweep's.
        filtered: Whether the map holds a Q-filter.
        last_measured: The highest measured frequency, if the Q-filter passes more above it.
        lost: The first and the last frequency that the Q-filter passes, though the measured
            response is lost in noise there.
        first_measured: The lowest measured frequency, if the trial holds a wide band below it.
        tolerances: The tolerated error on each plant for which it is known.
    """

    curves: list[Curve]
    design: Mapping[str, object]
    dt: float | None
    filtered: bool
    last_measured: float | None
    lost: tuple[float, float] | None = None
    first_measured: float | None = None
    tolerances: Sequence[Tolerance] = ()

    @classmethod
    def of(
        cls,
        computed: list[tuple[str, Columns]],
        design: Mapping[str, object],
        dt: float | None,
        filtered: bool,
    ) -> "FrequencyView | None":
        """From each case's name and `gain_over_frequency`. None if no curve is finite."""
        usable = [(case, one) for case, one in computed if np.isfinite(one["gains"]).any()]
        curves = [Curve(case, c["frequencies"], c["gains"], c.get("shown")) for case, c in usable]
        ends = [float(one["frequencies"][-1]) for _, one in usable if one.get("above", 0) > _PASSED]
        short = [end for end in ends if end < _NEAR_NYQUIST * 0.5 / (dt or 1)]
        lost = [
            float(frequency)
            for _, one in usable
            if "shown" in one
            for frequency in one["frequencies"][~one["shown"] & (one["passed"] > _PASSED)]
        ]
        late = [
            float(one["frequencies"][0]) for _, one in usable if one.get("cycles", 0) > _FEW_CYCLES
        ]
        if not curves:
            return None
        span = (min(lost), max(lost)) if lost else None
        last, first = min(short, default=None), max(late, default=None)
        tolerances = [Tolerance(case, one, dt) for case, one in usable if f"{RESPONSE}G" in one]
        return cls(curves, design, dt, filtered, last, span, first, tolerances)

    @property
    def least_tolerance(self) -> LeastTolerance | None:
        """The least, over all plants and frequencies. None if nothing is learned."""
        learning = [curve for curve in self.tolerances if np.isfinite(curve.errors).any()]
        lows = [(int(np.nanargmin(curve.errors)), curve) for curve in learning]
        found = [LeastTolerance(float(c.errors[i]), float(c.frequencies[i]), c) for i, c in lows]
        return min(found, key=lambda least: least.error, default=None)

    @property
    def learns_unmeasured(self) -> bool:
        """Whether the law learns at frequencies of which the data show nothing."""
        return any(
            edge is not None for edge in (self.first_measured, self.lost, self.last_measured)
        )

    @property
    def refutation(self) -> Peak | None:
        """The highest measured point, if it shows that the error grows there."""
        peaks = []
        for curve in self.curves:
            if curve.shown is not None:
                gains = np.where(curve.shown & ~np.isnan(curve.gains), curve.gains, 0)
                top = int(gains.argmax())
                peaks.append(Peak(float(gains[top]), float(curve.frequencies[top]), curve))
        highest = max(peaks, key=lambda peak: peak.gain, default=None)
        return None if highest is None or never_grows(np.array(highest.gain)) else highest

    @property
    def peak(self) -> Peak:
        tops = [(int(np.nanargmax(curve.gains)), curve) for curve in self.curves]
        peaks = [Peak(float(c.gains[i]), float(c.frequencies[i]), c) for i, c in tops]
        return max(peaks, key=lambda peak: peak.gain)

    @property
    def first_growth(self) -> float | None:
        """The lowest frequency at which some gain exceeds 1. None if it does so from the start."""
        firsts = [(int(np.argmax(c.gains > 1)), c) for c in self.curves if (c.gains > 1).any()]
        if not firsts or min(first for first, _ in firsts) == 0:
            return None
        return min(float(curve.frequencies[first]) for first, curve in firsts)
