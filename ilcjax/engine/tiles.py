"""Batches that are a product of designs and plants, so that their samples share work.

Every point of a sweep's grid meets the same cases and draws. A *tile* is some of those points, the
designs, times some of those plants. Its code is a loop over one of the two, with a `vmap` over the
other inside it. What depends on the loop's side alone is then not batched, and what depends on the
other side alone is moved out of the loop. So each is computed once for the tile.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from ilcjax.core.aliases import PyTree
from ilcjax.core.batching import map_sharing
from ilcjax.engine.sizing import LARGEST_CHUNK, LONGEST_GROUP_SECONDS, Workload, power_of_two
from ilcjax.engine.space import Space, Values

_LEAST_SECONDS = 2e-5  # of a sample; sorting cheaper ones into tiles would cost more than it saves
_LONGEST_CHUNK_SECONDS = 5.0  # a chunk holds whole tiles, and an interruption may lose it
_MOST_PADDING = 0.06  # of each side, in its last tile
_MOST_TURNS = 8  # of the loop; more would save little


class Side(NamedTuple):
    """Some axes, and how many of their combinations a tile holds."""

    axes: tuple[str, ...]
    length: int

    def numbered(self, values: Values, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A row for each combination that occurs, and the number of each row's combination."""
        numbers = np.zeros(len(rows), int)
        for name in self.axes:
            places = np.unique(values[name][rows], return_inverse=True)[1]
            combined = numbers * len(rows) + places
            _, first, numbers = np.unique(combined, return_index=True, return_inverse=True)
        return rows[first], numbers


class Tile(NamedTuple):
    """The shape of a tile.

    Attributes:
        looped: The side of the loop.
        batched: The side of the `vmap`.
        period: A run of this many of the sweep's rows is made of whole tiles.
    """

    looped: Side
    batched: Side
    period: int

    @classmethod
    def of(cls, space: Space, traced: tuple[str, ...], load: Workload, batch: int) -> "Tile | None":
        """The tile for a kernel with these traced axes and this batch. None if none would pay."""
        of_design = tuple(name for name in traced if name in space.grids)
        of_plant = tuple(name for name in traced if name not in space.grids)
        plants, designs = space.repeats, space.size // space.repeats
        if not (of_design and of_plant) or min(plants, designs) < 2:
            return None
        if load.seconds < _LEAST_SECONDS:
            return None
        chunk_rows = min(_LONGEST_CHUNK_SECONDS / load.seconds, LARGEST_CHUNK)
        least = min(load.group, batch)

        def turns(count: int, size: int, most: float = _MOST_TURNS) -> int:
            by_time = LONGEST_GROUP_SECONDS / (size * load.seconds)
            return _fitting(count, min(by_time, most, _MOST_TURNS))

        # Sharing a plant usually saves more than sharing a design, so the designs are batched.
        size = _fitting(designs, min(batch, chunk_rows / plants))
        if size >= max(least, 2):
            return cls(Side(of_plant, turns(plants, size)), Side(of_design, size), size * plants)
        size = _fitting(plants, batch)
        if size >= max(least, 2):
            count = turns(designs, size, chunk_rows / plants)
            period = count * plants if plants <= chunk_rows else size
            return cls(Side(of_design, count), Side(of_plant, size), period)
        return None

    @property
    def size(self) -> int:
        return self.looped.length * self.batched.length

    def shape_of(self, axis: str) -> tuple[int]:
        """The shape of the values that a tile's code takes for this axis."""
        return (self.looped.length if axis in self.looped.axes else self.batched.length,)

    def function(self, one: Callable[[Values], PyTree]) -> Callable[[Values], PyTree]:
        """A function of one sample, as one of a tile. Its results have a row for each sample."""

        def of_tile(values: Values) -> PyTree:
            looped, batched = (
                {name: values[name] for name in side.axes} for side in (self.looped, self.batched)
            )
            results = map_sharing(lambda own: jax.vmap(lambda x: one(own | x))(batched), looped)
            return jax.tree.map(lambda x: x.reshape(self.size, *x.shape[2:]), results)

        return of_tile

    def cover(
        self, values: Values, rows: np.ndarray
    ) -> Iterator[tuple[np.ndarray, Values, np.ndarray]]:
        """Tiles that hold any rows: for each its rows, its values, and its results for those rows.

        The last are positions among the tile's results.
        """
        sides = self.looped, self.batched
        examples, numbers = zip(*(side.numbered(values, rows) for side in sides))
        blocks, places = np.divmod(numbers, [[side.length] for side in sides])
        tiles = blocks[1] * len(rows) + blocks[0]
        order = np.argsort(tiles, kind="stable")
        for own in np.split(order, np.flatnonzero(np.diff(tiles[order])) + 1):
            arguments: Values = {}
            for side, of_side, block in zip(sides, examples, blocks[:, own[0]]):
                chosen = np.resize(of_side[block * side.length :][: side.length], side.length)
                arguments |= {name: values[name][chosen] for name in side.axes}
            yield rows[own], arguments, places[0, own] * self.batched.length + places[1, own]


def _fitting(count: int, most: float) -> int:
    """The largest power of two up to `most` that divides so many with little padding."""
    size = power_of_two(most)
    while -count % size > _MOST_PADDING * count:
        size //= 2
    return size
