"""regions.csv, and the tables of a page.

regions.csv answers "which gains may I use?". It has a row for each combination of the axes other
than the gain. For each test, `intervals` lists all the gains that pass, and `from`, `to` and
`cut_off` describe the longest interval.

A page's tables use words and few digits. The CSV and JSON files keep the exact figures.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ilcjax.findings.intervals import Interval, intervals
from ilcjax.findings.summary import Summary
from ilcjax.findings.tally import FAILS
from ilcjax.metrics.columns import COLUMNS, REGIONS, THRESHOLDS, Row
from ilcjax.metrics.history import History
from ilcjax.report.phrases import distinct, number, percent

# How a sentence words each test.
TESTS = {threshold.verdict: threshold.wording for threshold in THRESHOLDS.values()}
TESTS["never_grows"] = COLUMNS["never_grows"].label
CUT_OFF = "*"  # marks the end of an interval at which the grid ends
_LISTED_INTERVALS = 4  # in one cell of a page's table
_LONG_LABELS = {
    "rho": "ρ, the spectral radius (converges below 1)",
    "norm2": "‖M‖₂ (monotonic below 1)",
    "error_initial": "initial error, ‖e‖₂",
    "error_final": "final error, ‖e‖₂",
    "error_peak": "peak error, ‖e‖₂",
}
_PARTS = ("from", "to", "cut_off", "intervals")
_EXACT_INTEGERS = 1e15  # below this, a whole float64 is an exact integer


def header(summary: Summary) -> list[str]:
    """Return the names of the columns of regions.csv."""
    by_test = [f"{test}_{part}" for test in _tests(summary) for part in _PARTS]
    return [*summary.others, "parameter", *by_test, *(f"share_{name}" for name in REGIONS)]


def rows(summary: Summary) -> Iterator[list[object]]:
    """Yield the rows of regions.csv."""
    grids = summary.space.grids
    for line in range(len(summary.failures)):
        positions = np.unravel_index(line, summary.shape) if summary.shape else ()
        values = [
            grids[name].at(np.array(at)).item() for name, at in zip(summary.others, positions)
        ]
        row = [int(v) if v % 1 == 0 and abs(v) < _EXACT_INTEGERS else v for v in values]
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
    """Return the tests that regions.csv has columns for."""
    shown = {"converges", "monotonic", *summary.tests}
    if "never_grows" not in summary.known:  # it follows from norm2, but was not asked for
        shown.discard("never_grows")
    return [test for test in FAILS if test in shown]


class Table(NamedTuple):
    """A page's table. `marked` holds the positions of the rows to highlight."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    marked: Sequence[int] = ()


def of_regions(summary: Summary, most: int, through_pick: bool) -> Table:
    """Return about `most` evenly spread rows of regions.csv.

    With `through_pick`, those that hold the pick are marked and come first.
    """
    count, grids = len(summary.failures), summary.space.grids
    lines = np.linspace(0, count - 1, min(count, most)).astype(int)
    centre = {n: at for n, at in summary.centre.items() if through_pick and n in summary.others}
    if centre:
        own = np.ravel_multi_index([centre.get(name, 0) for name in summary.others], summary.shape)
        lines = np.union1d(lines, own)
    positions = dict(zip(summary.others, np.unravel_index(lines, summary.shape or (1,))))
    columns = [distinct(grids[name].at(at).tolist()) for name, at in positions.items()]
    header, gain = list(summary.others), str(summary.gain)
    for test in summary.tests:
        if test != "never_grows" or test in summary.known or summary.has_marginal_gains:
            header.append(f"{TESTS[test]} for {gain}")
            passing = (summary.failures[line] & FAILS[test] == 0 for line in lines)
            columns.append([_intervals(intervals(grids[gain], flags)) for flags in passing])
    counts = summary.line_counts[lines]
    for code in np.flatnonzero(counts.any(0)):
        header.append(f"share {REGIONS[code]}")
        columns.append([percent(row[code], row.sum()) if row[code] else "0%" for row in counts])
    rows = list(zip(*columns))
    if not centre:
        return Table(header, rows)
    on_pick = np.all([positions[name] == at for name, at in centre.items()], 0)
    order = np.argsort(~on_pick, kind="stable")
    return Table(header, [rows[row] for row in order], range(on_pick.sum()))


def of_figures(row: Row, history: History | None) -> Table:
    """Return one sample's columns, apart from those that have no value."""
    rows = []
    for name, value in row.items():
        label = _LONG_LABELS.get(name, COLUMNS[name].label if name in COLUMNS else name)
        if text := cell_text(value):
            rows.append([label, text, name])
    if history is not None and "error_final" in row:
        first, last = np.asarray(history.error_norm)[[0, -1]] / np.sqrt(history.reference.size)
        rows.append(["RMS error, first and last trial", f"{first:.3g}, {last:.3g}", ""])
    return Table(("figure", "value", "name in summary.json"), rows)


def cell_text(value: object) -> str:
    """Write a value for a table. None and NaN give an empty cell."""
    if value is None or (isinstance(value, float) and np.isnan(value)):
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    return number(value, 4) if isinstance(value, float) else str(value)


def _intervals(found: list[Interval]) -> str:
    texts = []
    for part in found[:_LISTED_INTERVALS]:
        low, high = distinct([part.low, part.high])
        if part.points == 1:
            texts.append(low + CUT_OFF if part.cut_off else low)
            continue
        if part.below is None:
            low += CUT_OFF
        if part.above is None:
            high += CUT_OFF
        texts.append(f"{low} to {high}")
    if len(found) > _LISTED_INTERVALS:
        texts.append(f"and {len(found) - _LISTED_INTERVALS:,} more")
    return ", ".join(texts) or "none"
