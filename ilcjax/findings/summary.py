"""Everything that is said about a sweep, gathered a chunk at a time in bounded memory."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ilcjax.core.status import STATUS_WORDS, Status
from ilcjax.engine.space import Space
from ilcjax.findings.designs import Designs, flat_index, zeros
from ilcjax.findings.raster import Raster
from ilcjax.metrics import columns, safety, verdicts
from ilcjax.metrics.columns import REGIONS, UNKNOWN, Columns

_TESTS = [*(threshold.verdict for threshold in columns.THRESHOLDS.values()), "never_grows"]
FAILS = {test: 1 << position for position, test in enumerate(_TESTS)}  # the bits of `failures`

_SCATTERED = 4000  # rows that are kept for scatter plots


@dataclasses.dataclass(frozen=True)
class StoredTable:
    """Chunks that are read afresh whenever they are gone through."""

    read: Callable[[], Iterator[Columns]]

    def __iter__(self) -> Iterator[Columns]:
        return self.read()


class Transient(NamedTuple):
    """The largest growth in any sample that converges, and that sample's row."""

    growth: float
    row: dict[str, float]


class Summary:
    """A sweep's table, reduced.

    What depends on the best design reads the table again, so `chunks` must allow a second pass.

    Attributes:
        gains: The swept parameters that the law and its filter use.
        design: The grid axes that the user chooses. By default, those among the gains.
        conditions: The other grid axes. A design must be safe on all of their values.
        gains_are_drawn: Whether the design varies only at random, so that none can be picked.
        designs: The worst of each design's samples.
        gain: The axis that intervals run along. A line of the grid runs along it, at one
            value of each of the `others`.
        known: The table's columns, with the verdicts that follow from them.
        tests: Those of `FAILS` that the table can show.
        failures: For each line and gain, the bits of the tests that some draw fails.
        line_counts: For each line, the number of samples in each region.
        scattered: A few thousand rows from all over the table, with some of every region.
        unsafe_by_case: For each combination of the cases, how many samples are not safe.
        refuted_rows: How many pass on a fitted model, but not on its measured response.
        slow_rows: How many samples have a norm that only a theorem puts below 1.
        growing_rows: How many converge, but have an error that still grows in the last trial.
    """

    def __init__(
        self,
        space: Space,
        gains: Iterable[str],
        chunks: list[Columns] | StoredTable,
        design: Iterable[str] | None = None,
    ) -> None:
        self.space, self._chunks, grids = space, chunks, space.grids
        self.gains = [name for name in gains if name in space.swept]
        chosen = self.gains if design is None else list(design)
        self.design = [name for name in chosen if name in grids]
        self.conditions = [n for n in grids if n not in self.design and grids[n].count > 1]
        self.gains_are_drawn = not self.design and any(name in space.randoms for name in chosen)
        first = [name for name in self.gains if name in grids] or self.design
        by_preference = [*first, *(name for name in grids if name != "horizon"), *grids]
        self.gain = by_preference[0] if by_preference else None
        self.others = [name for name in grids if name != self.gain]
        self.shape = tuple(grids[name].count for name in self.others)
        lines, points = math.prod(self.shape), grids[self.gain].count if self.gain else 1
        self.failures = zeros((lines, points), np.min_scalar_type(sum(FAILS.values())))
        self.line_counts = zeros((lines, len(REGIONS)), np.int64)
        self.status_counts = np.zeros(len(STATUS_WORDS), np.int64)
        self.known: set[str] = set()
        self.tests: list[str] = []
        self.transient: Transient | None = None
        self.rows = self.slow_rows = self.refuted_rows = self.growing_rows = 0
        self.designs = Designs(space, self.design)
        self.unsafe_by_case = np.zeros(space.repeats // space.draws, np.int64)
        self._kept: list[Columns] = []
        self._spread = space.spread(_SCATTERED)
        self._seen = np.zeros(len(REGIONS), bool)
        for chunk in chunks:
            self._add(verdicts.with_verdicts(chunk))
        self.scattered = {
            name: np.concatenate([c[name] for c in self._kept]) for name in self._kept[0]
        }

    @property
    def region_counts(self) -> np.ndarray:
        return np.asarray(self.line_counts.sum(0))

    @property
    def samples_per_design(self) -> int:
        return self.space.size // self.designs.count

    @property
    def has_marginal_gains(self) -> bool:
        """Whether some line has several gains that never grow, yet are not monotonic."""
        if not {"never_grows", "monotonic"} <= set(self.tests):
            return "never_grows" in self.tests
        marginal = self.failures & (FAILS["never_grows"] | FAILS["monotonic"]) == FAILS["monotonic"]
        return bool(marginal.sum(1).max() >= min(3, marginal.shape[1] // 2 + 1))

    @property
    def safety_test(self) -> str | None:
        """The strictest of the main tests that the table can show."""
        tests = ("robust", "monotonic", "converges")
        return next((test for test in tests if test in self.tests), None)

    @property
    def centre(self) -> dict[str, int]:
        """The positions of the leading design, through which slices go."""
        return self.designs.positions(self.designs.leader)

    @cached_property
    def raster(self) -> Raster:
        """The cells of the map."""
        raster = Raster(self.space, [self.gain, *self.others] if self.gain else [], self.centre)
        for positions, chunk in self.reread():
            raster.add(positions, self.space.results_in(chunk))
        return raster

    def reread(self) -> Iterator[tuple[Columns, Columns]]:
        """Each chunk's positions along the axes, and its columns with their verdicts."""
        start = 0
        for chunk in self._chunks:
            rows = start + np.arange(len(chunk["status"]))
            start += len(rows)
            yield self.space.positions(rows), verdicts.with_verdicts(chunk)

    def typical_samples(self) -> dict[str, dict[str, float]]:
        """For each region, a sample from its middle."""
        table, found = self.scattered, {}
        simulable = np.isin(table["status"], (Status.OK, Status.OVERFLOW))
        for region in np.unique(table.get("region", [])).tolist():
            rows = np.flatnonzero((table["region"] == region) & simulable)
            if rows.size and region != UNKNOWN:
                ranks = [np.argsort(np.argsort(table[name][rows])) for name in self.space.swept]
                row = rows[np.argmin(sum(np.abs(rank - len(rows) / 2) for rank in ranks))]
                found[REGIONS[region]] = {
                    name: table[name][row].item() for name in self.space.swept
                }
        return found

    def _add(self, chunk: Columns) -> None:
        results = self.space.results_in(chunk)
        count, passed = len(chunk["status"]), verdicts.tests_passed(results)
        rows = np.arange(self.rows, self.rows + count)
        self.rows, self.known, self.tests = self.rows + count, set(results), list(passed)
        positions = self.space.positions(rows)
        line = flat_index(self.space, positions, self.others, count)
        point = line * self.failures.shape[1] + positions.get(self.gain or "", 0)
        for test, flags in passed.items():
            self.failures.reshape(-1)[point[~flags]] |= FAILS[test]
        self.status_counts += np.bincount(chunk["status"], minlength=len(STATUS_WORDS))
        if "region" in chunk:
            np.add.at(self.line_counts.reshape(-1), line * len(REGIONS) + chunk["region"], 1)
        if "norm2" in chunk:
            self.slow_rows += int(verdicts.learns_slowly(chunk["norm2"]).sum())
        refuted = safety.is_refuted(chunk)
        if refuted.any():
            self.refuted_rows += int(safety.is_only_refuted(chunk).sum())
        if self.space.cases and self.safety_test:
            unsafe = ~passed[self.safety_test] | refuted
            cases = rows[unsafe] % self.space.repeats // self.space.draws
            self.unsafe_by_case += np.bincount(cases, minlength=len(self.unsafe_by_case))
        self._keep_some(chunk, rows)
        self.designs.add(flat_index(self.space, positions, self.design, count), results)
        self._follow_transients(chunk)

    def _keep_some(self, chunk: Columns, rows: np.ndarray) -> None:
        kept = self._spread[(self._spread >= rows[0]) & (self._spread <= rows[-1])] - rows[0]
        if "region" in chunk:
            present = np.bincount(chunk["region"], minlength=len(REGIONS)) > 0
            new = np.flatnonzero(present & ~self._seen)
            firsts = [np.argmax(chunk["region"] == region) for region in new]
            kept, self._seen = np.union1d(kept, firsts).astype(int), self._seen | present
        if kept.size:
            self._kept.append({name: column[kept] for name, column in chunk.items()})

    def _follow_transients(self, chunk: Columns) -> None:
        growth = chunk.get("norm2")
        if {"error_peak", "error_initial"} <= set(chunk):
            with np.errstate(all="ignore"):
                growth = chunk["error_peak"] / chunk["error_initial"]
        if growth is None or "converges" not in chunk:
            return
        self.growing_rows += int((chunk["converges"] & verdicts.still_grows(chunk)).sum())
        growth = np.where(chunk["converges"] & ~np.isnan(growth), growth, -1)
        row = int(growth.argmax())
        if growth[row] > (self.transient.growth if self.transient else 1):
            values = {name: column[row].item() for name, column in chunk.items()}
            self.transient = Transient(growth[row], values)
