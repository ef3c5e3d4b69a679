"""One chunk of a sweep, reduced to what its `Summary` needs.

Whoever computes a chunk tallies it. A tally names each place in the summary that the chunk touches
only once, and tallies can be merged in any order.
"""

from typing import NamedTuple

import numpy as np

from ilcjax.core.status import STATUS_WORDS
from ilcjax.engine.space import Space
from ilcjax.findings.designs import Worst, flat_index
from ilcjax.metrics import columns, safety, verdicts
from ilcjax.metrics.columns import REGIONS, Columns

_TESTS = [*(threshold.verdict for threshold in columns.THRESHOLDS.values()), "never_grows"]
FAILS = {test: 1 << position for position, test in enumerate(_TESTS)}  # the bits of `failures`
FAILURE_TYPE = np.min_scalar_type(sum(FAILS.values()))

_SCATTERED = 4000  # rows that are kept for scatter plots


class Transient(NamedTuple):
    """The largest growth in any sample that converges, and that sample's row."""

    growth: float
    row: dict[str, float]


class Layout(NamedTuple):
    """The grid axes by which a summary groups the rows. `Summary` describes them."""

    design: list[str]
    gain: str | None
    others: list[str]


class Entries(NamedTuple):
    """Some entries of an array, by their places when it is flattened. No place comes twice."""

    places: np.ndarray
    values: np.ndarray


class Kept(NamedTuple):
    """A few of the table's rows, with their numbers."""

    rows: np.ndarray
    table: Columns


class Tally(NamedTuple):
    """A chunk's share of the attributes of `Summary` with the same names.

    Attributes:
        designs: The indices of the chunk's designs, whose samples `worst` has.
        spread: Its rows among those for the scatter plots.
        firsts: Its first row of each region.
        transient: Its largest growth above 1, with the number of that row.
    """

    rows: int
    known: set[str]
    tests: list[str]
    failures: Entries
    line_counts: Entries
    status_counts: np.ndarray
    unsafe_by_case: Entries
    slow_rows: int
    refuted_rows: int
    growing_rows: int
    designs: np.ndarray
    worst: Worst
    spread: Kept
    firsts: dict[int, Kept]
    transient: tuple[Transient, int] | None


def tally_of(space: Space, layout: Layout, rows: np.ndarray, chunk: Columns) -> Tally:
    """Reduce a chunk.

    Args:
        space: The sweep's space.
        layout: The summary's axes.
        rows: The number of each of the chunk's rows in the table, in any order.
        chunk: Its columns.

    Returns:
        What `Summary.merge` takes.
    """
    chunk, count, positions = verdicts.with_verdicts(chunk), len(rows), space.positions(rows)
    results = space.results_in(chunk)
    passed, refuted = verdicts.tests_passed(results), safety.is_refuted(chunk)
    line = flat_index(space, positions, layout.others, count)
    point = line * space.grids[layout.gain].count + positions[layout.gain] if layout.gain else line
    designs, design = _distinct(flat_index(space, positions, layout.design, count))
    worst = Worst(len(designs))
    worst.add(design, results)

    def kept(which: np.ndarray) -> Kept:
        return Kept(rows[which], {name: column[which] for name, column in chunk.items()})

    cells = cases = np.zeros(0, np.int64)
    firsts = {}
    if "region" in chunk:
        cells = line * len(REGIONS) + chunk["region"]
        for region in np.flatnonzero(np.bincount(chunk["region"])).tolist():
            own = np.flatnonzero(chunk["region"] == region)
            firsts[region] = kept(own[[rows[own].argmin()]])
    if space.cases and (test := strictest(list(passed))):
        cases = rows[~passed[test] | refuted] % space.repeats // space.draws
    growing_rows, transient = _transients(rows, chunk)
    return Tally(
        rows=count,
        known=set(results),
        tests=list(passed),
        failures=_failures(point, passed),
        line_counts=_counted(cells),
        status_counts=np.bincount(chunk["status"], minlength=len(STATUS_WORDS)),
        unsafe_by_case=_counted(cases),
        slow_rows=int(verdicts.learns_slowly(chunk["norm2"]).sum()) if "norm2" in chunk else 0,
        refuted_rows=int(safety.is_only_refuted(chunk).sum()) if refuted.any() else 0,
        growing_rows=growing_rows,
        designs=designs,
        worst=worst,
        spread=kept(np.flatnonzero(np.isin(rows, space.spread(_SCATTERED)))),
        firsts=firsts,
        transient=transient,
    )


def strictest(tests: list[str]) -> str | None:
    """The strictest of the main tests among these."""
    return next((test for test in ("robust", "monotonic", "converges") if test in tests), None)


def _failures(point: np.ndarray, passed: Columns) -> Entries:
    """The bits of the tests that fail at each point, for the points at which any does."""
    places, place = _distinct(point)
    bits = np.zeros(len(places), FAILURE_TYPE)
    for test, flags in passed.items():
        bits[place[~flags]] |= FAILS[test]
    return Entries(places[bits > 0], bits[bits > 0])


def _transients(rows: np.ndarray, chunk: Columns) -> tuple[int, tuple[Transient, int] | None]:
    """How many rows converge but still grow, and the first of those that grow most."""
    growth = chunk.get("norm2")
    if {"error_peak", "error_initial"} <= set(chunk):
        with np.errstate(all="ignore"):
            growth = chunk["error_peak"] / chunk["error_initial"]
    if growth is None or "converges" not in chunk:
        return 0, None
    growing = int((chunk["converges"] & verdicts.still_grows(chunk)).sum())
    growth = np.where(chunk["converges"] & ~np.isnan(growth), growth, -1)
    tied = np.flatnonzero(growth == growth.max())
    at = tied[rows[tied].argmin()]
    values = {name: column[at].item() for name, column in chunk.items()}
    return growing, (Transient(growth[at], values), int(rows[at])) if growth[at] > 1 else None


def _distinct(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct numbers, and the place of each number among them."""
    order = np.argsort(numbers, kind="stable")  # which is quick on a grid's long rising runs
    rising = numbers[order]
    is_new = np.diff(rising, prepend=-1) > 0
    places = np.empty_like(order)
    places[order] = np.cumsum(is_new) - 1
    return _narrow(rising[is_new]), places


def _counted(numbers: np.ndarray) -> Entries:
    distinct, places = _distinct(numbers)
    return Entries(distinct, _narrow(np.bincount(places)))


def _narrow(numbers: np.ndarray) -> np.ndarray:
    """In the smallest signed type that holds them, as they may cross a network."""
    return numbers.astype(np.min_scalar_type(-1 - int(numbers.max(initial=0))))
