"""Turning rows of cells into a table of numbers.

The table's columns are the positions in which most rows have values. Any other position that seems
to hold data is added, so that its bad cells become gaps and the column is not silently lost. One
decimal mark holds for the whole table, and the other mark may only group thousands.
"""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from ilcjax.core.errors import InputError
from ilcjax.files import sample_times
from ilcjax.files.cells import (
    is_date,
    is_failure,
    is_malformed_number,
    is_missing,
    is_number,
    is_stamp,
    starts_as_number,
    times_of_day,
)
from ilcjax.files.table import Table
from ilcjax.files.text import alignment, header, instruments
from ilcjax.files.text.rows import Row

# A whole number in groups of thousands, such as 1,234,567, for each mark that may group them.
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+") for mark in ".,"}
_FOOTER = re.compile(r"\W*(?:eof|end(?:[ _]of[ _]\w+)?)\W*", re.IGNORECASE)
_NOTE = re.compile(r"comment|note|remark|label|descr|kommentar|bemerk|event|mark|frame|name|^$")
_NAMED_ROWS = 64  # a taller table is not taken to have a named row for each channel
# These bound the cost on a long file: the last rows, which lie furthest from any metadata, vote on
# the columns, and the first rows of data show which columns hold times of day.
_VOTING_ROWS = 2000
_STAMP_ROWS = 99


def parse_table(
    all_rows: list[Row],
    other_warnings: Sequence[str] = (),
    settings: Sequence[Row] = (),
    *,
    is_partial: bool = False,
) -> tuple[Table, str]:
    """Return the table that these rows hold, and its decimal mark.

    Args:
        all_rows: Every row of a file or a worksheet, with its header, comments and blank rows.
        other_warnings: Warnings from reading the rows, which the table will carry.
        settings: Rows from a workbook's other sheets, which may state the sample time.
        is_partial: Whether only some columns will be used. If the table has no one decimal mark,
            each column is then judged by itself.

    Returns:
        The table, and "." or ",".
    """
    layout = instruments.recognise(all_rows)
    rows = layout.rows
    content = [row for row in rows if not row.comment and not row.is_padding]
    while content and _is_footer(content[-1]):
        content.pop()
    columns = _usual_columns(content)
    data = content[header.first_data_row(content, columns) :]
    above = [row for row in rows if row.number < data[0].number]
    warnings = [
        *other_warnings,
        *header.boundary_warnings(above, data, columns),
        *_commented_out(rows, columns),
    ]
    usual, columns = columns, sorted(columns + _further_columns(data, columns))
    if layout.headings is None:
        heading = header.heading(above, data, usual)
    else:
        heading = header.of_instrument(layout, data, usual)
    headings = heading.labels
    beside, setting_position = instruments.stated_beside(data, usual) or (None, None)
    stated = layout.stated or beside or instruments.stated_under_name(above)
    stated = stated or instruments.stated_step(settings) or instruments.stated_under_name(settings)

    stamped = [j for j in columns if _holds_times_of_day(data, j)]
    marks, faults = _decimal_marks(data, [j for j in columns if j not in stamped], is_partial)
    values, stamps = np.empty((len(data), len(columns))), {}
    for column, j in enumerate(columns):
        if j in stamped:
            values[:, column], stamps[column] = times_of_day([row.cell(j) for row in data])
        elif j in faults:
            values[:, column] = np.nan
        else:
            values[:, column] = [_value(row.cell(j), marks[j]) for row in data]

    numbers = [row.number for row in data]
    inside = (row for row in rows if numbers[0] < row.number < numbers[-1])
    table = Table(
        values,
        [_tidied(headings.get(j, [])) for j in columns],
        numbers,
        columns,
        blank_rows=[row.number for row in inside if row.is_padding and not row.comment],
        cell_text={
            (numbers[i], columns[j]): data[i].cell(columns[j])
            for i, j in np.argwhere(~np.isfinite(values)).tolist()
        },
        stamps=stamps,
        stated=stated,
        empty=[
            _tidied(headings[j])
            for j in headings
            if j not in columns and _lacks_values(data, j, headings[j])
        ],
        row_names=_row_names(data, columns[0]),
        has_blank_lead=_has_blank_lead(above),
        warnings=warnings,
        stated_by_column={
            columns.index(j): own for j, own in layout.stated_by_position.items() if j in columns
        },
        has_own_lengths=layout.has_own_lengths,
        settings=[column for column, j in enumerate(columns) if j == setting_position],
        mismatch=heading.mismatch,
        unplaced=heading.unplaced,
        ragged=alignment.ragged_rows(heading.row, data, usual),
        faults={columns.index(j): fault for j, fault in faults.items()},
    )
    return table, next(iter(marks.values()), ".")


