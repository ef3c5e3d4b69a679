"""Finding where a table's data start, and reading the columns' labels from the rows above.

The data start at the first row that has only numbers, times or missing values in the table's
columns. Rows just above it that look like malformed samples are data too, so that they are reported
as gaps. A row that is taken for a heading but may be a sample, or the reverse, draws a warning.

Throughout, `columns` are the positions in which most rows have values.
"""

import re
from typing import NamedTuple

from ilcjax.core.errors import shorten
from ilcjax.files import clocks
from ilcjax.files.cells import (
    is_failure,
    is_malformed_number,
    is_missing,
    is_number,
    is_stamp,
    starts_as_number,
)
from ilcjax.files.text import alignment
from ilcjax.files.text.instruments import TableRows, stated_clock
from ilcjax.files.text.rows import Row

_HEADING_ROWS = 3  # at most, such as a name, a description and a unit
_COMPARED_ROWS = 50  # the first row of data is compared with the others among this many
# A decimal number whose first digit may be a letter, as O and l are mistaken for 0 and 1.
_MISTYPED_NUMBER = re.compile(r"[-+]?[^\W\d]?[.,]?\d*[.,]\d+")
_NUMBERED_NAME = re.compile(r"[a-z]\.\d")  # "y.1" is a heading
_NUMBER_AFTER_WORD = re.compile(r"[^\s:=]+ [-+]?\d*[.,]\d+(?:[eE][-+]?\d+)?")  # "about 0.3"


def first_data_row(content: list[Row], columns: list[int]) -> int:
    """Return the index in `content` of the first row of data, which may be a malformed one."""
    start = next((i for i, row in enumerate(content) if _is_data(row, columns)), len(content) - 1)
    while start:
        previous = content[start - 2] if start > 1 else None
        if not _is_malformed(content[start - 1], columns, previous):
            break
        start -= 1
    return start


class Heading(NamedTuple):
    """The labels of a table's columns.

    Attributes:
        labels: The labels by position.
        row: A row of names that surely stand above their own columns, if there is one.
        mismatch: Says how a row of names differs from the data in its number of cells, if one does.
        unplaced: The names that only such a row has.
    """

    labels: dict[int, list[str]]
    row: Row | None = None
    mismatch: str = ""
    unplaced: tuple[str, ...] = ()


def heading(above: list[Row], data: list[Row], columns: list[int]) -> Heading:
    """Return the labels in the adjacent rows above the data that span its width."""
    above = [row for row in above if not row.is_padding]
    above[-_HEADING_ROWS:] = [
        _with_whole_names(row, data, columns) for row in above[-_HEADING_ROWS:]
    ]
    found = _spanning_rows(above, columns)[-_HEADING_ROWS:]
    if not found:
        is_narrow = above and above[-1].filled_count > 1 and len(above[-1].cells) <= columns[-1]
        return Heading({}, None, _mismatch(above[-1], data) if is_narrow else "")
    fitting = [row for row in found if alignment.fits(row, data, columns)]
    # Beside a heading that fits, other words are a title, unless they begin with a clock's name.
    misfits = [
        row
        for row in found
        if row not in fitting
        and not (fitting and row.spaced and not clocks.read(row.cells[:1]).kind)
    ]
    used = fitting or found
    labels = {j: [row.cell(j) for row in used] for j in range(max(len(row.cells) for row in used))}
    if not misfits:
        return Heading(labels, fitting[0])
    if fitting and clocks.read(misfits[0].cells[:1]).kind:
        labels[0].insert(0, misfits[0].cell(0))
    placed = {name.lower() for row in fitting for name in row.cells}
    unplaced = tuple(name for row in misfits for name in row.cells if name.lower() not in placed)
    return Heading(labels, next(iter(fitting), None), _mismatch(misfits[0], data), unplaced)


