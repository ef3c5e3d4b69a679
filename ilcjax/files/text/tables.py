"""The way into this package: from a file to its table."""

from typing import IO

from ilcjax.core.errors import InputError
from ilcjax.files.reading import TYPOGRAPHY, decode
from ilcjax.files.table import Table
from ilcjax.files.text import bulk, lists
from ilcjax.files.text.cells import text_rows
from ilcjax.files.text.parsing import parse_table
from ilcjax.files.text.workbooks import workbook_rows


def read_table(file: IO[bytes], sheet: str | None, channels: int | None) -> Table:
    """Of text or of a workbook. `channels`, if known, settles whether "0,5" is one number."""
    start = file.read(200)
    file.seek(0)
    if start.startswith(b"PK\x03\x04"):  # a zip archive, as .xlsx is
        return parse_table(*workbook_rows(file.read(), sheet))[0]
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("is an old .xls workbook; save it as .xlsx or CSV")
    if not lists.may_start_list(start) and (table := bulk.long_table(file, channels)):
        return table
    file.seek(0)
    text = decode(file.read())
    if (values := lists.bracketed(text.translate(TYPOGRAPHY))) is not None:
        return Table.of_array(values)
    return parse_table(text_rows(text, channels)[0])[0]
