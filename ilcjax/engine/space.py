"""The rows of a sweep: the grid's product, first axis slowest, times the cases and the draws."""

import dataclasses
import math
from collections.abc import Container, Iterable, Iterator, Mapping
from typing import TypedDict, TypeVar, cast

import numpy as np

from ilcjax.core import size_limits
from ilcjax.core.aliases import Numbers, Scalar
from ilcjax.core.checks import as_count
from ilcjax.core.errors import InputError, located
from ilcjax.engine.parameters import (
    Cases,
    Choice,
    Grid,
    Random,
    Supplied,
    Tunable,
    axis_from,
    values,
)
from ilcjax.metrics.columns import COLUMNS, Columns

Values = dict[str, np.ndarray]  # of the swept parameters, with an entry for each row
Point = Mapping[str, Scalar]  # the same for one row
Axis = Grid | Cases | Random
Kind = TypeVar("Kind")

# Other columns' names are free unless they are asked for, so a new column breaks no old study.
_READ_BY_VERDICTS = (
    *(name for name, column in COLUMNS.items() if column.default or column.threshold),
    *("never_grows", "status", "detail"),
)


class Description(TypedDict):
    """A space as plain data, which a manifest or a DataFrame's attrs can hold."""

    axes: dict[str, dict[str, object]]
    draws: int
    seed: int


