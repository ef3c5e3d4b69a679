"""The table of numbers that every signal file becomes.

A table keeps each cell's position in the file, so that a message can point at it. A cell without a
number is NaN here, and is an error only if it lies in the rows and columns that are then used.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ilcjax.core.errors import shorten
from ilcjax.files import cells


class StatedClock(NamedTuple):
    """The timing that a file's metadata give.

    Attributes:
        start: The time of the first sample in seconds, or None if it is not given.
        step: The sample time in seconds.
        rounding: The relative error that `step` may have from being written with few digits.
        is_default: Whether `step` is what the program writes when it knows none.
    """

    start: float | None
    step: float
    rounding: float = 0.0
    is_default: bool = False


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """Rows and columns of numbers, with what is needed to point at a cell of the file.

    Attributes:
        values: Of shape (rows, columns), with NaN where a cell holds no number.
        labels: For each column, its name and then any other names and units.
        rows: Each row's number in the file, from 1.
        positions: Each column's position in the file, from 0.
        blank_rows: The numbers of the blank rows that lie among the data.
        cell_text: The text of each cell without a number, by its row's number and its position.
        stamps: The columns that held times of day, each with its resolution in seconds. Their
            values are seconds from the midnight before the first row.
        stated: The timing that the metadata give, if they give one.
        empty: The labels of columns that have a heading, but hold no numbers.
        row_names: The word before each row's numbers, if the table is short and every row has one.
        has_blank_lead: Whether a blank row stands between a lone heading and the data.
        variable: The name of the array, if the table is a single array.
        warnings: Messages about cells that may be data but were not used, or the reverse.
        stated_by_column: The timing of each column for which the metadata give another.
        has_own_lengths: Whether the metadata say that the columns differ in length.
        settings: The columns that hold a setting, such as the sample time, and no signal.
        mismatch: Says how a heading and the rows differ in their number of cells, if they do.
        unplaced: The names in such a heading, which may belong to any column.
        ragged: A message for each row, by its number, whose cells may belong to other columns.
        faults: A message for each column that could not be read.
    """

    values: np.ndarray
    labels: list[list[str]]
    rows: Sequence[int]
    positions: list[int]
    blank_rows: Sequence[int] = ()
    cell_text: dict[tuple[int, int], str] = dataclasses.field(default_factory=dict)
    stamps: dict[int, float] = dataclasses.field(default_factory=dict)
    stated: StatedClock | None = None
    empty: Sequence[list[str]] = ()
    row_names: Sequence[str] = ()
    has_blank_lead: bool = False
    variable: str | None = None
    warnings: Sequence[str] = ()
    stated_by_column: dict[int, StatedClock] = dataclasses.field(default_factory=dict)
    has_own_lengths: bool = False
    settings: Sequence[int] = ()
    mismatch: str = ""
    unplaced: Sequence[str] = ()
    ragged: dict[int, str] = dataclasses.field(default_factory=dict)
    faults: dict[int, str] = dataclasses.field(default_factory=dict)

    @classmethod
    def of_array(cls, values: np.ndarray, labels: list[list[str]] | None = None) -> "Table":
        """Return the table of a matrix, with its rows and columns numbered in order."""
        height, width = values.shape
        labels = labels or [[] for _ in range(width)]
        return cls(values, labels, range(1, height + 1), list(range(width)))

    def name(self, column: int) -> str:
        """Return a column's first label, or an empty string if it has none."""
        return self.labels[column][0] if self.labels[column] else ""

    def title(self, column: int) -> str:
        """Return what `columns` can pick a column by: a unique label, or else its position."""
        others = {label for j, own in enumerate(self.labels) if j != column for label in own[:1]}
        unique = (label for label in self.labels[column] if label not in others)
        return next(unique, str(self.positions[column]))

    def place(self, row: int, column: int) -> str:
        """Return a cell's place for a message, such as "row 3, column 'y'"."""
        name = shorten(self.name(column) or self.positions[column] + 1)
        return f"row {self.rows[row]}, column {name}"

    def text(self, row: int, column: int) -> str:
        """Return the text of a cell that holds no finite number."""
        shown = str(self.values[row, column]).replace("nan", "NaN")
        return self.cell_text.get((self.rows[row], self.positions[column]), shown)

    def length(self, column: int) -> int:
        """Return a column's number of rows, without the empty cells or NaN at its end."""
        end = len(self.rows)
        if not np.isnan(self.values[-1, column]):
            return end
        while end and self.text(end - 1, column).lower() in ("", "nan"):
            end -= 1
        return end

    def head(self, count: int) -> "Table":
        """Return the table's first rows."""
        return dataclasses.replace(self, values=self.values[:count], rows=self.rows[:count])

    def describe_gap(self, row: int, column: int) -> str:
        """Return the error message for a cell that holds no finite number."""
        text, where = self.text(row, column), self.place(row, column)
        if column in self.faults:
            return self.faults[column]
        if not text:
            return f"{where} is empty: the signal has a gap"
        if text.startswith("="):
            return (
                f"{where} is the formula {shorten(text)}, which was never calculated; "
                "open the workbook in a spreadsheet program, and save it"
            )
        if cells.is_missing(text):
            return f"{where} is {text}: the signal has a gap, as NaN and infinity are not samples"
        return f"{where} holds {shorten(text)}, which is not a finite number"
