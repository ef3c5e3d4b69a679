"""The intervals of a gain that pass a test, read from the grid."""

import math
from typing import NamedTuple

import numpy as np

from ilcjax.engine.parameters import Grid
from ilcjax.findings.summary import FAILS, Summary


class Interval(NamedTuple):
    """Its first and last grid values, and those just outside. None is the grid's end."""

    low: float
    high: float
    below: float | None
    above: float | None
    points: int

    @property
    def cut_off(self) -> str:
        """At which end the grid stops it: "low", "high", "both" or neither."""
        sides = [
            side for side, value in (("low", self.below), ("high", self.above)) if value is None
        ]
        return "both" if len(sides) == 2 else "".join(sides)


class Span(NamedTuple):
    """An open end is a boundary. A closed one is the last value known to pass."""

    low: float
    high: float
    open_low: bool
    open_high: bool
    cut_off: str


class Slice(NamedTuple):
    """The gains that pass each test on all draws, with some other axes held and the rest free.

    Attributes:
        at: The axes that are held, with their values.
        every: The axes on whose every value the gains pass.
        spans: By test.
        only_grid: Whether nothing between the grid's values was tried.
    """

    at: dict[str, float]
    every: list[str]
    spans: dict[str, list[Span]]
    only_grid: bool


def intervals(grid: Grid, passed: np.ndarray) -> list[Interval]:
    """The runs of grid values that pass, in rising order."""
    order = np.argsort(grid.points) if grid.kind == "values" else None
    falling = order is None and grid.points[0] > grid.points[1]
    passed = passed[order] if order is not None else passed[::-1] if falling else passed

    def value(rank: int) -> float:
        position = order[rank] if order is not None else grid.count - 1 - rank if falling else rank
        return grid.at(np.array(position)).item()

    def neighbour(rank: int) -> float | None:
        return value(rank) if 0 <= rank < grid.count else None

    changes = np.flatnonzero(np.diff(passed, prepend=False, append=False)).tolist()
    return [
        Interval(value(start), value(stop - 1), neighbour(start - 1), neighbour(stop), stop - start)
        for start, stop in zip(changes[::2], changes[1::2])
    ]


def robust_slice(summary: Summary) -> Slice:
    """Through the leading design, and on every value of the axes that are no part of it."""
    grids = summary.space.grids
    uncertain = [name for name in summary.others if name in summary.conditions]
    held = {name: summary.centre.get(name, 0) for name in summary.others if name not in uncertain}
    lines = summary.failures.reshape(*summary.shape, -1)[
        tuple(held.get(name, slice(None)) for name in summary.others)
    ]
    failures = np.bitwise_or.reduce(lines, axis=tuple(range(lines.ndim - 1)))
    spans = {
        test: [
            Span(part.low, part.high, False, False, part.cut_off)
            for part in intervals(grids[str(summary.gain)], failures & FAILS[test] == 0)
        ]
        for test in summary.tests
    }
    at = {name: grids[name].at(np.array(position)).item() for name, position in held.items()}
    return Slice(at, uncertain, spans, only_grid=True)


def nearest_position(grid: Grid) -> int:
    """Of the grid's value that is nearest to its nominal one."""
    if grid.kind == "values":
        return int(np.abs(grid.all() - grid.nominal).argmin())
    scale = (lambda x: math.log(abs(x) or 1e-300)) if grid.kind == "geomspace" else float
    start, stop, value = (scale(x) for x in (*grid.points, grid.nominal))
    share = (value - start) / (stop - start) if stop != start else 0
    return round(min(max(share, 0), 1) * (grid.count - 1))
