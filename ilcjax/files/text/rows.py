"""Splitting a text file or an .xlsx workbook into numbered rows of cells.

The delimiter of a text file is the one that the file declares. Otherwise it is the first of
semicolon, bar, tab, white space and comma that separates the cells in most lines of numbers. The
comma comes last because it may be a decimal mark, and a file in which "1,5" could be either one
number or two is refused. Doubled tabs only align the columns, unless a heading or the other rows
show that they enclose an empty cell.
"""

import csv
import io
import itertools
import re
from collections.abc import Iterable
from typing import NamedTuple

from ilcjax.core.errors import InputError, suggest
from ilcjax.files.cells import TIMES_IN_LINE, is_number, starts_as_number
from ilcjax.files.reading import TYPOGRAPHY, parsing

# A comment starts with #, % or //, but a spreadsheet's error such as #N/A is a cell.
_COMMENT = re.compile(r"(?:#(?!N/A|DIV/0|VALUE!|NUM!|REF!|NAME\?|NULL!|#+$)|%|//)+")
_TRAILING_COMMENT = re.compile(r"(?<=\d)\s+(?:#(?=\s)|%(?=\s\w)|//).*")
# Excel names its delimiter on a first line. LabVIEW and TwinCAT show theirs after a known word.
_DECLARED = re.compile(
    r'\A"?sep=(.)"?$|\ALabVIEW Measurement([\t,])|^Starttime of export([\t,;:])', re.MULTILINE
)
_STARTS_AS_QUOTED_NUMBER = re.compile(r"[\"']?[-+]?[.,]?\d")
_ONE_DECIMAL_COMMA = re.compile(r"[-+]?\d+(?:,\d+(?:[eEdD][-+]?\d+)?|[eEdD][-+]?\d+)?")
_SPACED_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(?: \d{3})+(?:[.,]\d+)?")
# A heading such as `time (s)` is one cell, even where spaces separate the cells. So is `1:00 PM`.
_WORD_WITH_UNIT = re.compile(r'"[^"]*"|\S+(?:\s+[(\[][^)\]]{0,30}[)\]]| [AP]M\b)?')
_EMPTY_TAB_CELL = re.compile(r"^\t|\t *(?:\t|$)")
# The delimiter is judged by this many of the last lines, which lie furthest from any metadata.
_SAMPLED_LINES = 1000
_SETTING_ROWS = 4  # up to this many rows of numbers on another sheet are taken for settings


class Row(NamedTuple):
    """One line of a file.

    Attributes:
        number: Its number in the file, from 1.
        cells: The text of its cells. A blank line has none.
        comment: Whether it is a comment. A comment is split too, as it may be the header.
        spaced: Whether it was split at spaces, so that its cells may be the words of one heading.
        text: The line, with spaces for any comment mark. A workbook's row has none.
    """

    number: int
    cells: list[str]
    comment: bool = False
    spaced: bool = False
    text: str = ""

    def cell(self, position: int) -> str:
        """Return the text at a position, or an empty string beyond the row's end."""
        return self.cells[position] if position < len(self.cells) else ""

    @property
    def filled_count(self) -> int:
        """The number of cells that are not empty."""
        return len(self.cells) - self.cells.count("")

    @property
    def is_padding(self) -> bool:
        """Whether the row is empty, or is a ruled line such as "-----"."""
        return not any(self.cells) or all(re.fullmatch(r"[-=_+ ]{3,}", cell) for cell in self.cells)


def text_rows(
    text: str, channels: int | None, numbers: Iterable[int] | None = None
) -> tuple[list[Row], str | None]:
    """Split text into rows of cells.

    Args:
        text: The text, with \\n line ends.
        channels: The number of signals expected, if it is known. It settles whether "0,5" is one
            number or two.
        numbers: The lines' numbers in the file, if the text is only part of one.

    Returns:
        The rows, and the delimiter. A delimiter of None stands for any white space.
    """
    lines = []
    declared = _DECLARED.search(text[:2000])
    for number, line in zip(numbers or itertools.count(1), text.translate(TYPOGRAPHY).split("\n")):
        stripped = line.strip(" ")
        if marker := _COMMENT.match(stripped):
            written = line.replace(marker[0], " " * len(marker[0]), 1)
            lines.append((number, stripped[marker.end() :].strip(), True, written))
        elif not (number == 1 and declared and declared[1]):
            lines.append((number, _TRAILING_COMMENT.sub("", stripped), False, line))
    content = [(number, line) for number, line, comment, _ in lines if line.strip() and not comment]
    delimiter: str | None
    if declared:
        delimiter = "".join(declared.groups(""))
    elif "\t" in text and _has_empty_tab_cells([line for _, line, _, _ in lines], content):
        delimiter = "\t"
    else:
        delimiter = _delimiter(content, channels)
    rows = [
        Row(number, _split(line, delimiter, number), is_comment, delimiter is None, written)
        for number, line, is_comment, written in lines
    ]
    return rows, delimiter


