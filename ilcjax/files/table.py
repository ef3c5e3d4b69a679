"""From rows of cells to a table of numbers: finding the header, the data and the decimal mark."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from ilcjax.core.errors import InputError, shorten
from ilcjax.files.cells import Row

_NUMBER = re.compile(r"[-+]?(?:\d[\d.,]*|[.,]\d+)(?:[eEdD][-+]?\d+)?", re.ASCII)
_MISSING = re.compile(
    r"|[-+]?(?:nan|inf|infinity)|n/?a|null|none|#[a-z/0!?#]+|-+|\?", re.IGNORECASE
)
# A whole number in groups of thousands, such as 1,234,567, for each mark that may group them.
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+") for mark in ".,"}


class Table(NamedTuple):
    """A cell that holds no number is NaN, and `cell_text` says what it held."""

    values: np.ndarray
    labels: list[list[str]]  # for each column: its name, and any rows of units under it
    rows: list[int]  # the number of each row in the file, from 1
    positions: list[int]  # of each column in the file, from 0
    blank_rows: list[int]  # the numbers of those that lie among the data
    cell_text: dict[tuple[int, int], str]

    @classmethod
    def of_array(cls, values: np.ndarray, names: list[str] | None = None) -> "Table":
        height, width = values.shape
        labels = [[name] for name in names] if names else [[] for _ in range(width)]
        return cls(values, labels, list(range(1, height + 1)), list(range(width)), [], {})

    def name(self, column: int) -> str:
        return self.labels[column][0] if self.labels[column] else ""


def parse_table(rows: list[Row]) -> Table:
    """The columns are those that most rows have numbers in. What is above them is the header."""
    content = [row for row in rows if not row.comment and row.cells and not _is_padding(row)]
    patterns = Counter(filter(None, (_numeric_columns(row) for row in content[::-1][:2000])))
    if not patterns:
        raise InputError("holds no numbers")
    columns = list(max(patterns, key=lambda pattern: (patterns[pattern], len(pattern))))
    start = next(index for index, row in enumerate(content) if _is_data(row, columns))
    data = content[start:]
    numbers = {row.number for row in data}
    columns = sorted({*columns, *_sparse_columns(data, columns)})
    cells = [[row.cells[j] if j < len(row.cells) else "" for j in columns] for row in data]
    mark = _decimal_mark(cells, data)
    values = np.array([[_value(cell, mark) for cell in row] for row in cells])
    text = {(i, j): cells[i][j] for i, j in np.argwhere(~np.isfinite(values)).tolist()}
    inside = [row for row in rows if data[0].number < row.number < data[-1].number]
    blank = [row.number for row in inside if not row.comment and row.number not in numbers]
    labels = _labels([row for row in rows if row.number < data[0].number], columns)
    return Table(values, labels, [row.number for row in data], columns, blank, text)


def _is_padding(row: Row) -> bool:
    """Whether it is empty, or a ruled line."""
    return not any(row.cells) or all(re.fullmatch(r"[-=_+ ]{3,}", cell) for cell in row.cells)


def _numeric_columns(row: Row) -> tuple[int, ...]:
    return tuple(j for j, cell in enumerate(row.cells) if _NUMBER.fullmatch(cell))


def _is_data(row: Row, columns: list[int]) -> bool:
    """A row with a gap is still data, so that the gap is reported and not skipped."""
    cells = [row.cells[j] if j < len(row.cells) else "" for j in columns]
    if row.cells == ["", *map(str, range(len(row.cells) - 1))] and columns[0] == 0:
        return False  # the header that pandas gives unnamed columns
    numeric = [bool(_NUMBER.fullmatch(cell)) for cell in cells]
    missing = [bool(_MISSING.fullmatch(cell)) for cell in cells]
    is_gap = any(cell.strip("-") for cell in cells) and all(missing)
    return (any(numeric) or is_gap) and all(a or b for a, b in zip(numeric, missing))


def _sparse_columns(data: list[Row], columns: list[int]) -> set[int]:
    """Columns with a number in only some rows. They are kept, to be reported."""
    known = set(columns)
    longer = (row for row in data if len(row.cells) > len(columns))
    return {j for row in longer for j in _numeric_columns(row) if j not in known}


def _decimal_mark(cells: list[list[str]], data: list[Row]) -> str:
    """Point or comma, judged by the cells in which the mark cannot be grouping thousands."""
    sure: dict[str, tuple[int, str]] = {}
    doubtful = None
    if not any("," in cell for row in cells for cell in row):
        return "."
    for row, source in zip(cells, data):
        for cell in filter(_NUMBER.fullmatch, row):
            mark = max(".,", key=cell.rfind)
            if mark not in cell:
                continue
            if not _GROUPED[mark].fullmatch(cell):
                sure.setdefault(mark, (source.number, cell))
            elif mark == ",":
                doubtful = doubtful or (source.number, cell)
    if len(sure) == 2:
        (row1, cell1), (row2, cell2) = sorted(sure.values())
        cause = f"row {row1} has '{cell1[:30]}' and row {row2} has '{cell2[:30]}'"
        raise InputError(f"mixes decimal points and decimal commas: {cause}")
    if not sure and doubtful:
        raise InputError(
            f"row {doubtful[0]} is ambiguous: in '{doubtful[1][:30]}' the comma could be a decimal "
            "mark or a thousands separator; save it with decimal points"
        )
    return next(iter(sure), ".")


def _value(cell: str, mark: str) -> float:
    if not _NUMBER.fullmatch(cell):
        return np.nan
    grouping = "," if mark == "." else "."
    if grouping in cell and not _GROUPED[grouping].fullmatch(cell.partition(mark)[0]):
        return np.nan
    try:
        return float(cell.replace(grouping, "").replace(mark, ".").lower().replace("d", "e"))
    except ValueError:
        return np.nan


def _labels(above: list[Row], columns: list[int]) -> list[list[str]]:
    """The rows just above the data that have a cell for each column. A title does not."""
    found: list[Row] = []
    for row in reversed([row for row in above if row.cells and not _is_padding(row)]):
        filled = [j for j, cell in enumerate(row.cells) if cell]
        if len(row.cells) > columns[-1] and (found == [] or set(columns[1:]) <= set(filled)):
            if row.comment and len(row.cells) != columns[-1] + 1:
                continue
            found.insert(0, row)
        elif found:
            break
    return [[row.cells[j] for row in found[-3:]] for j in columns]


def describe_gap(table: Table, row: int, column: int) -> str:
    """The message for a cell that holds no finite number."""
    text = table.cell_text.get((row, column), str(table.values[row, column]).replace("nan", "NaN"))
    name = shorten(table.name(column) or table.positions[column] + 1)
    where = f"row {table.rows[row]}, column {name}"
    if not text:
        return f"{where} is empty: the signal has a gap"
    if _MISSING.fullmatch(text):
        return f"{where} is {text}: the signal has a gap, as NaN and infinity are not samples"
    return f"{where} holds {shorten(text)}, which is not a finite number"
