"""Reading a response from a text file or a workbook.

A table has a column of frequencies and, for each pair of an output and an input, either real and
imaginary parts or a magnitude and a phase.
"""

import io
import re
import warnings
from collections.abc import Sequence

import numpy as np

from ilcjax.core.errors import InputError, located, shorten
from ilcjax.files.reading import decode
from ilcjax.files.responses import units
from ilcjax.files.responses.choice import chosen_parts, usual_parts
from ilcjax.files.responses.data import Response, checked_response
from ilcjax.files.responses.deviations import stated_deviations
from ilcjax.files.responses.headings import NOISE_KINDS
from ilcjax.files.responses.parts import EXAMPLE, Part, are_same_frequencies, by_channel, in_hertz
from ilcjax.files.selection import picked_columns
from ilcjax.files.table import Table
from ilcjax.files.text.reader import read_table
from ilcjax.files.text.rows import Row, text_rows, workbook_rows
from ilcjax.files.text.tables import parse_table

_CHANNELS = 3  # the fewest numbers in a row, which tells the parser that "0,5" is not all of one
_RUN_TITLE = re.compile(r"\nStep Information.*")  # LTspice writes this above each run


def from_table(content: bytes, sheet: str | None, columns: Sequence[str | int] | None) -> Response:
    """Read a response from a table, with the arguments of `read_response`."""
    table, by_column = _columns(content, sheet)
    parts = [part for own in by_column for part in own]
    if not (columns or any(table.labels) or any(part.heading.kind for part in parts)):
        raise InputError(
            f"has no header to say what its columns hold; add one such as {EXAMPLE}, "
            "or choose with `columns`"
        )
    if table.unplaced and not columns:
        raise InputError(f"{table.mismatch}; name each column once, or choose with `columns`")
    owners = [j for j, own in enumerate(by_column) for _ in own]
    if columns:
        with located("columns"):
            picked = [j for entry in columns for j in picked_columns(table, entry)]
            indices = [i for j in picked for i, owner in enumerate(owners) if owner == j]
            used = chosen_parts(parts, indices)
    else:
        used = usual_parts(parts)
    axes = [part for part in used.values() if part.heading.kind == "frequency"]
    if not axes:
        raise InputError(f"its header names no frequency column; write it as {EXAMPLE}")
    for index, part in used.items():
        if part.heading.kind not in NOISE_KINDS:
            _require_finite(table, owners[index], part)
    for message in table.ragged.values():
        raise InputError(message)
    frequencies = [in_hertz(part.numbers, part.heading, part.title) for part in axes]
    if not all(are_same_frequencies(other, frequencies[0]) for other in frequencies):
        raise InputError("has several frequency columns, which differ; choose with `columns`")
    values, channels = by_channel(list(used.values()))
    deviations = stated_deviations(list(used.values()), frequencies[0], values, channels)
    response = checked_response(frequencies[0], values, None, table.rows, deviations)
    for message in table.warnings:
        warnings.warn(message, stacklevel=3)
    return response


def _columns(content: bytes, sheet: str | None) -> tuple[Table, list[list[Part]]]:
    """Return the table, and each column as one part, or as two if it holds complex values."""
    rows, notes = _rows(content, sheet)
    found = units.stripped(rows)
    if found is None:
        table = read_table(io.BytesIO(content), sheet, _CHANNELS)
        return table, [[units.part_of(table, j, {}, title)] for j, title in _titles(table)]
    firsts, seconds, paired = found
    table = parse_table(firsts.rows, notes)[0]
    other = parse_table(seconds.rows)[0] if paired else table
    by_column = []
    for j, title in _titles(table):
        if table.positions[j] in paired:
            first = units.part_of(table, j, firsts.units, "")
            second = units.part_of(other, j, seconds.units, "")
            by_column.append(units.as_pair(first, second, title))
        else:
            by_column.append([units.part_of(table, j, firsts.units, title)])
    return table, by_column


def _titles(table: Table) -> list[tuple[int, str]]:
    titles = (" ".join(labels).strip() for labels in table.labels)
    return [(j, title or f"column {table.positions[j]}") for j, title in enumerate(titles)]


def _rows(content: bytes, sheet: str | None) -> tuple[list[Row], list[str]]:
    """Return the rows of cells and any warnings, or nothing if `read_table` will refuse them."""
    if content.startswith(b"PK\x03\x04"):  # a zip archive, as .xlsx is
        return workbook_rows(content, sheet)[:2]
    try:
        text, runs = _RUN_TITLE.subn("\n", decode(content))
        if runs < 2:
            return text_rows(units.with_whole_pairs(text), _CHANNELS)[0], []
    except InputError:
        return [], []
    raise InputError(f"holds {runs} runs of a stepped simulation; give each its own file")


def _require_finite(table: Table, column: int, part: Part) -> None:
    for row in np.flatnonzero(~np.isfinite(part.numbers))[:1].tolist():
        text = table.text(row, column)
        found = f"holds {shorten(text)}" if text else "is empty"
        raise InputError(
            f"row {table.rows[row]}, column {shorten(part.title)} {found}, "
            "but needs a finite number; remove that line"
        )