def _has_empty_tab_cells(lines: list[str], content: list[tuple[int, str]]) -> bool:
    """Return whether tabs separate the cells, of which some are empty.

    They do if a heading has a name above every number, and also above an empty cell. Without a
    heading, they do if every row has as many tabs, but not as many numbers.
    """
    sampled = content[-_SAMPLED_LINES:]
    if not any(_EMPTY_TAB_CELL.search(line) for _, line in sampled):
        return False
    rows = [[cell.strip(' "') for cell in line.split("\t")] for _, line in sampled]
    rows = [cells for cells in rows if any(map(is_number, cells))]
    rows = rows[len(rows) // 2 :]  # the earlier ones may be settings
    filled = {j for cells in rows for j, cell in enumerate(cells) if is_number(cell)}
    empty = {j for cells in rows for j, cell in enumerate(cells) if not cell}
    for line in lines[:_SAMPLED_LINES]:
        names = [cell.strip(' "') for cell in line.split("\t")]
        named = {j for j, name in enumerate(names) if name}
        is_heading = len(names) > 1 and not any(map(is_number, names))
        if is_heading and filled - {0} <= named and empty & named:
            return True
    return len(set(map(len, rows))) == 1 and len({cells.count("") for cells in rows}) > 1


def _delimiter(content: list[tuple[int, str]], channels: int | None) -> str | None:
    """Return the delimiter of these numbered lines, or None for white space."""
    numeric = [
        (number, line)
        for number, line in content
        if _STARTS_AS_QUOTED_NUMBER.match(line.lstrip(" \t,;"))
    ]
    # Quoted cells and times of day may hold any delimiter, so a digit stands in for each.
    lines = [
        TIMES_IN_LINE.sub("0", re.sub(r'"[^"]*"', "0", line.strip()))
        for _, line in (numeric or content)[-_SAMPLED_LINES:]
    ]

    def in_most(pattern: str) -> bool:
        return 2 * sum(bool(re.search(pattern, line)) for line in lines) > len(lines)

    for delimiter in (";", "|"):
        if in_most(re.escape(delimiter)):
            return delimiter
    # Tabs that are doubled, or mixed with spaces, only align the columns.
    if in_most(r"(?<!,)\t") and not in_most(r" \t|\t |\t\t"):
        return "\t"
    if not any("," in line for line in lines) or in_most(r"\d\s+[-+]?\d"):
        return None
    # A comma separates cells, unless each line might be one number with a decimal comma.
    if not in_most(rf"^(?:{_ONE_DECIMAL_COMMA.pattern})$"):
        return ","
    data = [(number, line.strip()) for number, line in numeric]
    data = list(itertools.dropwhile(lambda row: not _ONE_DECIMAL_COMMA.fullmatch(row[1]), data))
    if not data or not all(_ONE_DECIMAL_COMMA.fullmatch(line) for _, line in data):
        return ","
    header = [line for number, line in content if number < data[0][0]]
    last_heading = header[-1] if header else ""
    return None if _has_decimal_commas(data, last_heading, channels) else ","


def _has_decimal_commas(data: list[tuple[int, str]], header: str, channels: int | None) -> bool:
    """Return whether lines such as "1,5" are one number each, and not two whole numbers.

    The evidence is tried in order: the digits, the header's width, and the expected number of
    channels. One channel does not settle it if the parts before the commas count the rows, as an
    index would.
    """
    lines = [line for _, line in data]
    if not any("," in line for line in lines):
        return True
    if any(re.search(r",0\d|^-0,", line) for line in lines):  # no whole number is written 05 or -0
        return True
    if header:
        return len(_split(header, ",", 0)) != 2
    wholes = [line.partition(",")[0] for line in lines]
    counts_up = len(wholes) > 1 and wholes in (
        [str(start + step) for step in range(len(wholes))] for start in (0, 1)
    )
    if channels == 2 or (channels == 1 and not counts_up):
        return channels == 1
    number, line = next(row for row in data if "," in row[1])
    raise InputError(
        f"row {number} is ambiguous: '{line[:40]}' could be one number with a decimal comma, or "
        "two columns; add a header, or save it with decimal points"
    )


def _split(line: str, delimiter: str | None, number: int) -> list[str]:
    if not line.strip():
        return []
    if delimiter is None:
        # The slower pattern is needed only for a quote, a bracket, or the M of AM and PM.
        cells = _WORD_WITH_UNIT.findall(line) if re.search(r'["(\[M]', line) else line.split()
    elif '"' not in line:
        cells = line.split(delimiter)
    else:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except (csv.Error, ValueError) as error:
            raise InputError(f"row {number} cannot be split into cells: {error}") from None
    cells = [_unquoted(cell.strip()) for cell in cells]
    return [cell.replace(" ", "") if _SPACED_THOUSANDS.fullmatch(cell) else cell for cell in cells]


def _unquoted(cell: str) -> str:
    """Strip a cell's quotes, but keep a trailing prime, as in y'."""
    cell = cell.strip('"')
    return (cell.strip("'") if cell.startswith("'") else cell).strip()


class Worksheet(NamedTuple):
    """A sheet's rows, any warnings about its choice, and the rows of the sheets of settings."""

    rows: list[Row]
    warnings: list[str]
    settings: list[Row]


def workbook_rows(content: bytes, sheet: str | None) -> Worksheet:
    """Return the rows of a workbook's sheet.

    If no sheet is named, the one with the most numbers is read. The workbook is refused if another
    sheet has over a tenth as many.
    """
    with parsing("an .xlsx workbook"):
        sheets = _sheets(content)
    settings = [
        row
        for rows in sheets.values()
        if sum(map(_starts_with_value, rows)) <= _SETTING_ROWS
        for row in rows[:_SAMPLED_LINES]
    ]
    if sheet is not None:
        if sheet not in sheets:
            raise InputError(f"has no sheet '{sheet}'; {suggest(sheet, sheets)}")
        return Worksheet(sheets[sheet], [], settings)
    sizes = {
        name: sum(_is_value(cell) for row in rows for cell in row.cells)
        for name, rows in sheets.items()
    }
    filled = [name for name, size in sizes.items() if 10 * size > max(sizes.values())]
    if len(filled) > 1:
        raise InputError(
            f"has numbers on several sheets ({', '.join(filled)}); name one with `sheet`"
        )
    if not filled:
        return Worksheet([], [], [])
    warnings = [
        f"the sheet '{filled[0]}' was read, but '{name}' has rows of numbers too; "
        "name one with `sheet`"
        for name, rows in sheets.items()
        if name != filled[0] and sum(map(_starts_with_value, rows)) > _SETTING_ROWS
    ]
    return Worksheet(sheets[filled[0]], warnings, settings)


def _sheets(content: bytes) -> dict[str, list[Row]]:
    """Return the rows of each worksheet by its title.

    The workbook is opened twice, for its values and for its formulas. A formula that was never
    calculated has no value, so it is kept as its text, to be reported later.
    """
    import openpyxl

    books = [
        openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=calculated)
        for calculated in (True, False)
    ]
    sheets = {}
    for with_values, with_formulas in zip(books[0].worksheets, books[1].worksheets):
        # The size that a file declares can be wrong.
        with_values.reset_dimensions()
        with_formulas.reset_dimensions()
        rows = []
        pairs = zip(with_values.iter_rows(), with_formulas.iter_rows(values_only=True))
        for number, (cells, formulas) in enumerate(pairs, 1):
            # A formula whose result is empty text has no value either, but its type is not "n".
            texts = [
                _text(cell.value, formula if cell.data_type == "n" else None)
                for cell, formula in zip(cells, formulas)
            ]
            rows.append(Row(number, texts))
        sheets[with_values.title] = rows
    return sheets


def _text(value: object, formula: object) -> str:
    """Return a workbook's cell as text: its value, or else its formula."""
    if value is None:
        return "" if formula is None else str(getattr(formula, "text", formula))
    if isinstance(value, float):
        return f"{value:.17e}"  # in this form the point is never taken to group thousands
    return str(value).translate(TYPOGRAPHY).strip()


def _is_value(cell: str) -> bool:
    return starts_as_number(cell) or cell.startswith("=")


def _starts_with_value(row: Row) -> bool:
    return _is_value(next(filter(None, row.cells), ""))
