"""What the map of the designs shows, for its picture and for the page's script alike."""

import base64
from typing import NamedTuple

import numpy as np

from ilcjax.findings.design_map import DesignMap
from ilcjax.findings.designs import FAILS_ON_MODEL, NOT_CONVERGING, REFUTED, UNSAFE, only_refuted
from ilcjax.findings.pick import TrialShape
from ilcjax.report.colours import DESIGN_COLOURS, SAFE_COLOUR, UNSAFE_COLOURS
from ilcjax.report.phrases import assignments, distinct, listed

REFUTED_LABEL = "refuted by the measured lines"
_SLIVER = 0.3  # safe designs on less of an axis than this get a closer look
_WIDE = 10  # a range of more than this factor gets a logarithmic scale
_DECADES = 1e-16


class Measure(NamedTuple):
    """What designs are ranked by. `factor` turns the score's column into it."""

    label: str
    factor: float

    @classmethod
    def of(cls, score: str | None, shape: TrialShape) -> "Measure":
        if score != "error_final":
            return cls("worst ‖M‖₂" if score else "", 1.0)
        if shape.horizon is None:
            return cls("worst final error, ‖e‖₂", 1.0)
        return cls("worst final RMS error", (shape.horizon * shape.channels) ** -0.5)


class Scale(NamedTuple):
    low: float
    high: float
    logarithmic: bool

    @classmethod
    def of(cls, values: np.ndarray) -> "Scale":
        low, high = float(values.min()), float(values.max())
        if high > _WIDE * low:
            low = max(float(values[values > 0].min()), _DECADES * high)
        if low == high:
            return cls(0.0, 2 * high or 1.0, False)
        return cls(low, high, high > _WIDE * low)


class DesignView(NamedTuple):
    """`picked` says whether the design at the axes' centres is the pick.

    Attributes:
        unsafe: What to call a design that is not safe, if it converges and if it may not.
    """

    cells: DesignMap
    measure: Measure
    picked: bool
    unsafe: tuple[str, str]

    @classmethod
    def of(cls, cells: DesignMap, shape: TrialShape, picked: bool, known: set[str]) -> "DesignView":
        last = "not shown to converge" if "converges" in known else "not safe"
        return cls(cells, Measure.of(cells.score, shape), picked, ("converges, not safe", last))

    def refuted(self, cells: DesignMap) -> np.ndarray:
        return only_refuted(cells.flaws)

    @property
    def scale(self) -> Scale:
        designs = self.cells.designs_only
        return Scale.of(designs.scores[designs.safe] * self.measure.factor)

    @property
    def windows(self) -> dict[str, tuple[int, int]]:
        """For each axis, the first cell to show and the one past the last."""
        found = {axis.name: (0, axis.size) for axis in self.cells.axes}
        designs = self.cells.designs_only
        for axis, cells in zip(designs.axes, np.nonzero(designs.safe)):
            first, last = int(cells.min()), int(cells.max()) + 1
            if axis.size > 30 and last - first < _SLIVER * axis.size:
                room = max((last - first) // 3, 3)
                found[axis.name] = max(first - room, 0), min(last + room, axis.size)
        return found

    @property
    def thinning(self) -> str:
        """What was done to make a large grid fit. It is empty if nothing was."""
        merged = [
            f"{axis.points:,} values of {axis.name} in {axis.size} cells"
            for axis in self.cells.axes
            if axis.size < axis.points
        ]
        notes = [f"It is drawn only at {assignments(self.cells.held)}."] * bool(self.cells.held)
        if merged:
            notes.append(
                f"The grid is thinned to fit the page, with {listed(merged)}. A cell shows the "
                "worst of its designs, and is safe only if all of them are."
            )
        return " ".join(notes)

    def for_script(self) -> dict[str, object]:
        """The arrays run in C order, and `design_map.js` reads them."""
        cells, windows = self.cells, self.windows
        axes = [
            {
                "name": axis.name,
                "low": labels[: axis.size],
                "high": labels[axis.size :],
                "starts": axis.starts.tolist(),
                "centre": axis.centre,
                "window": windows[axis.name],
            }
            for axis in cells.axes
            for labels in [distinct([*axis.low.tolist(), *axis.high.tolist()])]
        ]
        flaws = cells.flaws | np.where(cells.safe, 0, UNSAFE)
        return {
            "axes": axes,
            "flaws": packed(flaws, "u1"),
            "scores": packed(cells.scores * self.measure.factor, "<f8"),
            "norms": None if cells.norms is None else packed(cells.norms, "<f8"),
            "bits": {
                "unsafe": UNSAFE,
                "notConverging": NOT_CONVERGING,
                "refuted": REFUTED,
                "failsOnModel": FAILS_ON_MODEL,
            },
            "refuted": REFUTED_LABEL,
            "label": self.measure.label,
            "scale": Scale.of(cells.scores[cells.safe] * self.measure.factor)._asdict(),
            "picked": self.picked,
            "colours": DESIGN_COLOURS if cells.score else [SAFE_COLOUR] * 2,
            "unsafe": list(zip(self.unsafe, UNSAFE_COLOURS)),
        }


def packed(values: np.ndarray, dtype: str) -> str:
    with np.errstate(over="ignore"):
        return base64.b64encode(values.astype(dtype).tobytes()).decode()
