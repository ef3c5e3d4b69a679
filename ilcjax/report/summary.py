"""Everything that is said about a sweep, gathered a chunk at a time in bounded memory."""

import math
import tempfile
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ilcjax.core.status import STATUS_WORDS, Status
from ilcjax.engine.parameters import Random
from ilcjax.engine.space import Space
from ilcjax.metrics import columns
from ilcjax.metrics.columns import ASYMPTOTIC, MONOTONIC, REGIONS
from ilcjax.metrics.verdicts import Columns, classify, is_safe, learns_slowly, never_grows
from ilcjax.report.chart import Chart, Mark, Scatter
from ilcjax.report.raster import Raster

# The bits of `failures`. The two tests are the sufficient ones: their bound is below 1.
FAILS = {"converges": 1, "monotonic": 2, "lambda_test": 4, "frequency_test": 8, "never_grows": 16}
_FIGURES = ("rho", "norm2", "lambda_bound", "frequency_bound")

_SCATTERED = 4000
_IN_MEMORY = 32 << 20


class Summary:
    """`gain` is the axis that the intervals run along, and a line is one value of all the others.

    `design` holds the grid axes that the user chooses; the rest are what the plant may turn out as.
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
        self.failures = _zeros((lines, points), np.uint8)
        self.line_counts = _zeros((lines, len(REGIONS)), np.int64)
        self.worst_score = _zeros(
            (math.prod(grids[name].count for name in self.design),), np.float32
        )
        self.status_counts = np.zeros(len(STATUS_WORDS), np.int64)
        self.raster = Raster(space, [self.gain, *self.others] if self.gain else [])
        self.known: set[str] = set()
        self.score: str | None = None
        self.transient: tuple[float, dict[str, Any]] | None = None
        self.rows = 0
        self._kept: list[Columns] = []
        self._spread = space.spread(_SCATTERED)
        self._seen = np.zeros(len(REGIONS), bool)
        self.asked: set[str] = set()
        self.slow_rows = self.growing_rows = 0
        self._marginal_designs = _zeros(self.worst_score.shape, bool)
        for chunk in chunks:
            self.asked = set(chunk)
            self._add(with_verdicts(chunk))
        self.scattered = {
            name: np.concatenate([c[name] for c in self._kept]) for name in self._kept[0]
        }

    @property
    def region_counts(self) -> np.ndarray:
        return np.asarray(self.line_counts.sum(0))

    @property
    def has_marginal_gains(self) -> bool:
        """Whether some line has several gains that never grow, yet are not monotonic."""
        if not {"never_grows", "monotonic"} <= self.known:
            return "never_grows" in self.asked
        marginal = self.failures & (FAILS["never_grows"] | FAILS["monotonic"]) == FAILS["monotonic"]
        return bool(marginal.sum(1).max() >= min(3, marginal.shape[1] // 2 + 1))

    def best(self) -> tuple[dict[str, float], float, bool] | None:
        """The safe design with the least worst-case score, and whether it is monotonic too."""
        if not (self.score and self.design) or not np.isfinite(self.worst_score.min()):
            return None
        index, grids = int(self.worst_score.argmin()), self.space.grids
        at = np.unravel_index(index, [grids[name].count for name in self.design])
        values = {name: grids[name].at(np.array(i)).item() for name, i in zip(self.design, at)}
        return values, float(self.worst_score[index]), not self._marginal_designs[index]

    def examples(self) -> dict[int, dict[str, float]]:
        """For each region, a sample from its middle."""
        table, found = self.scattered, {}
        simulable = np.isin(table["status"], (Status.OK, Status.OVERFLOW))
        for region in np.unique(table["region"]).tolist() if "region" in table else ():
            rows = np.flatnonzero((table["region"] == region) & simulable)
            if rows.size and region != columns.UNKNOWN:
                ranks = [np.argsort(np.argsort(table[name][rows])) for name in self.space.swept]
                row = rows[np.argmin(sum(np.abs(rank - len(rows) / 2) for rank in ranks))]
                found[region] = {name: table[name][row].item() for name in self.space.swept}
        return found

    def chart(self, mark: Mark | None = None) -> Chart:
        gridded = self.raster.axes and (not self.gains or self.gain in self.gains)
        mark = mark or Mark("nominal", self.space.nominal)
        return Chart(
            self.raster, "region" in self.known, mark, None if gridded else self._scatter()
        )

    def _scatter(self) -> Scatter:
        table, swept = self.scattered, self.space.swept
        figures = [name for name in ("norm2", *columns.METRICS) if name in table]
        names = [*dict.fromkeys([*self.gains[:1], *swept, *figures, "status"])]
        logarithmic = {
            name
            for name, axis in swept.items()
            if isinstance(axis, Random) and axis.kind == "loguniform"
        }
        return Scatter(names[0], names[:2][-1], logarithmic | {"norm2"}, table, self.rows)

    def _add(self, chunk: Columns) -> None:
        count = len(chunk["status"])
        rows = np.arange(self.rows, self.rows + count)
        self.rows += count
        self.known = set(chunk)
        positions = self.space.positions(rows)
        line = self._flat(positions, self.others, count)
        point = line * self.failures.shape[1] + positions.get(self.gain or "", 0)
        for name, bit in FAILS.items():
            if name in chunk:
                self.failures.reshape(-1)[point[~chunk[name]]] |= bit
        self.status_counts += np.bincount(chunk["status"], minlength=len(STATUS_WORDS))
        kept = self._spread[(self._spread >= rows[0]) & (self._spread <= rows[-1])] - rows[0]
        if "region" in chunk:
            np.add.at(self.line_counts.reshape(-1), line * len(REGIONS) + chunk["region"], 1)
            present = np.bincount(chunk["region"], minlength=len(REGIONS)) > 0
            firsts = [
                np.argmax(chunk["region"] == new) for new in np.flatnonzero(present & ~self._seen)
            ]
            kept, self._seen = np.union1d(kept, firsts).astype(int), self._seen | present
        if kept.size:
            self._kept.append({name: column[kept] for name, column in chunk.items()})
        implied = {"never_grows"} - self.asked
        self.raster.add(positions, {name: chunk[name] for name in chunk if name not in implied})
        self._add_scores(chunk, self._flat(positions, self.design, count))

    def _add_scores(self, chunk: Columns, design: np.ndarray) -> None:
        self.score = next((name for name in ("error_final", "norm2") if name in chunk), None)
        if "norm2" in chunk:
            self.slow_rows += int(learns_slowly(chunk["norm2"]).sum())
        if self.score and {"monotonic", "never_grows"} & set(chunk):
            self._marginal_designs[design[~chunk.get("monotonic", np.zeros(len(design), bool))]] = (
                True
            )
            with np.errstate(over="ignore"):
                scores = np.where(is_safe(chunk), chunk[self.score], np.inf).astype(np.float32)
            np.maximum.at(
                self.worst_score, design, np.nan_to_num(scores, nan=np.inf, posinf=np.inf)
            )
        else:
            self.score = None
        growth = chunk.get("norm2")
        if {"error_peak", "error_initial"} <= set(chunk):
            with np.errstate(all="ignore"):
                growth = chunk["error_peak"] / chunk["error_initial"]
        if growth is not None and "converges" in chunk:
            self.growing_rows += int((chunk["converges"] & still_grows(chunk)).sum())
            growth = np.where(chunk["converges"] & ~np.isnan(growth), growth, -1)
            row = int(growth.argmax())
            if growth[row] > (self.transient[0] if self.transient else 0):
                self.transient = (
                    growth[row],
                    {name: column[row].item() for name, column in chunk.items()},
                )

    def _flat(self, positions: Columns, names: list[str], count: int) -> np.ndarray:
        index = np.zeros(count, np.int64)
        for name in names:
            index = index * self.space.grids[name].count + positions[name]
        return index


def still_grows(table: Mapping[str, np.ndarray]) -> np.ndarray:
    """Whether the error was at its peak in the last trial."""
    peak = table.get("error_peak", np.nan)
    at_peak = table["error_final"] >= peak if "error_final" in table else False
    return np.asarray(at_peak & (peak > table.get("error_initial", np.nan)))


def with_verdicts(chunk: Columns) -> Columns:
    """Add the verdicts that follow from the columns that were asked for."""
    implied = {}
    if "region" in chunk:
        implied["monotonic"] = chunk["region"] == MONOTONIC
        implied["converges"] = implied["monotonic"] | (chunk["region"] == ASYMPTOTIC)
    for verdict, figure in zip(FAILS, _FIGURES):
        if figure in chunk:
            implied[verdict] = chunk[figure] < 1
    if "norm2" in chunk:
        implied["never_grows"] = never_grows(chunk["norm2"]) | chunk.get("monotonic", False)
    chunk = implied | chunk
    if "region" not in chunk and {"rho", "monotonic"} <= set(chunk):
        chunk["region"] = classify(chunk["rho"], chunk["converges"], chunk["monotonic"])
    return chunk


def _zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    if math.prod(shape) * np.dtype(dtype).itemsize <= _IN_MEMORY:
        return np.zeros(shape, dtype)
    with tempfile.TemporaryFile() as file:
        return np.memmap(file, dtype, "w+", shape=shape)
