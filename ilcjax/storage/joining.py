"""Joining Parquet files into one, without decoding their rows.

A Parquet file is a marker, the row groups' pages, a footer, the footer's length and the marker.
Only the footer knows where in the file a page lies. So the pages are copied as they are, and a new
footer lists all the row groups at their new places. pyarrow can merge footers, but not move them.

The footer is a structure in Thrift's compact protocol. The numbers of its fields are those of
`parquet.thrift` in the Apache Parquet format.
"""

import io
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

from ilcjax.storage import thrift
from ilcjax.storage.thrift import I64, LIST, STRUCT, Struct

Form = tuple[object, object]

_MARKER, _LENGTH_BYTES = b"PAR1", 4
_SCHEMA, _ROWS, _GROUPS, _SORT_ORDERS = 2, 3, 4, 7  # of the footer
_COLUMNS, _GROUP_START, _ORDINAL = 1, 5, 7  # of a row group
_COLUMN_START, _COLUMN_DETAILS, _PAGE_INDEXES = 2, 3, (4, 5, 6, 7)  # of one of its columns
_PAGE_STARTS = (9, 10, 11, 14)  # of a column's details: data, index, dictionary and Bloom filter


def form_of(content: bytes) -> Form:
    """Return how a file stores its columns. Only files of one form can be joined."""
    return _form(_split(content)[1])


def joined(files: Iterable[bytes], scratch: Path) -> Iterator[bytes | memoryview]:
    """Yield, in pieces, one Parquet file with the row groups of several.

    Args:
        files: The contents of at least one file. All must have one form.
        scratch: A folder in which the new footer waits, as it grows with the table.

    Yields:
        The new file's bytes.
    """
    first: Struct = {}
    position, rows, groups = len(_MARKER), 0, 0
    yield _MARKER
    with tempfile.TemporaryFile(dir=scratch) as listed:
        for content in files:
            pages, footer = _split(content)
            first = first or footer
            if _form(footer) != _form(first):
                raise ValueError("the Parquet files to be joined have different columns")
            for group in thrift.structs(footer, _GROUPS):
                _move(group, position - len(_MARKER))
                listed.write(thrift.encoded(group))
                groups += 1
            position, rows = position + len(pages), rows + thrift.integer(footer, _ROWS)
            yield pages
        before = {number: field for number, field in first.items() if number < _ROWS}
        before |= {_ROWS: (I64, rows), _GROUPS: (LIST, b"")}
        after = {number: field for number, field in first.items() if number > _GROUPS}
        head = thrift.fields(before) + thrift.list_header(STRUCT, groups)
        tail = thrift.encoded(after, previous=_GROUPS)
        length = len(head) + listed.tell() + len(tail)
        yield head
        listed.seek(0)
        yield from iter(lambda: listed.read(io.DEFAULT_BUFFER_SIZE), b"")
        yield tail + length.to_bytes(_LENGTH_BYTES, "little") + _MARKER


def _split(content: bytes) -> tuple[memoryview, Struct]:
    """Return a file's pages and its footer."""
    end = len(content) - len(_MARKER) - _LENGTH_BYTES
    start = end - int.from_bytes(content[end : end + _LENGTH_BYTES], "little")
    return memoryview(content)[len(_MARKER) : start], thrift.decoded(content[start:end])


def _form(footer: Struct) -> Form:
    return footer[_SCHEMA], footer.get(_SORT_ORDERS)


def _move(group: Struct, distance: int) -> None:
    """Make a row group's entry true of pages that lie `distance` bytes further on."""

    def shift(struct: Struct, *numbers: int) -> None:
        for number in numbers:
            if number in struct and (start := thrift.integer(struct, number)):  # 0 means none
                struct[number] = (I64, start + distance)

    shift(group, _GROUP_START)
    group.pop(_ORDINAL, None)  # it is optional, and cannot count beyond 32,767
    for column in thrift.structs(group, _COLUMNS):
        shift(column, _COLUMN_START)
        shift(thrift.struct(column, _COLUMN_DETAILS), *_PAGE_STARTS)
        for number in _PAGE_INDEXES:  # they are optional too, and hold the old places
            column.pop(number, None)
