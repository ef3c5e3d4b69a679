"""Arrays with an entry for each point of a grid, which may have many millions."""

import math
import tempfile
from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import DTypeLike

from ilcjax.engine.parameters import Grid
from ilcjax.engine.space import Space
from ilcjax.metrics.column import Columns

_IN_MEMORY = 32 << 20
_BLOCK = 1 << 17


def zeros(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """On disk if it is large."""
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