def _is_footer(row: Row) -> bool:
    """Return whether a last row marks the end, or is a sample time with nothing beside it."""
    line = " ".join(filter(None, row.cells))
    return bool(_FOOTER.fullmatch("".join(row.cells)) or sample_times.in_setting(line))


def _usual_columns(content: list[Row]) -> list[int]:
    """Return the commonest set of positions with values. A tie goes to the larger set."""
    votes = Counter(map(_value_columns, reversed(content[-_VOTING_ROWS:])))
    del votes[()]
    if not votes:  # a table of uncalculated formulas is still a table, whose cells are reported
        votes = Counter(map(_formula_columns, content))
        del votes[()]
    if not votes:
        has_units = any(map(starts_as_number, content[-1].cells)) if content else False
        advice = "; put any units in the heading, and not in each cell" if has_units else ""
        raise InputError(f"holds no numbers{advice}")
    return list(max(votes, key=lambda positions: (votes[positions], len(positions))))


def _further_columns(data: list[Row], columns: list[int]) -> list[int]:
    """Return the other positions that may hold data."""
    width = max(len(row.cells) for row in data)
    if width <= len(columns):
        return []
    return [j for j in range(width) if j not in columns and _may_be_data(data, j)]


def _holds_times_of_day(data: list[Row], position: int) -> bool:
    first_rows = data[:_STAMP_ROWS]
    return 2 * sum(is_stamp(row.cell(position)) for row in first_rows) > len(first_rows)


def _value_columns(row: Row) -> tuple[int, ...]:
    """Return the positions of a row's numbers and times. A row with only a time is a title."""
    found = tuple(j for j, cell in enumerate(row.cells) if is_number(cell))
    stamps = (j for j, cell in enumerate(row.cells) if is_stamp(cell))
    return tuple(sorted((*found, *stamps))) if found else ()


def _formula_columns(row: Row) -> tuple[int, ...]:
    return tuple(j for j, cell in enumerate(row.cells) if is_malformed_number(cell))


def _may_be_data(data: list[Row], position: int) -> bool:
    """Return whether to keep a column that most rows have no number in, to report its cells.

    It is kept if any cell is a number or a malformed one, or if most cells stand in for numbers.
    """
    cells = Counter(row.cell(position) for row in data)
    if any(is_number(cell) or is_malformed_number(cell) for cell in cells):
        return True

    def stands_for_number(cell: str) -> bool:
        is_gap = is_missing(cell) and (len(data) == 1 or cell.lower() not in ("-", "none"))
        is_failed = len(data) == 1 and is_failure(cell) and position > 0
        is_time = is_date(cell) or is_stamp(cell)
        return bool(cell) and (is_gap or is_failed or starts_as_number(cell)) and not is_time

    return 2 * sum(count for cell, count in cells.items() if stands_for_number(cell)) > len(data)


def _lacks_values(data: list[Row], position: int, labels: list[str]) -> bool:
    """Return whether a column is empty, though its heading does not call it a place for notes."""
    name = (_tidied(labels) or [""])[0]
    return not _NOTE.search(name.lower()) and not any(row.cell(position) for row in data)


