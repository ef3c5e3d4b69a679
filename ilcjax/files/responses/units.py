"""Tables whose cells hold more than a plain number.

A unit may stand beside each number, as in "1.5 kHz", or in the next cell. One cell may also hold a
whole complex value: "(-3dB,-45°)", "-3 dB ∠ -45°", "(0.5,-0.5)", "5e-1,-5e-1" or "0.5-0.5j". The
units are taken off, so that the usual parser reads the numbers, and then join the headings.
"""

import re
from typing import NamedTuple

import numpy as np

from ilcjax.core.errors import InputError, shorten
from ilcjax.files.cells import is_number
from ilcjax.files.responses.headings import DEGREE_SIGN, Heading, read_heading
from ilcjax.files.responses.parts import Part
from ilcjax.files.table import Table
from ilcjax.files.text.rows import Row

_NUMBER = r"[-+]?(?:\d[\d.,]*|[.,]\d+)(?:[eE][-+]?\d+)?"
_POINTED = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_SCIENTIFIC = r"[-+]?\d(?:\.\d+)?[eE][-+]?\d+"
# The last three are units of a magnitude, which need no conversion.
_UNIT = (
    rf"(?i:[kmg]?hz|rpm|db|deg(?:rees?|s)?|rad(?:ians?|s)?)|{DEGREE_SIGN}|%"
    r"|[^\W\d_]+/[^\W\d_]+|m?V(?:pp|rms)?|[oO]hms?"
)
_QUANTITY = re.compile(rf"({_NUMBER}) ?({_UNIT})?")
_LONE_UNIT = re.compile(_UNIT)
_COMPONENT = rf"{_POINTED} ?(?:{_UNIT})?"
_JOINT = "\ue000"  # stands for the comma in a pair while a line is split; no text has this code
_BRACKETED = re.compile(rf"\( ?({_COMPONENT}) ?, ?({_COMPONENT}) ?\)")
_PAIRS = (
    _BRACKETED,
    re.compile(rf"({_COMPONENT}){_JOINT}({_COMPONENT})"),
    re.compile(rf"({_POINTED} ?(?:{_UNIT})?) ?∠ ?({_POINTED} ?(?:{_UNIT}))"),
    re.compile(rf"({_SCIENTIFIC}),({_SCIENTIFIC})"),
    re.compile(rf"\(?({_POINTED}) ?((?=[-+]){_POINTED})[ij]\)?"),
)

Place = tuple[int, int]  # a row's number, and a position in it


class Stripped(NamedTuple):
    """Rows with plain numbers, and the unit that each cell had, if any."""

    rows: list[Row]
    units: dict[Place, str]


def with_whole_pairs(text: str) -> str:
    """Return the text with its pairs in brackets rewritten, so that no delimiter splits one."""

    def joined(line: re.Match[str]) -> str:
        return _BRACKETED.sub(lambda pair: _JOINT.join(pair.groups()).replace(" ", ""), line[0])

    return re.sub(r'(?m)^[ \t"]*[\d.].*', joined, text)


def stripped(rows: list[Row]) -> tuple[Stripped, Stripped, set[int]] | None:
    """Take the units off the numbers, and split the pairs.

    Args:
        rows: All the rows of a file.

    Returns:
        The rows with the first number of each pair, those with the second, and the positions that
        hold pairs. It is None if the numbers are plain already.
    """
    data = [row for row in rows if not row.comment and sum(map(bool, map(_read, row.cells))) > 1]
    if not data:
        return None
    above = [row for row in rows if row.number < data[0].number and not row.is_padding]
    # A unit in its own cell has no heading if the header is only as wide as the values.
    values = [cell for cell in data[-1].cells if cell and not _LONE_UNIT.fullmatch(cell)]
    closes_up = data[-1].spaced or (bool(above) and len(above[-1].cells) == len(values))
    cells = {row.number: _with_units_attached(row.cells, closes_up) for row in data}
    read = {(number, j): _read(cell) for number, row in cells.items() for j, cell in enumerate(row)}
    if all(len(found) < 2 and not any(unit for _, unit in found) for found in read.values()):
        return None
    paired = {j for (_, j), found in read.items() if len(found) > 1}

    def side(index: int) -> Stripped:
        plain, units = {number: list(row) for number, row in cells.items()}, {}
        for (number, j), found in read.items():
            if j in paired and len(found) == 1:
                plain[number][j] = ""  # half a value is a gap
            elif found:
                plain[number][j], units[number, j] = found[index]
        return Stripped([r._replace(cells=plain.get(r.number, r.cells)) for r in rows], units)

    return side(0), side(-1), paired


