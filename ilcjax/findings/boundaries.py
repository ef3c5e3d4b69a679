"""The ends of the safe intervals at the nominal plant, found more finely than the grid."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ilcjax.engine.job import Job
from ilcjax.findings.intervals import Interval, Slice, Span, intervals, nearest_position
from ilcjax.findings.summary import FAILS, Summary
from ilcjax.metrics.column import Columns
from ilcjax.metrics.verdicts import tests_passed, with_verdicts

_PROBES = 15  # in each bracket, in each round
_USUAL_ROUNDS, _MOST_ROUNDS = 5, 12
_WIDTH = 1e-6  # of a final bracket, relative to the boundary
_NEAR_ZERO = 1e-4  # of an end's scale; a boundary below this is given as zero
_MOST_INTERVALS = 3
_LEAST_SECONDS, _SHARE_OF_SWEEP = 2.0, 0.1


class _End(NamedTuple):
    """Neighbouring gains on the grid, of which one passes the test and one does not.

    `largest` is the size of the largest gain in the interval that ends here.
    """

    test: str
    inside: float
    outside: float | None
    largest: float


def nominal_slice(summary: Summary, job: Job) -> Slice:
    """Through the leading design, with the other axes at their nominal values.

    It spends little beside the sweep; where that is too little, it keeps to the grid.
    """
    space, gain = summary.space, str(summary.gain)
    grid = space.grids[gain]
    budget = max(_LEAST_SECONDS / job.seconds_per_row, _SHARE_OF_SWEEP * space.size) / space.repeats
    centre = summary.centre
    positions = {n: centre.get(n, nearest_position(space.grids[n])) for n in summary.others}
    at = {name: space.grids[name].at(np.array(i)).item() for name, i in positions.items()}
    nominal = at | {name: job.template.nominal_point[name] for name in at if name not in centre}

    def passing(gains: np.ndarray) -> Columns:
        """By test, which of these gains pass on all cases and draws."""
        line = space.with_parameters(**dict.fromkeys(space.grids, 0))
        values = line.values(np.tile(np.arange(space.repeats), len(gains)))
        count = len(gains) * space.repeats
        values |= {name: np.full(count, float(value)) for name, value in at.items()}
        table = job.evaluate(values | {gain: np.repeat(gains, space.repeats)}, count)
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
    refines = ends and affordable and gain not in job.template.whole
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
    """Each round tries several gains in every bracket, as one batch.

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