def of_instrument(layout: TableRows, data: list[Row], columns: list[int]) -> Heading:
    """Return an instrument's labels, after comparing its row of names with the data."""
    labels, names = layout.headings or {}, layout.names
    if names is None or alignment.fits(names, data, columns):
        return Heading(labels, names, _mismatch(layout.misfit, data) if layout.misfit else "")
    unplaced = tuple(label for own in labels.values() for label in own)
    return Heading(labels, None, _mismatch(names, data), unplaced)


def _mismatch(names: Row, data: list[Row]) -> str:
    count, width = len(names.cells), alignment.usual_width(data)
    if count == width:
        return f"the names in row {names.number} do not line up with the cells below them"
    widest = max(len(row.cells) for row in data)
    others = f"no row below has over {widest}" if count > widest else f"most rows have {width}"
    return f"the heading in row {names.number} has {count} cells, but {others}"


def _with_whole_names(row: Row, data: list[Row], columns: list[int]) -> Row:
    """Return a row that was split at spaces with each name as one cell, if that is certain."""
    if columns == [0] and len(data[0].cells) == 1 and not row.comment and _is_phrase(row):
        return row._replace(cells=[" ".join(row.cells)])
    return alignment.regrouped(row, data)


def _spanning_rows(above: list[Row], columns: list[int]) -> list[Row]:
    found: list[Row] = []
    for row in reversed(above):
        if found and _is_setting(row, columns):
            break
        spans_columns = len(row.cells) > columns[-1]
        # Only the heading nearest to the data may leave columns other than the first unnamed.
        if spans_columns and (not found or all(map(row.cell, columns[1:]))):
            if row.comment and len(row.cells) != columns[-1] + 1:
                continue
            found.insert(0, row)
        elif found:
            break
    return found


def boundary_warnings(above: list[Row], data: list[Row], columns: list[int]) -> list[str]:
    """Return warnings of headings that may be samples, and of a first sample that may be none."""
    content = [row for row in above if not row.is_padding and not row.comment]
    found = []
    for row in content:
        cell = _suspect_cell(row, columns, is_last=row is content[-1])
        if cell:
            found.append(
                f"row {row.number} was taken for a heading, but {shorten(cell)} in it may be a "
                "sample"
            )
    # Under a heading, dashes are a rule or a unit. With nothing above them they may be a gap.
    if len(content) == 1:
        number, marks = content[0].number, "".join(content[0].cells)
        if re.fullmatch(r"[-*]+", marks):
            found.append(
                f"row {number} was taken for a heading, but {shorten(marks)} may be a sample"
            )
    first, others = data[0], data[1:_COMPARED_ROWS]
    if content or not others:
        return found
    text = shorten(" ".join(first.cells).strip())
    if _counts_columns(first, others, columns):
        found.append(
            f"row {first.number} was read as a sample, but {text} may be the header that pandas "
            "gives unnamed columns; if so, remove it or name the columns"
        )
    elif _may_be_numbered(first, others):
        found.append(
            f"row {first.number} was read as a sample, but {text} may be the channels' numbers; "
            "if so, remove it or give the columns names with letters"
        )
    elif len(columns) == 1 and _is_only_row_with_words(first, others):
        found.append(f"row {first.number} was read as a sample, but {text} may be a title")
    return found


def _is_phrase(row: Row) -> bool:
    """Return whether a row's words are one heading for a single column, like "Measured output".

    Rows such as "t y" and "u y" are two headings, of which one has lost its column.
    """
    first = clocks.read(row.cells[:1])
    is_timed = first.sure and first.kind == "time" and len(row.cells) == 2
    # A wide gap, a unit or a closing quote ends a name.
    is_whole = alignment.phrase_count(row) == 1 and not any(" " in cell for cell in row.cells[:-1])
    is_whole = is_whole and '"' not in row.text
    return row.spaced and is_whole and not is_timed and max(map(len, row.cells)) > 2


