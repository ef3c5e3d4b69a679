"""The intervals of a gain that pass each test: read from the grid, and refined by bisection."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ilcjax.engine.parameters import Grid
from ilcjax.findings.pick import Evaluate
from ilcjax.findings.summary import Summary
from ilcjax.findings.tally import FAILS
from ilcjax.metrics.columns import Columns
from ilcjax.metrics.verdicts import tests_passed, with_verdicts

_PROBES = 15  # in each bracket, in each round
_USUAL_ROUNDS, _MOST_ROUNDS = 5, 12  # a round narrows a bracket 16-fold, and 16⁵ is about 1/_WIDTH
USUAL_PROBES = 2 * _PROBES * _USUAL_ROUNDS  # in all, for two ends
_WIDTH = 1e-6  # of a final bracket, relative to the boundary
_NEAR_ZERO = 1e-4  # of an end's scale; a boundary below this is given as zero
_MOST_INTERVALS = 3  # of each test, whose ends are refined


class Interval(NamedTuple):
    """A run of grid values that pass. `below` and `above` are None at the grid's ends."""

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
    """An interval to report. An open end is a boundary; a closed one is the last known pass."""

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
    """The gains that pass on every uncertain axis, on the line through the leading design."""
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
    """The position of the grid's value that is nearest to its nominal one."""
    if grid.kind == "values":
        return int(np.abs(grid.all() - grid.nominal).argmin())
    scale = (lambda x: math.log(abs(x) or 1e-300)) if grid.kind == "geomspace" else float
    start, stop, value = (scale(x) for x in (*grid.points, grid.nominal))
    share = (value - start) / (stop - start) if stop != start else 0
    return round(min(max(share, 0), 1) * (grid.count - 1))


class _End(NamedTuple):
    """Neighbouring gains on the grid, of which one passes the test and one does not.

    `largest` is the size of the largest gain in the interval that ends here.
    """

    test: str
    inside: float
    outside: float | None
    largest: float


def nominal_slice(
    summary: Summary,
    evaluate: Evaluate,
    nominal_point: dict[str, float],
    spare_rows: float,
    is_whole: bool,
) -> Slice:
    """The gains that pass at nominal values, on the line through the leading design.

    It evaluates at most about `spare_rows` further samples; where those are too few, it keeps to
    the grid. So it does for a gain that `is_whole`, which has no values in between.
    """
    space, gain = summary.space, str(summary.gain)
    grid = space.grids[gain]
    budget = spare_rows / space.repeats
    centre = summary.centre
    positions = {n: centre.get(n, nearest_position(space.grids[n])) for n in summary.others}
    at = {name: space.grids[name].at(np.array(i)).item() for name, i in positions.items()}
    nominal = at | {name: nominal_point[name] for name in at if name not in centre}

    def passing(gains: np.ndarray) -> Columns:
        """By test, which of these gains pass on all cases and draws."""
        line = space.with_parameters(**dict.fromkeys(space.grids, 0))
        values = line.values(np.tile(np.arange(space.repeats), len(gains)))
        count = len(gains) * space.repeats
        values |= {name: np.full(count, float(value)) for name, value in at.items()}
        table = evaluate(values | {gain: np.repeat(gains, space.repeats)}, count)
        passed = tests_passed(with_verdicts(table))
        return {test: flags.reshape(len(gains), -1).all(1) for test, flags in passed.items()}

    on_grid = np.allclose(list(at.values()), list(nominal.values()), 1e-12, 0)
    if grid.count <= budget and not on_grid:
        at = nominal
        passed = passing(grid.all())
    else:
        failures = summary.failures.reshape(*summary.shape, -1)[tuple(positions.values())]
        passed = {test: failures & FAILS[test] == 0 for test in summary.tests}
    found = {test: intervals(grid, flags) for test, flags in passed.items()}
    ends = [
        end
        for test, parts in found.items()
        for part in parts[:_MOST_INTERVALS]
        for end in _ends(test, part)
        if end.outside is not None
    ]
    affordable = len(ends) * _PROBES * _USUAL_ROUNDS <= budget
    refines = ends and affordable and not is_whole
    boundaries = _narrowed(ends, passing) if refines else {}

    def span(test: str, part: Interval) -> Span:
        low, high = _ends(test, part)
        values = (boundaries.get(end, end.inside) for end in (low, high))
        return Span(next(values), next(values), low in boundaries, high in boundaries, part.cut_off)

    spans = {test: [span(test, part) for part in parts] for test, parts in found.items()}
    return Slice(at, [], spans, only_grid=False)


def _ends(test: str, part: Interval) -> tuple[_End, _End]:
    largest = max(abs(part.low), abs(part.high))
    return _End(test, part.low, part.below, largest), _End(test, part.high, part.above, largest)


def _narrowed(ends: list[_End], passing: Callable[[np.ndarray], Columns]) -> dict[_End, float]:
    """Narrow each bracket to its boundary. A round tries several gains in each, as one batch.

    The gains are spaced evenly up to the end's scale, and by ratios beyond it, as the next value on
    a grid may be a million times the boundary.
    """
    brackets = np.array([(end.inside, end.outside) for end in ends], float)
    steps = np.abs(brackets[:, 1] - brackets[:, 0])
    scales = np.clip([end.largest or np.inf for end in ends], 1e-300 * steps, steps)[:, None]
    for _ in range(_MOST_ROUNDS):
        inside, outside = np.arcsinh(brackets / scales).T
        probes = scales * np.sinh(np.linspace(inside, outside, _PROBES + 2, axis=1))
        passed = passing(probes[:, 1:-1].ravel())
        for index, end in enumerate(ends):
            first = np.argmin(np.append(passed[end.test].reshape(len(ends), -1)[index], False))
            brackets[index] = probes[index, first : first + 2]
        middles, zero = brackets.mean(1), (np.abs(brackets) < _NEAR_ZERO * scales).all(1)
        if (zero | (np.ptp(brackets, axis=1) <= _WIDTH * np.abs(middles))).all():
            break
    return dict(zip(ends, np.where(zero, 0.0, middles).tolist()))
