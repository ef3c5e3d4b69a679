"""Each design of a sweep, judged by its worst sample.

A design is one value of each axis that the user chooses. All else that varies is what it must be
safe on: the plants, the cases, the draws, and the other grid axes, such as a mass or the horizon.
There may be many millions of designs, so their arrays can lie on disk, and are read in blocks.
"""

import math
import tempfile
from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from ilcjax.engine.parameters import Grid
from ilcjax.engine.space import Space
from ilcjax.metrics import columns, safety
from ilcjax.metrics.columns import Columns

_IN_MEMORY = 32 << 20  # bytes; a larger array is mapped from a temporary file
_BLOCK = 1 << 17  # entries

# The bits of a group's `flaws`. Each is set if it is true of any one of the group's samples.
NOT_MONOTONIC, UNSAFE, NOT_CONVERGING, REFUTED, FAILS_ON_MODEL = 1, 2, 4, 8, 16


def zeros(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """An array of zeros, on disk if it is large."""
    if math.prod(shape) * np.dtype(dtype).itemsize <= _IN_MEMORY:
        return np.zeros(shape, dtype)
    with tempfile.TemporaryFile() as file:
        return np.memmap(file, dtype, "w+", shape=shape)


def blocks(count: int) -> Iterator[slice]:
    """Pieces of such an array that are small enough to copy."""
    return (slice(start, min(start + _BLOCK, count)) for start in range(0, count, _BLOCK))


def flat_index(space: Space, positions: Columns, names: Iterable[str], count: int) -> np.ndarray:
    """Each row's position in the product of these axes."""
    index = np.zeros(count, np.int64)
    for name in names:
        index = index * space.grids[name].count + positions[name]
    return index


def ranks(grid: Grid, positions: np.ndarray) -> np.ndarray:
    """Where these positions come when the grid's values are put in rising order."""
    if grid.kind == "values":
        return np.argsort(np.argsort(grid.points, kind="stable"))[positions]
    return grid.count - 1 - positions if grid.points[0] > grid.points[1] else positions


def at_ranks(grid: Grid, wanted: np.ndarray) -> np.ndarray:
    """The grid's values with these ranks."""
    return np.sort(grid.points)[wanted] if grid.kind == "values" else grid.at(ranks(grid, wanted))


class Worst:
    """The worst of the samples in each of `count` groups. What is unknown counts as infinite.

    Attributes:
        flaws: The bits above.
        score: The column that ranks the groups, if the table has one.
        scores, norms: Of that column, and of `safety.worst_gain`. They stay zero if the column
            is missing.
    """

    def __init__(self, count: int) -> None:
        self.flaws = zeros((count,), np.uint8)
        self.scores, self.norms = zeros((count,), float), zeros((count,), float)
        self.score: str | None = None
        self.has_norms = False

    def add(self, group: np.ndarray, chunk: Columns) -> None:
        """Take in a chunk with its verdicts. `group` gives each row's group."""
        if set(columns.EXPECTED.values()) <= set(chunk):  # luck must not show that a design learns
            chunk = chunk | {name: chunk[mean] for name, mean in columns.EXPECTED.items()}
        monotonic = chunk.get("monotonic", np.zeros(len(group), bool))
        self.flaws[group[~monotonic]] |= NOT_MONOTONIC
        self.flaws[group[~safety.is_safe(chunk)]] |= UNSAFE
        self.flaws[group[~chunk.get("converges", monotonic)]] |= NOT_CONVERGING
        if "measured_bound" in chunk:
            self.flaws[group[safety.is_refuted(chunk)]] |= REFUTED
            self.flaws[group[~safety.passes_on_model(chunk)]] |= FAILS_ON_MODEL
        scores = [column.name for column in columns.named(chunk) if column.scores]
        # An error says more than a norm, and its mean over the noise most.
        self.score = scores[-1] if scores else None
        self.has_norms = "norm2" in chunk
        if self.score:
            _raise_to(self.scores, group, chunk[self.score])
        if self.has_norms:
            _raise_to(self.norms, group, safety.worst_gain(chunk))

    def merge(self, groups: np.ndarray, other: "Worst") -> None:
        """Take in other samples' worst. `groups` gives each of its groups' index here, once."""
        self.flaws[groups] |= other.flaws
        self.score, self.has_norms = other.score, other.has_norms
        if self.score:
            self.scores[groups] = np.maximum(self.scores[groups], other.scores)
        if self.has_norms:
            self.norms[groups] = np.maximum(self.norms[groups], other.norms)


def only_refuted(flaws: np.ndarray) -> np.ndarray:
    """Which groups would be safe, were it not for the measured response."""
    return np.asarray(flaws & (REFUTED | FAILS_ON_MODEL) == REFUTED)


def _raise_to(worst: np.ndarray, group: np.ndarray, values: np.ndarray) -> None:
    np.maximum.at(worst, group, np.where(np.isnan(values), np.inf, values))


class Designs(Worst):
    """The worst sample of each combination of the axes in `names`, or of the only design.

    Attributes:
        are_bounds: Whether the scores are only lower bounds, but for the best few.
    """

    def __init__(self, space: Space, names: list[str]) -> None:
        self.grids = {name: space.grids[name] for name in names}
        self.count = math.prod(grid.count for grid in self.grids.values())
        self.are_bounds = False
        super().__init__(self.count)

    def add(self, group: np.ndarray, chunk: Columns) -> None:
        super().add(group, chunk)
        self._forget()

    def merge(self, groups: np.ndarray, other: Worst) -> None:
        super().merge(groups, other)
        self._forget()

    def bound(self, indices: np.ndarray, score: str, bounds: np.ndarray) -> None:
        """Take in lower bounds on the safe designs' scores, of which the least is exact."""
        self.scores[indices], self.score, self.are_bounds = bounds, score, True
        self._forget()

    def _forget(self) -> None:
        for cached in ("safe_count", "leader"):
            vars(self).pop(cached, None)

    def positions(self, index: int) -> dict[str, int]:
        at = np.unravel_index(index, [grid.count for grid in self.grids.values()])
        return dict(zip(self.grids, map(int, at)))

    def values(self, index: int) -> dict[str, float]:
        positions = self.positions(index).items()
        return {name: self.grids[name].at(np.array(at)).item() for name, at in positions}

    def columns(self, indices: np.ndarray) -> Columns:
        """The values of several designs."""
        at = np.unravel_index(indices, [grid.count for grid in self.grids.values()])
        return {name: grid.at(own) for (name, grid), own in zip(self.grids.items(), at)}

    def safe(self, block: slice) -> np.ndarray:
        return (self.flaws[block] & UNSAFE == 0) & np.isfinite(self.scores[block])

    def safe_indices(self) -> np.ndarray:
        return np.concatenate([b.start + np.flatnonzero(self.safe(b)) for b in blocks(self.count)])

    @cached_property
    def safe_count(self) -> int:
        return sum(int(self.safe(block).sum()) for block in blocks(self.count))

    @property
    def refuted_count(self) -> int:
        """How many designs only the measured response rules out."""
        return sum(int(only_refuted(self.flaws[block]).sum()) for block in blocks(self.count))

    @cached_property
    def leader(self) -> int:
        """The safe design of least score; else one that converges, or any, of least norm."""
        return min(self._leader_of(block) for block in blocks(self.count))[-1]

    @property
    def best(self) -> int | None:
        """The leader, if it is safe and no other safe design is left unranked."""
        return self.leader if self.safe_count == 1 or (self.safe_count and self.score) else None

    def _leader_of(self, block: slice) -> tuple[int, float, float, int]:
        """A block's leading design: its three keys for sorting, and then its index."""
        safe, norms = self.safe(block), self.norms[block]
        levels = np.where(safe, 0, np.where(self.flaws[block] & NOT_CONVERGING, 2, 1))
        keys = (levels, np.where(safe, self.scores[block], 0), norms)
        tied = np.arange(len(safe))
        for key in keys:
            tied = tied[key[tied] == key[tied].min()]
        # Without a score, the middle of the tied designs is furthest from the boundary.
        at = int(tied[0 if self.score else len(tied) // 2])
        return int(levels[at]), float(keys[1][at]), float(norms[at]), block.start + at
