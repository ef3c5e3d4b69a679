"""Text and workbooks as numbered rows of cells, still as text."""

import csv
import io
import itertools
import re
from typing import NamedTuple

from ilcjax.core.errors import InputError, suggest
from ilcjax.files.reading import TYPOGRAPHY, decode, parsing

# A comment starts with #, % or //, but a spreadsheet's error such as #N/A is a cell.
_COMMENT = re.compile(r"(?:#(?!N/A|DIV/0|VALUE!|NUM!|REF!|NAME\?|NULL!|#+$)|%|//)+")
_TRAILING_COMMENT = re.compile(r"(?<=\d)\s+(?:#(?=\s)|%(?=\s\w)|//).*")
_STARTS_AS_NUMBER = re.compile(r"[\"']?[-+]?[.,]?\d")
_ONE_DECIMAL_COMMA = re.compile(r"[-+]?\d+(?:,\d+(?:[eEdD][-+]?\d+)?|[eEdD][-+]?\d+)?")
_SPACED_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(?: \d{3})+(?:[.,]\d+)?")
# A heading such as `time (s)` is one cell, even where spaces separate the cells.
_WORD_WITH_UNIT = re.compile(r'"[^"]*"|\S+(?:\s+[(\[][^)\]]{0,30}[)\]])?')


class Row(NamedTuple):
    """A line, numbered from 1. A blank one has no cells. A comment has, as it may be a header."""

    number: int
    cells: list[str]
    comment: bool = False


def sheet_or_text_rows(content: bytes, sheet: str | None, channels: int | None) -> list[Row]:
    if content.startswith(b"PK\x03\x04"):  # a zip archive, as .xlsx is
        return workbook_rows(content, sheet)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("is an old .xls workbook; save it as .xlsx or CSV")
    return text_rows(decode(content), channels)


def text_rows(text: str, channels: int | None) -> list[Row]:
    """Split text into cells. `channels`, if known, settles whether "0,5" is one number or two."""
    lines = []
    declared = None
    for number, line in enumerate(text.translate(TYPOGRAPHY).split("\n"), 1):
        line = line.strip(" ")
        if re.fullmatch(r'"?sep=."?', line) and number == 1:  # Excel's way to name a delimiter
            declared = line.strip('"')[-1]
        elif marker := _COMMENT.match(line):
            lines.append((number, line[marker.end() :].strip(), True))
        else:
            lines.append((number, _TRAILING_COMMENT.sub("", line), False))
    content = [(number, line) for number, line, comment in lines if line.strip() and not comment]
    delimiter = declared or _delimiter(content, channels)
    return [
        Row(number, _split(line, delimiter, number), comment) for number, line, comment in lines
    ]


def _delimiter(content: list[tuple[int, str]], channels: int | None) -> str | None:
    """What separates the cells in most lines of numbers. None stands for any white space."""
    numeric = [(number, line) for number, line in content if _STARTS_AS_NUMBER.match(line.lstrip())]
    lines = [re.sub(r'"[^"]*"', "0", line.strip()) for _, line in (numeric or content)[-1000:]]

    def in_most(pattern: str) -> bool:
        return 2 * sum(bool(re.search(pattern, line)) for line in lines) > len(lines)

    for delimiter in (";", "|"):
        if in_most(re.escape(delimiter)):
            return delimiter
    # Tabs that are doubled, or mixed with spaces, only align the columns.
    if in_most(r"(?<!,)\t") and not in_most(r" \t|\t |\t\t"):
        return "\t"
    # Spaces between numbers separate them, unless they only part a date from a time of day.
    if not any("," in line for line in lines) or (
        in_most(r"\d\s+[-+]?\d") and not in_most(r"[-:/]\d\d ")
    ):
        return None
    # A comma separates cells, unless each line might be one number with a decimal comma.
    if not in_most(rf"^(?:{_ONE_DECIMAL_COMMA.pattern})$"):
        return ","
    data = [(number, line.strip()) for number, line in numeric]
    data = list(itertools.dropwhile(lambda row: not _ONE_DECIMAL_COMMA.fullmatch(row[1]), data))
    if not data or not all(_ONE_DECIMAL_COMMA.fullmatch(line) for _, line in data):
        return ","
    header = [line for number, line in content if number < data[0][0]]
    return None if _has_decimal_commas(data, header[-1] if header else "", channels) else ","


def _has_decimal_commas(data: list[tuple[int, str]], header: str, channels: int | None) -> bool:
    """Whether lines such as "1,5" are one number each, and not two whole numbers."""
    lines = [line for _, line in data]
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
        cells = _WORD_WITH_UNIT.findall(line) if re.search(r'["(\[]', line) else line.split()
    elif '"' not in line:
        cells = line.split(delimiter)
    else:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except (csv.Error, ValueError) as error:
            raise InputError(f"row {number} cannot be split into cells: {error}") from None
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    return [cell.replace(" ", "") if _SPACED_THOUSANDS.fullmatch(cell) else cell for cell in cells]


def workbook_rows(content: bytes, sheet: str | None) -> list[Row]:
    """The rows of the named sheet, or of the only one that holds a fair share of the numbers."""
    import openpyxl

    sheets = {}
    with parsing("an .xlsx workbook"):
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        for page in book.worksheets:
            page.reset_dimensions()  # the size that a file declares can be wrong
            sheets[page.title] = [
                Row(number, [_cell_text(value) for value in values])
                for number, values in enumerate(page.iter_rows(values_only=True), 1)
            ]
    if sheet is not None:
        if sheet not in sheets:
            raise InputError(f"has no sheet '{sheet}'; {suggest(sheet, sheets)}")
        return sheets[sheet]
    sizes = {
        name: sum(bool(_STARTS_AS_NUMBER.match(cell)) for row in rows for cell in row.cells)
        for name, rows in sheets.items()
    }
    filled = [name for name, size in sizes.items() if 10 * size > max(sizes.values())]
    if len(filled) > 1:
        raise InputError(
            f"has numbers on several sheets ({', '.join(filled)}); name one with `sheet`"
        )
    return sheets[filled[0]] if filled else []


def _cell_text(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.17e}"  # never taken for a number with thousands separators
    return "" if value is None else str(value).translate(TYPOGRAPHY).strip()
