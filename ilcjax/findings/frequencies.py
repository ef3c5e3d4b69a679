"""One design's gain |Q(1 − L·G)| over frequency, on several plants."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ilcjax.metrics.column import Columns

_PASSED = 0.1  # a Q-filter's gain below which its band counts as ended
_NEAR_NYQUIST = 0.98


class Curve(NamedTuple):
    """`case` names its plant and case, and is empty if the study has none."""

    case: str
    frequencies: np.ndarray
    gains: np.ndarray
    measured: bool


class Peak(NamedTuple):
    gain: float
    frequency: float
    curve: Curve


class FrequencyView(NamedTuple):
    """The curves, and what they show.

    Attributes:
        design: The values of the design's parameters, if it is one of a sweep's.
        filtered: Whether the map holds a Q-filter.
        last_line: The highest measured frequency, if the Q-filter passes more above it.
    """

    curves: list[Curve]
    design: Mapping[str, object]
    dt: float | None
    filtered: bool
    last_line: float | None

    @classmethod
    def of(
        cls,
        computed: list[tuple[str, Columns]],
        design: Mapping[str, object],
        dt: float | None,
        filtered: bool,
    ) -> "FrequencyView | None":
        """From each case's name and `frequency_response.curve`. None if no curve is finite."""
        usable = [(case, one) for case, one in computed if np.isfinite(one["gains"]).any()]
        curves = [Curve(case, c["frequencies"], c["gains"], "above" in c) for case, c in usable]
        ends = [float(one["frequencies"][-1]) for _, one in usable if one.get("above", 0) > _PASSED]
        short = [end for end in ends if end < _NEAR_NYQUIST * 0.5 / (dt or 1)]
        return cls(curves, design, dt, filtered, min(short, default=None)) if curves else None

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
