"""The worst error and norm over all the grid's axes, in few enough cells for a page."""

import math
from typing import NamedTuple

import numpy as np

from ilcjax.engine.parameters import Grid
from ilcjax.findings import designs
from ilcjax.findings.designs import UNSAFE, Worst, flat_index, ranks
from ilcjax.findings.summary import Summary

# In all, which keeps the page small, and along one axis. Cells with norms count twice.
_CELLS, _CELLS_ALONG = 100_000, 600
_PICK_AND_SIDES = 3  # the fewest cells along a design's axis: the pick, and all on each side of it
_DESIGNS_FIRST = 8  # how much coarser the other axes get before a design's axis does


class MapAxis(NamedTuple):
    """Cells in rising order. A cell holds the values from rank `starts[i]` up to `starts[i + 1]`.

    Attributes:
        low, high: Each cell's least and greatest value.
        centre: The cell that holds the leading design's value, and no other. It is None for an
            axis that is no part of a design.
    """

    name: str
    points: int
    starts: np.ndarray
    low: np.ndarray
    high: np.ndarray
    centre: int | None

    @classmethod
    def of(cls, name: str, grid: Grid, most: int, position: int | None) -> "MapAxis":
        starts = np.arange(most + 1) * grid.count // most
        centre = None
        if position is not None:
            rank = int(designs.ranks(grid, np.array(position)))
            if most < grid.count:
                others = np.linspace(0, grid.count, most - 1).astype(int)
                starts = np.union1d(others, [rank, rank + 1])
            centre = int(np.searchsorted(starts, rank))
        low, high = (designs.at_ranks(grid, ends) for ends in (starts[:-1], starts[1:] - 1))
        return cls(name, grid.count, starts, low, high, centre)

    @property
    def size(self) -> int:
        return len(self.low)


class DesignMap(NamedTuple):
    """The arrays have a dimension for each axis. A cell is safe only if all of its samples are.

    Attributes:
        flaws, scores, norms, score: As for `Worst`. `norms` is None if the table has none.
        held: The design's axes for which there was no room, at the leading design's values.
        are_bounds: As for `Designs`.
    """

    axes: list[MapAxis]
    flaws: np.ndarray
    scores: np.ndarray
    norms: np.ndarray | None
    score: str | None
    held: dict[str, float]
    are_bounds: bool = False

    @property
    def safe(self) -> np.ndarray:
        return (self.flaws & UNSAFE == 0) & np.isfinite(self.scores)

    @property
    def designs_only(self) -> "DesignMap":
        """The worst over the axes that are no part of a design."""
        others = tuple(index for index, axis in enumerate(self.axes) if axis.centre is None)
        return self._replace(
            axes=[axis for axis in self.axes if axis.centre is not None],
            flaws=np.bitwise_or.reduce(self.flaws, others),
            scores=self.scores.max(others),
            norms=None if self.norms is None else self.norms.max(others),
        )


def design_map(summary: Summary) -> DesignMap | None:
    """Reduce a sweep to cells. None unless there are designs to choose from, and some are safe."""
    designs, grids = summary.designs, summary.space.grids
    if designs.count == 1 or not designs.safe_count:
        return None
    centre, values = designs.positions(designs.leader), designs.values(designs.leader)
    counts = {name: grids[name].count for name in (*summary.design, *summary.conditions)}
    sizes = _sizes(counts, set(centre), _CELLS // (1 + ("norm2" in summary.known)))
    axes = [MapAxis.of(n, grids[n], size, centre.get(n)) for n, size in sizes.items() if size > 1]
    held = [name for name in centre if sizes[name] == 1 < grids[name].count]
    shape = [axis.size for axis in axes]
    worst = Worst(math.prod(shape))
    for positions, chunk in summary.reread():
        cell, kept = np.zeros(len(chunk["status"]), np.int64), np.ones(len(chunk["status"]), bool)
        for axis in axes:
            places = ranks(grids[axis.name], positions[axis.name])
            cell = cell * axis.size + np.searchsorted(axis.starts, places, "right") - 1
        for name in held:
            kept &= positions[name] == centre[name]
        results = summary.space.results_in(chunk)
        if designs.score and designs.score not in results:  # it was computed after the sweep
            own = flat_index(summary.space, positions, summary.design, len(cell))
            results[designs.score] = designs.scores[own]
        worst.add(cell[kept], {name: column[kept] for name, column in results.items()})
    flaws, scores, norms = (a.reshape(shape) for a in (worst.flaws, worst.scores, worst.norms))
    known = norms if worst.has_norms else None
    at = {name: values[name] for name in held}
    return DesignMap(axes, flaws, scores, known, worst.score, at, designs.are_bounds)


def _sizes(counts: dict[str, int], design: set[str], most: int) -> dict[str, int]:
    """The cells along each axis. The longest shrinks first, and of equals the last."""
    sizes = {name: min(count, _CELLS_ALONG) for name, count in counts.items()}
    while math.prod(sizes.values()) > most:
        weights = {n: (s - 1) * (1 if n in design else _DESIGNS_FIRST) for n, s in sizes.items()}
        name = max(reversed(weights), key=weights.__getitem__)
        no_room = name in design and sizes[name] <= _PICK_AND_SIDES
        sizes[name] = 1 if no_room else sizes[name] - 1
    return sizes
