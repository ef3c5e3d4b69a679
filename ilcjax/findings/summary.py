"""Everything that is said about a sweep, gathered a chunk at a time in bounded memory."""

import math
import tempfile
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ilcjax.core.status import STATUS_WORDS, Status
from ilcjax.engine.space import Space
from ilcjax.findings.raster import Raster
from ilcjax.metrics import columns, verdicts
from ilcjax.metrics.column import Columns
from ilcjax.metrics.regions import REGIONS, UNKNOWN

_TESTS = [*(threshold.verdict for threshold in columns.THRESHOLDS.values()), "never_grows"]
FAILS = {test: 1 << position for position, test in enumerate(_TESTS)}  # the bits of `failures`

_SCATTERED = 4000
_IN_MEMORY = 32 << 20


class Pick(NamedTuple):
    """The safe design whose worst `score`, a column's name, has the least `value`.

    `limiting` is its sample with the largest norm, or without norms the one with the worst score.
    """

    values: dict[str, float]
    score: str
    value: float
    monotonic: bool
    limiting: dict[str, float]


class Transient(NamedTuple):
    """The largest growth in any sample that converges, and that sample's row."""

    growth: float
    row: dict[str, float]


class Summary:
    """A sweep's table, reduced.

    Attributes:
        gains: The swept parameters that the law and its filter use.
        design: The grid axes that the user chooses. The rest are what the plant may turn out as.
        gain: The axis that intervals run along. A line is one value of all the `others`.
        known: The table's columns, with the verdicts that follow from them.
        tests: Those of `FAILS` that the table can show.
        failures: For each line and gain, the bits of the tests that some draw fails.
        line_counts: For each line, the number of samples in each region.
        raster: The cells of the map.
        scattered: A few thousand rows from all over the table, with some of every region.
        unsafe_by_case: For each combination of the cases, how many samples are not safe.
        doubted_rows: How many are monotonic, but fail the z-domain test.
        slow_rows: How many samples have a norm that only a theorem puts below 1.
        growing_rows: How many converge, but have an error that still grows in the last trial.
    """

    def __init__(self, space: Space, gains: Iterable[str], chunks: Iterable[Columns]) -> None:
        self.space, grids = space, space.grids
        self.gains = [name for name in gains if name in space.swept]
        self.design = [name for name in self.gains if name in grids]
        self.gain = next(iter([*self.design, *(n for n in grids if n != "horizon"), *grids]), None)
        self.others = [name for name in grids if name != self.gain]
        self.design = self.design or ([self.gain] if self.gain else [])
        self.shape = tuple(grids[name].count for name in self.others)
        lines, points = math.prod(self.shape), grids[self.gain].count if self.gain else 1
        self.failures = _zeros((lines, points), np.min_scalar_type(sum(FAILS.values())))
        self.line_counts = _zeros((lines, len(REGIONS)), np.int64)
        self.status_counts = np.zeros(len(STATUS_WORDS), np.int64)
        self.raster = Raster(space, [self.gain, *self.others] if self.gain else [])
        self.known: set[str] = set()
        self.tests: list[str] = []
        self.transient: Transient | None = None
        self.rows = self.slow_rows = self.doubted_rows = self.growing_rows = 0
        designs = (math.prod(grids[name].count for name in self.design),)
        self._score: str | None = None
        self._worst_scores = _zeros(designs, np.float32)
        self._limiting_norms, self._limiting_rows = (
            _zeros(designs, float),
            _zeros(designs, np.int64),
        )
        self.unsafe_by_case = np.zeros(space.repeats // space.draws, np.int64)
        self._not_monotonic = _zeros(designs, bool)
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
    def has_marginal_gains(self) -> bool:
        """Whether some line has several gains that never grow, yet are not monotonic."""
        if not {"never_grows", "monotonic"} <= set(self.tests):
            return "never_grows" in self.tests
        marginal = self.failures & (FAILS["never_grows"] | FAILS["monotonic"]) == FAILS["monotonic"]
        return bool(marginal.sum(1).max() >= min(3, marginal.shape[1] // 2 + 1))

    @property
    def safety_test(self) -> str | None:
        """The strictest of the two main tests that the table can show."""
        return next((test for test in ("monotonic", "converges") if test in self.tests), None)

    def best(self) -> Pick | None:
        if not (self._score and self.design) or not np.isfinite(self._worst_scores.min()):
            return None
        index, grids = int(self._worst_scores.argmin()), self.space.grids
        at = np.unravel_index(index, [grids[name].count for name in self.design])
        values = {name: grids[name].at(np.array(i)).item() for name, i in zip(self.design, at)}
        worst = float(self._worst_scores[index])
        return Pick(
            values,
            self._score,
            worst,
            not self._not_monotonic[index],
            self.space.point(int(self._limiting_rows[index])),
        )

    def typical_samples(self) -> dict[str, dict[str, float]]:
        """For each region, a sample from its middle."""
        table, found = self.scattered, {}
        simulable = np.isin(table["status"], (Status.OK, Status.OVERFLOW))
        for region in np.unique(table["region"]).tolist() if "region" in table else ():
            rows = np.flatnonzero((table["region"] == region) & simulable)
            if rows.size and region != UNKNOWN:
                ranks = [np.argsort(np.argsort(table[name][rows])) for name in self.space.swept]
                row = rows[np.argmin(sum(np.abs(rank - len(rows) / 2) for rank in ranks))]
                found[REGIONS[region]] = {
                    name: table[name][row].item() for name in self.space.swept
                }
        return found

    def _add(self, chunk: Columns) -> None:
        count, passed = len(chunk["status"]), verdicts.tests_passed(chunk)
        rows = np.arange(self.rows, self.rows + count)
        self.rows, self.known, self.tests = self.rows + count, set(chunk), list(passed)
        positions = self.space.positions(rows)
        line = self._flat(positions, self.others, count)
        point = line * self.failures.shape[1] + positions.get(self.gain or "", 0)
        for test, flags in passed.items():
            self.failures.reshape(-1)[point[~flags]] |= FAILS[test]
        self.status_counts += np.bincount(chunk["status"], minlength=len(STATUS_WORDS))
        if "region" in chunk:
            np.add.at(self.line_counts.reshape(-1), line * len(REGIONS) + chunk["region"], 1)
        if "norm2" in chunk:
            self.slow_rows += int(verdicts.learns_slowly(chunk["norm2"]).sum())
        if {"monotonic", "frequency_test"} <= set(passed):
            self.doubted_rows += int((passed["monotonic"] & ~passed["frequency_test"]).sum())
        if self.space.cases and self.safety_test:
            cases = rows[~passed[self.safety_test]] % self.space.repeats // self.space.draws
            self.unsafe_by_case += np.bincount(cases, minlength=len(self.unsafe_by_case))
        self.raster.add(positions, {n: chunk[n] for n in chunk if n not in self.space.swept})
        self._keep_some(chunk, rows)
        self._rank(chunk, rows, self._flat(positions, self.design, count))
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

    def _rank(self, chunk: Columns, rows: np.ndarray, design: np.ndarray) -> None:
        """A design that is unsafe on any sample scores infinity."""
        scores = [column.name for column in columns.named(chunk) if column.scores]
        if not (scores and {"monotonic", "never_grows"} & set(chunk)):
            return
        self._score = scores[-1]  # the trials' own error says more than a norm
        self._not_monotonic[design[~chunk.get("monotonic", np.zeros(len(design), bool))]] = True
        with np.errstate(over="ignore"):
            found = np.where(verdicts.is_safe(chunk), chunk[self._score], np.inf).astype(np.float32)
        np.maximum.at(self._worst_scores, design, np.nan_to_num(found, nan=np.inf, posinf=np.inf))
        norms = np.nan_to_num(chunk[scores[0]], nan=np.inf)
        np.maximum.at(self._limiting_norms, design, norms)
        limits = norms == self._limiting_norms[design]
        self._limiting_rows[design[limits]] = rows[limits]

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

    def _flat(self, positions: Columns, names: list[str], count: int) -> np.ndarray:
        """Each row's position in the product of these axes."""
        index = np.zeros(count, np.int64)
        for name in names:
            index = index * self.space.grids[name].count + positions[name]
        return index


def _zeros(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """On disk if it is large."""
    if math.prod(shape) * np.dtype(dtype).itemsize <= _IN_MEMORY:
        return np.zeros(shape, dtype)
    with tempfile.TemporaryFile() as file:
        return np.memmap(file, dtype, "w+", shape=shape)
