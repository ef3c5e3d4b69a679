"""Reading a text file or a workbook as a table, by the route that suits it.

- A workbook, or a short text file, goes through the full parser in `rows` and `tables`.
- A long text file is read in blocks. Its first and last go through the full parser, which finds
  the layout, and the much faster `np.loadtxt` reads those between. A block with anything unusual in
  it goes to the full parser too, so the rules stay in one place and the result is the same.
- Text that is one list in brackets, as Python, NumPy, C or MATLAB write it, is parsed as a literal.
"""

import ast
import dataclasses
import os
import re
import warnings
from collections import deque
from collections.abc import Iterator
from typing import IO, NamedTuple

import numpy as np

from ilcjax.core.errors import InputError
from ilcjax.files.cells import (
    is_date,
    is_number,
    starts_as_number,
    times_of_day,
)
from ilcjax.files.reading import TYPOGRAPHY, decode
from ilcjax.files.table import Table
from ilcjax.files.text.rows import Row, text_rows, workbook_rows
from ilcjax.files.text.tables import parse_table

# Larger blocks need fewer calls to NumPy, but send more lines through the full parser.
BLOCK_BYTES = 1 << 16
_TEXT_DTYPE = "S64"  # for the cells that are not numbers; a date with a time fits
# This many last lines, within this many last bytes, show whether the numbers have a fixed format.
_TAIL_LINES, _TAIL_BYTES = 20, 20_000
# A list may be assigned to a name, as in `const double u[3] = {…};`, or wrapped in `array(…)`.
_LIST = re.compile(
    r"\s*(?:[A-Za-z_][\w. ]*(?:\[\w*\])*\s*=\s*)?(?:(?:np\.|numpy\.)?array(?=\())?"
    r"([\[{(][-+\d\s.,;eEf\[\]{}()]*[\]})])\s*;?\s*"
)
_TO_PYTHON_LIST = str.maketrans("{(})", "[[]]", "f")  # this also drops the suffix of C's 0.5f


class _Block(NamedTuple):
    """Whole lines of a file, with the number of the first and their count."""

    first_row: int
    rows: int
    content: bytes


class _Layout(NamedTuple):
    """How the lines of data are written.

    Attributes:
        delimiter: What separates the cells, or None for white space.
        mark: The decimal mark.
        width: The number of cells in a line, with those that hold no data.
        positions: The positions of the table's columns.
        stamps: Those of `positions` that hold times of day.
    """

    delimiter: str | None
    mark: str
    width: int
    positions: list[int]
    stamps: list[int]


def long_table(file: IO[bytes], channels: int | None) -> Table | None:
    """Read a long text file in blocks.

    Args:
        file: The open file.
        channels: The number of signals expected, if it is known.

    Returns:
        The table, or None if the whole file must go through the full parser. That is so if it is
        short, or if its ends do not show how to read the rest.
    """
    ends = _ends(file)
    if ends is None:
        return None
    try:
        table, layout = _parse_fully(ends, channels)
    except InputError:
        return None
    if table.rows[0] > ends[0].rows:  # the header goes on beyond the first block
        return None
    # Row r of the file goes to index r − 1.
    values = np.empty((ends[1].first_row + ends[1].rows - 1, len(layout.positions)))
    used = np.zeros(len(values), bool)
    stamps = {j: np.zeros(len(values), _TEXT_DTYPE) for j in layout.stamps}
    unusual = []
    for block in _blocks(file):
        span = slice(block.first_row - 1, block.first_row - 1 + block.rows)
        is_end = block.first_row in (ends[0].first_row, ends[1].first_row)
        cells = None if is_end else _parse_quickly(block, layout)
        if cells is None:
            unusual.append(block)
            continue
        used[span] = True
        for column, j in enumerate(layout.positions):
            if j in stamps:
                stamps[j][span] = cells[f"f{j}"]
            else:
                values[span, column] = cells[f"f{j}"]
    if len(unusual) > len(ends):
        try:
            table, confirmed = _parse_fully(unusual, channels)
        except InputError:  # the fault may lie in a column that is not used
            return None
        if confirmed != layout:
            return None
    parsed = np.asarray(table.rows) - 1
    values[parsed], used[parsed] = table.values, True
    if stamps:  # days are counted along the whole column, so times are converted together
        rows = {row.number: row for row in _rows(unusual, channels)[0]}
        for j, texts in stamps.items():
            texts[parsed] = [rows[number].cell(j).encode() for number in table.rows]
            cells_text = [text.decode(errors="replace").strip() for text in texts[used].tolist()]
            column = layout.positions.index(j)
            values[used, column], table.stamps[column] = times_of_day(cells_text)
    first, last = int(parsed[0]), int(parsed[-1]) + 1
    if not used[last:].any() and used[first:last].all():  # a slice saves a copy
        return dataclasses.replace(
            table, values=values[first:last], rows=range(first + 1, last + 1)
        )
    return dataclasses.replace(table, values=values[used], rows=(np.flatnonzero(used) + 1).tolist())


