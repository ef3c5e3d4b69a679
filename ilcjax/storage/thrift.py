"""Thrift's compact protocol, as far as a Parquet file's footer needs it.

A structure is read without its definition, as a kind and a value for each field's number. So fields
that a later Parquet adds are written back unchanged. The encoding is that of Apache Thrift's
specification, `thrift-compact-protocol.md`.
"""

import io
from typing import NamedTuple, TypeAlias, cast

TRUE, FALSE, BYTE, I16, I32, I64, DOUBLE, BINARY, LIST, SET, MAP, STRUCT = range(1, 13)
_WIDTHS = {TRUE: 1, FALSE: 1, BYTE: 1, DOUBLE: 8}  # in bytes
_STOP = b"\0"
_NIBBLE = 15  # the most that half a byte holds


class Items(NamedTuple):
    """A list, whose values are all of one kind."""

    kind: int
    values: list["Value"]


Value: TypeAlias = "int | bytes | Items | Struct"  # bytes are kept as they were encoded
Struct: TypeAlias = dict[int, tuple[int, Value]]


def decoded(content: bytes) -> Struct:
    """Return the structure with which these bytes begin."""
    return _read_struct(io.BytesIO(content))


def encoded(struct: Struct, previous: int = 0) -> bytes:
    """Return a structure's bytes, or the rest of them after the field numbered `previous`."""
    return fields(struct, previous) + _STOP


def fields(struct: Struct, previous: int = 0) -> bytes:
    """As `encoded`, but more fields may follow."""
    pieces = []
    for number, (kind, value) in struct.items():
        if 0 < number - previous <= _NIBBLE:
            pieces.append(bytes([(number - previous) << 4 | kind]))
        else:
            pieces.append(bytes([kind]) + _encoded_value(number))
        pieces.append(_encoded_value(value))
        previous = number
    return b"".join(pieces)


def list_header(kind: int, count: int) -> bytes:
    """Return what goes before a list's values."""
    if count < _NIBBLE:
        return bytes([count << 4 | kind])
    return bytes([_NIBBLE << 4 | kind]) + _varint(count)


def integer(parent: Struct, number: int) -> int:
    """Return a field that holds an integer."""
    return cast(int, parent[number][1])


def struct(parent: Struct, number: int) -> Struct:
    """Return a field that holds a structure."""
    return cast(Struct, parent[number][1])


def structs(parent: Struct, number: int) -> list[Struct]:
    """Return a field that holds a list of structures."""
    return cast(list[Struct], cast(Items, parent[number][1]).values)


def _read_struct(source: io.BytesIO) -> Struct:
    found: Struct = {}
    number = 0
    while header := source.read(1)[0]:
        step, kind = divmod(header, 16)
        number = number + step if step else _read_integer(source)
        # A field's kind already says whether it is true or false.
        found[number] = (kind, b"" if kind in (TRUE, FALSE) else _read_value(source, kind))
    return found


def _read_value(source: io.BytesIO, kind: int) -> Value:
    if kind in (I16, I32, I64):
        return _read_integer(source)
    if kind == STRUCT:
        return _read_struct(source)
    if kind == BINARY:
        length = _read_varint(source)
        return _varint(length) + source.read(length)
    if kind in (LIST, SET):
        count, inner = divmod(source.read(1)[0], 16)
        count = _read_varint(source) if count == _NIBBLE else count
        return Items(inner, [_read_value(source, inner) for _ in range(count)])
    return source.read(_WIDTHS[kind])


def _read_integer(source: io.BytesIO) -> int:
    half, is_negative = divmod(_read_varint(source), 2)
    return -half - 1 if is_negative else half


def _read_varint(source: io.BytesIO) -> int:
    """Seven bits to a byte, the lowest first. The eighth says that more follow."""
    number = shift = 0
    while (byte := source.read(1)[0]) >= 128:
        number, shift = number | (byte - 128) << shift, shift + 7
    return number | byte << shift


def _encoded_value(value: Value) -> bytes:
    if isinstance(value, int):
        return _varint(2 * value if value >= 0 else -2 * value - 1)
    if isinstance(value, bytes):
        return value
    if isinstance(value, Items):
        header = list_header(value.kind, len(value.values))
        return header + b"".join(map(_encoded_value, value.values))
    return encoded(value)


def _varint(number: int) -> bytes:
    found = bytearray()
    while number >= 128:
        found.append(number % 128 + 128)
        number >>= 7
    found.append(number)
    return bytes(found)