def _is_data(row: Row, columns: list[int]) -> bool:
    """Return whether each of the columns holds a value or a mark for a missing one.

    A row with no value counts only if it has an explicit mark such as NaN, as dashes may be a rule.
    """
    if _is_pandas_header(row):
        return False
    cells = [row.cell(j) for j in columns]
    values = [is_number(cell) or is_stamp(cell) for cell in cells]
    missing = [is_missing(cell) for cell in cells]
    is_gap = any(cell.strip("-*") for cell in cells) and all(missing)
    is_complete = all(is_value or is_absent for is_value, is_absent in zip(values, missing))
    return (any(values) or is_gap) and is_complete


def _is_pandas_header(row: Row) -> bool:
    """Return whether a row is ",0,1,…", which pandas writes for an index and unnamed columns."""
    return len(row.cells) > 1 and row.cells == ["", *map(str, range(len(row.cells) - 1))]


def _is_malformed(row: Row, columns: list[int], previous: Row | None) -> bool:
    """Return whether the row just above the data is a malformed sample, and no heading."""
    cells = [row.cell(j) for j in columns]
    if _is_pandas_header(row) or clocks.read(cells[:1]).kind:
        return False
    if is_number(cells[0]) or any(map(is_malformed_number, cells)):
        return True
    if len(cells) > 1 and is_stamp(cells[0]) and all(cells):
        return True
    # A word such as "ERROR" names a column, unless the previous row has already named them all.
    is_named = previous is not None and previous.filled_count == len(columns)
    return is_named and is_failure(cells[-1]) and cells[-1].isupper()


def _is_setting(row: Row, columns: list[int]) -> bool:
    """Return whether a row is metadata, such as "Offset, 0.5", and no heading.

    Numbers beside a time heading are headings, as an oscilloscope may name its channels by number.
    """
    cells = [row.cell(j) for j in columns]
    is_clocked = bool(clocks.read(cells[:1]).kind) or _is_pandas_header(row)
    return any(map(is_stamp, cells)) or (any(map(is_number, cells)) and not is_clocked)


def _suspect_cell(row: Row, columns: list[int], is_last: bool) -> str:
    """Return the text in a row above the data that may be a sample, or an empty string.

    Every column of the last such row is examined. A higher row is suspect only if it begins with a
    value, as metadata often hold numbers.
    """
    first = row.cell(columns[0])
    if _is_pandas_header(row) or clocks.read([first]).kind:
        return ""
    if not is_last:
        is_value = is_number(first) or is_malformed_number(first)
        return first if is_value and not any(row.cells[: columns[0]]) else ""
    for cell in map(row.cell, columns):
        is_like_number = starts_as_number(cell) or _MISTYPED_NUMBER.fullmatch(cell)
        if is_like_number and not _NUMBERED_NAME.fullmatch(cell):
            return cell
    line = " ".join(row.cells)
    if len(columns) == 1 and not stated_clock(row) and _NUMBER_AFTER_WORD.fullmatch(line):
        return line
    return ""


def _counts_columns(first: Row, others: list[Row], columns: list[int]) -> bool:
    """Return whether the first row reads 0, 1, 2, …, while no number below it is an integer."""
    return first.cells == list(map(str, range(len(columns)))) and _has_no_integer(others)


def _may_be_numbered(first: Row, others: list[Row]) -> bool:
    """Return whether the first row has several rising integers, and no other row has any."""
    if len(first.cells) < 2 or not all(re.fullmatch(r"[0-9]{1,9}", cell) for cell in first.cells):
        return False
    numbers = list(map(int, first.cells))
    is_rising = numbers[0] > 0 and numbers == sorted(set(numbers))
    return is_rising and _has_no_integer(others)


def _has_no_integer(rows: list[Row]) -> bool:
    return all(re.search(r"[.,eE]", cell) for row in rows for cell in row.cells)


def _is_only_row_with_words(first: Row, others: list[Row]) -> bool:
    """Return whether the first row has several cells, like "50 samples", and the others one."""
    return first.filled_count > 1 and max(row.filled_count for row in others) == 1
