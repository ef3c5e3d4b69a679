"""A page's tables, in words and few digits. The CSV and JSON files keep the exact figures."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ilcjax.findings.intervals import Interval, intervals
from ilcjax.findings.summary import FAILS, Summary
from ilcjax.metrics.column import Row
from ilcjax.metrics.columns import COLUMNS, THRESHOLDS
from ilcjax.metrics.history import History
from ilcjax.metrics.regions import REGIONS
from ilcjax.report.phrases import distinct, number, percent

TESTS = {threshold.verdict: threshold.wording for threshold in THRESHOLDS.values()}
TESTS["never_grows"] = COLUMNS["never_grows"].label
CUT_OFF = "*"
_LISTED_INTERVALS = 4
_MEANINGS = {
    "rho": "ρ, the spectral radius (converges below 1)",
    "norm2": "‖M‖₂ (monotonic below 1)",
    "error_initial": "initial error, ‖e‖₂",
    "error_final": "final error, ‖e‖₂",
    "error_peak": "peak error, ‖e‖₂",
}


class Table(NamedTuple):
    """`marked` holds the positions of the rows to stress."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    marked: Sequence[int] = ()


def of_regions(summary: Summary, most: int, through_pick: bool) -> Table:
    """At most about `most` lines of regions.csv, and with `through_pick` one of the pick's."""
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
    """One sample's columns, but for those that it lacks."""
    rows = []
    for name, value in row.items():
        label = _MEANINGS.get(name, COLUMNS[name].label if name in COLUMNS else name)
        if value is not None and value == value:
            rows.append([label, cell_text(value), name])
    if history is not None and "error_final" in row:
        first, last = np.asarray(history.error_norm)[[0, -1]] / np.sqrt(history.reference.size)
        rows.append(["RMS error, first and last trial", f"{first:.3g}, {last:.3g}", ""])
    return Table(("figure", "value", "name in summary.json"), rows)


def cell_text(value: object) -> str:
    if value is None or value != value:
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    return number(value, 4) if isinstance(value, float) else str(value)


def _intervals(found: list[Interval]) -> str:
    texts = []
    for part in found[:_LISTED_INTERVALS]:
        low, high = distinct([part.low, part.high])
        if part.points == 1:
            texts.append(low + CUT_OFF * bool(part.cut_off))
        else:
            texts.append(
                f"{low}{CUT_OFF * (part.below is None)} to {high}{CUT_OFF * (part.above is None)}"
            )
    more = [f"and {len(found) - len(texts):,} more"] * (len(found) > len(texts))
    return ", ".join(texts + more) or "none"