def _read(cell: str) -> list[tuple[str, str]]:
    """Return the numbers in a cell, each with its unit or an empty string."""
    if is_number(cell):
        return [(cell, "")]
    pair = next(filter(None, (pattern.fullmatch(cell) for pattern in _PAIRS)), None)
    found = [_QUANTITY.fullmatch(text.strip()) for text in (pair.groups() if pair else [cell])]
    return [(match[1], match[2] or "") for match in found if match]


def _with_units_attached(cells: list[str], closes_up: bool) -> list[str]:
    """Move each unit that has its own cell to the number before it."""
    attached: list[str] = []
    for cell in cells:
        if attached and is_number(attached[-1]) and _LONE_UNIT.fullmatch(cell):
            attached[-1] += cell
            attached += [] if closes_up else [""]
        else:
            attached.append(cell)
    return attached


def part_of(table: Table, column: int, units: dict[Place, str], title: str) -> Part:
    """Return a column in one unit, which its heading then states.

    Args:
        table: The table of the plain numbers.
        column: The column's index in it.
        units: The units that were taken off.
        title: The column's heading.

    Raises:
        InputError: If the units do not measure one thing, or a number's unit is unclear.
    """
    numbers, heading = table.values[:, column].copy(), read_heading(title)
    written = [units.get((row, table.positions[column]), "") for row in table.rows]
    first = next(filter(None, written), "")
    if not first:
        return Part(title, heading, numbers)
    meanings = {unit: _meaning(read_heading(f"({unit})")) or _other(unit) for unit in {*written}}
    stated = _meaning(heading)
    base, size = stated or (meanings[first][0], 1.0)
    for row, unit in enumerate(written):
        place = f"row {table.rows[row]}, column {shorten(title)}"
        if unit and meanings[unit][0] != base:
            raise InputError(f"{place} is in {unit}, but that column is in {base}")
        if unit:
            numbers[row] *= meanings[unit][1] / size
        elif abs(numbers[row]) > 0 and not stated:
            raise InputError(f"{place} has no unit, but others in that column have; add it")
    return Part(title, heading if stated else read_heading(f"{title} ({base})"), numbers)


def _meaning(heading: Heading) -> tuple[str, float] | None:
    """Return the unit that a heading states as a multiple of Hz, dB, deg or %, or None."""
    if heading.states_hertz and heading.hertz:
        return "Hz", heading.hertz
    if "db" in heading.words:
        return "dB", 1.0
    if heading.radians and not heading.is_quotient:
        return "deg", float(np.degrees(heading.radians))
    return ("%", 1.0) if "percent" in heading.words else None


def _other(unit: str) -> tuple[str, float]:
    """Return a magnitude's unit as a multiple of one without a prefix, where that is known."""
    return (unit[1:], 1e-3) if re.fullmatch(r"mV(?:pp|rms)?", unit) else (unit, 1.0)


def as_pair(first: Part, second: Part, title: str) -> list[Part]:
    """Return a column of complex values as two parts. They are polar if the second is an angle."""
    if second.heading.words and not second.heading.radians:
        raise InputError(f"column {shorten(title)} has pairs of numbers that do not end in a phase")
    if "db" in first.heading.words and not second.heading.radians:
        raise InputError(f"column {shorten(title)} has phases without a unit; add ° or rad")
    kinds = ("magnitude", "phase") if second.heading.radians else ("real", "imaginary")
    # The numbers in a simulator's V(out2) are those of nodes, and not of channels.
    channel = None if "(" in title else read_heading(title).channel
    return [
        Part(title, part.heading._replace(kind=kind, channel=channel), part.numbers)
        for part, kind in zip((first, second), kinds)
    ]
