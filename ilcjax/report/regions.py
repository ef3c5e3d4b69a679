"""The region table: which gains may I use?"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ilcjax.engine.parameters import Grid
from ilcjax.metrics.columns import REGIONS
from ilcjax.report.summary import FAILS, Summary


class Interval(NamedTuple):
    """Its first and last grid values, and those just outside. None is the grid's end."""

    low: float
    high: float
    below: float | None
    above: float | None
    points: int

    @property
    def cut_off(self) -> str:
        sides = [
            side for side, value in (("low", self.below), ("high", self.above)) if value is None
        ]
        return "both" if len(sides) == 2 else "".join(sides)


def intervals(grid: Grid, passed: np.ndarray) -> list[Interval]:
    """The runs of grid values that pass, in rising order."""
    order = np.argsort(grid.points) if grid.kind == "values" else None
    falling = order is None and grid.points[0] > grid.points[1]
    passed = passed[order] if order is not None else passed[::-1] if falling else passed

    def value(rank: int) -> Any:
        if not 0 <= rank < grid.count:
            return None
        position = order[rank] if order is not None else grid.count - 1 - rank if falling else rank
        return grid.at(np.array(position)).item()

    changes = np.flatnonzero(np.diff(passed, prepend=False, append=False)).tolist()
    return [
        Interval(value(start), value(stop - 1), value(start - 1), value(stop), stop - start)
        for start, stop in zip(changes[::2], changes[1::2])
    ]


def header(summary: Summary) -> list[str]:
    per_verdict = [
        f"{name}_{part}"
        for name in _verdicts(summary)
        for part in ("from", "to", "cut_off", "intervals")
    ]
    return [*summary.others, "parameter", *per_verdict, *(f"share_{name}" for name in REGIONS)]


def rows(summary: Summary, lines: Any = None) -> Iterator[list[Any]]:
    """`from` and `to` describe the longest interval; `intervals` lists them all."""
    grids = summary.space.grids
    for line in range(len(summary.failures)) if lines is None else lines:
        positions = np.unravel_index(line, summary.shape) if summary.shape else ()
        values = [
            grids[name].at(np.array(at)).item() for name, at in zip(summary.others, positions)
        ]
        row = [int(value) if value % 1 == 0 and abs(value) < 1e15 else value for value in values]
        row.append(summary.gain)
        for name in _verdicts(summary):
            passed = summary.failures[line] & FAILS[name] == 0
            found = (
                intervals(grids[summary.gain], passed)
                if summary.gain and name in summary.known
                else None
            )
            if found:
                longest = max(found, key=lambda interval: interval.points)
                listed = " ".join(f"[{part.low:.10g} to {part.high:.10g}]" for part in found)
                row += [longest.low, longest.high, longest.cut_off, listed]
            else:
                row += [None, None, None, None if found is None else "none"]
        counts = summary.line_counts[line]
        yield row + ((counts / counts.sum()).tolist() if counts.any() else [None] * len(REGIONS))


def _verdicts(summary: Summary) -> list[str]:
    known = summary.known - ({"never_grows"} - summary.asked)
    return [name for name in FAILS if name in {"converges", "monotonic"} | known]
