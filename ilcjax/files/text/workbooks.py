"""An .xlsx workbook as rows of cells."""

import io

from ilcjax.core.errors import InputError, suggest
from ilcjax.files.reading import TYPOGRAPHY, parsing
from ilcjax.files.text import kinds
from ilcjax.files.text.cells import Row

_FEW_ROWS = 4  # so many rows of numbers on another sheet are taken for settings


def workbook_rows(content: bytes, sheet: str | None) -> tuple[list[Row], list[str]]:
    """The rows of the named sheet, or of the only one with a fair share of the numbers.

    Beside them come any doubts of that choice.
    """
    with parsing("an .xlsx workbook"):
        sheets = _sheets(content)
    if sheet is not None:
        if sheet not in sheets:
            raise InputError(f"has no sheet '{sheet}'; {suggest(sheet, sheets)}")
        return sheets[sheet], []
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
        return [], []
    doubts = [
        f"the sheet '{filled[0]}' was read, but '{name}' has rows of numbers too; "
        "name one with `sheet`"
        for name, rows in sheets.items()
        if name != filled[0] and sum(map(_starts_with_value, rows)) > _FEW_ROWS
    ]
    return sheets[filled[0]], doubts


def _sheets(content: bytes) -> dict[str, list[Row]]:
    """A formula that no spreadsheet program has calculated has no value, and stays as its text."""
    import openpyxl

    books = [
        openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=calculated)
        for calculated in (True, False)
    ]
    sheets = {}
    for page, written in zip(books[0].worksheets, books[1].worksheets):
        for one in (page, written):
            one.reset_dimensions()  # the size that a file declares can be wrong
        pairs = zip(page.iter_rows(), written.iter_rows(values_only=True))
        sheets[page.title] = [
            # A formula that was calculated to be empty text has a type of text, and not "n".
            Row(number, [_text(c.value, f if c.data_type == "n" else None) for c, f in zip(*pair)])
            for number, pair in enumerate(pairs, 1)
        ]
    return sheets


def _text(value: object, formula: object) -> str:
    if value is None:
        return "" if formula is None else str(getattr(formula, "text", formula))
    if isinstance(value, float):
        return f"{value:.17e}"  # never taken for a number with thousands separators
    return str(value).translate(TYPOGRAPHY).strip()


def _is_value(cell: str) -> bool:
    return kinds.starts_as_number(cell) or cell.startswith("=")


def _starts_with_value(row: Row) -> bool:
    return _is_value(next(filter(None, row.cells), ""))
