"""The region table: which gains may I use?

It has a row for each line of the sweep. For each test, `intervals` lists all the gains that pass.
`from`, `to` and `cut_off` describe the longest interval.
"""

from collections.abc import Iterator

import numpy as np

from ilcjax.findings.intervals import intervals
from ilcjax.findings.summary import FAILS, Summary
from ilcjax.metrics.regions import REGIONS

_PARTS = ("from", "to", "cut_off", "intervals")


def header(summary: Summary) -> list[str]:
    by_test = [f"{test}_{part}" for test in _tests(summary) for part in _PARTS]
    return [*summary.others, "parameter", *by_test, *(f"share_{name}" for name in REGIONS)]


def rows(summary: Summary) -> Iterator[list[object]]:
    grids = summary.space.grids
    for line in range(len(summary.failures)):
        positions = np.unravel_index(line, summary.shape) if summary.shape else ()
        values = [
            grids[name].at(np.array(at)).item() for name, at in zip(summary.others, positions)
        ]
        row = [int(value) if value % 1 == 0 and abs(value) < 1e15 else value for value in values]
        row.append(summary.gain)
        for test in _tests(summary):
            cells = _cells(summary, line, test)
            row += [cells.get(part) for part in _PARTS]
        counts = summary.line_counts[line]
        yield row + ((counts / counts.sum()).tolist() if counts.any() else [None] * len(REGIONS))


def _cells(summary: Summary, line: int, test: str) -> dict[str, object]:
    if not summary.gain or test not in summary.tests:
        return {}
    found = intervals(summary.space.grids[summary.gain], summary.failures[line] & FAILS[test] == 0)
    if not found:
        return {"intervals": "none"}
    longest = max(found, key=lambda interval: interval.points)
    listed = " ".join(f"[{part.low:.10g} to {part.high:.10g}]" for part in found)
    return dict(zip(_PARTS, (longest.low, longest.high, longest.cut_off, listed)))


def _tests(summary: Summary) -> list[str]:
    """The first two always have columns, and `never_grows` only if it was asked for."""
    shown = {"converges", "monotonic", *summary.tests} - ({"never_grows"} - summary.known)
    return [test for test in FAILS if test in shown]