def _blocks(file: IO[bytes]) -> Iterator[_Block]:
    """Yield the file in blocks of whole lines, each ended by \\n."""
    file.seek(0)
    row, ahead = 1, file.read(BLOCK_BYTES) + file.readline()
    while content := ahead:
        ahead = file.read(BLOCK_BYTES) + file.readline()
        if len(ahead) < BLOCK_BYTES:  # the last block must be long enough to show the layout
            content, ahead = content + ahead, b""
        if b"\r" in content:
            content = (
                content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
            )
        if not content.endswith(b"\n"):
            content += b"\n"
        count = content.count(b"\n")
        yield _Block(row, count, content)
        row += count


def _ends(file: IO[bytes]) -> list[_Block] | None:
    """Return the first and last blocks, or None if there is only one or the text is UTF-16."""
    blocks = _blocks(file)
    first = next(blocks, None)
    if first is None or b"\0" in first.content:
        return None
    last = deque(blocks, maxlen=1)
    return [first, last[0]] if last else None


def _rows(blocks: list[_Block], channels: int | None) -> tuple[list[Row], str | None]:
    numbers = (n for block in blocks for n in range(block.first_row, block.first_row + block.rows))
    return text_rows(decode(b"".join(block.content for block in blocks)), channels, numbers)


def _parse_fully(blocks: list[_Block], channels: int | None) -> tuple[Table, _Layout]:
    """Return the table and the layout that the full parser finds in these blocks."""
    rows, delimiter = _rows(blocks, channels)
    table, mark = parse_table(rows)
    width = next(len(row.cells) for row in reversed(rows) if row.number == table.rows[-1])
    stamps = [table.positions[column] for column in table.stamps]
    return table, _Layout(delimiter, mark, width, table.positions, stamps)


def _parse_quickly(block: _Block, layout: _Layout) -> np.ndarray | None:
    """Return a record for each line, or None unless every line is a plain row of data."""
    content = block.content
    if layout.mark == ",":
        if layout.delimiter == "," or b"." in content:
            return None
        content = content.replace(b",", b".")
    if layout.positions[-1] >= layout.width or any(mark in content for mark in (b"#", b"%", b"//")):
        return None
    numeric = set(layout.positions) - set(layout.stamps)
    types = [(f"f{j}", "f8" if j in numeric else _TEXT_DTYPE) for j in range(layout.width)]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # NumPy warns of a block with only blank lines
            lines = content.decode("ascii").split("\n")[:-1]
            options = {"comments": None, "quotechar": '"' if b'"' in content else None}
            cells = np.loadtxt(lines, types, delimiter=layout.delimiter, ndmin=1, **options)  # type: ignore[call-overload]
    except ValueError:
        return None
    # A number in a column of words may be data, which only the full parser can judge.
    others = (j for j in range(layout.width) if j not in layout.positions)
    words = {word.decode().strip() for j in others for word in set(cells[f"f{j}"].tolist())}
    if any(starts_as_number(word) and not is_date(word) for word in words):
        return None
    return cells if len(cells) == block.rows else None


