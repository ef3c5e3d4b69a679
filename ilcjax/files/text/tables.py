"""The way into this package: from a file to its table."""

import dataclasses
import os
import re
from typing import IO

from ilcjax.core.errors import InputError
from ilcjax.files.reading import TYPOGRAPHY, decode
from ilcjax.files.table import Table
from ilcjax.files.text import bulk, kinds, lists
from ilcjax.files.text.cells import text_rows
from ilcjax.files.text.parsing import parse_table
from ilcjax.files.text.workbooks import workbook_rows

_TAIL_BYTES, _TAIL_LINES = 20_000, 20  # so many lines show that the numbers have a fixed format


def read_table(file: IO[bytes], sheet: str | None, channels: int | None) -> Table:
    """Of text or of a workbook. `channels`, if known, settles whether "0,5" is one number."""
    start = file.read(200)
    file.seek(0)
    if start.startswith(b"PK\x03\x04"):  # a zip archive, as .xlsx is
        return parse_table(*workbook_rows(file.read(), sheet))[0]
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("is an old .xls workbook; save it as .xlsx or CSV")
    table = _text_table(file, start, channels)
    if not (cell := _cut_last_number(file)):
        return table
    doubt = (
        f"its last number, {cell}, is shorter than those above it and has no line end, "
        "so the file may be cut short"
    )
    return dataclasses.replace(table, doubts=[*table.doubts, doubt])


def _cut_last_number(file: IO[bytes]) -> str:
    """A log that is read while it is being written may end in the middle of a number."""
    file.seek(max(file.seek(0, os.SEEK_END) - _TAIL_BYTES, 0))
    lines = file.read().decode("latin-1").replace("\r", "").split("\n")[1:][-_TAIL_LINES:]
    cells = [re.split(r"[,;\s]", line)[-1] for line in lines]
    if len(cells) < _TAIL_LINES or not kinds.is_number(cells[-1]):
        return ""
    *above, last = (len(cell.partition(".")[2]) for cell in cells)
    return cells[-1] if len(set(above)) == 1 and last < above[0] else ""


def _text_table(file: IO[bytes], start: bytes, channels: int | None) -> Table:
    if not lists.may_start_list(start) and (table := bulk.long_table(file, channels)):
        return table
    file.seek(0)
    text = decode(file.read())
    if (values := lists.bracketed(text.translate(TYPOGRAPHY))) is not None:
        return Table.of_array(values)
    return parse_table(text_rows(text, channels)[0])[0]
