"""Everything that is said about a sweep, gathered a chunk at a time in bounded memory."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property

import numpy as np

from ilcjax.core.status import STATUS_WORDS, Status
from ilcjax.engine.space import Space
from ilcjax.findings.designs import Designs, flat_index, zeros
from ilcjax.findings.raster import Raster
from ilcjax.findings.tally import (
    FAILS,
    FAILURE_TYPE,
    Kept,
    Layout,
    Tally,
    Transient,
    strictest,
    tally_of,
)
from ilcjax.metrics import verdicts
from ilcjax.metrics.columns import REGIONS, UNKNOWN, Columns


@dataclasses.dataclass(frozen=True)
class StoredTable:
    """Chunks that are read afresh whenever they are gone through. `read` takes the first row."""

    read: Callable[[int], Iterator[Columns]]

    def __iter__(self) -> Iterator[Columns]:
        return self.read(0)


class Summary:
    """A sweep's table, reduced.

    What depends on the best design reads the table again, so `chunks` must allow a second pass.
    If it `awaits_tallies`, there is no first pass, and the caller must `merge` every chunk's tally.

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
        awaits_tallies: bool = False,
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
        self.failures = zeros((lines, points), FAILURE_TYPE)
        self.line_counts = zeros((lines, len(REGIONS)), np.int64)
        self.status_counts = np.zeros(len(STATUS_WORDS), np.int64)
        self.known: set[str] = set()
        self.tests: list[str] = []
        self.transient: Transient | None = None
        self.rows = self.slow_rows = self.refuted_rows = self.growing_rows = 0
        self.designs = Designs(space, self.design)
        self.unsafe_by_case = np.zeros(space.repeats // space.draws, np.int64)
        self.layout = Layout(self.design, self.gain, self.others)
        self._spread: list[Kept] = []
        self._firsts: dict[int, Kept] = {}
        self._transient_row = 0
        for chunk in () if awaits_tallies else chunks:
            rows = self.rows + np.arange(len(chunk["status"]))
            self.merge(tally_of(space, self.layout, rows, chunk))

    def merge(self, tally: Tally) -> None:
        """Take in a chunk's tally. Their order does not matter: a tie goes to the earlier row."""
        self.known, self.tests = tally.known, tally.tests
        self.rows += tally.rows
        self.slow_rows += tally.slow_rows
        self.refuted_rows += tally.refuted_rows
        self.growing_rows += tally.growing_rows
        self.status_counts += tally.status_counts
        self.failures.reshape(-1)[tally.failures.places] |= tally.failures.values
        self.line_counts.reshape(-1)[tally.line_counts.places] += tally.line_counts.values
        self.unsafe_by_case[tally.unsafe_by_case.places] += tally.unsafe_by_case.values
        self.designs.merge(tally.designs, tally.worst)
        if tally.spread.rows.size:
            self._spread.append(tally.spread)
        for region, first in tally.firsts.items():
            if first.rows[0] <= self._firsts.get(region, first).rows[0]:
                self._firsts[region] = first
        if tally.transient:
            found, row = tally.transient
            largest = self.transient.growth if self.transient else 0
            if (found.growth, -row) > (largest, -self._transient_row):
                self.transient, self._transient_row = found, row

    @cached_property
    def scattered(self) -> Columns:
        """A few thousand rows from all over the table, with some of every region."""
        kept = [*self._spread, *self._firsts.values()]
        order = np.unique(np.concatenate([one.rows for one in kept]), return_index=True)[1]
        return {
            name: np.concatenate([one.table[name] for one in kept])[order] for name in kept[0].table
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
        return strictest(self.tests)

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

    def reread(self, designs: np.ndarray | None = None) -> Iterator[tuple[Columns, Columns]]:
        """Each chunk's positions along the axes, and its columns with their verdicts.

        Given the indices of some `designs`, it may leave out the rows before any of theirs.
        """
        start = 0
        chunks: Iterable[Columns] = self._chunks
        if designs is not None and isinstance(self._chunks, StoredTable):
            start = self._first_row(designs)
            chunks = self._chunks.read(start)
        for chunk in chunks:
            rows = start + np.arange(len(chunk["status"]))
            start += len(rows)
            yield self.space.positions(rows), verdicts.with_verdicts(chunk)

    def _first_row(self, designs: np.ndarray) -> int:
        positions = dict.fromkeys(self.space.grids, np.zeros_like(designs))
        for name in reversed(self.design):
            designs, positions[name] = np.divmod(designs, self.space.grids[name].count)
        points = flat_index(self.space, positions, self.space.grids, len(designs))
        return int(points.min()) * self.space.repeats if points.size else 0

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
