"""Reading a response from a text file or a workbook.

A table has a column of frequencies and, for each pair of an output and an input, either real and
imaginary parts or a magnitude and a phase.
"""

from collections.abc import Sequence

import numpy as np

from ilcjax.core.errors import InputError, located, shorten
from ilcjax.files.responses.choice import chosen_parts
from ilcjax.files.responses.data import Response, checked_response
from ilcjax.files.responses.deviations import stated_deviations
from ilcjax.files.responses.headings import NOISE_KINDS, read_heading
from ilcjax.files.responses.parts import EXAMPLE, Part, are_same_frequencies, by_channel, in_hertz
from ilcjax.files.selection import picked_columns
from ilcjax.files.table import Table


def from_table(table: Table, columns: Sequence[str | int] | None) -> Response:
    titles = [" ".join(labels).strip() for labels in table.labels]
    if not (any(titles) or columns):
        raise InputError(f"has no header to say what its columns hold; add one such as {EXAMPLE}")
    titles = [title or f"column {position}" for title, position in zip(titles, table.positions)]
    parts = dict(enumerate(map(Part, titles, map(read_heading, titles), table.values.T)))
    if columns:
        with located("columns"):
            parts = chosen_parts(
                parts, [j for entry in columns for j in picked_columns(table, entry)]
            )
    axes = [part for part in parts.values() if part.heading.kind == "frequency"]
    if not axes:
        raise InputError(f"its header names no frequency column; write it as {EXAMPLE}")
    for row, column in np.argwhere(~np.isfinite(table.values)).tolist():
        text = table.text(row, column)
        if column in parts and parts[column].heading.kind not in ("", "ignored", *NOISE_KINDS):
            found = f"holds {shorten(text)}" if text else "is empty"
            raise InputError(
                f"row {table.rows[row]}, column {shorten(titles[column])} {found}, "
                "but needs a finite number; remove that line"
            )
    frequencies = [in_hertz(part.numbers, part.heading, part.title) for part in axes]
    if not all(are_same_frequencies(other, frequencies[0]) for other in frequencies):
        raise InputError("has several frequency columns, which differ; choose with `columns`")
    values, channels = by_channel(list(parts.values()))
    deviations = stated_deviations(list(parts.values()), frequencies[0], values, channels)
    return checked_response(frequencies[0], values, None, table.rows, deviations)