@dataclasses.dataclass(frozen=True, eq=False)
class Space:
    """A sweep's axes, tunables and constants, by name in `parameters`, and its numbered rows."""

    parameters: dict[str, object]
    draws: int
    seed: int

    @classmethod
    def of(cls, parameters: Mapping[str, object], draws: object = 100, seed: object = 0) -> "Space":
        """Check the parameters. A list or a 1-D array is a grid, and a number a constant."""
        given = dict(parameters)
        for name, value in given.items():
            if isinstance(value, list | range) or getattr(value, "ndim", 0) == 1:
                with located(f"parameters.{name}"):
                    given[name] = values(cast(Numbers, value))
        draws = as_count(draws, "sampling.draws", size_limits.SAMPLES, least=1)
        drawn = any(isinstance(value, Random) for value in given.values())
        space = cls(given, draws if drawn else 1, as_count(seed, "sampling.seed", 2**63 - 1))
        size_limits.require_within(
            space.size, size_limits.SAMPLES, "the number of samples", "parameters"
        )
        space.refuse_names(_READ_BY_VERDICTS)
        return space

    def refuse_names(self, taken: Iterable[str]) -> None:
        """An axis and a result cannot share a column."""
        for name in taken:
            if name in self.swept:
                raise InputError("is also the name of a result column", f"parameters.{name}")

    def results_in(self, table: Columns) -> Columns:
        """The table without its axes, one of which may be named like a column that it lacks."""
        swept = self.swept
        return {name: column for name, column in table.items() if name not in swept}

    def _of_kind(self, kind: type[Kind]) -> dict[str, Kind]:
        return {name: p for name, p in self.parameters.items() if isinstance(p, kind)}

    @property
    def grids(self) -> dict[str, Grid]:
        return self._of_kind(Grid)

    @property
    def choices(self) -> dict[str, Choice]:
        return self._of_kind(Choice)

    @property
    def cases(self) -> dict[str, Cases]:
        return self._of_kind(Cases)

    @property
    def listed(self) -> dict[str, Grid | Cases]:
        """The axes whose values can be listed, the slowest first."""
        return {**self.grids, **self.cases}

    @property
    def labels(self) -> dict[str, tuple[str, ...]]:
        return {name: axis.labels for name, axis in self.cases.items()}

    @property
    def randoms(self) -> dict[str, Random]:
        return self._of_kind(Random)

    @property
    def tunables(self) -> dict[str, Tunable]:
        return self._of_kind(Tunable)

    @property
    def swept(self) -> dict[str, Axis]:
        return {n: p for n, p in self.parameters.items() if isinstance(p, Axis)}

    @property
    def varying(self) -> dict[str, Axis | Supplied]:
        """Those that differ from row to row."""
        return {n: p for n, p in self.parameters.items() if isinstance(p, Axis | Supplied)}

    @property
    def ends(self) -> dict[str, tuple[float, float] | tuple[np.ndarray, np.ndarray]]:
        """The least and the greatest value of each parameter that is drawn or supplied."""
        return {n: p.ends for n, p in self.parameters.items() if isinstance(p, Random | Supplied)}

    @property
    def nominal_point(self) -> dict[str, float]:
        return {name: axis.nominal for name, axis in self.swept.items()}

    @property
    def repeats(self) -> int:
        """The number of rows at each point of the grid."""
        return math.prod(axis.count for axis in self.cases.values()) * self.draws

    @property
    def size(self) -> int:
        return math.prod(grid.count for grid in self.grids.values()) * self.repeats

    @property
    def nominal(self) -> dict[str, object]:
        return {
            name: p.nominal if isinstance(p, Axis | Tunable | Supplied) else p
            for name, p in self.parameters.items()
        }

    def positions(self, rows: np.ndarray) -> Values:
        """Each row's position along each listed axis."""
        found, rest = {}, rows // self.draws
        for name, grid in reversed(self.listed.items()):
            rest, found[name] = np.divmod(rest, grid.count)
        return found

    def rows_in(self, span: range, along: str | None = None) -> np.ndarray:
        """A span of the rows, in the table's order, or in that with this grid axis fastest."""
        places = np.arange(span.start, span.stop)
        if along is None:
            return places
        counts = [axis.count for axis in self.listed.values()]
        index = list(self.listed).index(along)
        stride = self.draws * math.prod(counts[index + 1 :])
        line, position = np.divmod(places, counts[index])
        before, after = np.divmod(line, stride)
        return np.asarray((before * counts[index] + position) * stride + after)

    def values(self, rows: np.ndarray) -> Values:
        positions = self.positions(rows)
        return {
            name: axis.at(rows % self.draws, self.seed, name)
            if isinstance(axis, Random)
            else axis.at(positions[name])
            for name, axis in self.swept.items()
        }

    def point(self, row: int) -> dict[str, float]:
        return {name: column.item() for name, column in self.values(np.array([row])).items()}

    def arguments(self, values: Mapping[str, object]) -> dict[str, object]:
        """For the function that builds a problem: each case is replaced by what it stands for."""
        found: dict[str, object] = {}
        for name, axis in self.cases.items():
            found |= axis.arguments(name, values[name])
        return found | {name: value for name, value in values.items() if name not in self.cases}

    def labelled(self, point: Mapping[str, float]) -> dict[str, float | str]:
        """With the cases' names in place of their positions."""
        labels = self.labels
        return {n: labels[n][int(value)] if n in labels else value for n, value in point.items()}

    def unlabelled(self, point: Mapping[str, float | str]) -> dict[str, float]:
        labels = self.labels
        return {n: labels[n].index(v) if isinstance(v, str) else v for n, v in point.items()}

    def case_name(self, point: Mapping[str, float]) -> str:
        """As in "plant warm, case hot". It is empty if there are no cases."""
        named = self.labelled(point)
        return ", ".join(f"{name} {named[name]}" for name in self.cases)

    def spread(self, count: int) -> np.ndarray:
        """Every row, or `count` of them from all over the space."""
        if self.size <= count:
            return np.arange(self.size)
        rows = np.random.default_rng(0).integers(self.size, size=count - 2)
        return np.unique(np.append(rows, [0, self.size - 1]))

    def with_parameters(self, **changed: object) -> "Space":
        return dataclasses.replace(self, parameters={**self.parameters, **changed})

    def description(self) -> Description:
        axes: dict[str, dict[str, object]] = {
            name: {"labels": axis.labels} if isinstance(axis, Cases) else dataclasses.asdict(axis)
            for name, axis in self.swept.items()
        }
        return {"axes": axes, "draws": self.draws, "seed": self.seed}

    @classmethod
    def described(cls, description: Description) -> "Space":
        stored = description["axes"].items()
        axes: dict[str, object] = {name: axis_from(fields) for name, fields in stored}
        return cls(axes, description["draws"], description["seed"])


def spans_of(size: int, chunk_rows: int, skip: Container[int] = ()) -> Iterator[range]:
    """The rows of each chunk, but for the chunks that start at a row in `skip`."""
    starts = range(0, size, chunk_rows)
    return (range(start, min(start + chunk_rows, size)) for start in starts if start not in skip)
