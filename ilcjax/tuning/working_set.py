"""The few rows that a descent works on, as the functions that it minimises and holds down."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ilcjax.tuning.landscape import FLAT, Heights, Landscape
from ilcjax.tuning.minimax import Pieces

OBJECTIVE, SAFETY, INPUT = range(3)  # the places in `Heights`

_NOISY = 100 * FLAT  # nearer to 1 than this, a gentle slope of the norm is round-off
_GENTLE = 1e-4
_DIFFERENCE = 1e-5


class WorkingSet(NamedTuple):
    """The rows on which each of the `Heights` is watched."""

    objective: np.ndarray = np.arange(0)
    safety: np.ndarray = np.arange(0)
    input: np.ndarray = np.arange(0)


class Request(NamedTuple):
    """The tuned numbers as angles, the chosen values, and where they are wanted."""

    angles: np.ndarray
    choice: np.ndarray
    rows: WorkingSet


def pieces_of(landscape: Landscape, requests: list[Request]) -> list[Pieces]:
    """The heights and their slopes by the angles. All the requests go through as one batch."""
    lengths = np.array([[len(part) for part in request.rows] for request in requests])
    owners, kinds = np.divmod(np.repeat(np.arange(lengths.size), lengths.ravel()), 3)
    rows = np.concatenate([part for request in requests for part in request.rows])
    angles = np.stack([request.angles for request in requests])
    choices = np.stack([request.choice for request in requests])

    def values_at(angles: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The heights of these pieces, and their columns' own values."""
        pairs, back = np.unique(owners[which] << 32 | rows[which], return_inverse=True)
        designs = np.hstack([landscape.box.from_angles(angles)[0], choices])
        table = landscape.paired(designs[pairs >> 32], landscape.plants(pairs & 0xFFFFFFFF))
        plain = [table[name or landscape.options.column] for name in landscape.columns]
        heights, columns = np.stack([landscape.heights_of(table), plain])[:, kinds[which], back]
        return heights, columns

    values, known = values_at(angles, np.arange(len(rows)))
    points, stretch = landscape.box.from_angles(angles)
    designs = np.hstack([points, choices])
    hopeful = np.bincount(owners, ~np.isfinite(values))[owners] == 0
    slopes = np.zeros((len(rows), landscape.box.size))
    waiting: list[tuple[np.ndarray, Callable[[], np.ndarray]]] = []
    for kind, column in enumerate(landscape.columns):
        which = np.flatnonzero((kinds == kind) & hopeful)
        if not (column and len(which)):
            continue
        if landscape.slopes.exist_for(column):
            at = landscape.plants(rows[which]) | landscape.settings(designs[owners[which]])
            waiting.append((which, landscape.slopes.start(column, at, known[which])))
            continue
        for index, step in enumerate(_DIFFERENCE * np.eye(landscape.box.size)):
            rise = values_at(angles + step, which)[0] - values[which]
            slopes[which, index] = np.nan_to_num(rise / _DIFFERENCE, posinf=0)
    for which, finish in waiting:
        slopes[which] = finish() * stretch[owners[which]]
    flat = (kinds == SAFETY) & (values > _NOISY) & (values < 0)
    slopes[flat & (np.abs(slopes).max(1) < _GENTLE)] = 0
    mean = landscape.options.over == "mean"
    found = (
        Pieces(*(p[owners == i] for p in (values, slopes, kinds > 0))) for i in range(len(angles))
    )
    return [_averaged(one) if mean and not one.limits.all() else one for one in found]


def widened(landscape: Landscape, old: WorkingSet, heights: Heights, count: int) -> WorkingSet:
    """With the highest rows of one design, given its heights on every row."""

    def highest(kind: int) -> np.ndarray:
        if kind == OBJECTIVE and landscape.options.over == "mean":
            return np.arange(landscape.space.size)
        part = heights[kind][: scored_rows(landscape)] if kind == OBJECTIVE else heights[kind]
        return np.union1d(old[kind], np.argsort(part)[-count:])

    columns = enumerate(landscape.columns)
    return WorkingSet(*(highest(kind) if column else old[kind] for kind, column in columns))


def scored_rows(landscape: Landscape) -> int:
    """How many rows count in the objective. An added plant only has to be safe, unless the
    objective is the very norm that it was added for."""
    options = landscape.options
    return landscape.row_count if options.minimises_largest_norm else landscape.space.size


def _averaged(pieces: Pieces) -> Pieces:
    """With the objective's pieces replaced by the logarithm of their mean."""
    logs, limits = pieces.values[~pieces.limits], pieces.limits
    total = np.logaddexp.reduce(logs)
    return Pieces(
        np.append(total - np.log(len(logs)), pieces.values[limits]),
        np.vstack([np.exp(logs - total) @ pieces.slopes[~limits], pieces.slopes[limits]]),
        np.arange(limits.sum() + 1) > 0,
    )