def _has_blank_lead(above: list[Row]) -> bool:
    """Return whether the data follow a one-cell heading and a blank row, which may be a gap."""
    if len(above) < 2:
        return False
    heading, blank = above[-2:]
    if any(blank.cells) or blank.comment or heading.comment:
        return False
    return heading.filled_count == 1 and not heading.is_padding


def _tidied(labels: list[str]) -> list[str]:
    return list(filter(None, labels))


def _commented_out(rows: list[Row], columns: list[int]) -> list[str]:
    """Return a warning if any comment looks just like a row of data."""
    numbers = [row.number for row in rows if row.comment and _is_all_values(row, columns)]
    if not numbers:
        return []
    more = f", as were {len(numbers) - 1} more" if len(numbers) > 1 else ""
    return [
        f"row {numbers[0]} looks like a sample, but is marked as a comment and was skipped{more}"
    ]


def _is_all_values(row: Row, columns: list[int]) -> bool:
    return list(_value_columns(row)) == columns and row.filled_count == len(columns)


def _row_names(data: list[Row], first_column: int) -> list[str]:
    """Return the word before each row's numbers, in case the rows are channels."""
    names = [row.cell(first_column - 1) for row in data[:_NAMED_ROWS]] if first_column else []
    return names if len(data) <= _NAMED_ROWS and all(names) else []


def _decimal_marks(
    data: list[Row], columns: list[int], is_partial: bool
) -> tuple[dict[int, str], dict[int, str]]:
    """Return the decimal mark by position, and a message for each column whose mark is unclear."""
    try:
        return dict.fromkeys(columns, _decimal_mark(data, columns)), {}
    except InputError as error:
        if not is_partial:
            raise
        cause = str(error)
    marks, faults = {}, {}
    for j in columns:
        try:
            marks[j] = _decimal_mark(data, [j])
        except InputError as error:
            faults[j] = str(error)
        # Where other columns have decimal commas, the point of 1.234 may group thousands.
        pointed = [cell for row in data if "." in (cell := row.cell(j))]
        if marks.get(j) == "." and pointed and all(map(_GROUPED["."].fullmatch, pointed)):
            faults[j] = cause
    return marks, faults


def _decimal_mark(data: list[Row], columns: list[int]) -> str:
    """Return the decimal mark, judged by the cells in which it cannot be grouping thousands."""
    unambiguous: dict[str, tuple[int, str]] = {}
    ambiguous = None
    if not any("," in row.cell(j) for row in data for j in columns):
        return "."
    for row in data:
        for cell in filter(is_number, map(row.cell, columns)):
            mark = "," if cell.rfind(",") > cell.rfind(".") else "."  # the last of the two
            if mark not in cell:
                continue
            if not _GROUPED[mark].fullmatch(cell):
                unambiguous.setdefault(mark, (row.number, cell))
            elif mark == ",":
                ambiguous = ambiguous or (row.number, cell)
    if len(unambiguous) == 2:
        (row1, cell1), (row2, cell2) = sorted(unambiguous.values())
        cause = f"row {row1} has '{cell1[:30]}' and row {row2} has '{cell2[:30]}'"
        raise InputError(f"mixes decimal points and decimal commas: {cause}")
    if not unambiguous and ambiguous:
        raise InputError(
            f"row {ambiguous[0]} is ambiguous: in '{ambiguous[1][:30]}' the comma could be a "
            "decimal mark or a thousands separator; save it with decimal points"
        )
    return next(iter(unambiguous), ".")


def _value(cell: str, mark: str) -> float:
    """Return a cell's number under this decimal mark, or NaN if it has none."""
    if not is_number(cell):
        return np.nan
    grouping = "," if mark == "." else "."
    if grouping in cell and not _GROUPED[grouping].fullmatch(cell.partition(mark)[0]):
        return np.nan
    try:
        return float(cell.replace(grouping, "").replace(mark, ".").lower().replace("d", "e"))
    except ValueError:
        return np.nan
