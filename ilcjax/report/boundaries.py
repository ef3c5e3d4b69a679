"""The ends of the safe intervals at the nominal plant, found more finely than the grid."""

import math
from typing import Any, NamedTuple

import numpy as np

from ilcjax.engine.job import Job
from ilcjax.engine.parameters import Grid
from ilcjax.report.regions import Interval, intervals
from ilcjax.report.summary import FAILS, Summary, with_verdicts

_SECTIONS = 15
_ROUNDS = 5
_MOST_INTERVALS = 3
_LEAST_SECONDS, _SHARE_OF_SWEEP = 2.0, 0.1


class Span(NamedTuple):
    """An open end is a boundary. A closed one is the last value known to pass."""

    low: float
    high: float
    open_low: bool
    open_high: bool
    cut_off: str

    @classmethod
    def of(cls, interval: Interval) -> "Span":
        return cls(interval.low, interval.high, False, False, interval.cut_off)


def nominal_spans(summary: Summary, job: Job) -> tuple[dict[str, float], dict[str, list[Span]]]:
    """The other axes' values, and each verdict's spans there, on all draws.

    It spends little beside the sweep; where that is too little, it keeps to the grid.
    """
    space, gain = summary.space, summary.gain
    assert gain is not None
    grid = space.grids[gain]
    budget = max(_LEAST_SECONDS / job.seconds_per_row, _SHARE_OF_SWEEP * space.size) / space.draws
    positions = {name: nearest_position(space.grids[name]) for name in summary.others}
    at = {name: space.grids[name].at(np.array(i)).item() for name, i in positions.items()}
    nominal = {name: job.template.nominal[name] for name in at}

    def passing(gains: np.ndarray) -> dict[str, np.ndarray]:
        line = space.with_parameters(**dict.fromkeys(space.grids, 0))
        values = line.values(np.tile(np.arange(space.draws), len(gains)))
        count = len(gains) * space.draws
        values |= {name: np.full(count, float(value)) for name, value in at.items()}
        table = with_verdicts(job.evaluate(values | {gain: np.repeat(gains, space.draws)}, count))
        return {name: table[name].reshape(len(gains), -1).all(1) for name in FAILS if name in table}

    if grid.count <= budget and not np.allclose(
        list(at.values()), list(nominal.values()), 1e-12, 0
    ):
        at = nominal
        passed = passing(grid.all())
    else:
        failures = summary.failures.reshape(*summary.shape, -1)[tuple(positions.values())]
        passed = {name: failures & bit == 0 for name, bit in FAILS.items() if name in summary.known}
    found = {name: intervals(grid, flags) for name, flags in passed.items()}
    ends = [
        (name, inside, outside)
        for name, parts in found.items()
        for part in parts[:_MOST_INTERVALS]
        for inside, outside in ((part.low, part.below), (part.high, part.above))
        if outside is not None
    ]
    refined: dict[Any, float] = {}
    if ends and gain not in job.template.whole and len(ends) * _SECTIONS * _ROUNDS <= budget:
        brackets = np.array([end[1:] for end in ends])
        for _ in range(_ROUNDS):
            probes = np.linspace(brackets[:, 0], brackets[:, 1], _SECTIONS + 2, axis=1)
            verdicts = passing(probes[:, 1:-1].ravel())
            for index, (name, *_) in enumerate(ends):
                first = np.argmin(np.append(verdicts[name].reshape(len(ends), -1)[index], False))
                brackets[index] = probes[index, first : first + 2]
        refined = {
            end: _boundary(bracket.mean(), abs(end[2] - end[1]))
            for end, bracket in zip(ends, brackets)
        }

    def span(name: str, part: Interval) -> Span:
        low, high = (
            refined.get((name, part.low, part.below)),
            refined.get((name, part.high, part.above)),
        )
        ends = (part.low if low is None else low, part.high if high is None else high)
        return Span(*ends, low is not None, high is not None, part.cut_off)

    return at, {name: [span(name, part) for part in parts] for name, parts in found.items()}


def nearest_position(grid: Grid) -> int:
    if grid.kind == "values":
        return int(np.abs(grid.all() - grid.nominal).argmin())
    scale = (lambda x: math.log(abs(x) or 1e-300)) if grid.kind == "geomspace" else float
    start, stop, value = (scale(x) for x in (*grid.points, grid.nominal))
    share = (value - start) / (stop - start) if stop != start else 0
    return round(min(max(share, 0), 1) * (grid.count - 1))


def _boundary(middle: float, step: float) -> float:
    """Zero, where it cannot be told from zero."""
    return 0.0 if abs(middle) < 1e-4 * step else middle