def read_table(
    file: IO[bytes], sheet: str | None, channels: int | None, *, is_partial: bool = False
) -> Table:
    """Read a text file or an .xlsx workbook as a table.

    Args:
        file: The open file, at its start.
        sheet: The worksheet to read, if the user named one.
        channels: The number of signals expected, if it is known. It settles whether "0,5" is one
            number or two.
        is_partial: Whether only some columns will be used, so that the others' decimal marks do not
            matter.

    Returns:
        The table, whose `warnings` the caller should issue.
    """
    start = file.read(200)
    file.seek(0)
    if start.startswith(b"PK\x03\x04"):  # a zip archive, as .xlsx is
        return parse_table(*workbook_rows(file.read(), sheet), is_partial=is_partial)[0]
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("is an old .xls workbook; save it as .xlsx or CSV")
    table = _text_table(file, start, channels, is_partial)
    cell = _cut_last_number(file)
    if not cell:
        return table
    warning = (
        f"its last number, {cell}, is shorter than those above it and has no line end, "
        "so the file may be cut short"
    )
    return dataclasses.replace(table, warnings=[*table.warnings, warning])


def _cut_last_number(file: IO[bytes]) -> str:
    """Return the file's last number if it seems to be cut short, or else an empty string.

    A log that is read while it is being written may end inside a number. The sign is a last line
    with no line end and fewer decimals than those above it, which all have the same number.
    """
    file.seek(max(file.seek(0, os.SEEK_END) - _TAIL_BYTES, 0))
    lines = file.read().decode("latin-1").replace("\r", "").split("\n")[1:][-_TAIL_LINES:]
    cells = [re.split(r"[,;\s]", line)[-1] for line in lines]
    if len(cells) < _TAIL_LINES or not is_number(cells[-1]):
        return ""
    *above, last = (len(cell.partition(".")[2]) for cell in cells)
    return cells[-1] if len(set(above)) == 1 and last < above[0] else ""


def _text_table(file: IO[bytes], start: bytes, channels: int | None, is_partial: bool) -> Table:
    table = None if _may_start_list(start) else long_table(file, channels)
    if table:
        return table
    file.seek(0)
    text = decode(file.read())
    values = _bracketed_list(text.translate(TYPOGRAPHY))
    if values is not None:
        return Table.of_array(values)
    return parse_table(text_rows(text, channels)[0], is_partial=is_partial)[0]


def _bracketed_list(text: str) -> np.ndarray | None:
    """Return the text's numbers as a matrix, or None unless it is one unambiguous list."""
    match = _LIST.fullmatch(text)
    if not match:
        return None
    body = match[1].translate(_TO_PYTHON_LIST)
    if "," not in body or ";" in body:
        body = _with_commas(body)
    try:
        values = np.array(ast.literal_eval(body), float)
    except (ValueError, SyntaxError, TypeError, RecursionError, OverflowError):
        return None
    while values.ndim > 1 and len(values) == 1:
        values = values[0]
    return values.reshape(len(values), -1) if values.size and values.ndim <= 2 else None


def _with_commas(body: str) -> str:
    """Rewrite a MATLAB matrix or a printed NumPy array as a Python list.

    The result is empty if a line's end could be either NumPy's wrapping or the end of a MATLAB row.
    """
    if ";" in body:
        rows = filter(str.strip, re.split(r"[;\n]", body[1:-1]))
        body = "[" + " ".join(f"[{row.replace(',', ' ')}]" for row in rows) + "]"
    elif body.count("[") == 1:
        widths = [len(line.split()) for line in body[1:-1].strip().split("\n")]
        if len(widths) > 1 and widths[0] > 1 and widths[-1] == widths[0]:
            return ""
    return re.sub(r"(?<=[\d.\]])\s+(?=[-+\d.\[])", ",", body)


def _may_start_list(start: bytes) -> bool:
    """Return whether a file's first line opens a bracket that a number follows."""
    return bool(re.match(rb"[^\n]*[\[{(][\s\[{(]*[-+.]*\d+[.,\s]", start))
