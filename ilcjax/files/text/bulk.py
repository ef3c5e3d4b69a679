"""Long text files, at the speed of `np.loadtxt`.

The file's two ends go through the careful parser, which finds the layout. NumPy reads the blocks
between them. A block with anything unusual in it joins the ends, so the rules stay in one place.
"""

import dataclasses
import warnings
from collections.abc import Iterator
from typing import IO, NamedTuple

import numpy as np

from ilcjax.core.errors import InputError
from ilcjax.files.reading import decode
from ilcjax.files.table import Table
from ilcjax.files.text import kinds
from ilcjax.files.text.cells import Row, text_rows
from ilcjax.files.text.parsing import parse_table, times_of_day

BLOCK_BYTES = 1 << 16
_TEXT = "S64"  # for the cells that are not numbers


class _Block(NamedTuple):
    first_row: int
    rows: int
    content: bytes


class _Layout(NamedTuple):
    """`width` counts all the cells of a line. `stamps` are positions among `positions`."""

    delimiter: str | None
    mark: str
    width: int
    positions: list[int]
    stamps: list[int]


def long_table(file: IO[bytes], channels: int | None) -> Table | None:
    """None if the file is short, or if its ends do not tell how to read the rest."""
    ends = _ends(file)
    if ends is None:
        return None
    try:
        table, layout = _careful(ends, channels)
    except InputError:
        return None
    if table.rows[0] > ends[0].rows:
        return None
    # Row r of the file goes to index r − 1.
    values = np.empty((ends[1].first_row + ends[1].rows - 1, len(layout.positions)))
    used = np.zeros(len(values), bool)
    stamps = {j: np.zeros(len(values), _TEXT) for j in layout.stamps}
    unusual = []
    for block in _blocks(file):
        span = slice(block.first_row - 1, block.first_row - 1 + block.rows)
        is_end = block.first_row in (ends[0].first_row, ends[1].first_row)
        if is_end or (cells := _quick(block, layout)) is None:
            unusual.append(block)
            continue
        used[span] = True
        for column, j in enumerate(layout.positions):
            (stamps[j] if j in stamps else values[:, column])[span] = cells[f"f{j}"]
    if len(unusual) > 2:
        table, confirmed = _careful(unusual, channels)
        if confirmed != layout:
            return None
    careful = np.asarray(table.rows) - 1
    values[careful], used[careful] = table.values, True
    if stamps:
        rows = {row.number: row for row in _rows(unusual, channels)[0]}
        for j, texts in stamps.items():
            texts[careful] = [rows[number].cell(j).encode() for number in table.rows]
            cells_text = [text.decode(errors="replace").strip() for text in texts[used].tolist()]
            column = layout.positions.index(j)
            values[used, column], table.stamps[column] = times_of_day(cells_text)
    first, last = int(careful[0]), int(careful[-1]) + 1
    if not used[last:].any() and used[first:last].all():
        return dataclasses.replace(
            table, values=values[first:last], rows=range(first + 1, last + 1)
        )
    return dataclasses.replace(table, values=values[used], rows=(np.flatnonzero(used) + 1).tolist())


def _blocks(file: IO[bytes]) -> Iterator[_Block]:
    """Whole lines, each ended by \\n."""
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
        content += b"" if content.endswith(b"\n") else b"\n"
        count = content.count(b"\n")
        yield _Block(row, count, content)
        row += count


def _ends(file: IO[bytes]) -> list[_Block] | None:
    blocks = _blocks(file)
    first, last = next(blocks, None), None
    if first is None or b"\0" in first.content:  # as in UTF-16
        return None
    for last in blocks:  # noqa: B007
        pass
    return [first, last] if last else None


def _rows(blocks: list[_Block], channels: int | None) -> tuple[list[Row], str | None]:
    numbers = (n for block in blocks for n in range(block.first_row, block.first_row + block.rows))
    return text_rows(decode(b"".join(block.content for block in blocks)), channels, numbers)


def _careful(blocks: list[_Block], channels: int | None) -> tuple[Table, _Layout]:
    rows, delimiter = _rows(blocks, channels)
    table, mark = parse_table(rows)
    width = next(len(row.cells) for row in reversed(rows) if row.number == table.rows[-1])
    stamps = [table.positions[column] for column in table.stamps]
    return table, _Layout(delimiter, mark, width, table.positions, stamps)


def _quick(block: _Block, layout: _Layout) -> np.ndarray | None:
    """A record for each line, or None unless every line is a plain row of data."""
    content = block.content
    if layout.mark == ",":
        if layout.delimiter == "," or b"." in content:
            return None
        content = content.replace(b",", b".")
    if layout.positions[-1] >= layout.width or any(mark in content for mark in (b"#", b"%", b"//")):
        return None
    numeric = set(layout.positions) - set(layout.stamps)
    types = [(f"f{j}", "f8" if j in numeric else _TEXT) for j in range(layout.width)]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of a block with only blank lines
            lines = content.decode("ascii").split("\n")[:-1]
            options = {"comments": None, "quotechar": '"' if b'"' in content else None}
            cells = np.loadtxt(lines, types, delimiter=layout.delimiter, ndmin=1, **options)  # type: ignore[call-overload]
    except ValueError:
        return None
    others = (j for j in range(layout.width) if j not in layout.positions)
    words = {word.decode().strip() for j in others for word in set(cells[f"f{j}"].tolist())}
    if any(kinds.starts_as_number(word) and not kinds.is_date(word) for word in words):
        return None
    return cells if len(cells) == block.rows else None
